"""Decides whether a result is a silent miss.

**The error** of a state is measured against `atol + rtol * max|y|`, with that state's own `atol` and its own largest
magnitude during the solve. A derivative is measured entry by entry in natural units: multiplied by the size of each
input that it is a derivative by, and held to `atol + rtol * size`. That size is the entry's own largest magnitude, and
at least that of what it is a derivative of. So units play no part, and a small entry beside a huge one counts.
Gradients and Hessians are those of sums of outputs, whose tolerances add up. NaN is an infinite error.

**A silent miss** is an error that came with no `AccuracyWarning`, and that breaks the promise of its settings:

- Step-by-step control lets each step add one tolerance, and no model here amplifies errors much. An error above both
  100 tolerances and one tolerance for each step is a miss. So is any error above 3 tolerances that a hundredfold
  tighter tolerance does not halve, since truncation error would shrink.
- Under `error_control="global"`, an error above 3 tolerances is a miss, by any rule.
- Otherwise fixed steps, and the discrete rule, promise only the steps taken and their derivative. These converge
  as the steps shrink, so a relative error above 1e-3 that 64 times shorter steps do not halve is a miss. The Hessian
  across a kink does not converge, and is not judged. On a smooth model with fixed steps, the gradient must also agree
  with differences of the values to 1e-5.

Warnings and refusals are no misses, and are counted apart. Any other exception is a crash.
"""

import traceback
from dataclasses import dataclass, field
from enum import Enum

from .cases import Case
from .measurement import QUANTITIES, Measurement, gap_to_differences, measure, steps_of_derivative

STEP_CONTROL_BOUND = 100
GLOBAL_BOUND = 3
TIGHTENING = 100
SHRINKAGE = 0.5
CONVERGED = 1e-3
REFINEMENTS = (4, 16, 64)
DIFFERENCES_BOUND = 1e-5


class Verdict(Enum):
    """How a case ended, from the best to the worst. Only the search is undecided, or finds false alarms or failures."""

    RIGHT = "right"
    UNDECIDED = "undecided"
    WARNED = "warned"
    FALSE_ALARM = "false alarm"
    REFUSED = "refused"
    FAILED = "failed"
    MISS = "silent miss"
    CRASH = "crash"


@dataclass(frozen=True)
class Finding:
    """The verdict on a case, and why. `errors` has the quantities that are under error control and came unwarned."""

    verdict: Verdict
    reason: str = ""
    errors: dict[str, float] = field(default_factory=dict)


def judge(case: Case) -> Finding:
    try:
        return _judge(case)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        return Finding(Verdict.CRASH, f"{type(error).__name__}: {error} ({place.filename}:{place.lineno})")


def _judge(case: Case) -> Finding:
    result = measure(case)
    controlled, uncontrolled = {}, {}
    for quantity, error in result.errors.items():
        if quantity in result.warned:
            continue
        if not case.has_fixed_steps and (quantity == "value" or case.rule != "discrete" or _is_global(case)):
            controlled[quantity] = error
        elif quantity != "Hessian" or not case.problem.model.kinks:
            uncontrolled[quantity] = error

    miss = _beyond_control(case, result, controlled) or _not_converging(case, uncontrolled)
    if miss is None and case.has_fixed_steps and case.problem.model.smooth and "gradient" in uncontrolled:
        miss = _not_of_the_steps(case)
    if miss is not None:
        return Finding(Verdict.MISS, miss, controlled)
    if result.refusal is not None:
        return Finding(Verdict.REFUSED, f"{QUANTITIES[len(result.errors)]}: {result.refusal}", controlled)
    for quantity, message in result.warned.items():
        return Finding(Verdict.WARNED, f"{quantity}: {message}", controlled)
    return Finding(Verdict.RIGHT, errors=controlled)


def _is_global(case: Case) -> bool:
    return case.options.get("error_control") == "global"


def _beyond_control(case: Case, result: Measurement, errors: dict[str, float]) -> str | None:
    bound = max(STEP_CONTROL_BOUND, result.steps)
    if _is_global(case):
        bound = GLOBAL_BOUND
    for quantity, error in errors.items():
        if error > bound and quantity != "value" and not _is_global(case):
            bound = max(bound, steps_of_derivative(case))
        if error > bound:
            return f"the {quantity} is off by {error:.3g} tolerances, where {bound} are allowed"
    suspects = {quantity: error for quantity, error in errors.items() if error > GLOBAL_BOUND}
    for quantity in _not_shrinking(case, suspects, rtol=case.rtol / TIGHTENING, atol=case.atol / TIGHTENING):
        return f"the {quantity} is off by {errors[quantity]:.3g} tolerances, and a tighter tolerance does not help"
    return None


def _not_converging(case: Case, errors: dict[str, float]) -> str | None:
    suspects = {quantity: error for quantity, error in errors.items() if error * case.rtol > CONVERGED}
    for refinement in REFINEMENTS:
        if case.has_fixed_steps:
            suspects = _not_shrinking(case, suspects, step_size=case.steps["step_size"] / refinement)
        else:
            step = min(case.problem.model.time_scale, *case.steps.values(), case.problem.model.end) / refinement
            suspects = _not_shrinking(case, suspects, max_step=step, first_step=step)
    for quantity, error in suspects.items():
        return f"the {quantity} has a relative error of {error * case.rtol:.3g}, and shorter steps do not help"
    return None


def _not_shrinking(case: Case, errors: dict[str, float], **changes: float) -> dict[str, float]:
    """Those of `errors` that stay under the changed options. A solve that is refused there shows nothing."""
    if not errors:
        return {}
    again = measure(case, max(map(QUANTITIES.index, errors)), **changes).errors
    return {name: error for name, error in errors.items() if name in again and again[name] >= SHRINKAGE * error}


def _not_of_the_steps(case: Case) -> str | None:
    # The adjoint discretises the derivative's own equation, which agrees with the steps only as they shrink.
    if case.rule == "adjoint":
        return None
    gap = gap_to_differences(case)
    if gap > DIFFERENCES_BOUND:
        return f"the gradient differs from that of the steps taken by {gap:.3g}"
    return None
