"""The profile likelihood: the least loss with one parameter held, followed outwards until it has risen enough."""

import math

import numpy as np
import scipy

from .objective import FAILURES, Objective
from .parameters import Array
from .search import MARGIN, search
from .uncertainty import Uncertainty

# An end is located to this share of its distance from the estimate, solve's default rtol.
TOLERANCE = 1e-6
# The walk's steps grow at most fourfold, so this many cover twenty decades and leave room for a few false brackets.
MOST_STEPS, GROWTH = 40, 4
# Near an end the root of the rise is within this share of the threshold's, unless the profile jumps there.
JUMP = 0.01


class Profile:
    """The profile of parameter `k`. `points` maps each value that was tried to its least loss and the x that has it."""

    def __init__(self, objective: Objective, k: int, x: Array, loss: float, uncertainty: Uncertainty) -> None:
        self._objective, self._k, self._loss, self._uncertainty = objective, k, loss, uncertainty
        self._estimate = float(x[k])
        self.points = {self._estimate: (loss, x)}

    def end(self, side: int, rise: float) -> float | None:
        """Where the loss has risen by `rise`, below (-1) or above (1) the estimate.

        It is None if the loss has not risen so far at the bound, and NaN if the objective fails before it has.
        """
        parameters, k, estimate = self._objective.parameters, self._k, self._estimate
        # The root of the rise is linear in the parameter if the model is.
        excess = lambda value: math.sqrt(min(max(self._refit(value) - self._loss, 0) / rise, GROWTH**2)) - 1
        size = parameters.sizes(self.points[estimate][1])[k]
        step = math.sqrt(2 * rise * self._uncertainty.inverse[k, k])
        if self._uncertainty.undetermined[k] or not step:
            step = math.inf
        span = abs((parameters.lower if side < 0 else parameters.upper)[k] - estimate) * (1 - MARGIN)
        if math.isinf(span):
            # Further out, rounding could make a flat profile rise.
            span = max(size, step if step < math.inf else 0) / parameters.precision ** (1 / 3)
        step, reached = max(min(step, size) / 2, parameters.precision * size), 0.0
        for _ in range(MOST_STEPS):
            if reached == span:
                return None
            inner, distance = estimate + side * reached, min(reached + step, span)
            outer = estimate + side * distance
            if (shortfall := -excess(outer)) <= 0:
                end = scipy.optimize.brentq(excess, inner, outer, xtol=TOLERANCE * distance)
                if abs(excess(end)) < JUMP:
                    return end
                # The profile jumps here, or a fit from too far away did. One from close by tells which.
                beyond = 10 * (TOLERANCE * distance + parameters.precision * abs(outer))
                distance = min(abs(end - estimate) + beyond, span)
                self.points.pop(outer := estimate + side * distance, None)
                if (shortfall := -excess(outer)) <= 0:
                    return end if math.isfinite(self.points[outer][0]) else math.nan
                self.points = {v: p for v, p in self.points.items() if side * (v - outer) <= 0}
            # Aim a tenth past where a straight line would end.
            reached, step = distance, distance * min(1.1 / max(1 - shortfall, 1 / GROWTH**2), GROWTH) - distance
        return math.nan

    def _refit(self, value: float) -> float:
        """The least loss with the parameter at `value`. It is infinite if the objective fails there."""
        if value not in self.points:
            free = self._objective.parameters.free.copy()
            free[self._k] = False
            start = self._guess(value)
            # Along a flat profile a parameter may grow by decades, and its steps must keep up.
            scales = np.maximum(self._uncertainty.scales, abs(start) * self._uncertainty.undetermined)
            try:
                point = search(self._objective, start, free, scales)
                self.points[value] = point.loss, point.x
            except FAILURES:
                self.points[value] = math.inf, start
        return self.points[value][0]

    def _guess(self, value: float) -> Array:
        """A start from the fits between the estimate and `value`: the nearest, or the line through the nearest two."""
        low, high = sorted((self._estimate, value))
        known = [v for v, (loss, _) in self.points.items() if low <= v <= high and math.isfinite(loss)]
        near, *further = sorted(known, key=lambda v: abs(v - value))
        guesses = [self.points[near][1].copy()]
        if further:
            slope = (guesses[0] - self.points[further[0]][1]) / (near - further[0])
            parameters = self._objective.parameters
            ahead = guesses[0] + slope * (value - near)
            inside = (parameters.lower < ahead) & (ahead < parameters.upper)
            guesses.append(np.where(inside, ahead, guesses[0]))
        for x in guesses:
            x[self._k] = value
        return min(guesses, key=self._loss_at) if further else guesses[0]

    def _loss_at(self, x: Array) -> float:
        try:
            return self._objective.at(x).loss
        except FAILURES:
            return math.inf
