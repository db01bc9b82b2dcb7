"""One local search, by SciPy's optimisers. They see scaled variables, and never accept a point that failed."""

import contextlib
from collections.abc import Callable

import numpy as np
import scipy

from ..errors import NonFiniteError
from .objective import FAILURES, REFUSALS, Objective, Point
from .parameters import WIDEST_RANGE, Array, Mask

# An optimiser stops at this relative gain in the loss, which leaves four digits for rounding.
TOLERANCE = 1e-12
# It is then restarted with fresh scales, until a whole round gains less than least_squares' default ftol.
LEAST_GAIN = 1e-8
# Where the scales are standard errors, a step of this share of them gains about that much.
LEAST_STEP = LEAST_GAIN**0.5
# These end a search that never settles. The second is least_squares' default.
MOST_ROUNDS, MOST_CALLS_PER_PARAMETER = 10, 100
# Trial points keep this share of their scale from a bound, as in SciPy's trf, since a model may refuse the bound.
MARGIN = 1e-10


class Round:
    """One run of an optimiser, in variables z that start at 1 and move by `scales` in x.

    It keeps the `best` point, and whether it `met_failure`.
    """

    def __init__(self, objective: Objective, point: Point, free: Mask, scales: Array | None) -> None:
        self.least_step = TOLERANCE if scales is None else LEAST_STEP
        if scales is None:
            # x0 may overstate a size by any factor, as a zero does. Even the margin would then be a leap.
            whole = max(abs(point.loss), 1) if point.is_likelihood else np.linalg.norm(point.values)
            with np.errstate(all="ignore"):
                longest = np.maximum(abs(point.x), WIDEST_RANGE * whole / np.linalg.norm(point.jacobian, axis=0))
            scales = np.minimum(objective.parameters.scales(point.x), np.where(longest > 0, longest, np.inf))
        self._objective, self._origin, self._free, self.scales = objective, point.x, free, scales[free]
        self.best = self._last = point
        self.met_failure = False
        self.start, self.most_calls = np.ones(free.sum()), MOST_CALLS_PER_PARAMETER * int(free.sum())
        self.lower = 1 + np.minimum((objective.parameters.lower - point.x)[free] / self.scales + MARGIN, 0)
        self.upper = 1 + np.maximum((objective.parameters.upper - point.x)[free] / self.scales - MARGIN, 0)

    def at(self, z: Array) -> Point:
        if not np.isfinite(z).all():
            raise NonFiniteError("The optimiser's step overflows.")
        x = self._origin.copy()
        x[self._free] += (z - 1) * self.scales
        x = np.where(x == self._origin, x, x.clip(*self._objective.parameters.inside))
        if not np.array_equal(x, self._last.x):
            point = self._objective.at(x)
            if point.loss < self.best.loss:
                _ = point.jacobian  # The optimiser will accept this point, so a derivative that fails must do so now.
                self.best = point
            self._last = point
        return self._last

    def values(self, z: Array) -> Array:
        """Infinite at a point that fails."""
        try:
            return self.at(z).values
        except FAILURES:
            self.met_failure = True
            return np.full_like(self.best.values, np.inf)

    def jacobian(self, z: Array) -> Array:
        return self.at(z).jacobian[:, self._free] * self.scales

    def loss_and_gradient(self, z: Array, unit: float) -> tuple[float, Array]:
        """Of a likelihood, divided by `unit`.

        A line search takes an infinite loss for the end. So a point that fails gets a loss that rises from the best one
        by as much as the slope promised it would fall, and the search goes back to about a sixth of its step.
        """
        try:
            return self.at(z).loss / unit, self.jacobian(z)[0] / unit
        except FAILURES:
            self.met_failure = True
            step = (self._origin - self.best.x)[self._free] + (z - 1) * self.scales
            rise = abs(float(self.best.gradient[self._free] @ step))
            return (self.best.loss + rise) / unit, np.zeros_like(z)


def _least_squares(run: Round) -> None:
    """The trust-region reflective method. Its test of the gradient is absolute, so the residuals start at length 1."""
    unit = np.linalg.norm(run.best.values)
    scipy.optimize.least_squares(
        lambda z: run.values(z) / unit,
        run.start,
        lambda z: run.jacobian(z) / unit,
        (run.lower, run.upper),
        ftol=TOLERANCE,
        xtol=run.least_step,
        gtol=np.finfo(float).eps,
        max_nfev=run.most_calls,
    )


def lbfgsb(run: Round) -> None:
    """L-BFGS-B. Between bounds its first step is the whole gradient, so that is scaled to length 1."""
    unit = float(scipy.linalg.norm(run.jacobian(run.start)[0]))
    # It measures a gain against the scaled loss or 1, whichever is larger. Keeping 30 past steps, and not its
    # default of 10, suits the ill-conditioned Hessians of ODE models.
    tolerance = TOLERANCE * min(1, max(abs(run.best.loss), 1) / unit)
    options = {"ftol": tolerance, "gtol": 0, "maxcor": 30, "maxfun": run.most_calls}
    bounds = scipy.optimize.Bounds(run.lower, run.upper)
    scipy.optimize.minimize(run.loss_and_gradient, run.start, (unit,), "L-BFGS-B", True, bounds=bounds, options=options)


def search(
    objective: Objective,
    start: Array,
    free: Mask,
    scales: Array | None = None,
    minimise: Callable[[Round], None] = lbfgsb,
) -> Point:
    """The best point found by moving the `free` parameters. Raises one of `FAILURES` only if `start` fails.

    Residuals go to least squares, and a likelihood to `minimise`. `scales` are the standard errors that each
    parameter would have alone, if they are known.
    """

    def improve(point: Point, moving: Mask) -> tuple[Point, bool]:
        if not point.gradient[moving].any():
            return point, False
        run = Round(objective, point, moving, scales)
        with contextlib.suppress(*FAILURES), np.errstate(all="ignore"):
            (minimise if point.is_likelihood else _least_squares)(run)
        return run.best, run.met_failure

    point = objective.at(start)
    for _ in range(MOST_ROUNDS):
        enough = point.loss - LEAST_GAIN * abs(point.loss)
        point, met_failure = improve(point, free)
        if met_failure and point.loss >= enough and free.sum() > 1:
            # The way down leads into points that fail. One parameter at a time can slide along them.
            for k in np.flatnonzero(free):
                point, _ = improve(point, np.arange(len(free)) == k)
        if point.loss >= enough:
            break
    return point


def onto_bounds(objective: Objective, point: Point, free: Mask) -> tuple[Point, Mask]:
    """Moves each `free` parameter onto a bound that is near, if that costs nothing. Returns which are on one, too."""
    parameters = objective.parameters
    nearest = np.where(point.x - parameters.lower < parameters.upper - point.x, parameters.lower, parameters.upper)
    on_bound = free & (point.x == nearest)
    # At a distance d from its optimum, the loss is off by about d squared.
    near = abs(point.x - nearest) < LEAST_GAIN**0.5 * parameters.sizes(point.x)
    for k in np.flatnonzero(near & free & ~on_bound):
        # Only a loss that does not rise halfway leads to the bound. If the model refuses that, as torch.distributions
        # does a scale of zero, or has no derivative there, the estimate stays just inside.
        with contextlib.suppress(*REFUSALS):
            for value in ((point.x[k] + nearest[k]) / 2, nearest[k]):
                trial = objective.at(np.where(np.arange(len(free)) == k, value, point.x))
                on_bound[k] = trial.loss <= point.loss + LEAST_GAIN * abs(point.loss)
                if not on_bound[k]:
                    break
            else:
                _ = trial.jacobian
                point = trial
    return point, on_bound
