"""Searches from other starts, for a point at which derivatives cannot show the way down: a saddle or a flat tail."""

import contextlib
import math
from collections.abc import Iterator, Sequence

import numpy as np

from .curvature import Curvature
from .objective import FAILURES, REFUSALS, Objective, Point
from .parameters import Array, Mask
from .search import search
from .uncertainty import CONVERGED, SAME_LOSS, Uncertainty

# A walk looks this many decades beyond a parameter's size, and then halves its way back by up to thirty.
DECADES, MOST_HALVINGS = 6, 100


def refit(objective: Objective, start: Array, free: Mask, uncertainty: Uncertainty) -> Point:
    """A search from `start`, with steps that keep up with a parameter that has grown or shrunk by decades."""
    point, scales = objective.at(start), np.maximum(uncertainty.scales, abs(start))
    if not free.any():
        return point
    with contextlib.suppress(*FAILURES):
        own = uncertainty.noise / Curvature(objective, point).lengths
        scales = np.where(own > 0, np.minimum(own, scales), scales)
    return search(objective, start, free, scales)


def escape(
    objective: Objective, point: Point, free: Mask, uncertainty: Uncertainty, gain: float, others: Sequence[Array] = ()
) -> Point:
    """A point whose loss is lower by `gain`, or else `point`. It also tries the `free` parameters of the `others`."""
    for start in _starts(objective, point, free, uncertainty, others):
        if not np.array_equal(start, point.x):
            with contextlib.suppress(*REFUSALS):
                found = refit(objective, start, free, uncertainty)
                if found.loss < point.loss - gain and found.jacobian.any():
                    return found
    return point


def _starts(
    objective: Objective, point: Point, free: Mask, uncertainty: Uncertainty, others: Sequence[Array]
) -> Iterator[Array]:
    parameters, x, flat = objective.parameters, point.x, uncertainty.undetermined
    # J'J cannot tell a saddle from a minimum, and nor can a flat Hessian. But only a minimum draws one back.
    if not point.is_likelihood or flat.any() or uncertainty.distance >= CONVERGED:
        random = np.random.default_rng(0)
        # A parameter that is flat at zero has no known size, so it gets nudges of very different lengths.
        for share in (1e-2, 1e-6, 1e-10) if (flat & (x == 0)).any() else (1e-2,):
            lengths = np.where(flat, share * parameters.scales(x), CONVERGED * uncertainty.scales)
            nudge = free * lengths * random.uniform(-1, 1, len(x))
            inside = (parameters.lower < x + nudge) & (x + nudge < parameters.upper)
            yield np.where(free, np.where(inside, x + nudge, x - nudge).clip(*parameters.inside), x)
    for k in np.flatnonzero(uncertainty.dormant):
        yield _awake(objective, point, int(k), SAME_LOSS * uncertainty.noise**2)
    yield np.where(flat, parameters.start, x)  # Parameters may have run off together, along a valley.
    yield from (np.where(free, other, x) for other in others)


def _awake(objective: Objective, point: Point, k: int, least: float) -> Array:
    """x with parameter `k` moved to where the loss begins to respond to it. x0 is the first place to look."""
    parameters, near = objective.parameters, point.x[k]
    moved = lambda value: np.where(np.arange(len(point.x)) == k, value, point.x)
    change = lambda value: abs(objective.loss(moved(value), REFUSALS) - point.loss)
    steps = parameters.sizes(point.x)[k] * np.outer(np.logspace(0, DECADES, DECADES + 1), [-1, 1]).ravel()
    values = np.clip([parameters.start[k], *(near + math.copysign(1, near) * steps)], *parameters.inside[:, k])
    far = next((value for value in dict.fromkeys(values) if change(value) > least), near)
    for _ in range(MOST_HALVINGS):
        if (middle := (near + far) / 2) in (near, far):
            break
        response = change(middle)
        if least < response < least / SAME_LOSS:
            return moved(middle)
        near, far = (near, middle) if response > least else (middle, far)
    return moved(far)
