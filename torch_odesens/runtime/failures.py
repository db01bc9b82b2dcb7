"""Turns a failed run into an error that gives the cause, the time reached and the way out."""

import numpy as np

from .. import errors
from ..callers import warn
from ..errors import Status
from ..solver.progress import (
    AMPLIFIED,
    GRAZING,
    HIGH_INDEX,
    OVERFLOW,
    REACHED,
    SINGULAR,
    STATUS,
    UNSETTLED_ADJOINT,
    UNSETTLED_FORCING,
)
from .inputs import Inputs, Loss
from .outcome import Outcome
from .settings import Settings

# How many members a warning lists.
MOST_NAMED = 10

GRAZING_CAUSE = (
    "an event or a switch only grazes its surface, or the slope vanishes there, as when a tank runs empty. The time of "
    "such a crossing has no derivative that the tolerance can resolve. Move its level to where the state is moving, "
    "or lower rtol and atol. For an amount that runs out, pass nonnegative=True"
)
_CAUSES: dict[int, tuple[type[errors.SolveError], str]] = {
    Status.NON_FINITE: (
        errors.NonFiniteError,
        "a value became non-finite (NaN or infinity). The solution may blow up, func may leave the domain of a "
        "root or a logarithm (for amounts, pass nonnegative=True), or an index may be out of range",
    ),
    OVERFLOW: (
        errors.NonFiniteError,
        "it became non-finite, since it grew until it overflowed. The solution blows up, or the model is chaotic or "
        "unstable, so that its derivatives grow exponentially. Use a shorter span, or split it into several",
    ),
    Status.STEP_TOO_SMALL: (
        errors.StepSizeError,
        "the step size fell to the spacing of floating-point numbers. The solution probably blows up there, or "
        "func is singular; if not, loosen the tolerances",
    ),
    Status.TOO_MANY_STEPS: (
        errors.MaxStepsError,
        "it took more than max_steps = {max_steps} steps. Raise max_steps, or take longer steps: looser "
        'tolerances, a method of higher order, or method="auto" if the problem may be stiff',
    ),
    Status.STIFF: (
        errors.StiffnessError,
        "the problem is stiff, and this explicit method would need more than max_steps = {max_steps} steps. "
        'Use method="auto", which moves to a stiff method when it must, or "ode15s"',
    ),
    Status.CHATTERING: (
        errors.EventError,
        "a switch or an event is chattering: its crossings pile up, as when the state slides along it or bounces "
        "ever lower. Smooth the switch, give it hysteresis, or stop with a terminal event. If its level is near zero, "
        "lower atol",
    ),
    Status.INCONSISTENT: (
        errors.SolveError,
        "no consistent values of the algebraic states were found: Newton's method did not solve their equations. Check "
        "that those have a solution there, and give a closer guess in y0 or from the reset",
    ),
    HIGH_INDEX: (
        errors.SolveError,
        "the DAE has an index higher than 1 there: the Jacobian of its algebraic equations by its algebraic states is "
        "singular, so no consistent values can be found. Differentiate the constraints until it is regular. If it is "
        "singular at one point only, as for q |q| at zero flow, add a small linear term",
    ),
    Status.NO_STEADY_STATE: (
        errors.SolveError,
        "it reaches no steady state: it cycles, or drifts without end, or for so long that the rounding of the rates "
        "spoils a conserved total. Give a finite last time, or use float64",
    ),
    UNSETTLED_FORCING: (
        errors.SolveError,
        "the state is steady, but its derivatives are still driven by time, which the adjoint cannot follow to "
        'infinity. Use sensitivity="forward"',
    ),
    UNSETTLED_ADJOINT: (
        errors.SolveError,
        "the state is steady, but its adjoint does not settle, as when a state that has stopped is not pulled back to "
        'its value. Use sensitivity="forward"',
    ),
    AMPLIFIED: (
        errors.StiffnessError,
        "the model is so stiff that the rounding of its states spoils the adjoint. Use "
        'sensitivity="forward", or end the span soon after the state has settled',
    ),
    SINGULAR: (
        errors.NonFiniteError,
        "its slope is unbounded at a switch or a kink whose time moves with the inputs: the base of a fractional power "
        "passes zero there, or a comparison passes a pole. Round off the onset, as in (x + 1e-6) ** n, or compare "
        'without dividing. For sensitivity="discrete", the other rules may do',
    ),
    GRAZING: (errors.EventError, GRAZING_CAUSE),
}
# Where the solution itself has been found.
_CAUSES_IN_A_DERIVATIVE = {
    OVERFLOW: (
        "the derivative became non-finite: it grew until it overflowed, although the solution did not. The model is "
        "chaotic or unstable. Use a shorter span, or split it into several"
    ),
    Status.STEP_TOO_SMALL: (
        "the step size fell to the spacing of floating-point numbers, although the solution itself was found. The "
        "derivative may be unbounded there, as at a root or a fractional power of zero (for amounts, pass "
        'nonnegative=True), or be lost in rounding. Try method="radau", the other of sensitivity="forward" and '
        '"adjoint", or a larger atol'
    ),
}


def describe_failure(
    summary: np.ndarray, settings: Settings, what: str = "The solve", cause: str = "", hint: str = ""
) -> errors.SolveError:
    kind, usual = _CAUSES[int(summary[STATUS])]
    reached = float(summary[REACHED])
    cause = cause or usual.format(max_steps=settings.max_steps)
    return kind(f"{what} failed at t = {reached:.9g}: {cause}.{hint}", reached)


def _cause_of_non_finite(inputs: Inputs, member: int, order: int) -> str:
    finite = [bool(inputs.xp.isfinite(x[member if len(x) > 1 else 0]).all()) for x in inputs.values]
    if not finite[0]:
        return "y0 contains non-finite values (NaN or infinity)"
    if not all(finite) or np.isnan(inputs.numbers).any():
        return "a parameter that func reads contains non-finite values (NaN or infinity), and so does its result"
    if order:
        return (
            "it became non-finite (NaN or infinity). It may not exist, as for a root of a state that stays zero. If a "
            "reactant of fractional order runs out, pass nonnegative=True"
        )
    return ""


def failure(inputs: Inputs, member: int, summary: np.ndarray, order: int, has_value: bool = False) -> errors.SolveError:
    settings = inputs.problem.settings
    cause = _cause_of_non_finite(inputs, member, order) if summary[STATUS] == Status.NON_FINITE else ""
    if has_value:
        cause = _CAUSES_IN_A_DERIVATIVE.get(int(summary[STATUS]), cause)
    if summary[STATUS] == Status.TOO_MANY_STEPS and np.isinf(
        inputs.times.outputs[member % len(inputs.times.outputs), -1]
    ):
        cause = (
            f"it reached no steady state in max_steps = {settings.max_steps} steps. If it has one, raise max_steps or "
            'use method="auto". If it cycles, give a finite last time'
        )
    what = f"The solve for the derivative of order {order}" if order else "The solve"
    hint = ' If an optimiser or a sampler may try such points, pass on_failure="nan" to solve.'
    if inputs.count > 1:
        what += f" of batch member {member}"
        hint = ' With on_failure="nan" the other members go on.'
    return describe_failure(summary, settings, what, cause, hint if settings.raises else "")


def check_derivative(inputs: Inputs, outcome: Outcome, value: Outcome, order: int) -> np.ndarray:
    """Which members have a value but no derivative. If any, that is reported, or listed in `Memo.losses`."""
    lost = ((outcome.status < 0) | ~outcome.agrees_with(value)) & (value.status >= 0)
    if not lost.any():
        return lost
    member = int(lost.argmax())
    if outcome.status[member] < 0:
        error = failure(inputs, member, outcome.summary[member], order, has_value=True)
    else:
        error = errors.EventError(
            "The solve for the derivative met other events than the solve for the value: an event grazes, or lies "
            "within the tolerance of an output time or of another event. Lower rtol and atol, or move that time.",
            float(inputs.times.clock[min(member, len(inputs.times.clock) - 1), 0]),
        )
    if inputs.memo.losses is None:
        report_loss(Loss(inputs, lost, error))
    elif lost.all():
        raise error
    else:
        inputs.memo.losses.append(Loss(inputs, lost, error))
    return lost


def report_loss(loss: Loss) -> None:
    """Raises its error, or warns of it, as `on_failure` says."""
    if loss.inputs.problem.settings.raises:
        raise loss.error
    members = np.flatnonzero(loss.members).tolist()
    named = ", ".join(map(str, members[:MOST_NAMED])) + (", ..." if len(members) > MOST_NAMED else "")
    whose = f" of batch member{'s' * (len(members) > 1)} {named}" if loss.inputs.count > 1 else ""
    warn(f"The derivative{whose} could not be computed, and counts as zero. {loss.error}")
