"""Solves generated models whose exact answers are known, and looks for silently wrong results.

`./run audit --help` has the command, and `audit.verdicts` defines a silent miss. From Python:

    case = draw_case(seed=7, family="infusion", method="tsit5", rule="adjoint", engine="native", rtol=1e-8)
    measure(case).errors    # the error over the tolerance of the value, the gradient and the Hessian
    judge(case).verdict

A seed and a family give the same model under any settings, so `rtol` can be swept.
"""

from .cases import METHODS, Case, draw_case
from .families import FAMILIES
from .measurement import Measurement, measure
from .verdicts import Finding, Verdict, judge

__all__ = ["FAMILIES", "METHODS", "Case", "Finding", "Measurement", "Verdict", "draw_case", "judge", "measure"]
