"""Keeps the state's own error from firing events."""

from ...model.controls import BEFORE_INSTANT, INTERVAL, MODES, SLACK, TRIGGER
from ..programs import NOISE_BAND, Programs
from ..records import Ints, Record
from ..vectors import SCALE, SPARE, STATE, Vectors
from .locator import Locator

# One push of this many tolerances shows which margins are near enough to zero for a closer look.
FIRST_LOOK = 32.0
EARLIER_SHARE = 0.1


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
        vectors.jiggle(SPARE, STATE, 0.0, FIRST_LOOK)
        self.programs.read_guards(time, STATE, end)
        self.programs.read_guards(time, SPARE, pushed)
        for k in range(self.count):
            switch = self.watched[k]
            place = MODES + SLACK * locator.margins.count + switch
            old = slack = controls[place]
            margin = end[switch] - old
            if abs(margin) <= abs(pushed[switch] - end[switch]):
                band = self.band(switch)
                if abs(margin) <= band and not (self.is_wary and locator.peaks[switch] > old + 2 * band):
                    slack = max(old, 2 * band)
            # A margin that leaves its noise, or passes zero for good within the step, is exact again.
            if start[switch] >= old and abs(margin) > slack:
                slack = 0.0
            controls[place] = slack
            start[switch] += slack - old

    def band(self, switch: int) -> float:
        """Its noise, if it is at rest at the end of the step and a little earlier. At a turning point it is not."""
        locator, controls, step = self.locator, self.programs.controls, self.locator.integrator.step
        count, earlier = locator.margins.count, step.end - EARLIER_SHARE * step.span
        locator.margins.copy(controls, MODES + BEFORE_INSTANT * count, controls, MODES, count)
        controls[TRIGGER], controls[INTERVAL] = switch, locator.clock.now()
        locator.integrator.interpolate(earlier, SPARE, 1, False)
        self.vectors.weigh(STATE, STATE)
        if not self.programs.ask(NOISE_BAND, locator.system.time_at(earlier), SPARE, SCALE) > 0:
            return 0.0
        return self.programs.ask(NOISE_BAND, locator.system.time_at(step.end), STATE, SCALE)
