"""Keeps the state's own error from firing events."""

from ...model.controls import BEFORE_INSTANT, INTERVAL, MODES, SLACK, TRIGGER
from ..programs import NOISE_BAND, Programs
from ..records import Ints, Record
from ..vectors import EXTRA, PEAK, SCALE, SPARE, STATE, Vectors
from .locator import Locator

# One push of this many tolerances shows which margins are near enough to zero for a closer look.
FIRST_LOOK = 32.0
EARLIER_SHARE = 0.1
# A margin that has slack moves again if errors this many times larger could not explain its rate.
CLEARLY = 8.0
# If noise has left it past zero, it keeps this many times that depth as slack.
BEYOND = 1.01
# Motion above this share of a state's peak is no noise, even if the whole state lies beneath atol.
SHARE_OF_PEAK = 0.01


class NoiseFilter(Record):
    """A margin that has come to rest within its noise of zero gets slack, which only a real change of sign uses up."""

    count: int
    watched: Ints  # the switches on the state that only events depend on
    is_wary: bool  # a margin's rate is only a guess, so it gets slack only if it has been noise since its last crossing

    locator: Locator
    programs: Programs
    vectors: Vectors

    def __init__(self, locator: Locator, watched: list[int], is_wary: bool) -> None:
        self.locator, self.watched, self.count, self.is_wary = locator, watched, len(watched), is_wary
        self.programs, self.vectors = locator.system.programs, locator.system.vectors

    def adjust_slack(self) -> None:
        """For the step that has just been taken, before it is scanned."""
        locator, vectors, controls = self.locator, self.vectors, self.programs.controls
        time, start, end, pushed = locator.system.time_at(locator.clock.t), locator.low, locator.high, locator.aside
        vectors.weigh(STATE, STATE)
        vectors.perturb(SPARE, STATE, 0.0, FIRST_LOOK)
        self.programs.read_guards(time, STATE, end)
        self.programs.read_guards(time, SPARE, pushed)
        for k in range(self.count):
            switch = self.watched[k]
            place = MODES + SLACK * locator.margins.count + switch
            old = slack = controls[place]
            controls[place] = 0.0
            margin = end[switch] - old
            band = self.band(switch, 1.0) if abs(margin) <= abs(pushed[switch] - end[switch]) else 0.0
            if 0 < band >= abs(margin) and not (self.is_wary and locator.peaks[switch] > old + 2 * band):
                slack = max(old, 2 * band)
            # A margin that leaves its noise, passes zero for good within the step, or moves again, is exact again.
            if start[switch] >= old and abs(margin) > slack:
                slack = 0.0
            elif old > 0 and band == 0 and self.band(switch, CLEARLY) == 0:
                slack = min(old, max(BEYOND * (old - start[switch]), 0.0))
            controls[place] = slack
            start[switch] += slack - old

    def band(self, switch: int, factor: float) -> float:
        """Its noise, for errors of that many times the usual, if it is at rest; and otherwise zero.

        It must be so a little before the end of the step too, as it is not at a turning point.
        """
        locator, controls, vectors = self.locator, self.programs.controls, self.vectors
        step, count = locator.integrator.step, locator.margins.count
        earlier, end = step.end - EARLIER_SHARE * step.span, locator.system.time_at(step.end)
        locator.margins.copy(controls, MODES + BEFORE_INSTANT * count, controls, MODES, count)
        controls[TRIGGER], controls[INTERVAL] = switch, locator.clock.now()
        vectors.axpby(EXTRA, -factor * SHARE_OF_PEAK, PEAK, 0.0, PEAK)
        if not self.programs.ask(NOISE_BAND, end, STATE, EXTRA) > 0:
            return 0.0
        locator.integrator.interpolate(earlier, SPARE, 1, False)
        vectors.weigh(STATE, STATE)
        vectors.axpby(EXTRA, 1 / factor, SCALE, 0.0, SCALE)
        if not self.programs.ask(NOISE_BAND, locator.system.time_at(earlier), SPARE, EXTRA) > 0:
            return 0.0
        return self.programs.ask(NOISE_BAND, end, STATE, EXTRA)
