"""What the lanes share with the scalar drivers, and the contract for what they solve."""

from abc import abstractmethod

from ....solver.forward import ForwardSolve
from ....solver.integrator import Integrator
from ....solver.records import BatchDriver, Ints, Record
from ....solver.reverse.adjoint import AdjointRule
from ....solver.steppers.auto import Auto
from ....solver.steppers.runge_kutta import RungeKutta
from ....solver.switching.crossings import Crossings
from ..programs import NativePrograms
from ..vectors import NativeVectors
from .numbers import Lanes, record_at


class Stepping(Record):
    """One lane's scalar integrator, with its parts by their own classes."""

    has_auto: bool
    integrator: Integrator
    vectors: NativeVectors
    explicit: RungeKutta
    auto: Auto

    def __init__(self, integrator: Integrator) -> None:
        stepper, vectors = integrator.stepper, integrator.vectors
        assert isinstance(vectors, NativeVectors)
        self.integrator, self.vectors = integrator, vectors
        if isinstance(stepper, Auto):
            self.has_auto, self.auto, stepper = True, stepper, stepper.explicit
        assert isinstance(stepper, RungeKutta)
        self.explicit = stepper


class Seat(Record):
    """The scalar drivers of one lane. `driver` is the forward solve, or a reverse sweep that runs it."""

    driver: BatchDriver
    forward: ForwardSolve
    programs: NativePrograms
    crossings: Crossings  # if there are switches
    rule: AdjointRule  # if the lanes go back too
    onward: Stepping
    back: Stepping


class Seats(Record):
    """The address of each lane's."""

    addresses: Ints
    first: Seat

    def of(self, lane: int) -> Seat:
        return record_at(self.addresses[lane], self.first)


class LaneSystem(Record):
    """The lanes on their way forward, or back. Times are local, as in `solver.system.System`."""

    active: int  # the lanes that it steps
    untried: int  # those whose last attempt was not plain, and so has had no effect

    @abstractmethod
    def board(self, lane: int) -> bool:
        """Take over from a scalar integrator that is about to try a step, unless that step cannot be plain."""

    @abstractmethod
    def step(self) -> int:
        """Try a step in each active lane. Gives those that are back with their scalar drivers, which must go on."""

    @abstractmethod
    def slope(self, t: Lanes, state: int, out: int, lanes: int) -> None:
        """It is needed in those lanes."""

    @abstractmethod
    def first_landmark(self) -> Lanes:
        """In the step that is being tried."""
