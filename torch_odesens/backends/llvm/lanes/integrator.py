"""A plain step in each lane, with its tests and its control, as `Integrator` and `Controller` have them."""

import math

from ....solver.barriers import NOISE
from ....solver.control import (
    GRID_SLACK,
    LEAST_ERROR,
    LEAST_ERROR_TO_PREDICT,
    MOST_PREDICTED_SHRINKAGE,
    STRETCH,
    Controller,
)
from ....solver.integrator import LEAST_TRUSTED, MOST_DEFECT, NOISE_FAILURES, NOISE_INTERVAL
from ....solver.records import Record
from ....solver.steppers.auto import EXPLICIT_INTERVAL, LONG_STEP, SEPARATION
from ....solver.steppers.contract import RUNGE_KUTTA
from ....solver.steppers.runge_kutta import STAGES, START, STIFFNESS_INTERVAL
from ....solver.vectors import ARG, ATOL, ERROR, EXTRA, GOLDEN, PEAK, SPARE, STATE, TRIAL
from .contract import LaneSystem, Seats, Stepping
from .numbers import (
    Lanes,
    choose,
    first_lane,
    floor,
    in_lane,
    inverse_roots,
    larger,
    read,
    smaller,
    spread,
    with_lane,
    write,
)
from .stepper import LaneStepper, smallest_step, stored_vectors
from .vectors import LaneVectors


class LaneIntegrator(Record):
    """`attempt` changes nothing that lasts. What it finds in the lanes that are still plain, `commit` makes so."""

    is_back: bool  # it stands for each seat's `back`, and not its `onward`
    plain: int  # the lanes whose present attempt is
    passed: int  # those of them that have passed it
    moved: int  # those that have taken a step since they boarded
    noisy: int  # those whose scalar integrator must measure the noise
    tracked: int  # those that track their PEAK
    looking: int  # those in which `Auto` looks for stiffness

    # As in `Controller` and `Progress`.
    h: Lanes
    longest: Lanes
    reach: Lanes
    grid_origin: Lanes
    error: Lanes
    best_step: Lanes
    failures: Lanes
    steps: Lanes
    rejected: Lanes
    evaluations: Lanes

    new_error: Lanes
    factor: Lanes  # by which that error asks to change the step
    last_start: Lanes
    next_check: Lanes  # the count of steps at which the scalar integrator tests for stiffness, or gives up
    next_noise: Lanes
    # As in `Auto`.
    auto_steps: Lanes
    next_look: Lanes
    auto_longest: Lanes
    looks: Lanes
    least_left: Lanes
    job_end: Lanes

    seats: Seats
    shared: Stepping  # any lane's own, for the settings
    control: Controller
    stepper: LaneStepper
    vectors: LaneVectors

    def __init__(self, seats: Seats, is_back: bool, vector_count: int, system: LaneSystem) -> None:
        self.seats, self.is_back = seats, is_back
        self.shared = shared = seats.first.back if is_back else seats.first.onward
        self.control, self.vectors = shared.integrator.control, LaneVectors(shared.vectors, vector_count)
        self.stepper = LaneStepper(shared.explicit, self.vectors, system)

    def scalar(self, lane: int) -> Stepping:
        return self.seats.of(lane).back if self.is_back else self.seats.of(lane).onward

    def is_explicit(self, lane: int) -> bool:
        own = self.scalar(lane)
        return not (own.has_auto and (own.auto.is_stiff or own.auto.is_changing))

    def board(self, lane: int, tracks_peak: bool) -> None:
        own, stepper, vectors, bit = self.scalar(lane), self.stepper, self.vectors, 1 << lane
        control, clock, progress = own.integrator.control, own.integrator.clock, own.integrator.progress
        own.explicit.move_on()
        vectors.load(START, 2, lane, own.vectors.at(START))
        vectors.load(ATOL, 2, lane, own.vectors.at(ATOL))  # and FLOOR
        if tracks_peak:
            vectors.load(PEAK, 1, lane, own.vectors.at(PEAK))
        self.moved, self.tracked = self.moved & ~bit, (self.tracked & ~bit) | (bit if tracks_peak else 0)
        stepper.base, stepper.limit = (
            with_lane(stepper.base, lane, clock.base),
            with_lane(stepper.limit, lane, clock.limit),
        )
        stepper.t, self.h = with_lane(stepper.t, lane, clock.t), with_lane(self.h, lane, control.h)
        self.longest = with_lane(self.longest, lane, control.longest)
        self.grid_origin = with_lane(self.grid_origin, lane, control.grid_origin)
        self.error = with_lane(self.error, lane, control.error)
        self.best_step = with_lane(self.best_step, lane, control.best_step)
        self.failures = with_lane(self.failures, lane, control.failures)
        steps = progress.steps
        self.steps, self.rejected = (
            with_lane(self.steps, lane, steps),
            with_lane(self.rejected, lane, progress.rejected),
        )
        self.evaluations = with_lane(self.evaluations, lane, progress.evaluations)
        check = steps - steps % STIFFNESS_INTERVAL + STIFFNESS_INTERVAL - 1 if control.adaptive else control.max_steps
        self.next_check = with_lane(self.next_check, lane, min(check, control.max_steps))
        self.next_noise = with_lane(self.next_noise, lane, steps - steps % NOISE_INTERVAL + NOISE_INTERVAL)
        if own.has_auto and own.auto.can_be_stiff:
            self.board_auto(lane, own)

    def board_auto(self, lane: int, own: Stepping) -> None:
        auto = own.auto
        self.looking |= 1 << lane
        self.auto_steps = with_lane(self.auto_steps, lane, auto.steps)
        self.next_look = with_lane(
            self.next_look, lane, auto.steps - auto.steps % EXPLICIT_INTERVAL + EXPLICIT_INTERVAL
        )
        self.auto_longest = with_lane(self.auto_longest, lane, auto.longest)
        self.looks = with_lane(self.looks, lane, auto.looks)
        self.least_left = with_lane(self.least_left, lane, auto.least_steps_left())
        self.job_end = with_lane(self.job_end, lane, auto.clock.end)

    def alight(self, lane: int) -> None:
        """Leave the scalar integrator as it would be had it taken the steps itself."""
        own, vectors, bit = self.scalar(lane), self.vectors, 1 << lane
        control, progress = own.integrator.control, own.integrator.progress
        control.h, control.failures = in_lane(self.h, lane), int(in_lane(self.failures, lane))
        progress.steps, progress.rejected = int(in_lane(self.steps, lane)), int(in_lane(self.rejected, lane))
        progress.evaluations = int(in_lane(self.evaluations, lane))
        if not self.moved & bit:
            return
        control.error, control.best_step = in_lane(self.error, lane), in_lane(self.best_step, lane)
        self.describe(lane, in_lane(self.last_start, lane), in_lane(self.stepper.t, lane))
        vectors.store(own.vectors.at(STATE), START, 1, lane)
        if not own.explicit.moved:
            vectors.store(own.vectors.at(START), START, 2, lane)
        if self.tracked & bit:
            vectors.store(own.vectors.at(PEAK), PEAK, 1, lane)
        if self.looking & bit:
            own.auto.steps, own.auto.looks = int(in_lane(self.auto_steps, lane)), int(in_lane(self.looks, lane))
            own.auto.longest = in_lane(self.auto_longest, lane)
        if self.noisy & bit:
            own.integrator.measure_noise()

    def hand_over_steps(self, lanes: int) -> None:
        """Before `commit`: give the scalar steppers of those lanes all the vectors of their steps."""
        while lanes:
            lane, lanes = first_lane(lanes), lanes & (lanes - 1)
            own = self.scalar(lane)
            self.vectors.store(own.vectors.at(START), START, own.explicit.most_stored, lane)
            own.explicit.moved, own.integrator.step.complete = True, self.stepper.completed & (1 << lane) != 0

    def describe(self, lane: int, start: float, end: float) -> None:
        """Give the scalar integrator its last step, and move its clock to the end of that."""
        own = self.scalar(lane)
        step, own.integrator.clock.t = own.integrator.step, end
        step.start, step.span, step.end = start, end - start, end
        step.stepper, step.order, step.count = RUNGE_KUTTA, own.explicit.order, stored_vectors(own.explicit)

    def give_up(self, lanes: int) -> None:
        """Their attempts are not plain."""
        self.plain &= ~lanes
        self.passed &= ~lanes

    def step_end(self) -> Lanes:
        control, t, room = self.control, self.stepper.t, self.stepper.limit - self.stepper.base
        if not control.adaptive:
            if control.step_size == math.inf:
                return room
            offset = self.stepper.base - self.grid_origin
            end = (floor((offset + t) / control.step_size + GRID_SLACK) + 1) * control.step_size - offset
            return choose(end > room - GRID_SLACK * control.step_size, room, end)
        shortest = larger(control.min_step, smallest_step(t))
        longest = choose(self.reach > 0, smaller(self.longest, larger(self.reach, shortest)), self.longest)
        h = smaller(larger(self.h, shortest), longest)
        return choose(room - t <= smaller(STRETCH * h, longest * (1 + 1e-12)), room, t + h)

    def attempt(self) -> None:
        """In the `plain` lanes."""
        stepper, control = self.stepper, self.control
        self.passed = self.plain
        self.give_up(self.steps >= self.next_check)
        stepper.attempt(self.step_end(), self.plain)
        if not control.adaptive:
            self.give_up(~(self.vectors.largest(TRIAL) < math.inf))
            return
        self.new_error = error = stepper.estimate_error()
        self.factor = control.safety * inverse_roots(larger(error, LEAST_ERROR), stepper.method.order)
        can_shrink = stepper.span > larger(control.min_step * (1 + 1e-9), 2 * smallest_step(stepper.t))
        self.give_up(~((error < math.inf) & can_shrink))
        self.passed &= error <= 1
        looking = self.passed & self.looking & (self.auto_steps + 1 == self.next_look)
        if looking:
            self.give_up(self.looks_stiff(looking))
        if control.verifies and self.passed:
            self.test_again()

    def looks_stiff(self, lanes: int) -> int:
        stepper, vectors, last = self.stepper, self.vectors, STAGES + self.stepper.method.stages - 1
        push = vectors.norm(ERROR)
        lanes &= ~(self.job_end - stepper.elapsed(stepper.t) < self.least_left * stepper.span) & (push > 0)
        if not lanes:
            return 0
        vectors.axpby(ARG, spread(1.0), TRIAL, 1.0 / push, ERROR)
        stepper.slope(stepper.end, ARG, SPARE, lanes)
        vectors.axpby(SPARE, spread(1.0), SPARE, spread(-1.0), last)
        rate = vectors.norm(SPARE)
        is_mild = rate * larger(self.auto_longest, stepper.span) <= stepper.method.stable_reach()
        if lanes & (rate * stepper.span > LONG_STEP):
            vectors.axpby(SPARE, spread(1.0), last, spread(-1.0), STAGES)
            change = vectors.norm(SPARE) / larger(larger(vectors.norm(STAGES), vectors.norm(last)), LEAST_ERROR)
            is_mild &= rate * stepper.span <= larger(LONG_STEP, SEPARATION * change)
        return lanes & ~is_mild

    def test_again(self) -> None:
        stepper, system = self.stepper, self.shared.integrator.system
        if system.has_landmarks:
            self.give_up(self.passed & (stepper.system.first_landmark() <= 1))
        if system.reads_time:
            t = self.next_outputs(stepper.t, self.passed)
            while self.passed & (t < stepper.end):
                self.test_defect(t, self.passed & (t < stepper.end))
                t = self.next_outputs(t, self.passed & (t < stepper.end))
        doubtful = self.passed & ((smaller(self.new_error, self.error) < LEAST_TRUSTED) | stepper.too_long)
        if doubtful:
            if system.reads_time:
                self.test_defect(stepper.t + (1 - GOLDEN) ** 2 * stepper.span, doubtful)
            self.test_defect(stepper.t + GOLDEN * stepper.span, doubtful)
        if self.shared.integrator.has_barriers:
            self.give_up(self.passed & self.falling())

    def next_outputs(self, t: Lanes, lanes: int) -> Lanes:
        following = spread(math.inf)
        while lanes:
            lane, lanes = first_lane(lanes), lanes & (lanes - 1)
            following = with_lane(following, lane, self.scalar(lane).integrator.system.next_output(in_lane(t, lane)))
        return following

    def test_defect(self, t: Lanes, lanes: int) -> None:
        stepper, vectors = self.stepper, self.vectors
        stepper.interpolate(t, ARG, vectors.entries, False, lanes)
        stepper.slope(t, ARG, SPARE, lanes)
        stepper.interpolate(t, EXTRA, vectors.entries, True, lanes)
        slopes, own = vectors.at(SPARE), vectors.at(EXTRA)
        for k in range(vectors.entries):
            write(slopes, k, stepper.span * (read(slopes, k) - read(own, k)))
        self.give_up(lanes & ~(vectors.norm(SPARE) <= MOST_DEFECT))

    def falling(self) -> int:
        """The lanes in which `Vectors.next_falling` would find a state."""
        vectors, lanes = self.vectors, 0
        for k in range(vectors.scalar.size):
            old, new, noise = read(vectors.at(START), k), read(vectors.at(TRIAL), k), -NOISE * read(vectors.at(ATOL), k)
            lanes |= ((new < 0) & (old >= 0)) | ((new < noise) & (old >= noise))
        return lanes

    def commit(self) -> None:
        stepper, passed, failed = self.stepper, self.passed, self.plain & ~self.passed
        self.noisy = 0
        self.steps += choose(passed, 1.0, 0.0)
        if self.control.adaptive:
            self.judge(passed, failed)
            if self.shared.integrator.first_derived_row < self.vectors.scalar.rows:
                self.noisy = passed & ((self.steps == self.next_noise) | (self.failures >= NOISE_FAILURES))
        if self.looking:
            self.count_for_auto(passed)
        self.failures = choose(passed, 0.0, self.failures + choose(failed, 1.0, 0.0))
        self.rejected += choose(failed, 1.0, 0.0)
        self.evaluations += choose(self.plain, stepper.evaluations, 0.0)
        self.last_start, stepper.t = choose(passed, stepper.t, self.last_start), choose(passed, stepper.end, stepper.t)
        self.moved |= passed
        self.move_on(passed)

    def judge(self, passed: int, failed: int) -> None:
        control, span, factor, earlier = self.control, self.stepper.span, self.factor, self.best_step
        shorter, best = span * larger(factor, control.most_shrinkage), span * factor
        self.best_step = choose(passed, choose(self.new_error > LEAST_ERROR_TO_PREDICT, best, 0.0), earlier)
        factor = choose(best < earlier, factor * larger(best / earlier, MOST_PREDICTED_SHRINKAGE), factor)
        factor = smaller(factor, choose(self.failures > 0, 1.0, control.most_growth))
        h = choose((STRETCH * span < self.h) & (factor >= 1), larger(span * factor, self.h), span * factor)
        self.h, self.error = (
            choose(passed, h, choose(failed, shorter, self.h)),
            choose(passed, self.new_error, self.error),
        )

    def count_for_auto(self, passed: int) -> None:
        self.auto_steps += choose(passed, 1.0, 0.0)
        looked = self.auto_steps == self.next_look
        self.auto_longest = choose(looked, 0.0, larger(self.auto_longest, choose(passed, self.stepper.span, 0.0)))
        self.looks = choose(looked, 0.0, self.looks)
        self.next_look += choose(looked, EXPLICIT_INTERVAL, 0.0)

    def move_on(self, lanes: int) -> None:
        vectors = self.vectors
        state, trial, peak = vectors.at(START), vectors.at(TRIAL), vectors.at(PEAK)
        first, last = vectors.at(STAGES), vectors.at(STAGES + self.stepper.method.stages - 1)
        for k in range(vectors.entries):
            write(state, k, choose(lanes, read(trial, k), read(state, k)))
            write(first, k, choose(lanes, read(last, k), read(first, k)))
        if lanes & self.tracked:
            for k in range(vectors.entries):
                write(peak, k, choose(lanes, larger(read(peak, k), abs(read(trial, k))), read(peak, k)))
