"""Radau IIA of order five: collocation at three nodes, the last of which is the step's end.

The method and its constants are those of Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8.
"""

import math

import numpy as np

from ... import methods
from ..newton import CONVERGED, GOING, Newton, Point
from ..records import Floats
from ..vectors import ARG, ERROR, EXTRA, OWN, SPARE, STATE, TRIAL
from .contract import RADAU, Context, Step, Stepper

STAGES = 3
# The interpolant is a step's start and its stages' increments Z. The next attempt works on a copy.
KEPT = OWN
START = KEPT + 1 + STAGES
INCREMENTS = START + 1
SLOPES = INCREMENTS + STAGES
CHANGES = SLOPES + STAGES  # of the increments, in the eigenvectors of the Butcher matrix: real, and a complex pair
FIRST_SLOPE = CHANGES + STAGES
LAST_SLOPE = FIRST_SLOPE + 1
PUSH = CHANGES

# The estimate, like the interpolant, is of a lower order than the solution.
ERROR_ORDER = 4
NEWTON_TOLERANCE, NEWTON_ITERATIONS, NEWTON_SHRINKAGE = 0.01, 7, 0.5
# An iteration that converges more slowly than this gets a new Jacobian for the next step.
SLOW_RATE = 0.03
# A smaller growth of the step is not worth a costly factorisation.
LEAST_GROWTH = 1.2
# Near this fraction of the step, both the interpolant's error and its defect are at their largest.
INSIDE = 0.4


class Radau(Stepper):
    """The eigenvectors of the Butcher matrix split Newton's system into a real one and a complex one."""

    nodes: Floats
    eigenvalues: Floats  # the real one, then both parts of a complex one
    to_modes: Floats  # the matrix that takes stages to those three parts
    from_modes: Floats
    basis: Floats  # for each stage, the coefficients of x, x^2 and x^3 in its Lagrange polynomial

    moved: bool  # the last step passed, so its end is the next start
    has_past: bool
    past: Step  # the last step that passed
    opening: Point  # of the step being tried
    closing: Point
    newton: Newton

    def __init__(self, context: Context, method: methods.Radau) -> None:
        super().__init__(context, method)
        nodes = np.array([(4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1.0])
        powers = nodes[:, None] ** np.arange(1, STAGES + 1)
        butcher = (powers / np.arange(1, STAGES + 1)) @ np.linalg.inv(powers / nodes[:, None])
        values, vectors = np.linalg.eig(butcher)
        real, pair = np.argmin(abs(values.imag)), np.argmax(values.imag)
        from_modes = np.stack([vectors[:, real].real, 2 * vectors[:, pair].real, -2 * vectors[:, pair].imag], 1)
        self.nodes, self.basis = nodes.tolist(), np.linalg.inv(powers).T.ravel().tolist()
        self.eigenvalues = [float(values[real].real), float(values[pair].real), float(values[pair].imag)]
        self.from_modes, self.to_modes = from_modes.ravel().tolist(), np.linalg.inv(from_modes).ravel().tolist()
        self.newton, self.past = context.newton(True), Step()
        self.opening, self.closing = Point(START, FIRST_SLOPE), Point(TRIAL, LAST_SLOPE)
        self.most_stored = 1 + STAGES

    @staticmethod
    def vectors_needed(method: methods.Radau) -> int:
        return LAST_SLOPE + 1 - OWN

    def begin(self) -> bool:
        control = self.control
        self.moved = self.has_past = False
        self.vectors.copy(START, STATE)
        self.system.slope(self.clock.t, START, FIRST_SLOPE)
        if not self.vectors.largest(FIRST_SLOPE) < math.inf:
            return False
        if control.h == 0:
            control.h = control.kept if control.kept > 0 else self.first_step(FIRST_SLOPE, ERROR_ORDER)
        self.newton.most_iterations = NEWTON_ITERATIONS
        self.newton.forget()
        return True

    def set_weights(self, x: float, slope: bool, factor: float) -> None:
        """Of the start and of the increments, at the fraction x of a step."""
        weights, basis = self.vectors.weights, self.basis
        weights[0] = 0.0 if slope else factor
        for i in range(STAGES):
            a, b, c = basis[STAGES * i], basis[STAGES * i + 1], basis[STAGES * i + 2]
            weights[1 + i] = factor * (a + x * (2 * b + 3 * c * x) if slope else x * (a + x * (b + c * x)))

    def predict(self, h: float) -> None:
        """Carry the last step's polynomial on, but not its noise, which would grow faster than iterations remove it."""
        vectors = self.vectors
        vectors.weigh(START, START)
        for i in range(STAGES):
            if self.has_past:
                self.set_weights(1 + self.nodes[i] * h / self.past.span, False, 1.0)
                vectors.weights[0] = 0.0
                vectors.weights[STAGES] -= 1.0
                vectors.combine(INCREMENTS + i, KEPT, 1 + STAGES, vectors.rows)
                vectors.drop_unresolved(INCREMENTS + i)
            else:
                vectors.clear(INCREMENTS + i)

    def to_mode(self, out: int, first: int, mode: int, a: float, other: int, b: float) -> None:
        """out = a times one mode of the three vectors from `first` on, plus b times another."""
        for i in range(STAGES):
            self.vectors.weights[i] = a * self.to_modes[STAGES * mode + i] + b * self.to_modes[STAGES * other + i]
        self.vectors.combine(out, first, STAGES, self.vectors.rows)

    def iterate(self, start: float, end: float) -> float:
        """One correction of Z = h A f(y + Z), and its size."""
        vectors, h = self.vectors, end - start
        for i in range(STAGES):
            vectors.axpby(ARG, 1.0, START, 1.0, INCREMENTS + i)
            self.system.slope(end if i == STAGES - 1 else start + self.nodes[i] * h, ARG, SLOPES + i)
        # In each mode, with c = h times its eigenvalue: (D - c J) change = c F - D Z.
        self.to_mode(CHANGES, SLOPES, 0, self.eigenvalues[0], 0, 0.0)
        self.to_mode(CHANGES + 1, SLOPES, 1, self.eigenvalues[1], 2, -self.eigenvalues[2])
        self.to_mode(CHANGES + 2, SLOPES, 2, self.eigenvalues[1], 1, self.eigenvalues[2])
        for mode in range(STAGES):
            self.to_mode(SPARE, INCREMENTS, mode, 1.0, mode, 0.0)
            vectors.residual(CHANGES + mode, h, 1.0, SPARE, vectors.rows)
        self.newton.solver.solve(CHANGES, vectors.rows)
        self.newton.solver.solve_complex(CHANGES + 1, CHANGES + 2)
        size = 0.0
        for i in range(STAGES):
            for mode in range(STAGES):
                vectors.weights[mode] = self.from_modes[STAGES * i + mode]
            vectors.combine(SLOPES + i, CHANGES, STAGES, vectors.rows)
            vectors.axpby(INCREMENTS + i, 1.0, INCREMENTS + i, 1.0, SLOPES + i)
        vectors.axpby(TRIAL, 1.0, START, 1.0, INCREMENTS + STAGES - 1)
        vectors.weigh(START, TRIAL)
        for i in range(STAGES):
            change = vectors.norm(SLOPES + i)
            if not change <= size:
                size = change if change < math.inf else math.inf
        return size

    def defect(self, slope: int, x: float, h: float) -> float:
        """The damped difference between a slope and the polynomial's at the fraction x, which is left in ERROR."""
        vectors = self.vectors
        self.set_weights(x, True, 1 / h)
        vectors.combine(EXTRA, START, 1 + STAGES, vectors.rows)
        vectors.copy(ERROR, slope)
        vectors.residual(ERROR, 1.0, 1.0, EXTRA, vectors.rows)
        self.damp(ERROR)
        return vectors.norm(ERROR)

    def estimate_error(self, start: float, h: float) -> float:
        """Hairer and Wanner's estimate is the defect at the start.

        In a stiff component that stays small however long the step is, while the outputs within it go wrong. So the
        defect inside the step counts too.
        """
        vectors = self.vectors
        error = self.defect(FIRST_SLOPE, 0.0, h)
        if error > 1 and (self.control.failures or not self.has_past):
            # A start that is off the slow solution is no reason for a shorter step.
            vectors.axpby(ARG, 1.0, START, 1.0, ERROR)
            self.system.slope(start, ARG, SPARE)
            again = self.defect(SPARE, 0.0, h)
            error = again if again < error else error
        if not error <= 1:
            return error
        self.set_weights(INSIDE, False, 1.0)
        vectors.combine(ARG, START, 1 + STAGES, vectors.rows)
        self.system.slope(start + INSIDE * h, ARG, SPARE)
        inside = self.defect(SPARE, INSIDE, h)
        return error if inside < error else inside

    def matrix_holds(self, start: float, end: float) -> bool:
        """Whether the matrix, which is from the step's start or before, still serves at its end. Sets LAST_SLOPE."""
        vectors, newton = self.vectors, self.newton
        c, self.opening.t, self.closing.t = newton.factored, start, end
        self.system.slope(end, TRIAL, LAST_SLOPE)
        self.set_weights(1.0, True, c / (end - start))
        vectors.combine(EXTRA, START, 1 + STAGES, vectors.rows)
        vectors.copy(PUSH, LAST_SLOPE)
        vectors.residual(PUSH, c, 1.0, EXTRA, vectors.rows)
        # If the defect is small undamped, there is nothing that the matrix could hide.
        if not vectors.has_algebraic and vectors.norm(PUSH) < NEWTON_TOLERANCE:
            return True
        return not newton.freezes(self.closing, self.closing if newton.age else self.opening, PUSH, c)

    def solve_stages(self, start: float, end: float) -> bool:
        """Says whether Newton's iteration has converged."""
        newton, h = self.newton, end - start
        if newton.prepare(start, START, h * self.eigenvalues[0], False):
            newton.solver.factor_complex(h * self.eigenvalues[1], h * self.eigenvalues[2])
        self.predict(h)
        self.control.non_finite, newton.rate = False, 1.0
        iteration, verdict = 0, GOING
        while verdict == GOING:
            verdict = newton.verdict(iteration, self.iterate(start, end), self.system.depth, NEWTON_TOLERANCE)
            iteration += 1
        return verdict == CONVERGED

    def attempt(self) -> bool:
        vectors, control, newton = self.vectors, self.control, self.newton
        start, end = self.clock.t, control.step_end()
        h = end - start
        if self.moved:
            self.moved = False
            vectors.copy(START, STATE)
            vectors.copy(FIRST_SLOPE, LAST_SLOPE)
        converges = self.solve_stages(start, end)
        is_slow = SLOW_RATE < newton.rate < 1
        holds = converges and self.matrix_holds(start, end)
        if converges and not holds and newton.age > 0:
            # That is no fault of the step's length. Beside a root it happens in every step, which could never grow.
            newton.forget()
            converges = self.solve_stages(start, end)
            is_slow = SLOW_RATE < newton.rate < 1
            holds = converges and self.matrix_holds(start, end)
        if not holds:
            self.has_past = self.has_past and newton.age > 0
            newton.give_up(h, NEWTON_SHRINKAGE)
            return False
        error = self.estimate_error(start, h)
        control.non_finite = not error < math.inf
        if not control.judge(error, h, ERROR_ORDER):
            return False

        for k in range(1 + STAGES):
            vectors.copy(KEPT + k, START + k)
        self.describe(end, RADAU, ERROR_ORDER + 1, 1 + STAGES, error)
        self.past.span = h
        self.moved = self.has_past = True
        newton.age += 1
        if is_slow:
            newton.forget()
        elif newton.solver.costly and h <= control.h <= LEAST_GROWTH * h:
            control.h = h
        return True

    def complete(self) -> None:
        """The stages are the interpolant."""

    def interpolate(self, step: Step, t: float, out: int, rows: int, slope: bool) -> None:
        self.set_weights((t - step.start) / step.span, slope, 1 / step.span if slope else 1.0)
        self.vectors.combine(out, step.first, step.count, rows)

    def damp(self, x: int) -> None:
        self.vectors.axpby(x, self.newton.factored, x, 0.0, x)
        self.newton.solver.solve(x, self.vectors.rows)
