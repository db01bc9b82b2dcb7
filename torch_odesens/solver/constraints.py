"""The algebraic equations of a DAE of index one: g(t, x, z) = 0, to be solved for z with x held."""

import math
from abc import abstractmethod

from .linear import LinearSolver
from .progress import HIGH_INDEX, INCONSISTENT, RUNNING, Clock, Progress
from .records import Record
from .steppers.contract import Context
from .system import System
from .vectors import ARG, ERROR, EXTRA, REST, SPARE, STATE, Vectors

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
# A chord method that converges at this rate stays with the root at whose side it started (Kantorovich).
STRIDE_RATE = 0.25
MOST_STRIDES, SHORTEST_STRIDE = 1000, 1e-14

NO_OFFSET = -1


class Constraints(Record):
    """As a contract, this is compiled only for models that have algebraic states."""

    @abstractmethod
    def satisfy(self, x: int, t: float) -> bool:
        """Make all rows of x consistent, or else end the solve. It overwrites ARG, ERROR and EXTRA."""

    @abstractmethod
    def improve(self, x: int, t: float) -> None:
        """`satisfy`, which leaves x as it is if it fails. It overwrites REST too."""

    @abstractmethod
    def follow(self, x: int, start: int, work: int, t: float) -> None:
        """A reset has made x of the consistent `start`. Unless it gave a new guess, find one on the branch of `start`.

        It overwrites `work`, ARG, ERROR and EXTRA.
        """

    @abstractmethod
    def transfer(self) -> None:
        """In the reverse sweep: hand the algebraic states' cotangents in STATE on to what decides those states."""


class NewtonConstraints(Constraints):
    """It borrows the stepper's linear solver, so the stepper needs a new matrix afterwards."""

    solver: LinearSolver
    system: System
    vectors: Vectors
    clock: Clock
    progress: Progress

    def __init__(self, context: Context) -> None:
        self.solver, self.system, self.vectors = context.newton(False).solver, context.system, context.vectors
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
        vectors.perturb(ERROR, ERROR, 0.0, 1.0)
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
                vectors.perturb(ERROR, ERROR, 0.0, nudges / vectors.rtol)
                vectors.residual(ERROR, 1.0, 1.0, ERROR, vectors.rows)
                vectors.axpby(x, 1.0, x, 1.0, ERROR)
                continue
            was_regular = True
            self.correction(ERROR, x, t, NO_OFFSET)
            size = vectors.state_norm(ERROR)
            if not size < math.inf and self.system.recover():
                continue
            if not size < CLOSE and self.damped_step(x, t, size):
                continue
            # Rounding may keep a correction from shrinking, and then it is within the tolerance.
            if not size < 1:
                break
            self.polish(x, t, NO_OFFSET)
            return True
        self.progress.status = INCONSISTENT if was_regular else HIGH_INDEX
        return False

    def improve(self, x: int, t: float) -> None:
        self.vectors.copy(REST, x)
        if not self.satisfy(x, t) or self.system.passes_pole(t, REST, x):
            self.vectors.copy(x, REST)
            self.progress.status = RUNNING

    def follow(self, x: int, start: int, work: int, t: float) -> None:
        # Along the line between them, in strides over which the Jacobian of a stride's start still converges fast.
        vectors, done, stride = self.vectors, 0.0, 1.0
        vectors.axpby(ARG, 1.0, x, -1.0, start)
        vectors.residual(ARG, 1.0, 1.0, ARG, vectors.rows)
        if vectors.worst_state(ARG) != 0:
            return
        vectors.copy(work, start)
        for _ in range(MOST_STRIDES):
            if not self.factor(work, t):
                return
            while not self.can_stride(x, work, stride / (1 - done), t):
                stride /= 4
                if stride < SHORTEST_STRIDE:
                    return  # The branch ends, so the state jumps to another.
            vectors.copy(work, ARG)
            done += stride
            if done >= 1:
                vectors.copy(x, work)
                return
            stride = min(2 * stride, 1 - done)

    def can_stride(self, x: int, start: int, share: float, t: float) -> bool:
        """If so, ARG is about consistent, with its differential states that share of the way from `start` to x."""
        vectors, previous = self.vectors, math.inf
        vectors.axpby(ARG, 1.0, start, -1.0, x)
        vectors.residual(ARG, 1.0, share, ARG, vectors.rows)
        vectors.axpby(ARG, 1.0, ARG, 1.0, x)
        for _ in range(MOST_ITERATIONS):
            self.correction(ERROR, ARG, t, NO_OFFSET)
            size = vectors.worst_state(ERROR)
            if not size <= STRIDE_RATE * previous:
                return False
            vectors.axpby(ARG, 1.0, ARG, 1.0, ERROR)
            if size < 1:
                break
            previous = size
        return not (self.system.passes_pole(t, start, ARG) or self.system.changes_root(t, t, start, ARG))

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
