"""The system that a stepper sees. Here is the contract, and the model going forward."""

import math
from abc import abstractmethod

from ..model.controls import EDGE, INTERVAL, LIVE, STAMP
from .batch import Batch
from .linear import LinearSolver
from .programs import FOLDS_PASSED, LANDMARK, POLES_PASSED, Programs
from .progress import Clock, Progress
from .records import Record
from .vectors import LIFTED, Vectors

# A state this many times its atol below zero may be zero in truth.
NEGATIVE_REACH = 100.0


class System(Record):
    """y' = f(t, y), in the clock's local time."""

    reads_time: bool
    has_landmarks: bool  # see `model.landmarks`
    has_roots: bool  # fractional powers of the state
    blur: float  # while noise is measured: the relative uncertainty of any solution that the slope follows
    depth: int  # the longest chain of derivatives in a vector, each of which depends on the one before
    has_plain_slope: bool  # the first row can be had for less than all

    @abstractmethod
    def slope(self, t: float, state: int, out: int) -> None: ...

    @abstractmethod
    def plain_slope(self, t: float, state: int, out: int) -> None:
        """In at least the first row."""

    @abstractmethod
    def linearise(self, solver: LinearSolver, t: float, state: int) -> None: ...

    @abstractmethod
    def passes_pole(self, t: float, a: int, b: int) -> bool:
        """Whether the algebraic equations have a pole between two states."""

    @abstractmethod
    def changes_root(self, start: float, end: float, a: int, b: int) -> bool:
        """Whether two states, at those times, lie on different branches of the algebraic equations."""

    @abstractmethod
    def first_landmark(self, start: float, end: float, a: int, b: int) -> float:
        """The secant's fraction of the way between two states, at those times, to the first; above one if none."""

    @abstractmethod
    def is_rough(self) -> bool:
        """Whether the base of a fractional power may be zero in the step being tried."""

    @abstractmethod
    def next_output(self, t: float) -> float:
        """The first output time after `t` that is still to come, or infinity."""

    @abstractmethod
    def blur_inputs(self, pattern: int, single: bool) -> bool:
        """As `Batch.blur_inputs`."""

    @abstractmethod
    def recover(self) -> bool:
        """A slope was not finite. Says whether it is now computed with more care, and so worth another try."""


class ForwardSystem(System):
    """The model itself, with its tangents."""

    sign: float  # of the direction of the model's own time
    can_release: bool  # the model has held switches, whose branches may not exist past their ends
    can_lift: bool  # it may not exist for negative states, and there is a tolerance that says which are zero
    lifts: bool
    has_poles: bool
    has_folds: bool
    has_powers: bool  # fractional ones, and switches
    cursor: int

    vectors: Vectors
    programs: Programs
    batch: Batch
    clock: Clock
    progress: Progress

    def __init__(self, vectors: Vectors, programs: Programs, batch: Batch, sign: float) -> None:
        self.vectors, self.programs, self.batch, self.sign = vectors, programs, batch, sign
        self.clock, self.progress = Clock(), Progress()

    def model_time(self, elapsed: float) -> float:
        """The model's own time. This also sets the controls that depend on it."""
        self.programs.controls[EDGE] = 0.0 if elapsed <= self.batch.edge_window else math.inf
        return self.batch.origin + self.sign * elapsed

    def time_at(self, t: float) -> float:
        return self.model_time(self.clock.elapsed(t))

    def slope(self, t: float, state: int, out: int) -> None:
        self.progress.evaluations += 1
        time = self.time_at(t)
        self.programs.slope(time, state, out)
        if self.lifts and not self.vectors.largest(out) < math.inf:
            self.vectors.lift_negatives(LIFTED, state, NEGATIVE_REACH, 0.0)
            self.programs.slope(time, LIFTED, out)

    def plain_slope(self, t: float, state: int, out: int) -> None:
        if self.lifts or not self.has_plain_slope:
            self.slope(t, state, out)
        else:
            self.programs.plain_slope(self.time_at(t), state, out)

    def linearise(self, solver: LinearSolver, t: float, state: int) -> None:
        self.progress.jacobians += 1
        solver.linearise(self.time_at(t), state)

    def passes_pole(self, t: float, a: int, b: int) -> bool:
        return self.has_poles and self.programs.ask(POLES_PASSED, self.time_at(t), a, b) > 0

    def ask_between(self, question: int, start: float, end: float, a: int, b: int) -> float:
        """The times are the model's own."""
        self.programs.controls[INTERVAL] = end - start
        return self.programs.ask(question, end, a, b)

    def changes_root(self, start: float, end: float, a: int, b: int) -> bool:
        return self.has_folds and self.ask_between(FOLDS_PASSED, self.time_at(start), self.time_at(end), a, b) > 0

    def first_landmark(self, start: float, end: float, a: int, b: int) -> float:
        return self.ask_between(LANDMARK, self.time_at(start), self.time_at(end), a, b)

    def is_rough(self) -> bool:
        return self.has_powers and (self.clock.t == 0 or self.programs.controls[LIVE] != 0)

    def next_output(self, t: float) -> float:
        times, base = self.batch.times, self.clock.base
        k = max(self.cursor, self.progress.outputs)
        while k > self.progress.outputs and times[k - 1] - base > t:
            k -= 1
        while k < self.batch.time_count and times[k] - base <= t:
            k += 1
        self.cursor = k
        return times[k] - base if k < self.batch.time_count else math.inf

    def blur_inputs(self, pattern: int, single: bool) -> bool:
        self.programs.controls[STAMP] += 1
        return self.batch.may_blur and self.batch.blur_inputs(pattern, single)

    def recover(self) -> bool:
        if self.can_release and not self.programs.controls[LIVE]:
            self.programs.controls[LIVE] = 1.0
            return True
        if self.can_lift and not self.lifts:
            self.lifts = True
            return True
        return False
