"""Keeps a step from carrying a state past a zero that the solution cannot pass.

A rate such as -y^2, or -y / (K + y) beyond its pole, is negative on both sides of zero. The solution only nears zero,
but from below it runs away, however small the error that took it there. So does a nonnegative state that grows
in proportion to itself.
"""

from .constraints import Constraints
from .newton import Newton
from .records import Ints, Record
from .system import System
from .vectors import ARG, ATOL, EXTRA, FLOOR, SPARE, STATE, TRIAL, Vectors

# A state within this many times its atol of zero may be there by its own error.
NOISE = 16.0
# So that it does not slip again, its atol is multiplied by this.
TIGHTENING = 1e-3
# At zero, a slope of less than this share of that beyond is the other states' noise.
LEAST_DRAIN = 0.01
# A state that is pulled back from zero this many times as fast as it falls is in balance with others. Those that are
# within that many times their atol below zero have slipped along with it.
LEAST_PULL, PARTNERS = 2.0, 1000.0
# Each costs up to three evaluations.
MOST_TESTED = 4


class Barriers(Record):
    """Tests the states that a step takes below zero, or out of the noise below it, and that are still falling."""

    is_nonnegative: Ints  # for each state

    constraints: Constraints  # if there are algebraic states
    newton: Newton  # then the stepper's, whose linear solver those borrow
    system: System
    vectors: Vectors

    def __init__(self, system: System, vectors: Vectors, nonnegative: tuple[int, ...]) -> None:
        self.system, self.vectors, self.is_nonnegative = system, vectors, [0] * vectors.size
        for entry in nonnegative:
            self.is_nonnegative[entry] = 1

    def first_barred(self, end: float) -> int:
        """The first state that the step to TRIAL, at the time `end`, has taken past a barrier; or -1."""
        vectors, tested = self.vectors, 0
        entry = vectors.next_falling(0, NOISE)
        if entry >= 0:
            self.system.plain_slope(end, TRIAL, EXTRA)
        while entry >= 0 and tested < MOST_TESTED:
            slope = vectors.entry(EXTRA, entry)
            if slope < 0 and not (vectors.has_algebraic and not vectors.differential[entry]):
                tested += 1
                if self.is_barred(end, entry, slope):
                    return entry
                if vectors.has_algebraic:
                    self.system.plain_slope(end, TRIAL, EXTRA)
            entry = vectors.next_falling(entry + 1, NOISE)
        return -1

    def is_barred(self, end: float, entry: int, slope: float) -> bool:
        """Whether that slope vanishes at zero, and is negative above it too."""
        reach, at_zero = 0.0, self.slope_at(end, entry, 0.0, 0.0)
        if at_zero < LEAST_PULL * slope:
            reach = PARTNERS
            at_zero = self.slope_at(end, entry, 0.0, reach)
        if not at_zero >= LEAST_DRAIN * slope:
            return False
        return self.is_nonnegative[entry] != 0 or self.slope_at(end, entry, 1.0, reach) < 0

    def slope_at(self, t: float, entry: int, factor: float, reach: float) -> float:
        """Of an entry of TRIAL, if it and those within `reach` atol below zero were `factor` times their size."""
        vectors = self.vectors
        vectors.lift_negatives(SPARE, TRIAL, reach, factor)
        vectors.set_entry(SPARE, entry, -factor * vectors.entry(TRIAL, entry))
        if vectors.has_algebraic:
            self.constraints.improve(SPARE, t)
            self.newton.forget()
        self.system.plain_slope(t, SPARE, ARG)
        return vectors.entry(ARG, entry)

    def hold_back(self, start: float, entry: int) -> float:
        """Of a barred state: the share of the step to try instead. If the state is noise, it gets resolved."""
        vectors = self.vectors
        old, atol = vectors.entry(STATE, entry), vectors.entry(ATOL, entry)
        if old > NOISE * atol:
            return old / (old - vectors.entry(TRIAL, entry)) / 2
        # A nonnegative one is not put on zero, from where it could never grow again.
        vectors.set_entry(STATE, entry, abs(old) if self.is_nonnegative[entry] else max(old, 0.0))
        vectors.set_entry(ATOL, entry, max(TIGHTENING * atol, 1 / vectors.huge))
        vectors.set_entry(FLOOR, entry, vectors.entry(ATOL, entry))
        if vectors.has_algebraic:
            self.constraints.improve(STATE, start)
        return 0.5
