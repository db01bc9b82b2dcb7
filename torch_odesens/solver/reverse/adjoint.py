"""The adjoint rule: its own equation, solved under error control along the stored solution."""

import math

from ..control import Controller
from ..integrator import Integrator
from ..linear import LinearSolver
from ..progress import Clock
from ..system import System
from ..trajectory import BASE, FIRST_OUTPUT, REACHED, SMOOTH_SINCE, START
from ..vectors import ARG, STATE
from .rule import Position, Rule

# A step spans at most this many forward steps, lest it jump over a pulse that they resolved.
MOST_STEPS_SPANNED = 4
# Each output restarts the sweep, which may take this many steps beyond `max_steps`.
STEPS_PER_RESTART = 20
# A step whose error is above this was not at rest. An output changes only the cotangent, so its size serves on.
LEAST_ERROR_IN_MOTION = 1e-9


class AdjointSystem(System):
    """The cotangent's equation on one smooth stretch. Its elapsed time is minus the forward clock's local one."""

    bottom: int  # the first slot of the stretch
    cursor: int  # the slot that was read last

    position: Position
    clock: Clock

    def __init__(self, position: Position) -> None:
        self.position, self.clock = position, Clock()
        self.reads_time = position.forward.system.reads_time

    def follow(self, t: float) -> float:
        """Put the forward solution in its ARG, and give its local time."""
        position, trajectory, local = self.position, self.position.trajectory, -self.clock.elapsed(t)
        slot = min(max(self.cursor, self.bottom), position.entry)
        while slot > self.bottom and local < trajectory.read(slot, START):
            slot -= 1
        while slot < position.entry and local > trajectory.read(slot, REACHED):
            slot += 1
        self.cursor = slot
        trajectory.load_step(slot, position.step)
        forward = position.forward
        forward.integrator.stepper.interpolate(position.step, local, ARG, forward.vectors.rows, False)
        return local

    def slope(self, t: float, state: int, out: int) -> None:
        self.position.pull_slope(self.follow(t), state, out)

    def plain_slope(self, t: float, state: int, out: int) -> None:
        self.slope(t, state, out)

    def linearise(self, solver: LinearSolver, t: float, state: int) -> None:
        self.position.progress.jacobians += 1
        solver.linearise(self.position.time_at(self.follow(t)), ARG)

    def next_output(self, t: float) -> float:
        position = self.position
        times, low, high = position.forward.batch.times, 0, position.outputs
        while low < high:
            middle = (low + high) // 2
            if position.base - times[middle] - self.clock.base > t:
                low = middle + 1
            else:
                high = middle
        return position.base - times[low - 1] - self.clock.base if low else math.inf

    def recover(self) -> bool:
        if self.position.lifts or not self.position.forward.system.can_lift:
            return False
        self.position.lifts = True
        return True


class AdjointRule(Rule):
    """Integrates each smooth stretch from its end, and restarts at each output that has a cotangent."""

    max_steps: int
    inside: bool  # a stretch has been entered
    waiting: int  # the next output in it that has a cotangent, or -1

    position: Position
    system: AdjointSystem
    integrator: Integrator
    control: Controller
    clock: Clock

    def __init__(self, system: AdjointSystem, integrator: Integrator) -> None:
        self.position, self.system, self.integrator = system.position, system, integrator
        self.control, self.clock = integrator.control, integrator.clock

    def begin(self) -> None:
        forward = self.position.forward
        self.integrator.begin(forward.clock.end)
        self.control.max_steps = self.max_steps + forward.progress.steps + STEPS_PER_RESTART * forward.batch.time_count
        self.inside = False

    def go_back(self) -> None:
        position, clock, control = self.position, self.clock, self.control
        if not self.inside:
            self.enter()
        if clock.t >= clock.room():
            self.arrive()
            return
        # Counting from a nearby time leaves digits for the short steps at the start of the stretch.
        if control.adaptive and clock.t > -0.5 * clock.base:
            clock.rebase()
        if not control.failures:
            far = min(self.system.cursor, position.entry) - MOST_STEPS_SPANNED
            control.reach = 0.0
            if far > self.system.bottom:
                control.reach = -clock.now() - position.trajectory.read(far, START)
        if self.integrator.try_step() and (position.gradients.pools_states or position.gradients.pools_parameters):
            position.gradients.pool()

    def enter(self) -> None:
        position, trajectory, clock = self.position, self.position.trajectory, self.clock
        self.inside = True
        self.system.cursor = self.system.bottom = position.entry
        if self.control.adaptive:
            self.system.bottom = int(trajectory.read(position.entry, SMOOTH_SINCE))
        position.base = trajectory.read(position.entry, BASE)
        clock.base = clock.limit = -trajectory.read(position.entry, REACHED)
        clock.t = clock.end = 0.0
        self.restart()
        self.aim()

    def restart(self) -> None:
        if self.position.progress.steps:
            self.integrator.restart(LEAST_ERROR_IN_MOTION)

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
        position = self.position
        if self.waiting < 0:
            position.outputs = int(position.trajectory.read(self.system.bottom, FIRST_OUTPUT))
            position.entry = self.system.bottom - 1
            self.inside = False
            return
        position.outputs = self.waiting
        position.gradients.absorb(STATE, self.waiting, 1.0)
        if not self.integrator.fresh:
            self.restart()
        self.aim()
