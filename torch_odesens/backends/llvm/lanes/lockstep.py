"""The driver that deals members out to the lanes, and runs the fused kernel when all are waiting for it."""

from ....solver.forward import ForwardSolve
from ....solver.records import Driver, Record
from ....solver.reverse.sweep import ReverseSweep
from .steppers import ASKED, LaneStepper

# Enough to finish one step, do what follows it, and ask for the next.
FUEL_PER_VISIT = 4


class Lane(Record):
    """The ordinary drivers of one lane. `backward` is the adjoint's stepper if that is fused, or else `onward` too."""

    sweeps: bool  # the job is the sweep's, not only the forward solve's
    is_waiting: bool  # for a kernel
    is_busy: bool  # with a member
    forward: ForwardSolve
    sweep: ReverseSweep
    onward: LaneStepper
    backward: LaneStepper
    following: "Lane"  # in a ring

    def take(self, member: int) -> None:
        self.is_busy = True
        if self.sweeps:
            self.sweep.member, self.sweep.last_member = member, member + 1
        else:
            self.forward.member, self.forward.last_member = member, member + 1

    def work(self) -> bool:
        """Says whether it can go on without more memory."""
        forward, sweep = self.forward, self.sweep
        if self.sweeps:
            sweep.fuel = FUEL_PER_VISIT
            sweep.run()
            self.is_busy, fuel = sweep.member < sweep.last_member, sweep.fuel
        else:
            forward.fuel = FUEL_PER_VISIT
            forward.run()
            self.is_busy, fuel = forward.member < forward.last_member, forward.fuel
        self.is_waiting = self.onward.phase == ASKED or self.backward.phase == ASKED
        return fuel == 0 or not self.is_busy


# A class cannot name itself in its own body.
Lane.__annotations__["following"] = Lane


class Lockstep(Driver):
    """Does the members from `member` up to `last_member`. It returns early if the lane `stuck` needs more memory."""

    member: int
    last_member: int
    width: int
    stuck: int  # or -1
    goes_back: bool  # the adjoint's kernel has the turn, and keeps it until no lane wants it

    first: Lane

    def run(self) -> None:
        self.stuck = -1
        while self.advance_lanes():
            if self.stepper_of(self.first).bundle.waiting == 0:
                self.goes_back = not self.goes_back
            if self.stepper_of(self.first).bundle.waiting == 0:
                return
            self.step()

    def stepper_of(self, lane: Lane) -> LaneStepper:
        if self.goes_back:
            return lane.backward
        return lane.onward

    def advance_lanes(self) -> bool:
        """Says whether each lane now waits for a kernel, or has found no member left."""
        lane = self.first
        for number in range(self.width):
            while not lane.is_waiting:
                if not lane.is_busy:
                    if self.member == self.last_member:
                        break
                    lane.take(self.member)
                    self.member += 1
                if self.fuel == 0:
                    return False
                self.fuel -= 1
                if not lane.work():
                    self.stuck = number
                    return False
            lane = lane.following
        return True

    def step(self) -> None:
        lane = self.first
        bundle = self.stepper_of(lane).bundle
        if bundle.waiting < self.width:
            for number in range(self.width):
                if self.stepper_of(lane).phase != ASKED:
                    bundle.leave_idle(number, 0)
                lane = lane.following
        bundle.step()
        for _ in range(self.width):
            if self.stepper_of(lane).phase == ASKED:
                self.stepper_of(lane).judge()
                lane.is_waiting = False
            lane = lane.following
