"""The model's programs, as kernels that the drivers call."""

import math
from collections.abc import Mapping

import numpy as np

from ...model.system import QUESTIONS, Job
from ...model.tangents import Tangents
from ...solver.programs import (
    FOLDS_PASSED,
    GRAZING_SHARE,
    LANDMARK,
    NOISE_BAND,
    ROUGHNESS_AFTER,
    ROUGHNESS_BEFORE,
    AdjointPrograms,
    Programs,
)
from ...solver.records import Floats, Ints, Record
from ...solver.vectors import ARG, ATOL, CARRY, STATE, TRIAL
from .batch import NativeBatch
from .kernel import Kernel
from .primitives import call_address, moved
from .vectors import NativeVectors, aligned_zeros, copy_floats, fill

SURVEYED = 4  # the vectors from ARG on


class Routine(Record):
    """A kernel, with a work space of its own and its table of tangents."""

    address: int
    work: Floats
    tangents: Ints

    def __init__(self, kernel: Kernel, tangents: Tangents) -> None:
        self.kernel, self.address = kernel, kernel.address
        self.work, self.tangents = aligned_zeros(kernel.work_size), tangents.packed


class NativePrograms(Programs):
    """A routine that the model does not need is left unset."""

    slope_routine: Routine
    plain_slope_routine: Routine
    guards_routine: Routine
    survey_routine: Routine
    jump_routine: Routine
    report_routine: Routine
    grazing_routine: Routine
    roughness_before_routine: Routine
    roughness_after_routine: Routine
    poles_routine: Routine
    folds_routine: Routine
    landmark_routine: Routine
    noise_band_routine: Routine
    atol_factors_routine: Routine
    joined: Floats  # vectors side by side
    answer: Floats
    batch: NativeBatch
    vectors: NativeVectors

    def __init__(self, routines: Mapping[Job, Routine], batch: NativeBatch, control_count: int) -> None:
        self.batch, self.vectors, self.controls = batch, batch.vectors, np.zeros(control_count)
        for job, routine in routines.items():
            setattr(self, f"{job.name.lower()}_routine", routine)
        joined = max(2 * self.vectors.entries, SURVEYED * self.vectors.size)
        self.joined, self.answer = (
            np.zeros(joined if routines.keys() & {Job.GUARDS, Job.ATOL_FACTORS, *QUESTIONS} else 0),
            np.zeros(1),
        )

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
        routine = self.poles_routine
        if question == GRAZING_SHARE:
            routine = self.grazing_routine
        elif question == ROUGHNESS_BEFORE:
            routine = self.roughness_before_routine
        elif question == ROUGHNESS_AFTER:
            routine = self.roughness_after_routine
        elif question == FOLDS_PASSED:
            routine = self.folds_routine
        elif question == LANDMARK:
            routine = self.landmark_routine
        elif question == NOISE_BAND:
            routine = self.noise_band_routine
        self.call(routine, time, self.join(first, second, 1), self.joined, self.answer)
        return self.answer[0]


class NativeAdjointPrograms(AdjointPrograms):
    """`vectors` are those of the sweep."""

    slope_routine: Routine
    jump_routine: Routine
    pulled: Floats  # for each row, the cotangents of a jump's two states, and the gradient
    forward: NativePrograms
    vectors: NativeVectors

    def __init__(self, forward: NativePrograms, vectors: NativeVectors, slope: Routine, jump: Routine | None) -> None:
        self.forward, self.vectors, self.slope_routine = forward, vectors, slope
        if jump is not None:
            self.jump_routine, self.pulled = jump, np.zeros(vectors.rows * (vectors.size + vectors.width))

    def pull_slope(self, time: float, state: int, cotangent: int, out: int) -> None:
        forward, vectors = self.forward, self.vectors
        forward.call(self.slope_routine, time, forward.vectors.at(state), vectors.at(cotangent), vectors.at(out))

    def pull_jump(self, time: float, state: int, before: int) -> None:
        forward, vectors, size, width = self.forward, self.vectors, self.vectors.size, self.vectors.width
        forward.call(self.jump_routine, time, forward.join(state, before, vectors.rows), vectors.at(STATE), self.pulled)
        for row in range(vectors.rows):
            own, carry = moved(vectors.at(STATE), row * width), moved(vectors.at(CARRY), row * width)
            pulled = moved(self.pulled, row * (size + width))
            for k in range(size):
                own[k] = pulled[k]
                carry[k] += pulled[size + k]
            for k in range(size, width):
                own[k] += pulled[size + k]
