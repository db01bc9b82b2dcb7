"""Searches models that have no closed form for silently wrong results.

`grammar` draws a model and `trials` the ways to solve it. `source` writes each as a script, `judge` runs that and
compares it with the `arbiter`, and `shrinking` cuts a finding down. From Python:

    case = draw_case(seed=7)
    print(write(case.model, case.trials[0]))
    rulings = list(judge(case))
"""

from .judge import Ruling, judge
from .source import write
from .trials import Case, Trial, draw_case

__all__ = ["Case", "Ruling", "Trial", "draw_case", "judge", "write"]
