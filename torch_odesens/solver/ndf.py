"""Steps of the numerical differentiation formulas, with a quasi-constant step size.

The method is that of Shampine and Reichelt, SIAM J. Sci. Comput. 18 (1997). The rows from BASE are the
backward differences of the solution, at the spacing `s.span`.
"""

import math

from . import linear, system, vectors
from .run import BASE, ERROR, EXTRA, NEW, SPARE, Run

MAX_ORDER = 5
ROWS = MAX_ORDER + 3
OLDEST_JACOBIAN = 50
NEWTON_TOLERANCE = 0.1


def begin(s: Run, limit: float) -> None:
    """Start afresh from NEW, at order one."""
    system.slope(s, s.t, NEW, BASE + 1)
    if s.h == 0 or s.steps:
        s.h = system.first_step(s, BASE + 1, 2, limit)
    vectors.copy(s, s.rows, BASE, s.rows, NEW)
    vectors.mix(s, BASE + 1, s.h, BASE + 1, 0.0, NEW)
    for row in range(2, ROWS):
        vectors.clear(s, BASE + row)
    s.span = s.h
    s.order = 1
    s.equal_steps = 0
    s.jacobian_age = OLDEST_JACOBIAN


def harmonic(order: int) -> float:
    total = 0.0
    for k in range(1, order + 1):
        total += 1.0 / k
    return total


def error_constant(s: Run, order: int) -> float:
    return s.kappa[order] * harmonic(order) + 1.0 / (order + 1)


def respace(s: Run, h: float) -> None:
    """Turn the differences into those of the same polynomial at the spacing `h`."""
    ratio = h / s.span
    for i in range(1, s.order + 1):
        for j in range(i, s.order + 1):
            s.weights[j - i] = 0.0
        binomial = 1.0
        for m in range(1, i + 1):
            binomial *= -(i - m + 1) / m
            basis = binomial
            for j in range(1, s.order + 1):
                basis *= (j - 1 - m * ratio) / j
                if j >= i:
                    s.weights[j - i] += basis
        vectors.combine(s, BASE + i, s.rows, BASE + i, s.order + 1 - i, s.tangents)
    s.span = h
    s.equal_steps = 0


def correct(s: Run, end: float, c: float) -> bool:
    """Solve the implicit formula from the prediction in NEW. ERROR gathers the correction.

    The tangents share the states' matrix. What that leaves out is nilpotent, and costs one more iteration
    for each order of derivative.
    """
    slack = 0 if s.tangents == 1 and not s.backward else 2
    vectors.clear(s, ERROR)
    previous = 0.0
    for iteration in range(4 + slack):
        system.slope(s, end, NEW, SPARE)
        vectors.mix(s, SPARE, c, SPARE, -1.0, EXTRA)
        linear.solve(s, SPARE)
        size = vectors.norm(s, SPARE)
        if not size < math.inf:
            s.non_finite = 1
            return False
        vectors.mix(s, NEW, 1.0, NEW, 1.0, SPARE)
        vectors.mix(s, ERROR, 1.0, ERROR, 1.0, SPARE)
        if size * s.rtol <= 4 * s.resolution:
            return True
        if iteration:
            s.rate = max(0.7 * s.rate if s.rate < 1 else 0.0, size / previous)
            if size > 0.9 * previous and iteration > slack:
                return False
        if s.rate < 1 and size * s.rate <= NEWTON_TOLERANCE * (1 - s.rate):
            return True
        vectors.mix(s, EXTRA, 1.0, EXTRA, 1.0, SPARE)
        previous = size
    return False


def attempt(s: Run, limit: float) -> bool:
    """Try one step. If it is accepted, NEW is the state at the new `s.t`."""
    if s.pending:
        choose_order(s)
        s.pending = 0
    end = system.step_end(s, limit)
    h = end - s.t
    if abs(h - s.span) > 0.5 * system.smallest_step(s) + 1e-15 * h:
        respace(s, h)
    order = s.order
    alpha = (1 - s.kappa[order]) * harmonic(order)
    for k in range(order + 1):
        s.weights[k] = 1.0
    vectors.combine(s, NEW, s.rows, BASE, order + 1, s.tangents)
    for k in range(order):
        s.weights[k] = harmonic(k + 1) / alpha
    vectors.combine(s, EXTRA, s.rows, BASE + 1, order, s.tangents)
    vectors.weigh(s, BASE, NEW)

    c = s.span / alpha
    if s.jacobian_age >= OLDEST_JACOBIAN:
        system.linearise(s, s.t, BASE)
        s.jacobian_age = 0
        s.factored = 0.0
    if c != s.factored:
        linear.factor(s, c)
        s.factorisations += 1
        s.factored = c
        s.rate = 1.0

    s.non_finite = 0
    if not correct(s, end, c):
        if s.jacobian_age:
            s.jacobian_age = OLDEST_JACOBIAN
            return False
        s.h = 0.3 * h
        return system.must_accept(s, h, math.inf)
    error = error_constant(s, order) * vectors.norm(s, ERROR)
    if error > 1 and not system.must_accept(s, h, error):
        if s.failures > 1 and order > 1:
            s.order -= 1
        s.h = h * max(0.1, 0.8 * error ** (-1.0 / (order + 1)))
        return False

    vectors.mix(s, BASE + order + 2, 1.0, ERROR, -1.0, BASE + order + 1)
    vectors.copy(s, s.rows, BASE + order + 1, s.rows, ERROR)
    for k in range(order, -1, -1):
        vectors.mix(s, BASE + k, 1.0, BASE + k, 1.0, BASE + k + 1)
    s.start, s.t, s.h = s.t, end, s.span
    s.equal_steps += 1
    s.jacobian_age += 1
    s.pending = 1
    return True


def choose_order(s: Run) -> None:
    """After enough equal steps, move to the neighbouring order that allows the longest one."""
    if s.equal_steps <= s.order:
        return
    best, best_order = 0.0, s.order
    for order in range(max(s.order - 1, 1), min(s.order + 1, MAX_ORDER) + 1):
        error = error_constant(s, order) * vectors.norm(s, BASE + order + 1)
        factor = (0.75 if order == s.order else 0.7) * max(error, 1e-30) ** (-1.0 / (order + 1))
        if factor > best:
            best, best_order = factor, order
    # A small gain is not worth a new factorisation.
    if best > 1.2 or best < 0.85:
        s.h = s.span * min(best, s.most_growth)
        s.order = best_order
        s.equal_steps = 0
