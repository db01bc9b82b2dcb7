"""The stored forward solve that the reverse sweep reads: vectors and a header for each entry."""

from ..model.controls import LIVE
from .margins import Margins
from .progress import Clock
from .records import Floats, Record
from .steppers.contract import Step
from .vectors import STATE, STORED, TRIAL, Vectors

# An entry is a step, a crossing, an output that lies in no step, the consistent start of a DAE, or a steady state.
STEP, JUMP, POINT, CONSISTENT, STEADY = range(5)

# The header. Times are local to BASE. A crossing may have cut a step short at REACHED.
KIND, BASE, REACHED, FIRST_OUTPUT, SMOOTH_SINCE = range(5)
START, END, STEPPER, ORDER, COUNT = range(5, 10)  # of a step
OCCURRENCE, OPENS = START, END  # of a jump: which event it is, or -1; and whether it is the first of its instant
CONTROLS = 10


class Trajectory(Record):
    """It counts all entries, and holds those from `first_entry` on. A slot is an entry's place among those."""

    recording: bool
    entries: int
    first_entry: int
    last_entry: int = -1  # the solve pauses here
    smooth_since: int  # the first entry after the last restart

    headers: Floats
    header_size: int
    entry_vectors: int

    vectors: Vectors
    clock: Clock
    controls: Floats
    margins: Margins

    def __init__(self, vectors: Vectors, clock: Clock, controls: Floats, margins: Margins) -> None:
        self.vectors, self.clock, self.controls, self.margins = vectors, clock, controls, margins

    def first_vector(self, slot: int) -> int:
        return STORED + slot * self.entry_vectors

    def read(self, slot: int, field: int) -> float:
        return self.headers[slot * self.header_size + field]

    def next_header(self) -> int:
        return (self.entries - self.first_entry) * self.header_size

    def close_entry(self, kind: int, first_output: int) -> None:
        if self.recording:
            headers, at, clock = self.headers, self.next_header(), self.clock
            headers[at + KIND], headers[at + BASE], headers[at + REACHED] = kind, clock.base, clock.t
            headers[at + FIRST_OUTPUT] = first_output
            headers[at + SMOOTH_SINCE] = max(self.smooth_since - self.first_entry, 0)
            if self.header_size > CONTROLS:
                self.margins.copy(headers, at + CONTROLS, self.controls, LIVE, self.header_size - CONTROLS)
        self.entries += 1
        if kind != STEP:
            self.smooth_since = self.entries

    def describe_step(self, step: Step) -> int:
        """In the entry that is being recorded. Gives the first of the vectors that it is to fill."""
        headers, at = self.headers, self.next_header()
        headers[at + START], headers[at + END] = step.start, step.end
        headers[at + STEPPER], headers[at + ORDER], headers[at + COUNT] = step.stepper, step.order, step.count
        return self.first_vector(self.entries - self.first_entry)

    def add_step(self, step: Step, first_output: int) -> None:
        if self.recording:
            first = self.describe_step(step)
            for k in range(step.count):
                self.vectors.copy(first + k, step.first + k)
        self.close_entry(STEP, first_output)

    def add_jump(self, occurrence: int, opens: bool, first_output: int) -> None:
        """It keeps the state before this jump, and that before the instant's first."""
        if self.recording:
            at = self.next_header()
            self.headers[at + OCCURRENCE], self.headers[at + OPENS] = occurrence, 1.0 if opens else 0.0
            first = self.first_vector(self.entries - self.first_entry)
            self.vectors.copy(first, STATE)
            self.vectors.copy(first + 1, TRIAL)
        self.close_entry(JUMP, first_output)

    def add_state(self, kind: int, first_output: int) -> None:
        if self.recording:
            self.vectors.copy(self.first_vector(self.entries - self.first_entry), STATE)
        self.close_entry(kind, first_output)

    def load_step(self, slot: int, step: Step) -> None:
        step.start, step.end = self.read(slot, START), self.read(slot, END)
        step.span = step.end - step.start
        step.stepper, step.order = int(self.read(slot, STEPPER)), int(self.read(slot, ORDER))
        step.first, step.count = self.first_vector(slot), int(self.read(slot, COUNT))
        self.restore_controls(slot)

    def restore_controls(self, slot: int) -> None:
        if self.header_size > CONTROLS:
            at = slot * self.header_size + CONTROLS
            self.margins.copy(self.controls, LIVE, self.headers, at, self.header_size - CONTROLS)
