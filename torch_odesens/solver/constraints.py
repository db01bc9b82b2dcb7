"""The algebraic equations of a DAE of index one: g(t, x, z) = 0, to be solved for z with x held."""

import math
from abc import abstractmethod

from .linear import LinearSolver
from .progress import HIGH_INDEX, INCONSISTENT, Clock, Progress
from .records import Record
from .steppers.contract import Context
from .system import System
from .vectors import ARG, ERROR, EXTRA, SPARE, STATE, Vectors

# As c goes to zero, Newton's matrix D - c J holds x and solves for z. float32 can still square this.
VANISHING = 1e-18
MOST_ITERATIONS = 100
LEAST_DAMPING = 1e-10
# In tolerances. One more full step of Newton's method then leaves only rounding.
CLOSE = 1e-3
# A guess at which g_z is singular is moved this many times.
NUDGES = 3
# At a higher index a solution grows as 1 / c, so doubling c changes it by more than this share.
MOST_CHANGE = 0.25

NO_OFFSET = -1


class Constraints(Record):
    """As a contract, this is compiled only for models that have algebraic states."""

    @abstractmethod
    def satisfy(self, x: int, t: float) -> bool:
        """Make all rows of x consistent, or else end the solve. It overwrites ARG, ERROR and EXTRA."""

    @abstractmethod
    def transfer(self) -> None:
        """In the reverse sweep: hand the algebraic states' cotangents in STATE on to what decides those states."""


class NewtonConstraints(Constraints):
    """It borrows the stepper's linear solver, so the stepper must begin again afterwards."""

    solver: LinearSolver
    system: System
    vectors: Vectors
    clock: Clock
    progress: Progress

    def __init__(self, context: Context) -> None:
        self.solver, self.system, self.vectors = context.linear_solver(False), context.system, context.vectors
        self.clock, self.progress = context.control.clock, context.control.progress

    def solve_algebraic(self, x: int, c: float) -> None:
        """x = -g_z^-1 times its algebraic entries."""
        rows = self.vectors.rows
        self.vectors.residual(x, c, c, x, rows)
        self.solver.solve(x, rows)
        self.vectors.residual(x, 1.0, 1.0, x, rows)

    def correction(self, out: int, x: int, t: float, offset: int) -> None:
        self.system.slope(t, x, out)
        if offset != NO_OFFSET:
            self.vectors.axpby(out, 1.0, out, 1.0, offset)
        self.solve_algebraic(out, VANISHING)

    def factor(self, x: int, t: float) -> bool:
        """Says whether g_z is regular."""
        vectors = self.vectors
        self.system.linearise(self.solver, t, x)
        self.progress.factorisations += 2
        vectors.weigh(x, x)
        vectors.clear(ERROR)
        vectors.jiggle(ERROR, ERROR, 0.0, 1.0)
        vectors.copy(EXTRA, ERROR)
        self.solver.factor(2 * VANISHING)
        self.solve_algebraic(EXTRA, 2 * VANISHING)
        self.solver.factor(VANISHING)
        self.solve_algebraic(ERROR, VANISHING)
        vectors.axpby(EXTRA, 1.0, EXTRA, -1.0, ERROR)
        return vectors.state_norm(EXTRA) <= MOST_CHANGE * vectors.state_norm(ERROR) < math.inf

    def damped_step(self, x: int, t: float, size: float) -> bool:
        """Along the correction in ERROR, as far as the next one is smaller (Deuflhard's natural monotonicity test)."""
        vectors, share = self.vectors, 1.0
        while share > LEAST_DAMPING:
            vectors.axpby(ARG, 1.0, x, share, ERROR)
            self.correction(EXTRA, ARG, t, NO_OFFSET)
            if vectors.state_norm(EXTRA) <= (1 - share / 4) * size and not self.system.passes_pole(t, x, ARG):
                vectors.copy(x, ARG)
                return True
            share /= 2
        return False

    def satisfy(self, x: int, t: float) -> bool:
        vectors, nudges, was_regular = self.vectors, 0, False
        for _ in range(MOST_ITERATIONS):
            if not self.factor(x, t):
                nudges += 1
                if nudges > NUDGES:
                    break
                vectors.clear(ERROR)
                vectors.jiggle(ERROR, ERROR, 0.0, nudges / vectors.rtol)
                vectors.residual(ERROR, 1.0, 1.0, ERROR, vectors.rows)
                vectors.axpby(x, 1.0, x, 1.0, ERROR)
                continue
            was_regular = True
            self.correction(ERROR, x, t, NO_OFFSET)
            size = vectors.state_norm(ERROR)
            if not size < CLOSE and self.damped_step(x, t, size):
                continue
            # Rounding may keep a correction from shrinking, and then it is within the tolerance.
            if not size < 1:
                break
            self.polish(x, t, NO_OFFSET)
            return True
        self.progress.status = INCONSISTENT if was_regular else HIGH_INDEX
        return False

    def polish(self, x: int, t: float, offset: int) -> None:
        """Full steps with the present matrix, until every row has settled."""
        vectors, previous = self.vectors, math.inf
        for iteration in range(MOST_ITERATIONS):
            self.correction(ERROR, x, t, offset)
            vectors.axpby(x, 1.0, x, 1.0, ERROR)
            vectors.weigh(x, x)
            size = vectors.norm(ERROR)
            if iteration > self.system.depth and not CLOSE < size < 0.5 * previous:
                return
            previous = size

    def transfer(self) -> None:
        # With g_z^T mu = -(the cotangent of z), the adjoint's slope at mu cancels that, and is what x and p gain.
        vectors, t = self.vectors, self.clock.t
        vectors.clear(SPARE)
        self.system.linearise(self.solver, t, SPARE)
        self.solver.factor(VANISHING)
        self.polish(SPARE, t, STATE)
        self.system.slope(t, SPARE, ERROR)
        vectors.axpby(STATE, 1.0, STATE, 1.0, ERROR)
        vectors.keep_differential(STATE)
        self.polish(STATE, t, NO_OFFSET)
