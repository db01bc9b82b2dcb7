"""Whether the derivatives across a crossing can be trusted."""

from ...model.controls import (
    BEFORE_INSTANT,
    DIFFERENTIATED,
    INTERVAL,
    MODES,
    POLE,
    STATE_DEPENDENT,
    TRIGGER,
)
from ..programs import GRAZING_SHARE, ROUGHNESS_AFTER, ROUGHNESS_BEFORE, Programs
from ..records import Ints, Record
from ..vectors import SCALE, STATE, TRIAL, Vectors

# If the tolerance leaves the speed of a crossing more uncertain than this share, its time has no derivative.
MOST_GRAZING = 0.1
# Above this share the speed is mere rounding: the solution only nears the surface, and its own error took it across.
NO_SPEED = 1e6
# Grazing matters at a switch only if the jump is larger than this many tolerances.
LEAST_JUMP = 1000.0
# A slope x^e can be integrated from x = 0, but rounding leaves out eps^(e + 1) of it. That is 1e-3 at this e.
LOWEST_INTEGRABLE = -0.81


class Regularity(Record):
    """Its methods are about the crossing that the controls describe. TRIAL is the state before it, and STATE after."""

    has_powers: bool  # with exponents that may be fractional
    count: int
    traits: Ints
    programs: Programs
    vectors: Vectors

    def __init__(self, programs: Programs, vectors: Vectors, traits: Ints, count: int, has_powers: bool) -> None:
        self.programs, self.vectors, self.traits = programs, vectors, traits
        self.count, self.has_powers = count, has_powers

    def grazes(self, time: float) -> bool:
        self.vectors.weigh(TRIAL, TRIAL)
        return not self.programs.ask(GRAZING_SHARE, time, TRIAL, SCALE) <= MOST_GRAZING

    def is_crossed_by_error(self, switch: int, time: float) -> bool:
        """Under a fractional power the solution can truly arrive at no speed, as a tank does."""
        if self.has_powers or not self.traits[switch] & STATE_DEPENDENT:
            return False
        self.vectors.weigh(TRIAL, TRIAL)
        return not self.programs.ask(GRAZING_SHARE, time, TRIAL, SCALE) <= NO_SPEED

    def switch_grazes(self, time: float) -> bool:
        """A kink has no jump to get wrong, and a state may leave a switch on which it has rested at any speed."""
        controls = self.programs.controls
        trigger = int(controls[TRIGGER])
        if self.traits[trigger] != STATE_DEPENDENT or controls[MODES + BEFORE_INSTANT * self.count + trigger] == 0:
            return False
        return self.grazes(time)

    def ends_root(self, time: float, moment: float) -> bool:
        """Whether the base of a power below one has just run out."""
        if not (self.has_powers and self.traits[int(self.programs.controls[TRIGGER])] & STATE_DEPENDENT):
            return False
        self.programs.controls[INTERVAL] = moment
        self.vectors.weigh(TRIAL, TRIAL)
        return self.programs.ask(ROUGHNESS_BEFORE, time, TRIAL, SCALE) < 1

    def is_singular(self, time: float, moment: float, order: int, differentiated: float, sampled: bool) -> bool:
        """Whether the slope of a derivative of that order is unbounded there, beyond what steps can integrate.

        A `sampled` slope, as the discrete rule's is, must not be unbounded after the crossing at all.
        """
        controls = self.programs.controls
        if controls[POLE] and order > 1:
            return True
        if not self.has_powers:
            return False
        controls[DIFFERENTIATED], controls[INTERVAL] = differentiated, moment
        self.vectors.weigh(TRIAL, TRIAL)
        before = self.programs.ask(ROUGHNESS_BEFORE, time, TRIAL, SCALE)
        self.vectors.weigh(STATE, STATE)
        after = self.programs.ask(ROUGHNESS_AFTER, time, STATE, SCALE)
        return min(before, after) - order < LOWEST_INTEGRABLE or (sampled and after < order)
