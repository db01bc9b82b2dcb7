"""The model's kernels for all lanes, and the inputs of the members that are in them."""

from collections.abc import Mapping

import numpy as np

from ....model.controls import EDGE, INTERVAL, LIVE, STAMP
from ....model.directed import Job
from ....solver.records import Floats, Record
from ..mirror import aligned_zeros
from ..primitives import call_address, moved
from ..programs import NativePrograms, Routine
from .numbers import WIDTH, Lanes, choose, in_lane, read, with_lane, write
from .vectors import fill_lane


class LaneModel(Record):
    """A routine that the model does not need is left unset."""

    slope_routine: Routine
    pull_slope_routine: Routine
    margins_routine: Routine
    landmark_routine: Routine

    sign: float
    origin: Lanes
    edge_window: Lanes
    stamps: Lanes  # of the scalar programs, when each lane's inputs were read
    data: Floats
    seeds: Floats
    seed_count: int
    controls: Floats
    control_count: int  # those that a slope or a margin may read
    time: Floats
    ends: Floats  # two states side by side
    answer: Floats

    def __init__(self, routines: Mapping[Job, Routine], programs: NativePrograms, sign: float, counts: tuple[int, int]):
        for job, routine in routines.items():
            setattr(self, f"{job.name.lower()}_routine", routine)
        self.sign, (self.seed_count, self.control_count) = sign, counts
        self.data, self.seeds = (aligned_zeros(n * WIDTH) for n in (programs.batch.data_count, self.seed_count))
        self.controls, self.ends = (aligned_zeros(n * WIDTH) for n in (self.control_count, 2 * programs.vectors.size))
        self.time, self.answer = np.zeros(WIDTH), np.zeros(WIDTH)

    def load(self, lane: int, programs: NativePrograms) -> None:
        """The modes, and the inputs if the member is new."""
        batch, controls = programs.batch, programs.controls
        fill_lane(moved(self.controls, LIVE * WIDTH), lane, moved(controls, LIVE), self.control_count - LIVE)
        if in_lane(self.stamps, lane) != controls[STAMP]:
            self.stamps = with_lane(self.stamps, lane, controls[STAMP])
            write(self.controls, STAMP, read(self.controls, STAMP) + 1.0)
            self.origin = with_lane(self.origin, lane, batch.origin)
            self.edge_window = with_lane(self.edge_window, lane, batch.edge_window)
            fill_lane(self.data, lane, batch.data, batch.data_count)
            fill_lane(self.seeds, lane, batch.seeds, self.seed_count)

    def model_time(self, elapsed: Lanes) -> Lanes:
        return self.origin + self.sign * elapsed

    def set_time(self, elapsed: Lanes) -> None:
        write(self.controls, EDGE, choose(elapsed <= self.edge_window, 0.0, np.inf))
        write(self.time, 0, self.model_time(elapsed))

    def call(self, routine: Routine, elapsed: Lanes, states: Floats, cotangents: Floats, out: Floats) -> None:
        self.set_time(elapsed)
        self.run(routine, states, cotangents, out)

    def run(self, routine: Routine, states: Floats, cotangents: Floats, out: Floats) -> None:
        call_address(
            routine.address,
            (self.time, states, cotangents, out, self.data, self.seeds, self.controls, routine.work, routine.tangents),
        )

    def set_end(self, end: int, state: Floats, size: int) -> None:
        """The first or the second state of `first_landmark`."""
        for k in range(size):
            write(self.ends, end * size + k, read(state, k))

    def first_landmark(self, start: Lanes, end: Lanes) -> Lanes:
        """Between those elapsed times."""
        write(self.controls, INTERVAL, self.model_time(end) - self.model_time(start))
        self.call(self.landmark_routine, end, self.ends, self.ends, self.answer)
        return read(self.answer, 0)
