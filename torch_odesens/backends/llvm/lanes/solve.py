"""Keeps the lanes filled with members, and lets their scalar drivers do all that is not a plain step."""

from ....solver.forward import READINGS_PER_STEP
from ....solver.progress import RUNNING
from ....solver.records import BatchDriver
from .contract import LaneSystem, Seat, Seats
from .numbers import ALL, first_lane


class LaneSolve(BatchDriver):
    """`member` is the next that has no lane. A lane is refilled at once, but lanes that go back wait for each other."""

    waiting: int  # the lanes whose scalar drivers are due
    untried: int  # those of them whose next attempt is theirs to make
    full_lane: int = -1  # it has returned since the trajectory of this lane needs room
    goes_back: bool  # the lanes integrate the adjoint too
    is_going_back: bool

    seats: Seats
    onward: LaneSystem
    back: LaneSystem

    def run(self) -> None:
        self.full_lane = -1
        while self.fuel > 0 and self.full_lane < 0:
            if self.waiting:
                self.attend(first_lane(self.waiting))
            elif self.goes_back and self.back.active and (self.is_going_back or not self.onward.active):
                self.is_going_back = True
                self.step(self.back)
            elif self.onward.active:
                self.is_going_back = False
                self.step(self.onward)
            elif self.member < self.last_member:
                self.waiting = ALL
            else:
                return

    def step(self, system: LaneSystem) -> None:
        self.fuel -= 1
        self.waiting = system.step()
        self.untried = system.untried

    def attend(self, lane: int) -> None:
        """Let its scalar driver do one thing, or else move it on to the vector loop or to the next member."""
        seat, bit = self.seats.of(lane), 1 << lane
        driver, forward = seat.driver, seat.forward
        if driver.member >= driver.last_member:
            if self.member == self.last_member:
                self.waiting &= ~bit
                return
            driver.member, driver.last_member, self.member = self.member, self.member + 1, self.member + 1
        if forward.progress.status == RUNNING and forward.trajectory.entries == forward.trajectory.last_entry:
            self.full_lane = lane
            return
        pauses, self.untried = not self.untried & bit, self.untried & ~bit
        self.drive(seat, pauses)
        is_onward, is_back = forward.integrator.has_paused, self.goes_back and seat.back.integrator.has_paused
        if (is_onward and self.onward.board(lane)) or (is_back and self.back.board(lane)):
            self.waiting &= ~bit
        elif is_onward or is_back:
            self.untried |= bit

    def drive(self, seat: Seat, pauses: bool) -> None:
        onward = seat.onward.integrator
        back = seat.back.integrator if self.goes_back else onward
        onward.pauses = back.pauses = pauses
        onward.has_paused = back.has_paused = False
        seat.driver.fuel = 1
        seat.driver.run()
        onward.pauses = back.pauses = False
        readings = seat.forward.switching.readings if seat.forward.has_switches else 0
        self.fuel = max(self.fuel - 1 - readings // READINGS_PER_STEP, 0)
