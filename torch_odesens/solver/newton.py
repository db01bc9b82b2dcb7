"""The simplified Newton iteration of the implicit methods: its matrix, and when it has converged."""

import math

from .control import Controller
from .linear import LinearSolver
from .records import Record
from .system import System
from .vectors import ARG, ERROR, Vectors

# As in CVODE (Hindmarsh et al., ACM TOMS 31, 2005): the steps that a Jacobian serves, and the change in c that a
# factorisation serves.
OLDEST_JACOBIAN = 50
MOST_CHANGE_OF_C = 0.3
SLOWEST_RATE = 0.9
# An error in a position passes whole into its velocity, so the first ratio may be this large and the next one tiny.
LARGEST_FIRST_RATE = 2.0
# A push may lie mostly outside a frozen mode, so what is left of it is tried again unless it is below this share.
NEGLIGIBLE_LEFTOVER = 0.01
# A mode that keeps this share of its error has corrections that are too small by half or more.
FROZEN_RATE = 0.5
# A correction of this many roundings is as small as it can be.
ROUNDINGS = 4

CONVERGED, GOING, FAILED = range(3)


class Point(Record):
    """A time, and the vectors that hold a state and its slope."""

    t: float
    state: int
    slope: int

    def __init__(self, state: int, slope: int) -> None:
        self.state, self.slope = state, slope


class Newton(Record):
    """The rows of a vector share the states' matrix.

    What that leaves out is nilpotent: a tangent or a gradient lags one iteration behind what it depends on. Its own
    corrections say nothing of that lag, so it gets those iterations in any case.
    """

    most_iterations: int  # set by the stepper that uses it
    age: int  # of the Jacobian, in steps
    factored: float  # the c of the factorisation
    rate: float  # of convergence in this step; one if it is not known
    previous: float  # the size of the last correction

    solver: LinearSolver
    system: System
    vectors: Vectors
    control: Controller

    def __init__(self, solver: LinearSolver, system: System, vectors: Vectors, control: Controller) -> None:
        self.solver, self.system, self.vectors, self.control = solver, system, vectors, control

    def forget(self) -> None:
        self.age = OLDEST_JACOBIAN

    def is_due(self) -> bool:
        """Whether `prepare` will take a new Jacobian."""
        return self.age >= OLDEST_JACOBIAN

    def prepare(self, t: float, state: int, c: float, may_drift: bool) -> bool:
        """Have a matrix for about that c, from a new Jacobian at `state` if it is due. Says whether it factorised."""
        if self.is_due():
            self.system.linearise(self.solver, t, state)
            self.age = 0
        elif c == self.factored or (may_drift and self.solver.costly and abs(c / self.factored - 1) < MOST_CHANGE_OF_C):
            return False
        self.solver.factor(c)
        self.control.progress.factorisations += 1
        self.factored = c
        return True

    def freezes(self, at: Point, origin: Point, push: int, c: float) -> bool:
        """Whether the matrix fails to remove some error at a point. If not, `rate` is how fast it does.

        A matrix from where the model was stiffer makes tiny corrections, however wrong the state is. That looks like
        convergence, and hides the error from the step's tests too. Only an error that is known can show it.

        Args:
            origin: where the matrix is exact, or else `at`. What an iteration leaves there is func's curvature.
            push: holds the undamped residual, whose signs the error gets. It is overwritten, as are ARG and ERROR.
        """
        vectors = self.vectors
        # A state that rests at zero may have tangents that do not.
        vectors.push(push, push, at.state, True)
        size = vectors.push_size()
        first = self.iterate_error(at, origin, push, c) / size
        self.rate = first if first < 1 else 1.0
        if not NEGLIGIBLE_LEFTOVER < first < math.inf:
            return False
        vectors.axpby(push, 1 / first, push, 0.0, push)
        second = self.iterate_error(at, origin, push, c) / size
        if not second < math.inf:
            return first > FROZEN_RATE
        return second > FROZEN_RATE or first * second > FROZEN_RATE**2

    def iterate_error(self, at: Point, origin: Point, error: int, c: float) -> float:
        """Replace the first row of `error` by what one iteration leaves of it, and give its size."""
        vectors, share = self.vectors, self.share(c)
        vectors.axpby(ARG, 1.0, at.state, 1.0, error)
        self.system.plain_slope(at.t, ARG, ERROR)
        vectors.axpby(ERROR, 1.0, ERROR, -1.0, at.slope)
        if origin.state == at.state:
            vectors.residual(ERROR, share * c, share, error, 1)
            self.solver.solve(ERROR, 1)
            vectors.axpby(error, 1.0, error, 1.0, ERROR)
        else:
            vectors.axpby(ARG, 1.0, origin.state, 1.0, error)
            self.system.plain_slope(origin.t, ARG, error)
            vectors.axpby(error, 1.0, error, -1.0, origin.slope)
            vectors.axpby(error, c, ERROR, -c, error)
            self.solver.solve(error, 1)
        return vectors.worst_state(error)

    def share(self, c: float) -> float:
        """Of a correction. A matrix for another c is right for slow modes, and off by the ratio for fast ones."""
        return 2 / (1 + c / self.factored)

    def verdict(self, iteration: int, size: float, lag: int, tolerance: float) -> int:
        """After a correction of that size. It and the `tolerance` for what is left are shares of the step's."""
        if not size < math.inf:
            self.control.non_finite = True
            return FAILED
        if size * self.vectors.rtol <= ROUNDINGS * self.vectors.resolution:
            return CONVERGED
        previous, self.previous = self.previous, size
        if iteration < lag:
            return GOING
        if iteration > lag:
            self.rate = size / previous
            if size > SLOWEST_RATE * previous:
                if size < tolerance and self.age == 0:
                    return CONVERGED
                return GOING if iteration == lag + 1 and self.rate < LARGEST_FIRST_RATE else FAILED
        # The corrections to come sum to size * rate / (1 - rate). Without a rate, the lag's iterations give one.
        rate = self.rate if self.rate < 1 or not iteration else size / previous
        if rate < 1 and size * rate <= tolerance * (1 - rate):
            return CONVERGED
        return GOING if iteration + 1 < self.most_iterations + lag else FAILED

    def give_up(self, h: float, shrinkage: float) -> None:
        """After a failure: try again with a new Jacobian, and with a shorter step if this one was new."""
        if self.age == 0:
            self.control.h = shrinkage * h
            self.control.must_accept(h, math.inf)
        self.forget()
