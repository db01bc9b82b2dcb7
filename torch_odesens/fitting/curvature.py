"""The curvature of the loss, and its test by finite differences.

The Jacobian of the residuals, or the Hessian of a likelihood, is scaled so that no parameter's unit matters. Where the
data cannot tell parameters apart it then has a direction of zero curvature, which the solver's error turns into a small
one. No fixed threshold tells that from a real small one, and the solver's tolerance is not known here. So a curvature
counts only if differences of the objective confirm it: they have other errors than the derivatives have.
"""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from ..errors import DerivativeError
from .objective import FAILURES, REFUSALS, Objective, Point
from .parameters import Array, Mask

# Differences confirm a curvature if they agree with it to this share, at two successive steps.
AGREEMENT = 0.1
# Residuals below this share of the model's output, a hundred default tolerances, may be just the solver's error.
SOLVER_ERROR = 1e-4


def _where(mask: Mask, holds: Callable[[int], bool]) -> Mask:
    return np.array([bool(each) and holds(k) for k, each in enumerate(mask)])


class Curvature:
    """The Jacobian or the Hessian at a point.

    Attributes:
        lengths: what scales each parameter's own curvature to 1. It is infinite for a parameter that has none.
        noise: the root mean square of the residuals, as far as it can be resolved, or 1 for a likelihood.
    """

    def __init__(self, objective: Objective, point: Point) -> None:
        self.objective, self.point = objective, point
        parameters, sizes = objective.parameters, objective.parameters.sizes(point.x)
        self.precision = max(point.precision, parameters.precision)
        self.resolution = self.precision ** (2 / 3)  # the least relative error of a central difference
        if point.is_likelihood:
            self.matrix, self.noise = point.hessian, 1.0
            lengths = np.sqrt(abs(self.matrix.diagonal()))
        else:
            self.matrix = point.jacobian
            lengths = np.linalg.norm(self.matrix, axis=0)
            # The size of the model's output, as the largest part that any parameter has in it.
            output = max((abs(point.x) * lengths).max(), (sizes * lengths).min())
            least_noise = max(SOLVER_ERROR, self.precision ** (1 / 3)) * output
            self.noise = float(max(np.sqrt(np.mean(point.values**2)), least_noise))
        self.lengths = np.where(lengths > 0, lengths, np.inf)
        # Steps are shares of the estimate. One that is within its error of zero has that error for its size.
        self.sizes = np.maximum(abs(point.x), np.minimum(self.noise / self.lengths, sizes))
        self.sizes = np.minimum(np.where(self.sizes > 0, self.sizes, sizes), parameters.upper - parameters.lower)

    def effective(self, free: Mask, on_bound: Mask) -> Mask:
        """The `free` parameters whose own curvature is confirmed. Raises an error if another has an effect too."""
        parameters = self.objective.parameters
        if self.point.is_likelihood and (kinks := _where(free & ~on_bound, self._has_kink)).any():
            raise DerivativeError(f"The likelihood has a kink here: its derivative by {parameters.named(kinks)} jumps.")
        # A parameter without any effect can have a column of pure error, which scaling would make look like any other.
        kept = free & np.isfinite(self.lengths)
        kept[kept] = [self.test(axis, self.point.x)[0] for axis in np.diag(1 / self.lengths)[kept]]
        # A model may clamp a parameter on its bound. That does no harm if the loss itself shows that it belongs there.
        wrong = _where(free & ~kept, lambda k: self._has_effect(k) and not (on_bound[k] and self._rises_inwards(k)))
        if wrong.any():
            raise DerivativeError(
                f"Derivatives by {parameters.named(wrong)} disagree with finite differences. The "
                "objective may cut them, have a backward that cannot be differentiated again, or need tighter solves."
            )
        return kept

    def directions(self, kept: Mask) -> tuple[Array, Array]:
        """The scaled matrix's eigenvalues or singular values, the largest first, and a direction in x for each row."""
        scaled = self.matrix[:, kept] / self.lengths[kept]
        if self.point.is_likelihood:
            values, vectors = np.linalg.eigh(scaled[kept] / self.lengths[kept, None])
            values, vectors = values[::-1], vectors.T[::-1]
        else:
            _, values, vectors = np.linalg.svd(scaled, full_matrices=len(scaled) < kept.sum())
            values = np.pad(values, (0, len(vectors) - len(values)))
        return values, vectors @ np.diag(1 / self.lengths)[kept]

    def reach(self, direction: Array) -> float:
        """The multiple of `direction` that moves some parameter by its size, and none by more."""
        moved = direction != 0
        return float((self.sizes[moved] / abs(direction[moved])).min())

    def test(self, direction: Array, centre: Array) -> tuple[bool, float]:
        """Whether differences at ever shorter steps confirm the curvature, and their least error, as scaled."""
        expected, least = self.matrix @ direction, math.inf
        size = abs(direction @ expected) if self.point.is_likelihood else np.linalg.norm(expected)
        rows = (direction != 0) / self.lengths if self.point.is_likelihood else 1
        shares = 0.25 ** np.arange(1, math.log(self.resolution, 0.25))
        # A search often ends beside a failure, or a jump in the solver's error. Only one side is smooth there.
        for side in (0, 2, -2):
            agreed = False
            for share, step in zip(shares, shares * self.reach(direction), strict=True):
                with contextlib.suppress(*FAILURES):
                    error = self._difference(centre, step * direction, side) / step - expected
                    length = float(np.linalg.norm(rows * error))
                    least = min(least, length + self.precision / share)  # Rounding can hide that much.
                    # Only the Hessian's error along the direction changes its curvature, so the rest may be larger.
                    along = abs(direction @ error) if self.point.is_likelihood else length
                    agrees = bool(along < AGREEMENT * size and length < size)
                    if agrees and agreed:
                        return True, least
                    agreed = agrees
        return False, least

    def vanishes(self, direction: Array) -> bool:
        """Whether the curvature is dwarfed by higher terms within a tenth of `direction`, which is a standard error."""
        point, share = self.point, min(AGREEMENT, self.reach(direction))

        def change(multiple: float) -> float:
            """In standard errors. By the curvature it would be the multiple."""
            other = self.objective.at((point.x + multiple * direction).clip(*self.objective.parameters.inside))
            if point.is_likelihood:
                linear = abs(float(point.gradient @ (other.x - point.x)))
                return math.sqrt(2 * max(other.loss - point.loss - linear, 0))
            return float(np.linalg.norm(other.values - point.values)) / self.noise

        for multiple in (share, -share):
            with contextlib.suppress(*REFUSALS):
                # A jump, due to a penalty or to rounding, is as large over a much shorter step.
                if (whole := change(multiple)) > share / AGREEMENT and change(multiple / 16) < whole / 4:
                    return True
        return False

    def _has_effect(self, k: int) -> bool:
        """Whether two short differences agree that moving parameter `k` by its size would matter beside the noise."""
        axis = self.sizes[k] * (np.arange(len(self.sizes)) == k)
        try:
            first, second = (self._difference(self.point.x, share * axis, 0) / share for share in (4**-3, 4**-4))
        except FAILURES:
            return False
        if self.point.is_likelihood:
            first, second = first * axis, second * axis
        return bool(np.linalg.norm(second) > max(self.noise, np.linalg.norm(first - second) / AGREEMENT))

    def _has_kink(self, k: int) -> bool:
        """Whether the slope changes by a standard error's worth over a tiny step, and not 16 times more over 16."""
        length = min(self.sizes[k], 1 / self.lengths[k] or math.inf)
        axis = length * (np.arange(len(self.sizes)) == k)
        change = lambda share: 2 * self._difference(self.point.x, share * axis, 0) @ axis
        with contextlib.suppress(*FAILURES):
            return bool((jump := change(4**-7)) > 1 and change(4**-5) < 4 * jump)
        return False

    def _rises_inwards(self, k: int) -> bool:
        x, parameters = self.point.x, self.objective.parameters
        inwards = np.where(x - parameters.lower < parameters.upper - x, 1, -1) * self.sizes * (np.arange(len(x)) == k)
        return all(self.objective.at(x + 4.0**-power * inwards).loss > self.point.loss for power in (3, 5, 7))

    def _difference(self, centre: Array, step: Array, side: int) -> Array:
        """The change in the residuals or the gradient for one step, taken `side` steps away and within the bounds."""
        parameters = self.objective.parameters
        centre = (centre + side * step).clip(parameters.lower + 2 * abs(step), parameters.upper - 2 * abs(step))
        ahead, behind = self.objective.at(centre + step), self.objective.at(centre - step)
        return (ahead.gradient - behind.gradient if ahead.is_likelihood else ahead.values - behind.values) / 2
