"""Derivatives that are solved for twice: those that swell and cancel, and higher ones across crossings and pulses.

The jump of order n has terms in the fastest rate to the power n, which cancel. They amplify rounding, and under an
explicit method the state's own error, and no error estimate of a step can see that. It differs between two solves.
So does the part of an unbounded slope, such as a Hertz contact has, that lies within the rounding of the crossing.
A front or a narrow pulse that a parameter moves is the smooth form of such a jump.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backends.contract import Array, Start
from ..callers import warn
from ..devices import to_numpy
from ..errors import MemoryLimitError, SolveError
from ..model.controls import STATE_DEPENDENT
from ..model.tangents import count_tangents, tangents_for
from ..runtime.failures import check_derivative
from ..runtime.forward import integrate, value_outcome
from ..runtime.inputs import HostInputs, Inputs
from ..runtime.outcome import Outcome
from ..runtime.problem import Indices
from ..runtime.reverse import TOO_STIFF, pull_back
from ..runtime.settings import Settings
from ..solver.batch import ROUNDED, SWOLLEN
from ..solver.progress import CROSSINGS, FACTORISATIONS, FRONT, STEPS, UNSETTLED
from ..solver.reverse.adjoint import MOST_SWELLING
from ..solver.settling import MOST_LEAK
from ..solver.vectors import GOLDEN

# Two sound solves differ by less than this share, or this many tolerances.
LEAST_DIFFERENCE, LEAST_TOLERANCES = 1e-4, 1000.0
ZERO_TOLERANCES = 10.0
DOUBTFUL_TOLERANCES = 100.0
# They share much of their error, so at this share of that difference a tighter pair takes their place.
SUSPICION = 0.1
# A tighter solve has the tolerances multiplied by this, down to that many roundings.
TIGHTENING, LEAST_ROUNDINGS = 1e-3, 100
# One that needs this many times the steps of the value has stalled in its rounding.
STALLING = 30
# Its result is zero in truth if it is below this share of the first pair's difference, and small beside the states.
VANISHING = 3 * TIGHTENING

# Up to this many tangents, the forward rule stands in for an adjoint that is spoilt, in so many members at once.
MOST_TANGENTS, MOST_AT_ONCE = 1000, 32
# The relative change in the states that shows func's fastest rates.
PUSH = 1e-7

_NONE = np.zeros(1, bool)

# It gets a part of a batch, and the numbers that its members have in the whole.
Solver = Callable[[Inputs, np.ndarray], Array]


class Directions(NamedTuple):
    """`vectors` is [members or 1, directions, entries of the tensors with those `indices`], of natural size one."""

    indices: Indices
    vectors: Array

    def start(self, inputs: Inputs, members: np.ndarray) -> Start:
        """For `inputs`, which are those members."""
        return inputs.start_along(self.indices, _of_members(inputs, self.vectors, members))


class _Repeat(NamedTuple):
    """A further solve: the numbers of the members that it served, their results, and why any other failed."""

    members: np.ndarray
    results: Array
    error: SolveError | None


def _of_members(inputs: Inputs, x: Array, members: np.ndarray) -> Array:
    return x[inputs.index(members)] if len(x) > 1 else x


def _tightened(settings: Settings, eps: float, factor: float = TIGHTENING) -> Settings:
    rtol = min(settings.rtol, max(factor * settings.rtol, LEAST_ROUNDINGS * eps))
    adjoint = settings.adjoint and _tightened(settings.adjoint, eps, factor)
    return settings._replace(rtol=rtol, atol=settings.atol * (rtol / settings.rtol), adjoint=adjoint)


def _solved_again(solve: Solver, inputs: Inputs, members: np.ndarray, settings: Settings) -> _Repeat:
    """Those members by themselves, apart from any whose first solve has failed."""
    value = value_outcome(inputs)
    is_sound = value.status >= 0
    for loss in inputs.memo.losses or ():
        is_sound &= ~inputs.flags_from(loss.inputs, loss.members)
    members = members[is_sound[members]]
    if not len(members):
        return _Repeat(members, None, None)
    part = inputs.part(members, settings._replace(progress=False))
    part.memo.value, part.memo.losses = Outcome(value.summary[members], value.fired[members]), []
    try:
        results = solve(part, members)
    except SolveError as error:
        return _Repeat(members[:0], None, error)
    if not part.memo.losses:
        return _Repeat(members, results, None)
    served = np.flatnonzero(~np.any([loss.members for loss in part.memo.losses], 0))
    return _Repeat(members[served], results[inputs.index(served)], part.memo.losses[0].error)


def _replace(inputs: Inputs, result: Array, repeat: _Repeat) -> None:
    if len(repeat.members):
        result[inputs.index(repeat.members)] = repeat.results


def _tighten(inputs: Inputs, result: Array, swollen: np.ndarray, solve: Solver) -> None:
    """In place: the flagged members get what a tighter solve gives, or if that stalls, one half as much tighter."""
    if not np.count_nonzero(swollen):
        return
    asked, eps, members = inputs.problem.settings, inputs.problem.precision.eps, np.flatnonzero(swollen)
    # A power of two, since each setting is a problem of its own.
    steps = 2 ** int(STALLING * value_outcome(inputs).summary[members, STEPS].max()).bit_length()
    tightest = _tightened(asked, eps)._replace(max_steps=min(asked.max_steps, steps))
    for settings in tightest, _tightened(asked, eps, TIGHTENING**0.5):
        repeat = _solved_again(solve, inputs, members, settings)
        _replace(inputs, result, repeat)
        if repeat.error is None:
            return
        members = np.setdiff1d(members, repeat.members)
    warn(f"A derivative swells and cancels, which amplifies its errors, and a tighter solve failed. {repeat.error}")


def _drop_unsettled(inputs: Inputs, measure: "_Measure", values: Array, outcome: Outcome) -> None:
    """In place. A derivative that grows without end comes to rest once its slope is lost in its own rounding."""
    sizes = np.nan_to_num(abs(measure.weigh(values, np.arange(inputs.count))))
    scales = np.fmax(sizes[..., 0].max(1), measure.floor.max(1))
    has_grown = inputs.problem.precision.eps * sizes.max((1, 2)) > MOST_LEAK * scales
    if np.count_nonzero(has_grown := has_grown & (outcome.status >= 0)):
        failed = Outcome(outcome.summary.copy(), outcome.fired)
        failed.status[has_grown] = UNSETTLED
        values[inputs.index(check_derivative(inputs, failed, outcome, 1)), 1:] = 0


def forward_derivatives(
    inputs: Inputs, indices: Indices, start: Callable[[Inputs, np.ndarray], Start]
) -> tuple[Array, Outcome]:
    """As `integrate`, for tangents by those tensors. They are solved again where step control cannot vouch for them."""
    first = start(inputs, np.arange(inputs.count))
    values, outcome = integrate(inputs, first)
    if inputs.problem.settings.steady and first.tangents.order == 1 and indices:
        _drop_unsettled(inputs, _tensor_measure(inputs, first, indices, values), values, outcome)
    again = lambda part, members: integrate(part, start(part, members))[0]
    swollen = (outcome.summary[:, FRONT] > 0) & (outcome.status >= 0)
    if first.tangents.order < 2:
        _tighten(inputs, values, swollen, again)
    elif np.count_nonzero(cancelling := may_cancel(inputs, first.tangents.order) | swollen):
        _check(inputs, values, cancelling, swollen, again, _tensor_measure(inputs, first, indices, values))
    return values, outcome


def adjoint_gradient(
    inputs: Inputs, directions: Directions, by: Indices, cotangents: Array, present: np.ndarray
) -> Array:
    """The gradient by those tensors, [members, entries], under step control. Its arguments are of size one.

    Where the reverse sweep has doubts, it is made again more tightly, or the forward rule takes its place.
    """
    order, pulled = directions.vectors.shape[1] + 1, tuple([k for k in by if k])
    first, start, asked = 0 if 0 in by else inputs.size, inputs.start_along(*directions), inputs.problem.settings

    def again(part: Inputs, members: np.ndarray) -> Array:
        own, wanted = _of_members(part, cotangents, members), np.ones(1, bool)
        return pull_back(part, directions.start(part, members), pulled, own, wanted).gradients[:, first:]

    gradient, doubts = pull_back(inputs, start, pulled, cotangents, present, defers_stiffness=True)
    gradient, is_stiff = gradient[:, first:], doubts & TOO_STIFF != 0
    swollen = (doubts & SWOLLEN != 0) & ~is_stiff
    if order > 1 and np.count_nonzero(cancelling := (may_cancel(inputs, order) & present & ~is_stiff) | swollen):
        _check(inputs, gradient, cancelling, swollen, again, _gradient_measure(inputs, directions, by, cotangents))
    if not np.count_nonzero(doubts):
        return gradient
    if order == 1 and np.count_nonzero(swollen):
        _tighten(inputs, gradient, swollen, again)
        if _tightened(asked, inputs.problem.precision.eps).rtol * MOST_SWELLING > asked.rtol:
            # The arithmetic has no digits to spare, as in float32.
            doubts = np.where(swollen, doubts | ROUNDED, doubts)
    spoilt = np.flatnonzero(doubts & (ROUNDED | TOO_STIFF))
    for members in np.split(spoilt, range(MOST_AT_ONCE, len(spoilt), MOST_AT_ONCE)):
        repeat = _by_forward_rule(inputs, members, directions, by, cotangents)
        _replace(inputs, gradient, repeat)
        is_stiff[repeat.members] = False
    if np.count_nonzero(is_stiff):
        pull_back(inputs, start, pulled, cotangents, is_stiff)  # It raises, or warns.
    return gradient


def _by_forward_rule(
    inputs: Inputs, members: np.ndarray, directions: Directions, by: Indices, cotangents: Array
) -> _Repeat:
    """The same for those members, from whole derivative tensors, unless they are too large."""
    indices, order = tuple(sorted({*by, *directions.indices})), directions.vectors.shape[1] + 1
    sizes, nothing = inputs.problem.model.sizes_of(indices), _Repeat(members[:0], None, None)

    def solve(part: Inputs, members: np.ndarray) -> Array:
        own = lambda x: to_numpy(_of_members(part, x, members))
        tensors = to_numpy(forward_derivatives(part, indices, lambda x, _: x.unit_start(order, indices))[0])
        weights = own(cotangents)[:, None]
        whole = np.where(weights != 0, tensors * weights, 0).sum(2)[:, tangents_for(sum(sizes), order).spread(order)]
        vectors = np.broadcast_to(own(directions.vectors), (len(whole), *directions.vectors.shape[1:]))
        for vector in vectors.swapaxes(0, 1):
            whole = np.einsum("m...c,mc->m...", whole[..., np.isin(indices, directions.indices).repeat(sizes)], vector)
        return part.from_numpy(whole[:, np.isin(indices, by).repeat(sizes)])

    if count_tangents(sum(sizes), order) > MOST_TANGENTS:
        return nothing
    try:
        return _solved_again(solve, inputs, members, inputs.problem.settings)
    except MemoryLimitError:
        return nothing


def may_cancel(inputs: Inputs, order: int) -> np.ndarray:
    """For each member, or for all, whether its derivative of that order has the terms of a jump."""
    problem = inputs.problem
    if order < 2 or inputs.memo.value is None:
        return _NONE
    summary = value_outcome(inputs).summary
    has_crossed = summary[:, CROSSINGS] > 0
    is_stiff_jump = has_crossed & (summary[:, FACTORISATIONS] > 0)
    if problem.rule == "discrete" or not problem.settings.method.adaptive:
        return is_stiff_jump
    system = problem.system(inputs.times.signs[0], order)
    if system.has_moving_pulses:
        return np.ones(1, bool)
    return has_crossed if system.has_powers or STATE_DEPENDENT in system.switches.traits else is_stiff_jump


def log_factors(inputs: Inputs, indices: Indices) -> np.ndarray:
    """They turn derivatives by those tensors into derivatives by their logarithms."""
    sizes = to_numpy(inputs.sizes(indices))
    return np.where(sizes > 0, sizes, 1)


class _Measure(NamedTuple):
    """How two solves are compared.

    Attributes:
        weigh: for the results of the members with those numbers, it makes the entries along the last axis of one kind.
        floor: has the shape of the other axes. Differences below it are no cause for doubt.
    """

    weigh: Callable[[Array, np.ndarray], np.ndarray]
    floor: np.ndarray


def _tensor_measure(inputs: Inputs, start: Start, indices: Indices, values: Array) -> _Measure:
    """Of a forward solve. Each result's highest derivatives are compared with each other, and with its value."""
    tangents, factors = start.tangents, log_factors(inputs, indices)
    if start.variant.first_seed is None:
        # Each column is a direction, which is scaled to change some entry by as much as its size.
        parts = [to_numpy(start.initial)] * (0 in indices) + [to_numpy(start.seeds)]
        rows = np.array([0, tangents.count - 1])
        lengths = abs(np.concatenate(parts, 2) / factors[:, None]).max(2)
        factors = 1 / np.where(lengths > 0, lengths, 1)
    else:
        rows = np.unique([0, *tangents.spread(tangents.order).ravel()])
    factors = np.concatenate([factors, np.ones((len(factors), 1))], 1)
    weights = math.prod([factors[:, chosen[rows]] for chosen in tangents.members], start=np.ones((1, 1)))
    weights = np.broadcast_to(weights, (inputs.count, len(rows)))
    weigh = lambda x, members: to_numpy(x)[:, rows].swapaxes(1, 2) * weights[members, None]
    first = to_numpy(values[:, 0])
    # What is zero in truth has an error of some tolerances of the largest state, in the units that atol suggests.
    units, is_time = _units(inputs, first.shape[1])
    largest = np.nan_to_num(abs(first) / units * ~is_time).max(1, keepdims=True) * ~is_time
    floor = (ZERO_TOLERANCES * inputs.problem.settings.rtol * largest + LEAST_TOLERANCES) * units
    return _Measure(weigh, floor)


def _units(inputs: Inputs, results: int) -> tuple[np.ndarray, np.ndarray]:
    """For each of that many results: its atol, and whether it is an event's time, which gets the least."""
    atol, count = to_numpy(inputs.atol), inputs.problem.time_count
    events = (results - count * inputs.size) // (inputs.size + 1)
    units = np.concatenate([np.tile(atol, count), np.tile([math.nan, *atol], events)])
    return np.fmax(np.nan_to_num(units, nan=atol.min()), np.finfo(float).tiny), np.isnan(units)


def _gradient_measure(inputs: Inputs, directions: Directions, by: Indices, cotangents: Array) -> _Measure:
    """Of a reverse sweep. Its entries are made those by logarithms, along relative directions."""
    lengths = abs(to_numpy(directions.vectors) / log_factors(inputs, directions.indices)[:, None]).max(2).prod(1)
    weights = log_factors(inputs, by) / np.where(lengths > 0, lengths, 1)[:, None]
    weights = np.broadcast_to(weights, (inputs.count, weights.shape[1]))
    # A gradient that is zero in truth has the errors of one of the states' size, in the units of those that count.
    given = abs(to_numpy(cotangents))
    units, _ = _units(inputs, given.shape[1])
    unit = (given * units).max(1) / np.fmax(given.max(1), np.finfo(float).tiny)
    largest = (to_numpy(inputs.sizes((0,))) / units[: inputs.size]).max(1)
    largest = np.where(largest > 0, largest, 1 / units.max())
    # More is excused as far as the loss itself is that large.
    plain = inputs.part(np.arange(inputs.count), inputs.problem.settings._replace(progress=False))
    plain.memo.value, plain.memo.keeps_steps = value_outcome(inputs), False
    loss = np.nan_to_num(given * abs(to_numpy(integrate(plain, plain.value_start())[0][:, 0]))).max(1)
    excused = np.fmax(ZERO_TOLERANCES * largest * unit, DOUBTFUL_TOLERANCES * np.fmin(loss, largest * unit))
    floor = inputs.problem.settings.rtol * excused + LEAST_TOLERANCES * unit
    return _Measure(lambda x, members: to_numpy(x) * weights[members], np.broadcast_to(floor, inputs.count))


def _check(
    inputs: Inputs, result: Array, flags: np.ndarray, swollen: np.ndarray, solve: Solver, measure: _Measure
) -> None:
    """`result` is what `solve` gave. The flagged members are solved again, and if swollen or in doubt more tightly."""
    asked, everyone = inputs.problem.settings, np.arange(inputs.count)
    difference, rtol = np.zeros(measure.floor.shape), np.full(measure.floor.shape, asked.rtol)

    def compare(first: Array, members: np.ndarray, settings: Settings) -> _Repeat:
        other = _solved_again(solve, inputs, members, settings._replace(rtol=settings.rtol / GOLDEN, crosses_late=True))
        if len(served := other.members):
            own = measure.weigh(first[inputs.index(np.searchsorted(members, served))], served)
            difference[served] = np.nan_to_num(abs(own - measure.weigh(other.results, served))).max(-1)
            rtol[served] = settings.rtol
        return other

    size = lambda: np.nan_to_num(abs(measure.weigh(result, everyone))).max(-1)
    members = everyone[np.broadcast_to(flags, inputs.count)]
    second = compare(result[inputs.index(members)], members, asked)
    if second.error is not None:
        warn(f"A higher derivative could not be checked, since a second solve failed. {second.error}")
    vanishing = np.fmin(VANISHING * difference, measure.floor / TIGHTENING)
    is_doubtful = difference > SUSPICION * (DOUBTFUL_TOLERANCES * asked.rtol * size() + measure.floor)
    members = second.members
    # Near an unbounded slope the error falls so slowly with the tolerance that two solves share it.
    if not inputs.problem.system(inputs.times.signs[0], 2).has_powers:
        members = members[(is_doubtful.reshape(inputs.count, -1).any(1) | swollen)[members]]
    tighter = _tightened(asked, inputs.problem.precision.eps)
    finer = _solved_again(solve, inputs, members, tighter)
    # Where a tighter solve fails, the first pair stands.
    if len(served := compare(finer.results, finer.members, tighter).members):
        result[inputs.index(served)] = finer.results[inputs.index(np.searchsorted(finer.members, served))]
    share, sizes = np.fmax(max(LEAST_DIFFERENCE, DOUBTFUL_TOLERANCES * asked.rtol), LEAST_TOLERANCES * rtol), size()
    spoilt = (difference > share * sizes + measure.floor) & (sizes > vanishing)
    if spoilt.any():
        worst = (difference[spoilt] / np.fmax(sizes[spoilt], difference[spoilt])).max()
        warn(
            "A higher derivative across a switch, a kink, an event, a front or a pulse is off: two solves differ by "
            f"{worst:.2%}. The model's fast rates amplify its errors there, or the base of a fractional power passes "
            "zero. Use a stiff method and tighter tolerances, make the fast equations algebraic with mass=, or round "
            "off the power."
        )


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
