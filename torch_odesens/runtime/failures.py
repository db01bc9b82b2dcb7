"""Turns a failed run into an error that gives the cause, the time reached and the way out."""

import numpy as np

from .. import errors
from ..errors import Status
from ..solver import run
from .batch import Batch, share_of
from .problem import Settings

_CAUSES: dict[int, tuple[type[errors.SolveError], str]] = {
    Status.NON_FINITE: (
        errors.NonFiniteError,
        "a value became non-finite (NaN or infinity). The solution may blow up, func may leave the domain of a "
        "root or a logarithm, or an index may be out of range",
    ),
    Status.STEP_TOO_SMALL: (
        errors.StepSizeError,
        "the step size fell to the spacing of floating-point numbers. The solution probably blows up there, or "
        "func is singular; if not, loosen the tolerances",
    ),
    Status.TOO_MANY_STEPS: (
        errors.MaxStepsError,
        "it took more than max_steps = {max_steps} steps. Raise max_steps, or take longer steps: looser "
        'tolerances, a method of higher order, or method="ode15s" if the problem is stiff',
    ),
    Status.STIFF: (
        errors.StiffnessError,
        "the problem is stiff, and this explicit method would need more than max_steps = {max_steps} steps. "
        'Use method="ode15s"',
    ),
    Status.CHATTERING: (
        errors.EventError,
        "a switch or an event is chattering: its crossings pile up, as when the state slides along it or bounces "
        "ever lower. Smooth the switch, give it hysteresis, or stop with a terminal event",
    ),
}


def describe_failure(
    summary: np.ndarray, settings: Settings, what: str = "The solve", cause: str = "", hint: str = ""
) -> errors.SolveError:
    kind, usual = _CAUSES[int(summary[run.STATUS])]
    reached = float(summary[run.REACHED])
    cause = cause or usual.format(max_steps=settings.max_steps)
    return kind(f"{what} failed at t = {reached:.9g}: {cause}.{hint}", reached)


def failure(members: Batch, member: int, summary: np.ndarray, order: int) -> errors.SolveError:
    cause = hint = ""
    if summary[run.STATUS] == Status.NON_FINITE:
        finite = [bool(members.xp.isfinite(x[member if len(x) > 1 else 0]).all()) for x in members.values]
        if not finite[0]:
            cause = "y0 contains non-finite values (NaN or infinity)"
        elif not all(finite) or np.isnan(members.problem.numbers).any():
            cause = "a parameter that func reads contains non-finite values (NaN or infinity), and so does its result"
        elif order:
            cause = "it became non-finite (NaN or infinity). It may not exist, as for a root of a state that stays zero"
    what = f"The solve for the derivative of order {order}" if order else "The solve"
    if members.count > 1:
        what += f" of batch member {member}"
        hint = ' With on_failure="nan" the other members go on.'
    return describe_failure(summary, members.problem.settings, what, cause, hint)


def different_events(members: Batch, member: int) -> errors.SolveError:
    start = share_of(members.times.clock, range(member, member + 1))[0, 0]
    return errors.EventError(
        "The solve for the derivative met other events than the solve for the value: an event grazes, or lies "
        "within the tolerance of an output time or of another event. Tighten the tolerances, or move that time.",
        float(start),
    )
