"""The model's programs, as kernels that the drivers call."""

import math
from collections.abc import Mapping

import numpy as np

from ...model.directed import QUESTIONS, Job
from ...model.tangents import Tangents
from ...solver.programs import AdjointPrograms, Programs
from ...solver.records import Floats, Ints, Record
from ...solver.vectors import ARG, ATOL, CARRY, SPARE, STATE, TRIAL
from .batch import NativeBatch
from .kernel import Kernel
from .mirror import aligned_zeros
from .primitives import call_address, moved
from .vectors import NativeVectors, copy_floats, fill

SURVEYED = 4  # the vectors from ARG on


class Routine(Record):
    """A kernel, with a work space of its own and its table of tangents."""

    address: int
    work: Floats
    tangents: Ints

    def __init__(self, kernel: Kernel, tangents: Tangents) -> None:
        self.kernel, self.address = kernel, kernel.address
        self.work, self.tangents = aligned_zeros(kernel.work_size), tangents.packed.repeat(kernel.members)


class NativePrograms(Programs):
    """A routine that the model does not need is left unset. Those of the questions are in tables."""

    slope_routine: Routine
    plain_slope_routine: Routine
    start_routine: Routine
    guards_routine: Routine
    survey_routine: Routine
    jump_routine: Routine
    report_routine: Routine
    atol_factors_routine: Routine
    question_addresses: Ints
    question_starts: Ints  # in `question_work`
    question_work: Floats
    joined: Floats  # vectors side by side
    answer: Floats
    batch: NativeBatch
    vectors: NativeVectors

    def __init__(self, routines: Mapping[Job, Routine], batch: NativeBatch, control_count: int) -> None:
        self.batch, self.vectors, self.controls = batch, batch.vectors, np.zeros(control_count)
        for job in routines.keys() - QUESTIONS:
            setattr(self, f"{job.name.lower()}_routine", routines[job])
        kernels = self.kernels = [routines[job].kernel if job in routines else None for job in QUESTIONS]
        self.question_addresses = [kernel.address if kernel else 0 for kernel in kernels]
        self.question_starts = np.cumsum([0] + [kernel.work_size if kernel else 0 for kernel in kernels])
        self.question_work, self.answer = np.zeros(self.question_starts[-1]), np.zeros(1)
        joined = max(2 * self.vectors.entries, SURVEYED * self.vectors.size)
        self.joined = np.zeros(joined if routines.keys() & {Job.GUARDS, Job.ATOL_FACTORS, *QUESTIONS} else 0)

    def call(self, routine: Routine, time: float, states: Floats, cotangents: Floats, out: Floats) -> None:
        batch = self.batch
        call_address(
            routine.address,
            (time, states, cotangents, out, batch.data, batch.seeds, self.controls, routine.work, routine.tangents),
        )

    def join(self, first: int, second: int, rows: int) -> Floats:
        size = self.vectors.size
        for row in range(rows):
            copy_floats(moved(self.joined, 2 * row * size), moved(self.vectors.at(first), row * size), size)
            copy_floats(moved(self.joined, (2 * row + 1) * size), moved(self.vectors.at(second), row * size), size)
        return self.joined

    def slope(self, time: float, state: int, out: int) -> None:
        self.call(self.slope_routine, time, self.vectors.at(state), self.joined, self.vectors.at(out))

    def plain_slope(self, time: float, state: int, out: int) -> None:
        self.call(self.plain_slope_routine, time, self.vectors.at(state), self.joined, self.vectors.at(out))

    def start(self, time: float) -> None:
        self.call(self.start_routine, time, self.vectors.at(STATE), self.joined, self.vectors.at(SPARE))
        self.vectors.copy(STATE, SPARE)

    def read_guards(self, time: float, state: int, reading: Floats) -> None:
        self.call(self.guards_routine, time, self.vectors.at(state), self.joined, reading)

    def may_hide_crossing(self, time: float) -> bool:
        for k in range(SURVEYED):
            copy_floats(moved(self.joined, k * self.vectors.size), self.vectors.at(ARG + k), self.vectors.size)
        self.call(self.survey_routine, time, self.joined, self.joined, self.answer)
        return self.answer[0] > 0

    def jump(self, time: float, out: int) -> None:
        self.call(
            self.jump_routine, time, self.join(STATE, TRIAL, self.vectors.rows), self.joined, self.vectors.at(out)
        )

    def report(self, time: float, number: int, grazes: bool) -> None:
        rows, width = self.vectors.rows, self.vectors.size + 1
        out = moved(self.batch.reports, number * rows * width)
        self.call(self.report_routine, time, self.join(STATE, TRIAL, rows), self.joined, out)
        if grazes:
            fill(moved(out, width), (rows - 1) * width, math.nan)

    def resolve_thresholds(self, time: float) -> None:
        atol, factors, size = self.vectors.at(ATOL), self.vectors.at(ARG), self.vectors.size
        self.call(self.atol_factors_routine, time, self.join(ATOL, STATE, 1), self.joined, factors)
        for k in range(self.vectors.entries):
            atol[k] *= factors[k % size]

    def ask(self, question: int, time: float, first: int, second: int) -> float:
        states, data, table = self.join(first, second, 1), self.batch.data, self.question_starts
        work = moved(self.question_work, table[question])
        call_address(
            self.question_addresses[question],
            (time, states, states, self.answer, data, data, self.controls, work, table),
        )
        return self.answer[0]


class NativeAdjointPrograms(AdjointPrograms):
    """`vectors` are those of the sweep."""

    pull_slope_routine: Routine
    pull_start_routine: Routine
    pull_jump_routine: Routine
    pulled: Floats  # for each row, the cotangents of a jump's two states, and the gradient
    forward: NativePrograms
    vectors: NativeVectors

    def __init__(self, forward: NativePrograms, vectors: NativeVectors, routines: Mapping[Job, Routine]) -> None:
        self.forward, self.vectors = forward, vectors
        for job, routine in routines.items():
            setattr(self, f"{job.name.lower()}_routine", routine)
        if Job.PULL_JUMP in routines:
            self.pulled = np.zeros(vectors.rows * (vectors.size + vectors.width))

    def pull_slope(self, time: float, state: int, cotangent: int, out: int) -> None:
        forward, vectors = self.forward, self.vectors
        forward.call(self.pull_slope_routine, time, forward.vectors.at(state), vectors.at(cotangent), vectors.at(out))

    def pull_start(self, time: float, out: int) -> None:
        forward, vectors = self.forward, self.vectors
        forward.call(self.pull_start_routine, time, forward.vectors.at(STATE), vectors.at(STATE), vectors.at(out))

    def pull_jump(self, time: float, state: int, before: int) -> None:
        forward, vectors, size, width = self.forward, self.vectors, self.vectors.size, self.vectors.width
        joined = forward.join(state, before, vectors.rows)
        forward.call(self.pull_jump_routine, time, joined, vectors.at(STATE), self.pulled)
        for row in range(vectors.rows):
            own, carry = moved(vectors.at(STATE), row * width), moved(vectors.at(CARRY), row * width)
            pulled = moved(self.pulled, row * (size + width))
            for k in range(size):
                own[k] = pulled[k]
                carry[k] += pulled[size + k]
            for k in range(size, width):
                own[k] += pulled[size + k]
