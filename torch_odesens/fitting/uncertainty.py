"""The covariance at an estimate, the parameters that the data do not determine, and whether it is a minimum."""

from typing import NamedTuple

import numpy as np

from .curvature import Curvature
from .objective import Objective, Point
from .parameters import Array, Mask
from .search import onto_bounds, search

# A singular value of this size is a hundred times MATLAB's loose default rtol, so only smaller ones are tested.
# The Hessian's eigenvalues are like their squares.
WEAK = 0.1
# A search has converged if Newton's step is below this many standard errors. That step would gain `SAME_LOSS`
# variances, so losses closer than that belong to the same minimum.
CONVERGED = 0.1
SAME_LOSS = CONVERGED**2 / 2
# A point is searched again with the scales of its curvature, until Newton's step is this many standard errors: less
# than the last digit that the table shows.
SETTLED, MOST_REFINEMENTS = 1e-3, 3


class Uncertainty(NamedTuple):
    """What the curvature at an estimate tells.

    Attributes:
        inverse: of the Hessian or of J'J, in the directions that the data determine, as [parameters, parameters].
        rank: how many such directions there are.
        undetermined: the parameters that take part in any other.
        dormant: those of them that have no curvature even alone, as on a flat tail.
        noise: that of `Curvature`.
        scales: how far each parameter can move alone before the loss rises by about `noise` squared.
        step: Newton's, from the estimate to the minimum.
        distance: its length in standard errors. Infinite if there is no minimum.
    """

    inverse: Array
    rank: int
    undetermined: Mask
    dormant: Mask
    noise: float
    scales: Array
    step: Array
    distance: float


def _newton_step(factor: Array, gradient: Array, held: Mask) -> Array:
    """With the inverse curvature factor' factor, in the coordinates of its rows. The `held` parameters stay."""
    step, constraints = -factor @ gradient, factor[:, held]
    constraints = constraints / np.maximum(np.linalg.norm(constraints, axis=0), np.finfo(float).tiny)
    return step - constraints @ np.linalg.lstsq(constraints, step)[0]


def uncertainty_at(objective: Objective, point: Point, free: Mask, on_bound: Mask) -> Uncertainty:
    """Raises one of `FAILURES` if the Hessian cannot be computed, or a derivative is wrong."""
    parameters, curvature = objective.parameters, Curvature(objective, point)
    # A bound holds only a parameter that the slope presses against it.
    held = on_bound & ((point.gradient > 0) == (point.x - parameters.lower < parameters.upper - point.x))
    kept = curvature.effective(free, on_bound)
    dormant = free & ~kept
    dormant[kept] = [curvature.vanishes(axis) for axis in np.diag(curvature.noise / curvature.lengths)[kept]]
    if not point.is_likelihood:
        held |= dormant & kept  # Like a bound, b ** 2 or exp(b) ends at zero, although J promises a gain beyond it.

    # The inverse is factor' factor, and spread has the lengths of the rows of the matrix's own pseudo-inverse.
    # Each flat direction comes with the matrix's error along it.
    factor, spread = np.zeros((0, len(free))), np.zeros(len(free))
    flat: list[tuple[Array, float]] = []
    descends = False
    for value, direction in zip(*curvature.directions(kept), strict=True):
        confirmed, error = True, 0.0
        if abs(value) < (WEAK**2 if point.is_likelihood else WEAK):
            # Beside the floor of a flat valley that bends, the Hessian has a curvature. On the floor it has none.
            to_floor = _newton_step(factor, point.gradient, held) @ factor if point.is_likelihood else 0
            confirmed, error = curvature.test(direction, point.x + to_floor)
        if confirmed and value > len(free) * np.finfo(float).eps:
            factor = np.vstack([factor, direction / (np.sqrt(value) if point.is_likelihood else value)])
            spread = np.hypot(spread, direction / value)
        else:
            descends |= confirmed and value < -curvature.resolution
            flat.append((direction, max(error, abs(value), curvature.resolution)))
    if descends and (held & free).any():
        # The loss may bend down beyond a bound. The other errors are then those with that parameter held.
        rest = uncertainty_at(objective, point, free & ~held, on_bound)
        return rest._replace(undetermined=rest.undetermined | held)

    undetermined = dormant.copy()
    for direction, error in flat:
        # To first order, an error in the matrix turns a direction by at most error * spread. Ten times that is real.
        shares = abs(direction) * np.where(kept, curvature.lengths, 0)
        undetermined |= (abs(direction) / (10 * error) > spread) | (shares > shares.max() / 10)

    # Parameters may also run off together, or meet at a fold, as two rates do that become equal.
    sound, scatter = factor.copy(), 1 if point.is_likelihood else np.sqrt(np.mean(point.values**2))
    for row in sound:
        beyond = CONVERGED * scatter * abs(row) > curvature.sizes
        if (beyond & ~dormant).any() and curvature.vanishes(curvature.noise * row):
            undetermined |= beyond
            if not point.is_likelihood:
                row[:] = 0

    step = _newton_step(sound, point.gradient, held)
    distance = float(np.linalg.norm(step)) / (curvature.noise or 1)
    if point.is_likelihood:
        # Without a curvature, what counts is the slope's gain over a short move, as if it were distance ** 2 / 2.
        slope = np.where(held, 0, point.gradient)
        for direction in [*np.eye(len(free))[free & ~kept], *(direction for direction, _ in flat)]:
            distance = max(distance, float(2 * abs(slope @ direction) * curvature.reach(direction) / 16) ** 0.5)
    distance = np.inf if descends else distance
    scales = np.minimum(curvature.noise / curvature.lengths, parameters.upper - parameters.lower)
    scales = np.where(kept & ~dormant, scales, parameters.scales(point.x))
    inverse, rank = factor.T @ factor, len(factor)
    return Uncertainty(inverse, rank, undetermined, dormant, curvature.noise, scales, step @ sound, distance)


def settle(objective: Objective, point: Point, free: Mask) -> tuple[Point, Mask, Uncertainty]:
    """A point that is at least as good, the parameters that are on a bound there, and its uncertainty."""
    candidate = point
    for remaining in range(MOST_REFINEMENTS, -1, -1):
        point, on_bound = onto_bounds(objective, candidate, free)
        uncertainty = uncertainty_at(objective, point, free, on_bound)
        if uncertainty.distance < SETTLED or not remaining:
            break
        # A column of J that vanishes would take up the whole step, and stall the others.
        moving = free if point.is_likelihood else free & ~uncertainty.dormant
        candidate = search(objective, point.x, moving, uncertainty.scales)
        if candidate.loss >= point.loss:
            break
    return point, on_bound, uncertainty
