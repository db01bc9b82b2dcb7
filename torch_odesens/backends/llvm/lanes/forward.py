"""The lanes on their way forward, as `ForwardSolve` takes a step and gives its outputs."""

import math

from ....model.controls import LIVE
from ....solver.records import Floats, Ints
from ....solver.steppers.runge_kutta import START
from ....solver.trajectory import STEP
from ....solver.vectors import SPARE, TRIAL
from ..batch import NativeBatch
from ..mirror import aligned_zeros
from ..primitives import moved
from .contract import LaneSystem, Seats
from .integrator import LaneIntegrator
from .model import LaneModel
from .numbers import ALL, WIDTH, Lanes, choose, first_lane, in_lane, prefetch, read, with_lane, write
from .stepper import stored_vectors
from .switches import LaneSwitches
from .vectors import LaneVectors

# The doubles in a cache line.
LINE = 8


class ForwardLanes(LaneSystem):
    """A lane goes back to its scalar driver at each time on which a step must end."""

    needs_time: bool  # for the slope
    outputs: Lanes  # how many have been given
    next_time: Lanes
    job_end: Lanes
    members: Ints  # each lane's, whose times and results are nearer by way of `batch` than of its seat
    spare: Floats

    batch: NativeBatch  # any lane's
    seats: Seats
    model: LaneModel
    integrator: LaneIntegrator
    vectors: LaneVectors
    switches: LaneSwitches  # if there are any

    def __init__(self, seats: Seats, model: LaneModel, vector_count: int, needs_time: bool) -> None:
        self.seats, self.model, self.integrator = seats, model, LaneIntegrator(seats, False, vector_count, self)
        self.vectors, self.spare = self.integrator.vectors, aligned_zeros(2 * WIDTH)
        self.batch, self.members, self.needs_time = seats.first.programs.batch, [0] * WIDTH, needs_time
        if seats.first.forward.has_switches:
            self.switches = LaneSwitches(self.integrator, model)

    def slope(self, t: Lanes, state: int, out: int, lanes: int) -> None:
        if self.needs_time:
            self.model.set_time(self.integrator.stepper.elapsed(t))
        self.model.run(self.model.slope_routine, self.vectors.at(state), self.vectors.at(state), self.vectors.at(out))

    def first_landmark(self) -> Lanes:
        stepper, size = self.integrator.stepper, self.vectors.scalar.size
        self.model.set_end(0, self.vectors.at(START), size)
        self.model.set_end(1, self.vectors.at(TRIAL), size)
        return self.model.first_landmark(stepper.elapsed(stepper.t), stepper.elapsed(stepper.end))

    def time_of(self, lane: int, output: int) -> float:
        batch = self.batch
        return batch.all_times.of(self.members[lane])[output] if output < batch.time_count else math.inf

    def board(self, lane: int) -> bool:
        seat = self.seats.of(lane)
        forward, outputs = seat.forward, seat.forward.progress.outputs
        if forward.system.lifts or seat.programs.controls[LIVE] or forward.system.is_rough():
            return False
        if not self.integrator.is_explicit(lane) or (
            forward.has_switches and not self.switches.board(lane, seat.crossings)
        ):
            return False
        forward.note_restart()
        self.model.load(lane, seat.programs)
        self.integrator.board(lane, forward.for_reverse or forward.has_events)
        self.outputs, self.job_end = (
            with_lane(self.outputs, lane, outputs),
            with_lane(self.job_end, lane, forward.clock.end),
        )
        self.members[lane] = forward.member
        self.next_time = with_lane(self.next_time, lane, self.time_of(lane, outputs))
        self.active |= 1 << lane
        return True

    def alight(self, lane: int, is_unfinished: bool) -> None:
        """The scalar driver finishes a step that may cross a switch."""
        seat, integrator = self.seats.of(lane), self.integrator
        forward, trajectory = seat.forward, seat.forward.trajectory
        if not trajectory.recording:
            trajectory.entries += int(in_lane(integrator.steps, lane)) - forward.progress.steps - is_unfinished
        forward.progress.outputs = int(in_lane(self.outputs, lane))
        integrator.alight(lane)
        if forward.has_switches:
            self.switches.alight(lane, seat.crossings)
        if is_unfinished:
            forward.finish_step()
        elif integrator.moved & (1 << lane):
            forward.note_stop()

    def step(self) -> int:
        integrator, stepper, shared = self.integrator, self.integrator.stepper, self.seats.first.forward
        integrator.plain = self.active
        integrator.attempt()
        is_at_limit = stepper.end >= stepper.limit - stepper.base
        if shared.for_reverse:
            stepper.complete(integrator.passed)
        clear = self.switches.scan() if shared.has_switches and integrator.passed else ALL
        if not integrator.control.adaptive:
            # The scalar driver leaves the slope at a fixed step's end until it knows what comes next.
            integrator.give_up(~clear | (is_at_limit & ((stepper.limit == self.job_end) | (stepper.base != 0))))
        first_outputs = self.outputs
        self.give_outputs(clear)
        finished, unfinished = integrator.passed & clear, integrator.passed & ~clear
        leaving = self.record(first_outputs, finished) if shared.for_reverse else 0
        if shared.has_switches:
            self.switches.commit(finished)
            integrator.hand_over_steps(unfinished)
        integrator.commit()
        self.untried = self.active & ~integrator.plain
        leaving |= self.untried | unfinished | integrator.noisy | (finished & is_at_limit)
        self.active, lanes = self.active & ~leaving, leaving
        while lanes:
            lane, lanes = first_lane(lanes), lanes & (lanes - 1)
            self.alight(lane, unfinished & (1 << lane) != 0)
        return leaving

    def give_outputs(self, clear: int) -> None:
        """Those of a lane that then proves not to be plain are simply given again."""
        integrator, stepper = self.integrator, self.integrator.stepper
        now, outputs, times = stepper.elapsed(stepper.end), self.outputs, self.next_time
        due = integrator.passed & clear & (times <= now)
        while due:
            following = self.following_times(outputs, times, due)
            if self.batch.keeps_results:
                self.interpolate_outputs(times, due)
                self.store_outputs(due & integrator.passed)
            outputs, times = outputs + choose(due, 1.0, 0.0), following
            due &= integrator.passed & (times <= now)
        self.outputs = choose(integrator.passed, outputs, self.outputs)
        self.next_time = choose(integrator.passed, times, self.next_time)

    def following_times(self, outputs: Lanes, times: Lanes, lanes: int) -> Lanes:
        """In those lanes, the times of the outputs after the next. It leaves `outputs` in `spare`."""
        write(self.spare, 0, times)
        write(self.spare, 1, outputs)
        while lanes:
            lane, lanes = first_lane(lanes), lanes & (lanes - 1)
            self.spare[lane] = self.time_of(lane, int(self.spare[WIDTH + lane]) + 1)
        return read(self.spare, 0)

    def interpolate_outputs(self, times: Lanes, due: int) -> None:
        """Into SPARE."""
        integrator, stepper, vectors = self.integrator, self.integrator.stepper, self.vectors
        at_limit = due & (times == stepper.limit)
        if due & ~at_limit:
            stepper.interpolate(times - stepper.base, SPARE, vectors.entries, False, due & ~at_limit)
        for k in range(vectors.entries if at_limit else 0):
            write(vectors.at(SPARE), k, choose(at_limit, read(vectors.at(TRIAL), k), read(vectors.at(SPARE), k)))
        integrator.give_up(due & ~(vectors.largest(SPARE) < self.batch.largest_result))

    def store_outputs(self, lanes: int) -> None:
        size, rows, out = self.vectors.scalar.size, self.vectors.scalar.rows, self.batch.all_out
        row_length, first = self.batch.time_count * size, self.vectors.at(SPARE)
        while lanes:
            lane, lanes = first_lane(lanes), lanes & (lanes - 1)
            to, source = moved(out.of(self.members[lane]), int(self.spare[WIDTH + lane]) * size), moved(first, lane)
            k = 0
            for entry in range(rows * size):
                to[k], k = source[entry * WIDTH], k + 1
                if k == size:
                    # The rows lie far apart, and each next store would otherwise wait for memory.
                    prefetch(moved(to, LINE))
                    to, k = moved(to, row_length), 0

    def record(self, first_outputs: Lanes, lanes: int) -> int:
        """Add the steps to the lanes' own trajectories. Gives the lanes that have filled theirs."""
        integrator, stepper, vectors = self.integrator, self.integrator.stepper, self.vectors
        full = 0
        while lanes:
            lane, lanes = first_lane(lanes), lanes & (lanes - 1)
            seat = self.seats.of(lane)
            trajectory = seat.forward.trajectory
            integrator.describe(lane, in_lane(stepper.t, lane), in_lane(stepper.end, lane))
            first = trajectory.describe_step(seat.forward.integrator.step)
            vectors.store(seat.onward.vectors.at(first), START, stored_vectors(stepper.method), lane)
            trajectory.close_entry(STEP, int(in_lane(first_outputs, lane)))
            if trajectory.entries == trajectory.last_entry:
                full |= 1 << lane
        return full
