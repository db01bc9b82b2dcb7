"""What the difference between a solve and its check says of the error, for each kind of result."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..runtime.inputs import LEAST_MEANT_RTOL

TINY = 1e-300
# The check has an error of its own. It is taken to be this share of the largest difference so far.
CHECKS_SHARE = 0.1
# A derivative within this many roundings of its natural size cannot be told from zero.
ROUNDINGS_OF_ZERO = 200
# No event's time is held to less than this many of its roundings.
ROUNDINGS_OF_A_TIME = 8
# The gradient by one tensor is held to its own norm, but to no less than this share of the norm of all.
FAINTEST_TENSOR = 0.01


class Estimate(NamedTuple):
    """For each member.

    Attributes:
        excess: the error over the tolerance, where that is largest.
        error: the largest error.
        is_negligible: the error is too small to warn of, even if the result is so small that it misses its tolerance.
    """

    excess: np.ndarray
    error: np.ndarray
    is_negligible: np.ndarray


class Tolerances(NamedTuple):
    """The tolerances, and the layout of the results: `time_count` states, then each event's time and state.

    Attributes:
        atol: of each state.
        eps: of the arithmetic.
    """

    rtol: float
    atol: np.ndarray
    eps: float
    time_count: int

    def split(self, results: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[..., results] as the states [..., outputs and events, size], and the events' times."""
        size, lead = len(self.atol), results.shape[:-1]
        states = results[..., : self.time_count * size].reshape(*lead, self.time_count, size)
        events = results[..., self.time_count * size :]
        if not events.shape[-1]:
            return states, events
        events = events.reshape(*lead, -1, size + 1)
        return np.concatenate([states, events[..., 1:]], -2), events[..., 0]

    @property
    def is_absolute(self) -> bool:
        """The user asked for an rtol of zero."""
        return self.rtol < LEAST_MEANT_RTOL


def largest(x: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """The largest size. NaN marks what does not exist, and is passed over."""
    return np.fmax.reduce(abs(x), axis, initial=0.0)


def state_errors(tolerances: Tolerances, results: np.ndarray, check: np.ndarray, eps: float) -> np.ndarray:
    """The error of each output, [members, times, size], once it is rounded to a precision of `eps`."""
    count = tolerances.time_count
    states = tolerances.split(results)[0][:, :count]
    difference = abs(states - tolerances.split(check)[0][:, :count])
    return difference + CHECKS_SHARE * np.fmax.accumulate(difference, 1) + 0.5 * eps * abs(states)


def of_rows(
    tolerances: Tolerances, rows: np.ndarray, check: np.ndarray, units: np.ndarray | float, durations: np.ndarray
) -> Estimate:
    """Of values or tangents, [members, rows, results]. Each state of each row is held to its own largest size.

    `units` [members, rows] scale the absolute tolerances. An event's time is held to rtol of its member's duration.
    """
    states, times = tolerances.split(rows)
    state_differences, time_differences = tolerances.split(rows - check)
    errors = (1 + CHECKS_SHARE) * largest(state_differences, 2)
    allowed = np.multiply.outer(units, tolerances.atol) + tolerances.rtol * largest(states, 2)
    excess = largest(errors / (allowed + TINY), (1, 2))
    if times.shape[-1]:
        allowed = tolerances.rtol * np.fmax(largest(times, 2), units * durations[:, None])
        if tolerances.is_absolute:
            allowed = allowed + units * tolerances.atol.min()
        late = (1 + CHECKS_SHARE) * largest(time_differences, 2)
        excess = np.fmax(excess, largest(late / (allowed + TINY), 1))
    return Estimate(excess, largest(errors, (1, 2)), np.zeros(len(rows), bool))


def of_norm(
    tolerances: Tolerances,
    result: np.ndarray,
    check: np.ndarray,
    natural: np.ndarray,
    scales: Sequence[np.ndarray | float] = (1.0,),
    parts: Sequence[int] = (),
    order: int = 1,
) -> Estimate:
    """Of a derivative [members, entries] that is held to rtol times its norm.

    Args:
        natural: the size that each entry would have if nothing cancelled or decayed.
        scales: the norm is taken with the entries multiplied by each of these in turn.
        parts: the sizes of the tensors that the entries belong to, each of which is held to its own norm.
    """
    result, difference = np.nan_to_num(result), (1 + CHECKS_SHARE) * np.nan_to_num(result - check)
    sizes = [size for size in parts if size] or [result.shape[1]]
    starts = np.cumsum([0, *sizes[:-1]])
    excess = np.zeros(len(result))
    for scale in scales:
        norms = np.hypot.reduceat(abs(result * scale), starts, 1)
        norms = np.fmax(norms, FAINTEST_TENSOR * np.hypot.reduce(norms, 1, keepdims=True))
        errors = np.hypot.reduceat(abs(difference * scale), starts, 1)
        excess = np.fmax(excess, largest(errors / (tolerances.rtol * norms + TINY), 1))
    zero = ROUNDINGS_OF_ZERO * tolerances.eps
    if order > 1:
        # It may be one row of a Hessian, whose other rows have the natural size.
        zero = max(zero, FAINTEST_TENSOR * tolerances.rtol)
    is_negligible = (abs(difference) <= zero * natural).all(1)
    if order == 1:
        is_negligible &= (abs(result) <= zero * natural).all(1)
    return Estimate(excess, largest(difference, 1), is_negligible)
