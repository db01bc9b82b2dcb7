"""The profile likelihood: the least loss with one parameter held, followed outwards until it has risen enough.

A fit can only overstate the least loss. So a value below the threshold is certainly inside the interval, while one
above it may be due to a fit that stalled, an overflow or the solver's error. An end has to be verified.
"""

import contextlib
import math

import numpy as np
import scipy

from .curvature import AGREEMENT
from .objective import FAILURES, Objective, Point
from .parameters import Array, Mask
from .restarts import escape, refit
from .search import MARGIN
from .uncertainty import CONVERGED, SAME_LOSS, Uncertainty, settle, uncertainty_at

# An end is located to this share of its size or of its distance from the estimate, solve's default rtol.
TOLERANCE = 1e-6
# The walk's steps grow at most fourfold, so this many cover twenty decades and leave room for a few false brackets.
MOST_STEPS, GROWTH = 40, 4
# At an end the root of the rise is within this share of the threshold's, even if the solver's error makes it jump.
JUMP = 0.05
# A fit had stalled if another gains this share of the rise.
GAIN = 1e-3

FAILS = "The objective fails before the profile of {} has risen, so an end is open."
UNVERIFIED = (
    "The profile of {} could not be followed to the threshold, so an end is open. The loss jumps there, or its "
    "derivatives do not explain its rise. The objective may need float64, or a smaller rtol or atol in its solves."
)


class Lost(Exception):
    """A profile that cannot be followed to its end. The message has a place for the parameters' names."""


class Profile:
    """The profile of parameter `k`. `points` maps each value that was tried to its least loss and the x that has it."""

    def __init__(self, objective: Objective, k: int, x: Array, loss: float, uncertainty: Uncertainty) -> None:
        self._objective, self._k, self._loss, self._uncertainty = objective, k, loss, uncertainty
        self._estimate = float(x[k])
        self._others = objective.parameters.free & (np.arange(len(x)) != k)
        self.points = {self._estimate: (loss, x)}

    def end(self, side: int, rise: float, starts: list[Array]) -> float | None:
        """Where the loss has risen by `rise`, below (-1) or above (1) the estimate, or None if not before the bound.

        Raises `Lost` if neither can be shown. An end must withstand fits from the `starts` too.
        """
        estimate, (step, zero, limit) = self._estimate, self._extent(side, rise)

        def excess(value: float) -> float:
            """The root of the rise is linear in the parameter if the model is."""
            root = math.sqrt(min(max(self._refit(value, rise) - self._loss, 0) / rise, GROWTH**2))
            return root - 1 if abs(root - 1) > TOLERANCE / GROWTH else 0

        inner = estimate
        for _ in range(MOST_STEPS):
            if side * (limit - inner) <= 0:
                return None
            outer = side * min(side * inner + step, side * limit)
            if side * inner < side * zero < 0 < side * outer:
                outer = zero  # A long step could pass over the rise, to where two parameters have changed their signs.
            if excess(outer) >= 0:
                # The tolerance is relative, since the end may lie many decades below the estimate.
                rtol = max(TOLERANCE * abs(outer - inner) / max(abs(outer), abs(inner)), 4 * np.finfo(float).eps)
                xtol = max(TOLERANCE * MARGIN**2 * abs(outer - inner), np.finfo(float).tiny)
                end = scipy.optimize.brentq(excess, inner, outer, xtol=xtol, rtol=rtol, maxiter=200, disp=False)
                outer = min(
                    (v for v in self.points if side * (v - end) >= 0 and excess(v) >= 0), key=lambda v: side * v
                )
                found = self.points[end][0]
                if self._is_end(end, side, rise, starts):
                    return end
                if self.points[end][0] < found - GAIN * rise:
                    outer = end
                else:
                    # Either the profile is faulty here, or a fit from too far away was. One from close by tells which.
                    del self.points[outer]
                    if self._refit(outer, rise) > self._loss + (1 - GAIN) * rise:
                        raise Lost(UNVERIFIED if math.isfinite(self.points[outer][0]) else FAILS)
                self.points = {v: p for v, p in self.points.items() if side * (v - outer) <= 0}
            # Aim a tenth past where a straight line would end.
            inner, step = outer, abs(outer - estimate) * (min(1.1 / max(1 + excess(outer), 1 / GROWTH**2), GROWTH) - 1)
        raise Lost(UNVERIFIED)

    def _extent(self, side: int, rise: float) -> tuple[float, float, float]:
        """The walk's first step, the value at which it pauses before it crosses zero, and its last value."""
        parameters, k, estimate = self._objective.parameters, self._k, self._estimate
        size, scale = parameters.sizes(self.points[estimate][1])[k], self._uncertainty.scales[k]
        width = math.sqrt(2 * rise * self._uncertainty.inverse[k, k])
        if self._uncertainty.undetermined[k] or not width:
            width = max(abs(estimate), scale)
        # An estimate that ran off along a valley says nothing of how small an end may be, but x0 does.
        first = parameters.sizes(parameters.start)[k]
        zero = math.copysign(min(abs(estimate), first), estimate) * parameters.precision ** (1 / 3)
        bound = (parameters.lower if side < 0 else parameters.upper)[k]
        if math.isinf(bound):
            # Further out, rounding could make a flat profile rise.
            limit = estimate + side * max(size, width, scale) / parameters.precision ** (1 / 3)
        else:
            gap = MARGIN**2 * min(abs(bound - estimate), first)
            limit = np.clip(bound - side * gap, *parameters.inside[:, k])
        return max(min(width, size) / 2, parameters.precision * (abs(estimate) or size)), zero, float(limit)

    def _is_end(self, value: float, side: int, rise: float, starts: list[Array]) -> bool:
        """Whether the loss is at the threshold, the others are at a minimum, and the derivatives explain the rise."""
        k, distance, at_estimate = self._k, abs(value - self._estimate), self._uncertainty
        loss = self.points[value][0]
        if rise < SAME_LOSS * at_estimate.noise**2 and not at_estimate.undetermined[k] and math.isfinite(loss):
            return True  # Data without noise have an interval that is narrower than the objective can resolve.
        if not (1 - JUMP) ** 2 < (loss - self._loss) / rise < (1 + JUMP) ** 2:
            return False
        with contextlib.suppress(*FAILURES):
            point, on_bound, uncertainty, slope = self._slope(value)
            best = escape(self._objective, point, self._others, uncertainty, GAIN * rise, starts)
            self.points[value] = best.loss, best.x
            if loss - best.loss > GAIN * rise or not side * slope > 0:
                return False
            # A profile cannot rise where another parameter makes up for this one. One that bends down has no minimum.
            # Off a minimum a Hessian may be flat by the mere choice of parameters, so it needs the estimate's support.
            if at_estimate.undetermined[k] or not point.is_likelihood:
                here = uncertainty_at(self._objective, point, self._objective.parameters.free & ~on_bound, on_bound)
                if here.undetermined[k] and here.undetermined.sum() > 1 and math.isfinite(here.distance):
                    return False
            # For a parabola, a tenth of the way back is a fifth of the rise. The mean slope lies between the two.
            back = side * min(distance / 10, rise / 5 / abs(slope))
            # Fits further in may have missed what another start found, so this one also starts from the end.
            inner = refit(self._objective, point.x - back * (np.arange(len(point.x)) == k), self._others, at_estimate)
            if inner.loss < self._refit(value - back, rise):
                self.points[value - back] = inner.loss, inner.x
            mean = (point.loss - self.points[value - back][0]) / back
            slopes = np.array([slope, self._slope(value - back)[3]]) / slope
            return bool(slopes.min() - AGREEMENT < mean / slope < slopes.max() + AGREEMENT)
        return False

    def _slope(self, value: float) -> tuple[Point, Mask, Uncertainty, float]:
        """The fit at `value` as `settle` refines it, and the profile's slope. That is NaN off a minimum."""
        point, on_bound, uncertainty = settle(self._objective, self._objective.at(self.points[value][1]), self._others)
        self.points[value] = point.loss, point.x
        if not uncertainty.distance * uncertainty.noise < CONVERGED * self._uncertainty.noise:
            return point, on_bound, uncertainty, math.nan
        row = point.hessian[self._k] if point.is_likelihood else point.jacobian[:, self._k] @ point.jacobian
        return point, on_bound, uncertainty, float(point.gradient[self._k] + row @ uncertainty.step)

    def _refit(self, value: float, rise: float) -> float:
        """The least loss with the parameter at `value`. It is infinite if the objective fails there."""
        if value not in self.points:
            start = self._guess(value, rise)
            try:
                point = refit(self._objective, start, self._others, self._uncertainty)
                self.points[value] = point.loss, point.x
            except FAILURES:
                self.points[value] = math.inf, start
        return self.points[value][0]

    def _guess(self, value: float, rise: float) -> Array:
        """A start from the nearest fits inside the interval: the nearest, or a line or a power law through two."""
        low, high = sorted((self._estimate, value))
        known = [v for v, (loss, _) in self.points.items() if low <= v <= high and loss <= self._loss + rise]
        near, *further = sorted(known, key=lambda v: abs(v - self._estimate), reverse=True)
        parameters, x = self._objective.parameters, self.points[near][1]
        guesses = [x.copy()]
        if further:
            before = self.points[further[0]][1]
            with np.errstate(all="ignore"):
                line = x + (x - before) * (value - near) / (near - further[0])
                power = x * (x / before) ** (np.log(value / x[self._k]) / np.log(x / before)[self._k])
            for ahead in (line, power):
                guesses.append(np.where((parameters.lower < ahead) & (ahead < parameters.upper), ahead, x))
        for guess in guesses:
            guess[self._k] = value
        return min(guesses, key=self._objective.loss) if further and self._others.any() else guesses[0]
