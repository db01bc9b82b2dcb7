"""The adjoint rule: its own equation, solved under error control along the stored solution."""

import math

from ..batch import SWOLLEN
from ..control import Controller
from ..integrator import Integrator
from ..linear import LinearSolver
from ..programs import LANDMARK
from ..progress import AMPLIFIED, UNSETTLED_ADJOINT, UNSETTLED_FORCING, Clock
from ..settling import AT_REST, FARTHEST_TIME, MOVING, PROBE_FACTOR, Settling
from ..steppers.contract import RUNGE_KUTTA
from ..system import System
from ..trajectory import BASE, FIRST_OUTPUT, KIND, REACHED, SMOOTH_SINCE, START, STEADY, STEP, STEPPER
from ..vectors import ARG, ATOL, EXTRA, FLOOR, LAST_LOOK, PEAK, SPARE, STATE
from .rule import Position, Rule
from .stored_projection import StoredProjection

# A step spans at most this many forward steps, lest it jump over a pulse that they resolved.
MOST_STEPS_SPANNED = 4
# Each output restarts the sweep, which may take this many steps beyond `max_steps`.
STEPS_PER_RESTART = 20
# A step whose error is above this was not at rest. An output changes only the cotangent, so its size serves on.
LEAST_ERROR_IN_MOTION = 1e-9
# The first later time at which a steady state is tried, as a share of the time that it took to reach.
LEAST_PROBE = 1e-3
# While the adjoint settles, rounding may carry it along a conserved direction by this many tolerances.
MOST_CONSERVED_DRIFT = 100.0
# An entry that is this many times larger within a stretch than at its ends amplifies the errors there as many times.
MOST_SWELLING = 30.0

# The cotangent with which a stretch was entered. No stretch is a steady state.
ENTERED = LAST_LOOK


class AdjointSystem(System):
    """The cotangent's equation on one smooth stretch. Its elapsed time is minus the forward clock's local one."""

    bottom: int  # the first slot of the stretch
    cursor: int  # the slot that was read last
    is_pinned: bool  # to the one state of the position's entry, in place of a stretch
    can_project: bool  # the forward solve has a linear solver

    position: Position
    projection: StoredProjection
    clock: Clock

    def __init__(self, position: Position) -> None:
        self.position, self.clock = position, Clock()
        self.reads_time, self.has_landmarks = position.forward.system.reads_time, position.forward.system.has_landmarks

    def slot_at(self, local: float) -> int:
        """That of the stored step at a local time of the forward clock; between two, the earlier.

        Implicit steps may not quite join. There it is the one read last, so that the adjoint can start afresh on the
        far side of the jump.
        """
        trajectory, top = self.position.trajectory, self.position.entry
        slot = min(max(self.cursor, self.bottom), top)
        while slot > self.bottom and local <= trajectory.read(slot, START):
            if local == trajectory.read(slot, START) and trajectory.read(slot, STEPPER) != RUNGE_KUTTA:
                break
            slot -= 1
        while slot < top and local > trajectory.read(slot, REACHED):
            slot += 1
        return slot

    def interpolate(self, t: float, rows: int) -> float:
        """Put that many rows of the forward solution in its ARG, and give its local time."""
        position, trajectory, local = self.position, self.position.trajectory, -self.clock.elapsed(t)
        if self.is_pinned:
            trajectory.restore_controls(position.entry)
            position.forward.vectors.copy(ARG, trajectory.first_vector(position.entry))
            return trajectory.read(position.entry, REACHED) - local
        self.cursor = self.slot_at(local)
        trajectory.load_step(self.cursor, position.step)
        position.forward.integrator.stepper.interpolate(position.step, local, ARG, rows, False)
        return local

    def follow(self, t: float) -> float:
        """`interpolate`, as exactly as the adjoint needs it."""
        local = self.interpolate(t, self.position.forward.vectors.rows)
        if self.can_project and self.projection.active and not self.is_pinned:
            self.projection.project(local)
        return local

    def project_steady_state(self) -> None:
        if self.can_project:
            local = self.follow(0.0)
            self.projection.project_steady_state(local, self.position.base + local)

    def slope(self, t: float, state: int, out: int) -> None:
        local = self.follow(t)
        if self.blur:
            self.position.forward.vectors.perturb(ARG, ARG, self.blur, 0.0)
        self.position.pull_slope(local, state, out)

    def plain_slope(self, t: float, state: int, out: int) -> None:
        self.slope(t, state, out)

    def linearise(self, solver: LinearSolver, t: float, state: int) -> None:
        self.position.progress.jacobians += 1
        solver.linearise(self.position.time_at(self.follow(t)), ARG)

    def passes_pole(self, t: float, a: int, b: int) -> bool:
        """Its equations are linear."""
        return False

    def changes_root(self, start: float, end: float, a: int, b: int) -> bool:
        return False

    def first_landmark(self, start: float, end: float, a: int, b: int) -> float:
        """Of the forward solution, which may not have felt it. If `a` is `b`, that is held at its first state."""
        position, forward = self.position, self.position.forward
        first = position.time_at(self.interpolate(start, 1))
        forward.vectors.copy(SPARE, ARG)
        last = position.time_at(self.interpolate(end, 1))
        return forward.system.ask_between(LANDMARK, first, last, SPARE, SPARE if a == b else ARG)

    def is_rough(self) -> bool:
        return self.position.forward.system.has_powers and not self.is_pinned and self.is_at_an_end()

    def is_at_an_end(self) -> bool:
        """Whether the last slope was in the first or the last stored step of the stretch."""
        return self.cursor == self.bottom or self.cursor == self.position.entry

    def next_output(self, t: float) -> float:
        position = self.position
        if self.is_pinned:
            return math.inf
        times, low, high = position.forward.batch.times, 0, position.outputs
        while low < high:
            middle = (low + high) // 2
            if position.base - times[middle] - self.clock.base > t:
                low = middle + 1
            else:
                high = middle
        return position.base - times[low - 1] - self.clock.base if low else math.inf

    def blur_inputs(self, pattern: int, single: bool) -> bool:
        return self.position.forward.system.blur_inputs(pattern, single)

    def recover(self) -> bool:
        if self.position.lifts or not self.position.forward.system.can_lift:
            return False
        self.position.lifts = True
        return True


class AdjointRule(Rule):
    """Integrates each smooth stretch from its end, and restarts at each output that has a cotangent."""

    max_steps: int
    longest: float  # the step that the settings allow
    inside: bool  # a stretch has been entered
    waiting: int  # the next output in it that has a cotangent, or -1
    has_contacts: bool  # the state decides some crossing, which may begin or end a contact
    watches: bool  # the present stretch for swelling, in PEAK, which is CARRY and so is free between crossings

    position: Position
    system: AdjointSystem
    integrator: Integrator
    settling: Settling  # if the last time is infinite
    control: Controller
    clock: Clock

    def __init__(self, system: AdjointSystem, integrator: Integrator) -> None:
        self.position, self.system, self.integrator = system.position, system, integrator
        self.control, self.clock = integrator.control, integrator.clock

    def begin(self) -> None:
        forward = self.position.forward
        self.integrator.begin(forward.clock.end)
        self.control.max_steps = self.max_steps + forward.progress.steps + STEPS_PER_RESTART * forward.batch.time_count
        self.inside = self.watches = self.system.is_pinned = False
        self.longest = self.control.longest
        if self.system.can_project:
            self.system.projection.begin()

    def go_back(self) -> None:
        position, clock, control = self.position, self.clock, self.control
        if position.trajectory.read(position.entry, KIND) != STEP:
            self.go_over_state()
            return
        if not self.inside:
            self.enter()
        if clock.t >= clock.room():
            self.arrive()
            return
        # Counting from a nearby time leaves digits for the short steps at the start of the stretch.
        if control.adaptive and clock.t > -0.5 * clock.base:
            clock.rebase()
        far, control.reach = self.system.slot_at(-clock.now()) - MOST_STEPS_SPANNED, 0.0
        if far > self.system.bottom:
            control.reach = -clock.now() - position.trajectory.read(far, START)
        if not self.integrator.try_step():
            return
        if self.watches:
            self.integrator.vectors.track_peak()
        if position.gradients.pools_states or position.gradients.pools_parameters:
            position.gradients.pool()
        if self.system.can_project and control.adaptive:
            self.system.projection.probe(self.integrator)

    def go_over_state(self) -> None:
        """A steady state lasts for ever, so the adjoint is integrated there until it has settled too."""
        position, trajectory, clock = self.position, self.position.trajectory, self.clock
        if self.inside:
            verdict = self.settling.verdict() if self.integrator.try_step() else MOVING
            if verdict == AT_REST and self.has_drifted():
                position.progress.status = AMPLIFIED
            elif verdict == AT_REST:
                self.leave(position.entry)
            elif verdict != MOVING:
                position.progress.status = UNSETTLED_ADJOINT
            return
        self.inside = self.system.is_pinned = True
        position.base = trajectory.read(position.entry, BASE)
        clock.base = clock.t = self.control.reach = 0.0
        clock.limit = clock.end = math.inf
        for output in range(int(trajectory.read(position.entry, FIRST_OUTPUT)), position.outputs):
            position.gradients.absorb(STATE, output, 1.0)
        self.restart()
        if trajectory.read(position.entry, KIND) != STEADY:
            self.leave(position.entry)
        elif self.is_driven(max(position.forward.clock.now(), 1.0)):
            position.progress.status = UNSETTLED_FORCING
        else:
            self.system.project_steady_state()
            self.control.longest = math.inf
            self.settling.begin()

    def has_drifted(self) -> bool:
        """Of an adjoint that has settled, in steps that are by now about as long as all the time before."""
        integrator, vectors = self.integrator, self.integrator.vectors
        self.system.slope(self.clock.t, STATE, SPARE)
        integrator.stepper.damp(SPARE)
        vectors.set_floor(SPARE, 0.0, integrator.first_derived_row)
        vectors.weigh(STATE, STATE)
        return vectors.norm(SPARE) > MOST_CONSERVED_DRIFT

    def is_driven(self, span: float) -> bool:
        """Whether the slope at a steady state changes with time by enough to matter over that span."""
        vectors, t = self.integrator.vectors, self.settling.next_probe(0.0, span * LEAST_PROBE)
        if not self.system.reads_time:
            return False
        vectors.weigh(STATE, STATE)
        self.system.slope(0.0, STATE, EXTRA)
        while t < FARTHEST_TIME:
            self.system.slope(t, STATE, SPARE)
            vectors.axpby(SPARE, 1.0, SPARE, -1.0, EXTRA)
            if 1 < span * vectors.norm(SPARE) < math.inf:
                return True
            t = self.settling.next_probe(t, t * PROBE_FACTOR)
        return False

    def leave(self, bottom: int) -> None:
        position = self.position
        position.outputs = int(position.trajectory.read(bottom, FIRST_OUTPUT))
        position.entry = bottom - 1
        self.inside = self.system.is_pinned = False
        self.control.longest = self.longest
        self.drop_multipliers()

    def drop_multipliers(self) -> None:
        """While the adjoint is integrated, the algebraic entries are its own algebraic states, and no cotangents."""
        if self.integrator.vectors.has_algebraic:
            self.integrator.vectors.keep_differential(STATE)

    def enter(self) -> None:
        position, trajectory, clock = self.position, self.position.trajectory, self.clock
        self.inside = True
        self.system.cursor = self.system.bottom = position.entry
        if self.control.adaptive:
            self.system.bottom = int(trajectory.read(position.entry, SMOOTH_SINCE))
        position.base = trajectory.read(position.entry, BASE)
        clock.base = clock.limit = -trajectory.read(position.entry, REACHED)
        clock.t = clock.end = 0.0
        clock.offset = position.forward.clock.offset + position.base
        if self.system.can_project:
            # The modes may be others, and the forward solve may have run again.
            self.system.projection.projector.factored = 0.0
        self.restart()
        self.aim()
        self.watches = self.has_contacts and self.control.adaptive and self.waiting < 0
        if self.watches:
            self.integrator.vectors.copy(ENTERED, STATE)

    def note_swelling(self) -> None:
        """In a stiff contact the cotangent of the position grows with the frequency, and then cancels."""
        vectors, self.watches = self.integrator.vectors, False
        # What the noise has added to the tolerances would hide it.
        vectors.copy(EXTRA, FLOOR)
        vectors.copy(FLOOR, ATOL)
        vectors.weigh(ENTERED, STATE)
        vectors.copy(FLOOR, EXTRA)
        if vectors.rtol * vectors.norm(PEAK) > MOST_SWELLING:
            self.position.doubts |= SWOLLEN
        vectors.clear(PEAK)

    def restart(self) -> None:
        if not self.integrator.fresh:
            self.integrator.restart(LEAST_ERROR_IN_MOTION)
        if self.integrator.vectors.has_algebraic:
            self.integrator.constraints.transfer()

    def aim(self) -> None:
        """Set the limit: the next output that has a cotangent, or the start of the stretch."""
        position, trajectory, clock = self.position, self.position.trajectory, self.clock
        first = int(trajectory.read(self.system.bottom, FIRST_OUTPUT))
        self.waiting = position.outputs - 1
        while self.waiting >= first and position.gradients.is_zero(self.waiting):
            self.waiting -= 1
        target = trajectory.read(self.system.bottom, START)
        if self.waiting >= first:
            target = max(target, position.forward.batch.times[self.waiting] - position.base)
        else:
            self.waiting = -1
        clock.limit = max(-target, clock.base)
        self.control.grid_origin = clock.base

    def arrive(self) -> None:
        if self.waiting < 0:
            is_last = self.position.base + self.position.trajectory.read(self.system.bottom, START) == 0
            if is_last and self.system.can_project:
                self.system.projection.judge_rounding(self.integrator)
            if self.watches:
                self.note_swelling()
            self.leave(self.system.bottom)
            return
        self.position.outputs = self.waiting
        self.drop_multipliers()
        self.position.gradients.absorb(STATE, self.waiting, 1.0)
        self.restart()
        self.aim()
