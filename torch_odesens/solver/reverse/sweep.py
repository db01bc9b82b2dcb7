"""For each member of a batch: solve forward and store the steps, then go back over them."""

import math

from ...model.controls import BLOCKS, FIRED, MODES
from ..batch import SWOLLEN
from ..forward import ForwardSolve
from ..progress import GRAZING, NON_FINITE, OVERFLOW, RUNNING, SINGULAR, SUCCESS, Progress
from ..records import BatchDriver
from ..switching.locator import moment_at
from ..switching.regularity import LEAST_JUMP, Regularity
from ..trajectory import BASE, FIRST_OUTPUT, JUMP, KIND, OCCURRENCE, OPENS, POINT, REACHED, SMOOTH_SINCE, STEP
from ..vectors import ARG, ATOL, CARRY, EXTRA, FLOOR, PEAK, STATE, TRIAL
from .rule import Position, Rule

# The phases of a member.
WAITING, SOLVING, SOLVED, SWEEPING = range(4)


class ReverseSweep(BatchDriver):
    """It returns early when the trajectory is full, and with `in_pieces` when it has gone over what that holds."""

    phase: int
    in_pieces: bool
    differentiated: float  # the inputs that the gradient or the tangents reach, as bits
    is_sampled: bool  # the rule takes the slope's derivative at the forward stages alone

    position: Position
    rule: Rule
    regularity: Regularity  # if there are switches
    forward: ForwardSolve
    progress: Progress

    def __init__(self, position: Position, rule: Rule) -> None:
        self.position, self.rule = position, rule
        self.forward, self.progress = position.forward, position.progress

    def run(self) -> None:
        forward, position = self.forward, self.position
        while self.member < self.last_member:
            if self.phase == WAITING:
                if not position.gradients.wanted[self.member]:
                    self.member += 1
                    continue
                forward.member, forward.last_member = self.member, self.member + 1
                self.phase = SOLVING
            if self.phase == SOLVING:
                forward.fuel = self.fuel
                forward.run()
                self.fuel = forward.fuel
                if forward.progress.status == RUNNING:
                    return
                self.phase = SOLVED
            if self.phase == SOLVED:
                self.begin()
            while self.progress.status == RUNNING and position.entry >= 0 and self.fuel > 0:
                self.fuel -= 1
                self.go_back()
            if self.in_pieces or (self.progress.status == RUNNING and position.entry >= 0):
                return
            self.finish()

    def begin(self) -> None:
        forward, position = self.forward, self.position
        self.phase = SWEEPING
        self.progress.begin()
        if forward.progress.status < 0:
            self.progress.status = forward.progress.status
        position.gradients.select(self.member)
        position.outputs, position.reached = forward.progress.outputs, forward.clock.now()
        position.lifts, position.doubts = forward.system.lifts, SWOLLEN if forward.has_passed_front() else 0
        position.entry = -1 if self.in_pieces else forward.trajectory.entries - 1
        if not self.in_pieces and self.progress.status == RUNNING and self.skips_tail():
            position.gradients.select(self.member)
        position.vectors.copy(FLOOR, ATOL)
        position.vectors.clear(STATE)
        position.vectors.clear(CARRY)
        self.rule.begin()

    def skips_tail(self) -> bool:
        """What follows the last cotangent has no part in the gradient, so its sizes must not loosen the tolerances."""
        forward, position, trajectory = self.forward, self.position, self.position.trajectory
        last = position.outputs - 1
        while last > 0 and position.gradients.is_zero(last):
            last -= 1
        if last == position.outputs - 1 or self.has_event_cotangents():
            return False
        while trajectory.read(position.entry, FIRST_OUTPUT) > last:
            position.outputs = int(trajectory.read(position.entry, FIRST_OUTPUT))
            position.entry -= 1
        forward.vectors.clear(PEAK)
        for slot in range(position.entry + 1):
            if trajectory.read(slot, KIND) == STEP:
                trajectory.load_step(slot, position.step)
                if trajectory.read(slot, SMOOTH_SINCE) == slot:
                    self.track_stored_state(position.step.start)
                self.track_stored_state(trajectory.read(slot, REACHED))
        return True

    def track_stored_state(self, t: float) -> None:
        self.forward.integrator.stepper.interpolate(self.position.step, t, ARG, 1, False)
        self.forward.vectors.track(PEAK, ARG, 1)

    def has_event_cotangents(self) -> bool:
        for k in range(self.forward.batch.event_capacity * (self.position.vectors.size + 1)):
            if self.position.gradients.event_cotangents[k] != 0:
                return True
        return False

    def finish(self) -> None:
        position, progress = self.position, self.progress
        if progress.status == RUNNING:
            if self.forward.has_start:
                position.programs.pull_start(self.forward.system.model_time(0.0), EXTRA)
                position.vectors.axpby(STATE, 1.0, STATE, 1.0, EXTRA)
            progress.status, size = SUCCESS, position.vectors.largest(STATE)
            if size < self.forward.batch.largest_result:
                position.gradients.store()
            else:
                progress.status = OVERFLOW if size <= math.inf else NON_FINITE
        position.gradients.doubts[self.member] = position.doubts
        progress.summarise(position.gradients.summary, self.forward.system.model_time(position.reached))
        self.phase = WAITING
        self.member += 1

    def go_back(self) -> None:
        position, trajectory = self.position, self.position.trajectory
        kind = trajectory.read(position.entry, KIND)
        if kind != JUMP and kind != POINT:
            self.rule.go_back()
            return
        if kind == JUMP:
            self.pull_jump()
        first_output = int(trajectory.read(position.entry, FIRST_OUTPUT))
        for output in range(first_output, position.outputs):
            position.gradients.absorb(STATE, output, 1.0)
        position.outputs = first_output
        position.entry -= 1

    def pull_jump(self) -> None:
        position, trajectory, slot = self.position, self.position.trajectory, self.position.entry
        trajectory.restore_controls(slot)
        position.base = trajectory.read(slot, BASE)
        time, first = position.time_at(trajectory.read(slot, REACHED)), trajectory.first_vector(slot)
        forward, vectors = self.forward, position.vectors
        forward.vectors.copy(STATE, first)
        forward.vectors.copy(TRIAL, first + 1)
        occurrence = int(trajectory.read(slot, OCCURRENCE))
        if forward.has_events and self.load_event_cotangent(occurrence) and self.regularity.grazes(time):
            self.progress.status = GRAZING
        vectors.axpby(EXTRA, 1.0, STATE, 1.0, CARRY)
        position.programs.pull_jump(time, first, first + 1)
        if occurrence < 0 and self.regularity.switch_grazes(time) and self.has_jumped_far():
            self.progress.status = GRAZING
        if occurrence < 0 or forward.switching.resets(int(forward.system.programs.controls[FIRED])):
            self.check_singularity(time, occurrence >= 0)
        if trajectory.read(slot, OPENS):
            vectors.axpby(STATE, 1.0, STATE, 1.0, CARRY)
            vectors.clear(CARRY)

    def has_jumped_far(self) -> bool:
        """From the cotangent in EXTRA."""
        vectors = self.position.vectors
        vectors.weigh(EXTRA, EXTRA)
        vectors.axpby(EXTRA, 1.0, STATE, -1.0, EXTRA)
        vectors.axpby(EXTRA, 1.0, CARRY, 1.0, EXTRA)
        return not vectors.norm(EXTRA) <= LEAST_JUMP

    def check_singularity(self, time: float, resets: bool) -> None:
        forward, reached = self.forward, self.position.reached
        if resets and self.regularity.has_powers:
            forward.system.programs.jump(time, STATE)
        moment = moment_at(reached, forward.batch.origin, reached, forward.vectors.resolution)
        if self.regularity.is_singular(time, moment, forward.system.depth + 1, self.differentiated, self.is_sampled):
            self.progress.status = SINGULAR

    def load_event_cotangent(self, occurrence: int) -> bool:
        """Hand the cotangent of an occurrence's time and state to the programs. Says whether that time matters."""
        controls, count = self.forward.system.programs.controls, self.position.vectors.size + 1
        at, matters = MODES + BLOCKS * self.position.trajectory.margins.count, False
        for k in range(count):
            controls[at + k] = 0.0
            if occurrence >= 0:
                controls[at + k] = self.position.gradients.event_cotangents[occurrence * count + k]
            matters = matters or controls[at + k] != 0
        return matters or (occurrence >= 0 and self.forward.switching.resets(int(controls[FIRED])))
