"""Finds the steps that plainly cross no switch, as `Locator.scan` does where one look at a step is enough."""

from ....model.controls import MODES, SLACK
from ....solver.margins import MOST_SAG
from ....solver.records import Floats, Record
from ....solver.switching.crossings import Crossings
from ....solver.switching.noise import FIRST_LOOK
from ....solver.vectors import FLOOR, SPARE, TRIAL
from ..mirror import aligned_zeros
from ..vectors import irregular
from .integrator import LaneIntegrator
from .model import LaneModel
from .numbers import WIDTH, Lanes, choose, in_lane, larger, read, square_root, with_lane, write
from .stepper import smallest_step
from .vectors import copy_lane, fill_lane

# The noise filter takes a closer look at a margin that is within one push of zero. This leaves room for rounding.
PUSHES_FROM_ZERO = 1.01


class LaneSwitches(Record):
    """The fields are those of `Locator`. The readings have the margins alone."""

    quiet_until: Lanes
    stride: Lanes
    low: Floats
    middle: Floats
    high: Floats
    pushed: Floats
    peaks: Floats

    shared: Crossings  # any lane's own
    integrator: LaneIntegrator
    model: LaneModel

    def __init__(self, integrator: LaneIntegrator, model: LaneModel) -> None:
        self.integrator, self.model, self.shared = integrator, model, integrator.seats.first.crossings
        self.low, self.middle, self.high, self.pushed, self.peaks = aligned_zeros(
            5 * self.shared.count * WIDTH
        ).reshape(5, -1)

    def board(self, lane: int, own: Crossings) -> bool:
        if own.locator.is_timed:
            self.quiet_until = with_lane(self.quiet_until, lane, own.locator.quiet_until)
            return True
        for k in range(own.noise.count):
            if own.programs.controls[MODES + SLACK * own.count + own.noise.watched[k]] != 0:
                return False
        self.stride = with_lane(self.stride, lane, own.locator.stride)
        fill_lane(self.low, lane, own.locator.low, own.count)
        fill_lane(self.peaks, lane, own.locator.peaks, own.count)
        return own.locator.stride > 0

    def alight(self, lane: int, own: Crossings) -> None:
        if not own.locator.is_timed:
            own.locator.stride = in_lane(self.stride, lane)
            copy_lane(own.locator.peaks, self.peaks, lane, own.count)
            copy_lane(own.locator.low, self.low, lane, own.count)

    def read(self, t: Lanes, state: int, reading: Floats) -> None:
        states = self.integrator.vectors.at(state)
        self.model.call(self.model.margins_routine, self.integrator.stepper.elapsed(t), states, states, reading)

    def scan(self) -> int:
        """The lanes that are clear."""
        integrator, stepper = self.integrator, self.integrator.stepper
        if self.shared.locator.is_timed:
            return stepper.elapsed(stepper.end) < self.quiet_until
        middle = 0.5 * (stepper.t + stepper.end)
        stepper.interpolate(middle, SPARE, integrator.vectors.scalar.size, False, integrator.passed)
        self.read(middle, SPARE, self.middle)
        self.read(stepper.end, TRIAL, self.high)
        clear = stepper.t + larger(self.stride, smallest_step(stepper.end)) >= stepper.end
        for k in range(self.shared.count):
            low, half, high = read(self.low, k), read(self.middle, k), read(self.high, k)
            room = square_root(abs(low)) + square_root(abs(high))
            clear &= ~(abs(half - (low + high) / 2) > MOST_SAG * room * room)
            clear &= (half >= 0) & (high >= 0) if k < self.shared.first_event else (half > 0) & (high > 0)
        if self.shared.noise.count and integrator.control.adaptive:
            clear &= self.above_noise()
        return clear

    def above_noise(self) -> int:
        vectors, noise, lanes = self.integrator.vectors, self.shared.noise, -1
        for k in range(vectors.scalar.size):
            y = read(vectors.at(TRIAL), k)
            tolerance = read(vectors.at(FLOOR), k) + vectors.scalar.rtol * abs(y)
            write(vectors.at(SPARE), k, y + irregular(k) * FIRST_LOOK * tolerance)
        self.read(self.integrator.stepper.end, SPARE, self.pushed)
        for k in range(noise.count):
            margin = read(self.high, noise.watched[k])
            lanes &= abs(margin) > PUSHES_FROM_ZERO * abs(read(self.pushed, noise.watched[k]) - margin)
        return lanes

    def commit(self, passed: int) -> None:
        span = self.integrator.stepper.span
        if not self.shared.locator.is_timed:
            self.stride = choose(passed, larger(self.stride, 2 * span), self.stride)
            for k in range(self.shared.count):
                peak = larger(larger(read(self.peaks, k), read(self.middle, k)), read(self.high, k))
                write(self.peaks, k, choose(passed, peak, read(self.peaks, k)))
                write(self.low, k, choose(passed, read(self.high, k), read(self.low, k)))
