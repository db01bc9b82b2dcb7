"""A model while it is being drawn, and its horizon, precision and fitted constants."""

import math

from ..draws import Draws
from .model import Model, Precision, State, Term, Trigger

PRECISIONS = (*[Precision.DOUBLE] * 6, Precision.SINGLE_CONSTANTS, Precision.SINGLE)
# No round number, so that no output falls on an event and no threshold on an equilibrium.
ASKEW = 1.37


def typed(number: float) -> float:
    """Without the digits that a product of round numbers picks up."""
    return float(f"{number:.6g}")


class Sketch:
    """The methods that add a constant or a state return its name.

    Attributes:
        form: draws whatever changes the compiled code. Models that share it must draw from it alike.
        draw: draws the numbers.
        tau, unit: the slowest time constant, and the size of an amount.
        amounts: the species that further ingredients may act on.
        longest: the longest finite horizon, in `tau`.
        settles, settled: there is a steady state, and it is reached after this many `tau`.
        drains: all of `amounts` vanish fast enough to have finite integrals.
    """

    def __init__(self, form: Draws, draw: Draws) -> None:
        self.form, self.draw = form, draw
        self.precision = form.choice(PRECISIONS)
        self.tau, self.unit = (draw.choice([1.0, draw.unit()]) for _ in range(2))
        self.spread = draw.choice([10, 10, 1e3, 1e6])
        self.states: list[State] = []
        self.terms: list[Term] = []
        self.triggers: list[Trigger] = []
        self.capacitors: list[tuple[str, str, float]] = []
        self.constants: dict[str, float] = {}
        self.coefficients: dict[str, str] = {}
        self.fitted: list[str] = []
        self.amounts: list[str] = []
        self.fastest, self.longest_step, self.longest = self.tau, math.inf, 1e12
        self.settles, self.settled, self.drains = True, 1e9, False

    def constant(self, letter: str, value: float, fitted: bool = False) -> str:
        name = f"{letter}{len(self.constants)}"
        self.constants[name] = typed(value)
        if fitted:
            self.fitted.append(name)
        return name

    def coefficient(self, formula: str) -> str:
        name = f"coefficient{len(self.coefficients)}"
        self.coefficients[name] = formula
        return name

    def rate(self, low: float = 1, high: float | None = None, fitted: bool = False) -> str:
        """A first-order rate constant between `low` and `high` over `tau`."""
        value = self.draw.number(low, high or self.spread) / self.tau
        self.fastest = min(self.fastest, 1 / value)
        return self.constant("k", value, fitted)

    def level(self, low: float, high: float) -> str:
        return self.constant("c", self.draw.number(low, high) * self.unit)

    def duration(self, low: float, high: float) -> float:
        return typed(self.draw.number(low, high) * self.tau)

    def state(self, start: str = "0.0", size: float | None = None, mass: float = 1.0) -> str:
        name = f"Y{len(self.states)}"
        self.states.append(State(name, start, size or self.unit, typed(mass)))
        return name

    def term(self, ingredient: str, rate: str, *changes: tuple[str, float]) -> None:
        self.terms.append(Term(ingredient, rate, changes))

    def cycles(self, longest: float) -> None:
        """Notes that the model never comes to rest, and is followed for at most `longest` time constants."""
        self.settles, self.longest = False, min(self.longest, longest)

    def finish(self) -> Model:
        fitted = self.fitted + [self.form.choice(list(self.constants)) for _ in range(self.form.choice([1, 2, 3]))]
        decades = self.draw.choice([1, 2, 2, 4, 8, 12])
        end = min(self.draw.number(1, 10) * 10.0 ** (decades - 1), self.longest)
        early = [self.draw.number(0.01, 10) for _ in range(self.draw.choice([0, 0, 1, 3]))]
        times = sorted({typed(ASKEW * self.tau * time) for time in [*early, end] if time <= end})
        if self.draw.chance(0.3) and self.settles:
            times[-1] = math.inf
        return Model(
            states=tuple(self.states),
            terms=tuple(self.terms),
            triggers=tuple(self.triggers),
            capacitors=tuple(self.capacitors),
            constants=self.constants,
            coefficients=self.coefficients,
            amounts=tuple(self.amounts),
            fitted=tuple(dict.fromkeys(fitted)),
            times=tuple(times),
            precision=self.precision,
            fastest=self.fastest,
            slowest=self.tau,
            settled=self.tau * self.settled,
            longest_step=self.longest_step,
            is_quiet=self.longest >= 1e6,
        )
