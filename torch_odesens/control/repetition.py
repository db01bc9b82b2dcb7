"""Derivatives that are solved for twice: higher ones across crossings and pulses, and the adjoint of a contact.

The jump of order n has terms in the fastest rate to the power n, which cancel. They amplify rounding, and under an
explicit method the state's own error, and no error estimate of a step can see that. It differs between two solves.
So does the part of an unbounded slope, such as a Hertz contact has, that lies within the rounding of the crossing.
A narrow pulse that a parameter moves is the smooth form of such a jump.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backends.contract import Array
from ..callers import warn
from ..devices import to_numpy
from ..errors import MemoryLimitError, SolveError
from ..model.controls import STATE_DEPENDENT
from ..model.tangents import Tangents, count_tangents, tangents_for
from ..runtime.forward import integrate, value_outcome
from ..runtime.inputs import HostInputs, Inputs
from ..runtime.outcome import Outcome
from ..runtime.problem import Indices
from ..runtime.reverse import TOO_STIFF, Pulled, pull_back
from ..runtime.settings import Settings
from ..solver.batch import ROUNDED, SWOLLEN
from ..solver.progress import CROSSINGS, FACTORISATIONS
from ..solver.reverse.adjoint import MOST_SWELLING
from ..solver.vectors import GOLDEN

# Two sound solves differ by less than this share, or this many tolerances.
LEAST_DIFFERENCE, LEAST_TOLERANCES = 1e-4, 1000.0
ZERO_TOLERANCES = 10.0
# If they differ by more than this many, a tighter pair takes their place.
DOUBTFUL_TOLERANCES = 100.0
# A tighter solve has the tolerances multiplied by this, down to that many roundings.
TIGHTENING, LEAST_ROUNDINGS = 1e-3, 100
# Its result is zero in truth if it is below this share of the first pair's difference.
VANISHING = 3 * TIGHTENING

# Up to this many tangents, the forward rule stands in for an adjoint that rounding has spoilt.
MOST_TANGENTS = 1000
# The relative change in the states that shows func's fastest rates.
PUSH = 1e-7

Solver = Callable[[Inputs], Array]


class Directions(NamedTuple):
    """`vectors` is [members or 1, directions, entries of the tensors with those `indices`], of natural size one."""

    indices: Indices
    vectors: Array


def _tightened(settings: Settings, eps: float) -> Settings:
    rtol = min(settings.rtol, max(TIGHTENING * settings.rtol, LEAST_ROUNDINGS * eps))
    adjoint = settings.adjoint and _tightened(settings.adjoint, eps)
    return settings._replace(rtol=rtol, atol=settings.atol * (rtol / settings.rtol), adjoint=adjoint)


def _solved_again(solve: Solver, inputs: Inputs, settings: Settings) -> Array:
    """Raises a `SolveError` if it fails for a member whose first solve did not."""
    other = inputs.part(np.arange(inputs.count), settings._replace(progress=False))
    other.memo.value, other.memo.losses = inputs.memo.value, []
    result, known = solve(other), np.zeros(inputs.count, bool)
    for loss in inputs.memo.losses or ():
        known |= inputs.flags_from(loss.inputs, loss.members)
    for loss in other.memo.losses:
        if (loss.members & ~known).any():
            raise loss.error
    return result


def adjoint_gradient(
    inputs: Inputs, directions: Directions, by: Indices, cotangents: Array, present: np.ndarray
) -> Array:
    """The gradient by those tensors, [members, entries], under step control. Its arguments are of size one.

    Where the reverse sweep has doubts, it is made again more tightly, or the forward rule takes its place.
    """
    order, pulled = directions.vectors.shape[1] + 1, tuple([k for k in by if k])
    first = 0 if 0 in by else inputs.size

    def sweep(inputs: Inputs, members: np.ndarray, defers_stiffness: bool = False) -> Pulled:
        return pull_back(inputs, inputs.start_along(*directions), pulled, cotangents, members, defers_stiffness)

    gradient, doubts = sweep(inputs, present, True)
    is_stiff = doubts & TOO_STIFF != 0
    gradient, again = gradient[:, first:], lambda other: sweep(other, present & ~is_stiff).gradients[:, first:]
    if may_cancel(inputs, order):
        weights, floor = _gradient_weights(inputs, directions, by), _gradient_floor(inputs, cotangents)
        gradient = _checked(inputs, gradient, again, lambda x: to_numpy(x) * weights, floor)
    elif np.count_nonzero(doubts & SWOLLEN):
        asked, members = inputs.problem.settings, inputs.index(np.flatnonzero(doubts & SWOLLEN))
        tighter = _tightened(asked, inputs.problem.precision.eps)
        if tighter.rtol * MOST_SWELLING > asked.rtol:
            # The arithmetic has no digits to spare, as in float32.
            doubts = np.where(doubts & SWOLLEN, doubts | ROUNDED, doubts)
        try:
            gradient[members] = _solved_again(again, inputs, tighter)[members]
        except SolveError as error:
            warn(f"The adjoint amplifies its errors between two crossings, and a tighter solve failed. {error}")
    for member in np.flatnonzero(doubts & (ROUNDED | TOO_STIFF)).tolist():
        if (forward := _by_forward_rule(inputs, member, directions, by, cotangents)) is not None:
            gradient[member], is_stiff[member] = forward[0], False
    if np.count_nonzero(is_stiff):
        sweep(inputs, is_stiff)  # It raises, or warns.
    return gradient


def _by_forward_rule(
    batch: Inputs, member: int, directions: Directions, by: Indices, cotangents: Array
) -> Array | None:
    """The same for one member, from whole derivative tensors. None if those are too large, or fail."""
    own = lambda x: to_numpy(x[[member]] if len(x) > 1 else x)
    inputs = batch.part(np.array([member]), batch.problem.settings._replace(progress=False))
    inputs.memo.value, inputs.memo.losses = Outcome(*map(own, value_outcome(batch))), []
    indices, order = tuple(sorted({*by, *directions.indices})), directions.vectors.shape[1] + 1
    sizes = inputs.problem.model.sizes_of(indices)
    if count_tangents(sum(sizes), order) > MOST_TANGENTS:
        return None
    try:
        tensors = to_numpy(integrate(inputs, inputs.unit_start(order, indices))[0])
    except (SolveError, MemoryLimitError):
        return None
    weights = own(cotangents)[:, None]
    whole = np.where(weights != 0, tensors * weights, 0).sum(2)[:, tangents_for(sum(sizes), order).spread(order)]
    for vector in own(directions.vectors).swapaxes(0, 1):
        whole = np.einsum("m...c,mc->m...", whole[..., np.isin(indices, directions.indices).repeat(sizes)], vector)
    return inputs.from_numpy(whole[:, np.isin(indices, by).repeat(sizes)])


def may_cancel(inputs: Inputs, order: int) -> bool:
    problem, value = inputs.problem, inputs.memo.value
    if order < 2 or value is None:
        return False
    has_crossed = bool(np.count_nonzero(value.summary[:, CROSSINGS]))
    if has_crossed and value.summary[:, FACTORISATIONS].any():
        return True
    if problem.rule == "discrete" or not problem.settings.method.adaptive:
        return False
    system = problem.system(inputs.times.signs[0], order)
    if has_crossed and (system.has_powers or STATE_DEPENDENT in system.switches.traits):
        return True
    return system.has_moving_pulses


def log_factors(inputs: Inputs, indices: Indices) -> np.ndarray:
    """They turn derivatives by those tensors into derivatives by their logarithms."""
    sizes = to_numpy(inputs.sizes(indices))
    return np.where(sizes > 0, sizes, 1)


def checked_tensors(inputs: Inputs, tangents: Tangents, indices: Indices, values: Array, solve: Solver) -> Array:
    """Of a forward solve. Each result's highest derivatives are compared with each other, and with its value."""
    factors = log_factors(inputs, indices)
    factors = np.concatenate([factors, np.ones((len(factors), 1))], 1)
    rows = np.unique([0, *tangents.spread(tangents.order).ravel()])
    weights = math.prod([factors[:, chosen[rows]] for chosen in tangents.members], start=np.ones((1, 1)))
    weighted = lambda x: to_numpy(x)[:, rows].swapaxes(1, 2) * weights[:, None]
    first = weighted(values)
    # What is zero in truth has an error of some tolerances of the largest state, in the units that atol suggests.
    units, is_time = _units(inputs, first.shape[1])
    largest = np.nan_to_num(abs(first[..., 0]) / units * ~is_time).max(1, keepdims=True) * ~is_time
    floor = (ZERO_TOLERANCES * inputs.problem.settings.rtol * largest + LEAST_TOLERANCES) * units
    return _checked(inputs, values, solve, weighted, floor)


def _units(inputs: Inputs, results: int) -> tuple[np.ndarray, np.ndarray]:
    """For each of that many results: its atol, and whether it is an event's time, which gets the least."""
    atol, count = to_numpy(inputs.atol), inputs.problem.time_count
    events = (results - count * inputs.size) // (inputs.size + 1)
    units = np.concatenate([np.tile(atol, count), np.tile([math.nan, *atol], events)])
    return np.fmax(np.nan_to_num(units, nan=atol.min()), np.finfo(float).tiny), np.isnan(units)


def _gradient_floor(inputs: Inputs, cotangents: Array) -> np.ndarray:
    """A gradient that is zero in truth has the errors of one of the states' size, in the units of those that count."""
    weights = abs(to_numpy(cotangents))
    units, _ = _units(inputs, weights.shape[1])
    unit = (weights * units).max(1) / np.fmax(weights.max(1), np.finfo(float).tiny)
    largest = (to_numpy(inputs.sizes((0,))) / units[: inputs.size]).max() or 1 / units.max()
    return (DOUBTFUL_TOLERANCES * inputs.problem.settings.rtol * largest + LEAST_TOLERANCES) * unit


def _gradient_weights(inputs: Inputs, directions: Directions, by: Indices) -> np.ndarray:
    """They make the entries of a reverse sweep's gradient those by logarithms, along relative directions."""
    lengths = abs(to_numpy(directions.vectors) / log_factors(inputs, directions.indices)[:, None]).max(2).prod(1)
    return log_factors(inputs, by) / np.where(lengths > 0, lengths, 1)[:, None]


def _checked(
    inputs: Inputs, result: Array, solve: Solver, weigh: Callable[[Array], np.ndarray], floor: np.ndarray
) -> Array:
    """`result` is what `solve` gave. `weigh` makes the entries along the last axis of one kind.

    Differences below `floor`, which has the shape of the other axes, are no cause for doubt.
    """
    asked = inputs.problem.settings

    def doubt(first: Array, settings: Settings) -> np.ndarray:
        other = settings._replace(rtol=settings.rtol / GOLDEN, crosses_late=True)
        return np.nan_to_num(abs(weigh(first) - weigh(_solved_again(solve, inputs, other)))).max(-1)

    def is_large(difference: np.ndarray, share: float) -> np.ndarray:
        return difference > share * np.nan_to_num(abs(weigh(result))).max(-1) + floor

    used = asked
    try:
        difference = doubt(result, asked)
    except SolveError as error:
        warn(f"A higher derivative could not be checked, since a second solve failed. {error}")
        return result
    vanishing = VANISHING * difference
    # If a tighter solve fails, the first pair stands.
    with contextlib.suppress(SolveError):
        is_doubtful = is_large(difference, DOUBTFUL_TOLERANCES * asked.rtol).reshape(len(difference), -1).any(1)
        # Near an unbounded slope the error falls so slowly with the tolerance that two solves share it.
        members = np.flatnonzero(is_doubtful | inputs.problem.system(inputs.times.signs[0], 2).has_powers)
        if len(members):
            tighter = _tightened(asked, inputs.problem.precision.eps)
            finer = _solved_again(solve, inputs, tighter)
            difference[members], used = doubt(finer, tighter)[members], tighter
            result[inputs.index(members)] = finer[inputs.index(members)]
    spoilt = is_large(difference, max(LEAST_DIFFERENCE, DOUBTFUL_TOLERANCES * asked.rtol, LEAST_TOLERANCES * used.rtol))
    size = np.nan_to_num(abs(weigh(result))).max(-1)
    spoilt &= size > vanishing
    if spoilt.any():
        share = (difference[spoilt] / np.fmax(size[spoilt], difference[spoilt])).max()
        warn(
            f"A higher derivative across a switch, a kink, an event or a pulse is off: two solves differ by "
            f"{share:.2%}. The model's fast rates amplify its errors there, or the base of a fractional power passes "
            "zero. Use a stiff method and tighter tolerances, make the fast equations algebraic with mass=, or round "
            "off the power."
        )
    return result


def check_amplification(inputs: Inputs, order: int, indices: Indices) -> None:
    """Warns where a derivative by an output time, which is made of func at the output, amplifies that state's error.

    It comes before a solve by those tensors, of a problem that shifts outputs. The times are its last input.
    """
    settings, by_time = inputs.problem.settings, inputs.problem.tensor_count - 2
    if not (settings.state_error and isinstance(inputs, HostInputs) and by_time in indices):
        return
    amplification = _amplification(inputs, by_time)
    error = settings.state_error * amplification**order
    if order > 1:
        # The states and their derivatives come from solves that agree only to the tolerance.
        error = max(error, settings.rtol * amplification)
    if error > max(LEAST_DIFFERENCE, LEAST_TOLERANCES * settings.rtol):
        warn(
            f"A derivative of order {order} by an output time may be off by {min(error, 1):.1%} or more: func is "
            f"{amplification:.1g} times as fast as the solution there, and amplifies its error. Use float64, "
            'method="radau" and tighter tolerances, or make the fast equations algebraic with mass=.'
        )


def _amplification(inputs: HostInputs, by_time: int) -> float:
    """The largest relative change in a slope, for a relative change of one in the states."""

    def slopes(states: np.ndarray) -> np.ndarray:
        moved = inputs.with_y0(states).part(np.arange(inputs.count), inputs.problem.settings._replace(state_error=0.0))
        return integrate(moved, moved.unit_start(1, (by_time,)))[0][:, 1, inputs.size :]

    states, span = inputs.values[0], np.ptp(inputs.values[by_time])
    signs = 2 * (GOLDEN * np.arange(1, inputs.size + 1) % 1) - 1
    own, pushed = slopes(states), slopes(states * (1 + PUSH * signs))
    # A state's slope counts as no less than its size over the span. The start, on any transient, is left out.
    later = np.broadcast_to(inputs.values[by_time][:, 0] != inputs.values[by_time][0, 0], len(own))
    scales = np.fmax(abs(own[later]).max(0, initial=0), abs(states).max(0) / span)
    return float(np.nan_to_num(abs(pushed - own)[later] / (PUSH * scales), posinf=0).max(initial=0))
