"""The simplified Newton iteration of the implicit methods: its matrix, and when it has converged."""

import math

from .control import Controller
from .linear import LinearSolver
from .records import Record
from .steppers.contract import Context
from .system import System
from .vectors import Vectors

# As in CVODE (Hindmarsh et al., ACM TOMS 31, 2005): the steps that a Jacobian serves, and the change in c that a
# factorisation serves.
OLDEST_JACOBIAN = 50
MOST_DRIFT = 0.3
# The estimated rate of convergence falls by no more than this factor in an iteration.
RATE_MEMORY = 0.7
SLOWEST_RATE = 0.9
# A correction of this many roundings is as small as it can be.
ROUNDINGS = 4

CONVERGED, GOING, FAILED = range(3)


class Newton(Record):
    """The rows of a vector share the states' matrix.

    What that leaves out is nilpotent: a tangent or a gradient lags one iteration behind what it depends on. Its own
    corrections say nothing of that lag, so it gets those iterations in any case.
    """

    most_iterations: int

    age: int  # of the Jacobian, in steps
    factored: float  # the c of the factorisation
    rate: float
    previous: float  # the size of the last correction

    solver: LinearSolver
    system: System
    vectors: Vectors
    control: Controller

    def __init__(self, context: Context, complex_too: bool, most_iterations: int) -> None:
        self.solver, self.most_iterations = context.linear_solver(complex_too), most_iterations
        self.system, self.vectors, self.control = context.system, context.vectors, context.control

    def forget(self) -> None:
        self.age = OLDEST_JACOBIAN

    def prepare(self, t: float, state: int, c: float, may_drift: bool) -> bool:
        """Have a matrix for about that c, from a new Jacobian at `state` if it is due. Says whether it factorised."""
        if self.age >= OLDEST_JACOBIAN:
            self.system.linearise(self.solver, t, state)
            self.age = 0
        elif c == self.factored or (may_drift and self.solver.costly and abs(c / self.factored - 1) < MOST_DRIFT):
            return False
        self.solver.factor(c)
        self.control.progress.factorisations += 1
        self.factored = c
        self.rate = 1.0
        return True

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
            self.rate = max(RATE_MEMORY * self.rate if self.rate < 1 else 0.0, size / previous)
            if size > SLOWEST_RATE * previous:
                return CONVERGED if size < tolerance and self.age == 0 else FAILED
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
