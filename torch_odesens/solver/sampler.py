"""Reads the solution at any times from stored steps."""

from .forward import ForwardSolve
from .records import Driver, Floats, Ints
from .steppers.contract import Step
from .trajectory import BASE, KIND, REACHED, STEP, Trajectory
from .vectors import SPARE


class Sampler(Driver):
    """Gives the state at each of `count` elapsed times as an output of the batch's first member.

    Each time has its own range of the trajectory's slots, which holds the solve that it belongs to.
    """

    count: int
    done: int
    times: Floats
    first_slots: Ints
    last_slots: Ints

    step: Step
    forward: ForwardSolve
    trajectory: Trajectory

    def __init__(self, forward: ForwardSolve) -> None:
        self.forward, self.trajectory, self.step = forward, forward.trajectory, Step()

    def run(self) -> None:
        forward, trajectory = self.forward, self.trajectory
        forward.batch.select(0)
        while self.done < self.count and self.fuel > 0:
            self.fuel -= 1
            slot = self.find(self.times[self.done], self.first_slots[self.done], self.last_slots[self.done])
            if slot >= 0:
                trajectory.load_step(slot, self.step)
                t = min(self.times[self.done] - trajectory.read(slot, BASE), trajectory.read(slot, REACHED))
                forward.integrator.stepper.interpolate(self.step, t, SPARE, 1, False)
                forward.batch.store(self.done, SPARE)
            self.done += 1

    def find(self, elapsed: float, first: int, last: int) -> int:
        """The first step that reaches that time, so that it comes before any jump there; else the last, or -1."""
        trajectory, low, high = self.trajectory, first, last
        while low < high:
            middle = (low + high) // 2
            if elapsed - trajectory.read(middle, BASE) > trajectory.read(middle, REACHED):
                low = middle + 1
            else:
                high = middle
        while low >= first and trajectory.read(low, KIND) != STEP:
            low -= 1
        if low < first:
            return -1
        return low
