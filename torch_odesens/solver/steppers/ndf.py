"""The numerical differentiation formulas, with a quasi-constant step size.

The method and its constants are those of Shampine and Reichelt, SIAM J. Sci. Comput. 18 (1997).
"""

import math

from ... import methods
from ..control import LEAST_ERROR
from ..newton import CONVERGED, GOING, SLOWEST_RATE, Newton, Point
from ..records import Floats
from ..vectors import ERROR, EXTRA, OWN, SPARE, STATE, TRIAL
from .contract import NDF, Context, Step, Stepper

MAX_ORDER, MAX_A_STABLE_ORDER = 5, 2
DIFFERENCE_COUNT = MAX_ORDER + 3
DIFFERENCES, CORRECTION, RESIDUAL, HISTORY = OWN, ERROR, SPARE, EXTRA
PUSH = OWN + DIFFERENCE_COUNT

NEWTON_TOLERANCE, NEWTON_ITERATIONS, NEWTON_SHRINKAGE = 0.1, 4, 0.3
# A tangent can be far more sensitive to the state than the state's tolerance suggests, so the state gets this close.
STATE_TOLERANCE = 1e-4
# With more rows than both of these, a new matrix costs less than a second iteration.
EAGER_ROWS, EAGER_ROWS_PER_STATE = 10, 1.5
# Safety factors on a step: after a failure, at the same order, and at another.
SAFETY_AFTER_FAILURE, SAFETY, SAFETY_OF_NEW_ORDER = 0.8, 0.75, 0.7
MOST_SHRINKAGE = 0.1
# A change of step between these is not worth a new factorisation.
LEAST_SHRINKAGE, LEAST_GROWTH = 0.85, 1.2


class Ndf(Stepper):
    """It keeps the backward differences of the solution, at the spacing `spacing`."""

    gamma: Floats  # for each order k, 1 + 1/2 + ... + 1/k
    alpha: Floats  # (1 - kappa) gamma
    error_constants: Floats  # kappa gamma + 1 / (k + 1)

    order: int
    spacing: float
    equal_steps: int
    correction_size: float  # of the last step, which is now the difference of order + 1
    moved: bool  # the last step passed
    is_eager: bool  # each step gets a new Jacobian
    prediction: Point
    newton: Newton

    def __init__(self, context: Context, method: methods.NDF) -> None:
        super().__init__(context, method)
        self.gamma = [sum(1 / j for j in range(1, k + 1)) for k in range(len(method.kappa))]
        self.alpha = [(1 - kappa) * self.gamma[k] for k, kappa in enumerate(method.kappa)]
        self.error_constants = [kappa * self.gamma[k] + 1 / (k + 1) for k, kappa in enumerate(method.kappa)]
        self.newton, self.prediction = context.newton(False), Point(TRIAL, RESIDUAL)
        has_many_rows = self.vectors.rows > max(EAGER_ROWS, EAGER_ROWS_PER_STATE * self.vectors.size)
        # What an old Jacobian leaves in one order's tangents passes into the next order's algebraic states undamped,
        # and no shorter step removes it.
        needs_exact_matrix = self.vectors.has_algebraic and self.system.depth > 1
        self.is_eager = self.system.has_plain_slope and (has_many_rows or needs_exact_matrix)
        self.most_stored = MAX_ORDER + 1

    @staticmethod
    def vectors_needed(method: methods.NDF) -> int:
        return DIFFERENCE_COUNT + 1

    def begin(self) -> bool:
        vectors, control = self.vectors, self.control
        self.system.slope(self.clock.t, STATE, DIFFERENCES + 1)
        if not vectors.largest(DIFFERENCES + 1) < math.inf:
            return False
        if control.h == 0:
            control.h = self.first_step(DIFFERENCES + 1, 2)
        vectors.copy(DIFFERENCES, STATE)
        vectors.axpby(DIFFERENCES + 1, control.h, DIFFERENCES + 1, 0.0, STATE)
        if vectors.has_algebraic:
            self.start_algebraic_states(control.h)
        for k in range(2, DIFFERENCE_COUNT):
            vectors.clear(DIFFERENCES + k)
        self.order, self.spacing, self.equal_steps, self.moved = 1, control.h, 0, False
        self.newton.most_iterations = NEWTON_ITERATIONS
        self.newton.forget()
        return True

    def start_algebraic_states(self, h: float) -> None:
        """They have no slope, so a linearly implicit Euler step gives their first difference."""
        vectors, end = self.vectors, self.clock.t + h
        vectors.keep_differential(DIFFERENCES + 1)
        vectors.axpby(TRIAL, 1.0, STATE, 1.0, DIFFERENCES + 1)
        self.newton.forget()
        self.newton.prepare(self.clock.t, STATE, h, False)
        self.system.slope(end, TRIAL, RESIDUAL)
        vectors.residual(RESIDUAL, 1.0, 1.0, RESIDUAL, vectors.rows)
        self.damp(RESIDUAL)
        vectors.residual(RESIDUAL, 1.0, 1.0, RESIDUAL, vectors.rows)
        if vectors.largest(RESIDUAL) < math.inf:
            vectors.axpby(DIFFERENCES + 1, 1.0, DIFFERENCES + 1, 1.0, RESIDUAL)

    def respace(self, h: float) -> None:
        """Turn the differences into those of the same polynomial at the spacing `h`."""
        weights, ratio = self.vectors.weights, h / self.spacing
        for i in range(1, self.order + 1):
            # The new difference i is sum_m (-1)^m binomial(i, m) p(-m ratio), with p in Newton's backward form.
            for j in range(i, self.order + 1):
                weights[j - i] = 0.0
            binomial = 1.0
            for m in range(1, i + 1):
                binomial *= -(i - m + 1) / m
                basis = binomial
                for j in range(1, self.order + 1):
                    basis *= (j - 1 - m * ratio) / j
                    if j >= i:
                        weights[j - i] += basis
            self.vectors.combine(DIFFERENCES + i, DIFFERENCES + i, self.order + 1 - i, self.vectors.rows)
        self.spacing = h
        self.equal_steps = 0

    def evaluate(self, end: float, rows: int) -> None:
        """RESIDUAL becomes the slope at TRIAL, in at least that many rows."""
        if rows < self.vectors.rows:
            self.system.plain_slope(end, TRIAL, RESIDUAL)
        else:
            self.system.slope(end, TRIAL, RESIDUAL)

    def iterate(self, c: float, rows: int) -> float:
        """One correction of that many rows from the slope in RESIDUAL, and its size."""
        vectors, share = self.vectors, self.newton.share(c)
        vectors.residual(RESIDUAL, share * c, share, HISTORY, rows)  # c f(y) - (psi + d)
        self.newton.solver.solve(RESIDUAL, rows)
        return vectors.spread_correction(RESIDUAL, TRIAL, CORRECTION, HISTORY, rows)

    def prepare_matrix(self, end: float, c: float) -> None:
        """At the prediction, whose slope is in RESIDUAL. An old Jacobian serves only if it still removes an error."""
        vectors, newton = self.vectors, self.newton
        if self.is_eager:
            newton.forget()
        # One from a failed attempt at this step is of a later time, when the model may be stiffer too.
        is_new = newton.is_due()
        newton.prepare(end, TRIAL, c, True)
        if not is_new:
            vectors.copy(PUSH, RESIDUAL)
            vectors.residual(PUSH, c, 1.0, HISTORY, 1)
            self.prediction.t = end
            if not newton.freezes(self.prediction, self.prediction, PUSH, c):
                return
            newton.forget()
            newton.prepare(end, TRIAL, c, False)
        newton.rate = 1.0

    def correct_state(self, end: float, c: float) -> bool:
        """Of the first row alone."""
        size = math.inf
        for iteration in range(NEWTON_ITERATIONS + 1):
            if iteration:
                self.evaluate(end, 1)
            previous, size = size, self.iterate(c, 1)
            rate = size / previous
            if not rate < SLOWEST_RATE or (iteration and size * rate < STATE_TOLERANCE):
                break
            # Even if the state is close enough, its rate can save the other rows an iteration.
            if size < STATE_TOLERANCE and self.newton.rate < 1:
                break
        if iteration and rate < SLOWEST_RATE:
            # An old Jacobian may suit the state's direction and not a tangent's, so it can only raise the estimate.
            self.newton.rate = max(rate, self.newton.rate if self.newton.age else 0.0)
        self.control.non_finite = not size < math.inf
        return size < NEWTON_TOLERANCE or (rate < SLOWEST_RATE and size * rate < NEWTON_TOLERANCE * (1 - rate))

    def correct(self, end: float, c: float) -> bool:
        """Solve d + psi = c f(prediction + d) for the CORRECTION d. HISTORY becomes psi + d."""
        rows, is_staggered = self.vectors.rows, self.system.has_plain_slope
        self.evaluate(end, 1 if is_staggered else rows)
        self.prepare_matrix(end, c)
        self.vectors.clear(CORRECTION)
        iteration, verdict, lag = 0, GOING, self.system.depth
        if is_staggered:
            lag -= 1
            if not self.correct_state(end, c):
                return False
        while verdict == GOING:
            if iteration or is_staggered:
                self.evaluate(end, rows)
            verdict = self.newton.verdict(iteration, self.iterate(c, rows), lag, NEWTON_TOLERANCE)
            iteration += 1
        return verdict == CONVERGED

    def attempt(self) -> bool:
        vectors, control = self.vectors, self.control
        if self.moved:
            self.moved = False
            self.choose_order()
        end = control.step_end()
        h = end - self.clock.t
        if abs(h - self.spacing) > 0.5 * self.clock.smallest_step() + 1e-15 * h:
            self.respace(h)
        order = self.order
        # TRIAL is the prediction, and HISTORY is psi = sum_k gamma_k difference_k / alpha.
        vectors.extrapolate(TRIAL, HISTORY, DIFFERENCES, order, self.gamma, 1 / self.alpha[order])
        vectors.weigh(DIFFERENCES, TRIAL)
        c = self.spacing / self.alpha[order]
        control.non_finite = False
        if not self.correct(end, c):
            self.newton.give_up(h, NEWTON_SHRINKAGE)
            return False
        self.correction_size = vectors.norm(CORRECTION)
        error = self.error_constants[order] * self.correction_size
        if error > 1 and not control.must_accept(h, error):
            if control.failures > 1 and order > 1:
                self.order -= 1
            control.h = h * max(MOST_SHRINKAGE, SAFETY_AFTER_FAILURE * error ** (-1.0 / (order + 1)))
            return False

        vectors.add_difference(DIFFERENCES, order, CORRECTION)
        self.describe(end, NDF, order, order + 1, error)
        control.h = self.spacing
        self.equal_steps += 1
        self.newton.age += 1
        self.moved = True
        return True

    def choose_order(self) -> None:
        """After enough equal steps, move to the neighbouring order that allows the longest one."""
        if self.equal_steps <= self.order:
            return
        best, best_order = 0.0, self.order
        highest = min(self.order + 1, MAX_ORDER)
        if self.control.must_damp:
            highest = max(self.order - 1, MAX_A_STABLE_ORDER)
        for order in range(max(self.order - 1, 1), highest + 1):
            size = self.correction_size
            if order < self.order:
                # A difference that is smaller than the next is only passing through zero.
                size = max(size, self.vectors.norm(DIFFERENCES + order + 1))
            elif order > self.order:
                size = self.vectors.norm(DIFFERENCES + order + 1)
            error = self.error_constants[order] * size
            safety = SAFETY if order == self.order else SAFETY_OF_NEW_ORDER
            factor = safety * max(error, LEAST_ERROR) ** (-1.0 / (order + 1))
            if factor > best:
                best, best_order = factor, order
        if best > LEAST_GROWTH or best < LEAST_SHRINKAGE or highest < self.order:
            self.control.h = self.spacing * min(best, self.control.most_growth)
            self.order = best_order
            self.equal_steps = 0

    def complete(self) -> None:
        """The differences are the interpolant."""

    def interpolate(self, step: Step, t: float, out: int, rows: int, slope: bool) -> None:
        weights, x = self.vectors.weights, (t - step.end) / step.span
        # Difference k has the factor x (x + 1) ... (x + k - 1) / k!.
        value, derivative = 1.0, 0.0
        for k in range(step.count):
            weights[k] = derivative / step.span if slope else value
            value, derivative = value * (x + k) / (k + 1), (derivative * (x + k) + value) / (k + 1)
        self.vectors.combine(out, step.first, step.count, rows)

    def damp(self, x: int) -> None:
        self.vectors.axpby(x, self.newton.factored, x, 0.0, x)
        self.newton.solver.solve(x, self.vectors.rows)
