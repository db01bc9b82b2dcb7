"""The stepper of a lane. It has the fused kernel do its usual steps, and leaves all others to `RungeKutta`."""

import math
from abc import abstractmethod

from ....model.controls import LIVE, STAMP
from ....solver.forward import ForwardSolve
from ....solver.integrator import LEAST_TRUSTED
from ....solver.records import Driver, Floats
from ....solver.reverse.adjoint import AdjointSystem
from ....solver.reverse.rule import Position
from ....solver.steppers import runge_kutta
from ....solver.steppers.contract import RUNGE_KUTTA, Step, Stepper
from ....solver.steppers.runge_kutta import STAGES, STIFFNESS_INTERVAL, RungeKutta
from ....solver.trajectory import END, REACHED, START
from ....solver.vectors import STATE, TRIAL
from ..batch import NativeBatch
from ..primitives import address_of, moved, weighted_sum
from ..vectors import NativeVectors
from .kernel import Bundle
from .sheet import (
    CLOCK_BASE,
    CLOCK_LIMIT,
    EDGE_WINDOW,
    ELAPSED_TIME,
    LISTED,
    LOCAL_TIME,
    MOST_OUTPUTS,
    ORIGIN,
    OWN_VECTORS,
    RTOL,
    STAGE_ROWS,
    STEP_END,
    STEP_ERROR,
    STEP_START,
    STORED_END,
    STORED_START,
)

STEP_STATE = runge_kutta.START

# Where a lane's step is: not with the kernel, asked of it, judged, or to be done again by the ordinary code.
FREE, ASKED, PASSED, FAILED, UNUSUAL = range(5)


class LaneStepper(Stepper):
    """Stands in for `method`, whose state it keeps up to date, so that either can take any step.

    To wait for the kernel, an attempt fails without a trace and takes its driver's fuel. When the driver goes on, it
    comes to the same attempt again.
    """

    lane: int
    phase: int
    stamp: float  # of the inputs that the bundle holds for this lane, or zero if it holds none of this batch
    control_count: int  # how many controls can change
    held: int  # how many of the last step's vectors the bundle has and the lane lacks; they last until the next step
    lacks_scale: bool  # SCALE is not yet that of the last step
    has_interpolant: bool  # the kernel computes all of its stages
    pending_evaluations: int  # of those stages; they count only if the interpolant is used
    output_count: int  # how many outputs the kernel interpolates in it

    method: RungeKutta
    native: NativeVectors
    bundle: Bundle
    batch: NativeBatch
    controls: Floats
    driver: Driver

    def __init__(self, lane: int, bundle: Bundle) -> None:
        self.lane, self.bundle = lane, bundle

    @abstractmethod
    def ask(self, start: float, end: float) -> bool:
        """Write what else the kernel needs for that step. Says whether the kernel can take it."""

    @abstractmethod
    def note_answer(self, passed: bool) -> None:
        """Leave things as the ordinary attempt would have left them."""

    def begin(self) -> bool:
        self.phase = FREE
        self.forget_step()
        return self.method.begin()

    def forget_step(self) -> None:
        self.held = self.output_count = 0
        self.has_interpolant = self.lacks_scale = False

    def attempt(self) -> bool:
        phase, self.phase = self.phase, FREE
        if phase in (PASSED, FAILED):
            self.conclude(phase == PASSED)
            return phase == PASSED
        self.forget_step()
        if phase == FREE and (self.progress.steps + 1) % STIFFNESS_INTERVAL != 0:
            start, end = self.clock.t, self.control.step_end()
            self.move_on(start)
            if start < end and self.ask(start, end):
                self.wait(start, end)
                return False
        return self.method.attempt()

    def copy(self, out: Floats, source: Floats) -> None:
        weighted_sum(out, self.native.stride, source, 1.0, source, 0, source, 0.0, 0)

    def move_on(self, start: float) -> None:
        """The opening of `RungeKutta.attempt`."""
        method, vectors = self.method, self.native
        if method.moved:
            method.moved = False
            self.copy(vectors.at(STEP_STATE), vectors.at(STATE))
            if self.control.adaptive or (self.step.complete and method.terms > 1):
                self.copy(vectors.at(STAGES), vectors.at(STAGES + method.stages - 1))
            else:
                self.system.slope(start, STEP_STATE, STAGES)

    def wait(self, start: float, end: float) -> None:
        bundle, lane = self.bundle, self.lane
        if self.stamp != self.controls[STAMP]:
            self.hand_over_inputs()
        if self.control_count:
            bundle.fill_lane(bundle.controls, lane, self.controls, LIVE, self.control_count)
        bundle.write(STEP_START, lane, start)
        bundle.write(STEP_END, lane, end)
        bundle.point(OWN_VECTORS, lane, self.native.at(STATE))
        bundle.waiting += 1
        self.phase, self.driver.fuel = ASKED, 0
        # The integrator is about to count a failure.
        self.progress.rejected -= 1
        self.control.failures -= 1
        self.control.non_finite = False

    def hand_over_inputs(self) -> None:
        """Of a new member."""
        bundle, batch, lane = self.bundle, self.batch, self.lane
        if self.stamp == 0:
            bundle.fill_lane(bundle.data, lane, batch.data, 0, bundle.data_count)
        if self.stamp == 0 or batch.all_seeds.stride != 0:
            bundle.fill_lane(bundle.seeds, lane, batch.seeds, 0, bundle.seed_count)
        for k in range(batch.segment_count):
            bundle.fill_lane(bundle.data, lane, batch.data, batch.segments[2 * k], batch.segments[2 * k + 1])
        bundle.write(RTOL, lane, self.vectors.rtol)
        bundle.write(ORIGIN, lane, batch.origin)
        bundle.write(EDGE_WINDOW, lane, batch.edge_window)
        bundle.note_new_inputs()
        self.stamp = self.controls[STAMP]

    def judge(self) -> None:
        """The kernel has answered. All lanes judge their steps in a row, so that the processor overlaps the work."""
        bundle, control = self.bundle, self.control
        error, h = bundle.read(STEP_ERROR, self.lane), bundle.read(STEP_END, self.lane) - self.clock.t
        if not (error <= 1 or (error < math.inf and control.can_shrink(h))):
            self.phase = UNUSUAL
        elif not control.adaptive or control.judge(error, h, self.method.order):
            self.phase = PASSED
        else:
            self.phase = FAILED

    def conclude(self, passed: bool) -> None:
        """The close of `RungeKutta.attempt`."""
        bundle, method = self.bundle, self.method
        self.held = method.stages
        if self.control.adaptive:
            self.held += 1
            self.lacks_scale = True
        # The lane had the start and the first stage.
        self.progress.evaluations += self.held - 2
        self.pending_evaluations = 0
        if self.has_interpolant and method.terms > 1:
            self.pending_evaluations = 1 + method.all_stages - self.held
            self.held += self.pending_evaluations
        self.note_answer(passed)
        if passed:
            count = method.stages
            if method.terms > 1:
                count = method.all_stages + 1
            end, error = bundle.read(STEP_END, self.lane), bundle.read(STEP_ERROR, self.lane)
            self.describe(end, RUNGE_KUTTA, method.order, count, error)
            method.moved = True

    def fetch_stages(self) -> None:
        if self.held == 0:
            return
        vectors, width = self.native, self.bundle.width
        entries, stride, wide_stride = vectors.entries, vectors.stride, self.bundle.wide_stride
        to, source = vectors.at(STEP_STATE), moved(self.bundle.wide, self.lane)
        for k in range(entries):
            for vector in range(2, self.held):
                to[vector * stride + k] = source[(vector * wide_stride + k) * width]
        self.held = 0

    def catch_up(self) -> None:
        """Leave the stages and SCALE as the ordinary attempt does."""
        self.fetch_stages()
        if self.lacks_scale:
            self.lacks_scale = False
            self.vectors.weigh(STEP_STATE, TRIAL)

    def complete_interpolant(self) -> None:
        if self.has_interpolant:
            self.progress.evaluations += self.pending_evaluations
        else:
            self.fetch_stages()
            self.method.complete()

    def damp(self, x: int) -> None:
        self.method.damp(x)


class ForwardLaneStepper(LaneStepper):
    """The kernel also interpolates the outputs that lie within the step."""

    first_output: int

    forward: ForwardSolve

    def keeps_stages(self) -> bool:
        """Whether others than the stepper read the vectors of a step."""
        return self.forward.for_reverse or self.forward.has_switches

    def ask(self, start: float, end: float) -> bool:
        bundle, batch, clock, lane = self.bundle, self.batch, self.clock, self.lane
        if self.forward.system.lifts:
            return False
        first, count = self.progress.outputs, 0
        most = min(batch.time_count - first, MOST_OUTPUTS)
        while count < most and batch.times[first + count] - clock.base <= end:
            if batch.times[first + count] == clock.limit:
                break
            bundle.write(LISTED + count, lane, batch.times[first + count] - clock.base)
            count += 1
        self.first_output, self.output_count = first, count
        self.has_interpolant = count > 0 or self.keeps_stages()
        if self.has_interpolant:
            bundle.output_count = max(bundle.output_count, count)
        if bundle.timed:
            bundle.write(CLOCK_BASE, lane, clock.base)
            bundle.write(CLOCK_LIMIT, lane, clock.limit)
        return True

    def note_answer(self, passed: bool) -> None:
        if passed and self.forward.has_switches:
            self.catch_up()
        elif passed and self.forward.for_reverse:
            self.fetch_stages()

    def complete(self) -> None:
        self.complete_interpolant()

    def interpolate(self, step: Step, t: float, out: int, rows: int, slope: bool) -> None:
        bundle, vectors, output = self.bundle, self.native, self.progress.outputs - self.first_output
        is_listed = not slope and step.first == self.step.first and 0 <= output < self.output_count
        if is_listed and t == bundle.read(LISTED + output, self.lane):
            self.copy(vectors.at(out), moved(bundle.outputs, (output * bundle.width + self.lane) * vectors.stride))
        else:
            self.catch_up()
            self.method.interpolate(step, t, out, rows, slope)


class AdjointLaneStepper(LaneStepper):
    """For a model without switches, whose controls are the same in all stored steps."""

    cursor: int  # where the step's last stage leaves the system's
    local: float  # the forward run's time at that stage
    later_cursor: int  # the same, for the interpolant's last stage
    later_local: float

    adjoint: AdjointSystem
    position: Position

    def ask(self, start: float, end: float) -> bool:
        method, control, count = self.method, self.control, self.method.stages
        if not control.adaptive:
            count -= 1
        if self.position.lifts or count == 1:
            return False
        self.later_cursor = min(max(self.adjoint.cursor, self.adjoint.bottom), self.position.entry)
        self.follow(1, count, start, end)
        self.cursor, self.local = self.later_cursor, self.later_local
        # After a doubtful step, or a restart, the second test will want the interpolant.
        if method.all_stages > count and control.adaptive and control.verifies and control.error < LEAST_TRUSTED:
            self.follow(count, method.all_stages, start, end)
            self.has_interpolant, self.bundle.output_count = True, 0
        else:
            self.bundle.leave_idle(self.lane, count)
        return True

    def follow(self, first_stage: int, last_stage: int, start: float, end: float) -> None:
        """Find the stored step of each of those stages, as `AdjointSystem.follow` does."""
        bundle, position, method, clock = self.bundle, self.position, self.method, self.clock
        bottom, top, width = self.adjoint.bottom, position.entry, bundle.width
        trajectory, stored = position.trajectory, self.batch.vectors
        headers, header_size = trajectory.headers, trajectory.header_size
        first, entry_size = stored.at(trajectory.first_vector(0)), trajectory.entry_vectors * stored.stride
        sheet, addresses = moved(bundle.sheet, self.lane), moved(bundle.addresses, self.lane)
        slot, local = self.later_cursor, 0.0
        for stage in range(first_stage, last_stage):
            local = -clock.elapsed(method.stage_time(stage, start, end))
            while slot > bottom and local < headers[slot * header_size + START]:
                slot -= 1
            while slot < top and local > headers[slot * header_size + REACHED]:
                slot += 1
            rows = moved(sheet, (LISTED + stage * STAGE_ROWS) * width)
            rows[LOCAL_TIME * width] = local
            rows[STORED_START * width] = headers[slot * header_size + START]
            rows[STORED_END * width] = headers[slot * header_size + END]
            if bundle.timed:
                rows[ELAPSED_TIME * width] = min(position.base + local, position.forward.clock.end)
            addresses[stage * width] = address_of(moved(first, slot * entry_size))
        self.later_cursor, self.later_local = slot, local

    def note_answer(self, passed: bool) -> None:
        self.adjoint.cursor = self.cursor
        self.position.reached = min(self.position.base + self.local, self.position.forward.clock.end)

    def complete(self) -> None:
        self.complete_interpolant()
        if self.has_interpolant:
            self.adjoint.cursor, self.local = self.later_cursor, self.later_local
            self.note_answer(True)

    def interpolate(self, step: Step, t: float, out: int, rows: int, slope: bool) -> None:
        self.catch_up()
        self.method.interpolate(step, t, out, rows, slope)
