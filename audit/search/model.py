"""A model as data, which can be written as source, given to the arbiter, and shrunk.

A formula is a Python expression in `t`, the states, the constants, the coefficients and `FUNCTIONS`. In it,
`positive(x)` marks an amount in a saturating rate: the library gets plain x, and the arbiter cannot step past zero.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

FUNCTIONS = ("clamp", "cos", "exp", "expm1", "lgamma", "sigmoid", "sin", "stack")
NAME = re.compile(r"\b[A-Za-z_]\w*")


def substitute(formula: str, replacements: Mapping[str, str]) -> str:
    return NAME.sub(lambda name: replacements.get(name[0], name[0]), formula)


class Precision(Enum):
    """What is in float32."""

    DOUBLE = "float64"
    SINGLE_CONSTANTS = "float32 constants"
    SINGLE = "float32"


@dataclass(frozen=True)
class State:
    """`start` is a formula, `size` the unit of the state's atol, and `mass` its diagonal entry, 0 if algebraic."""

    name: str
    start: str
    size: float
    mass: float = 1.0


@dataclass(frozen=True)
class Term:
    """A rate, and the multiple of it that each state's row gets. A catalyst is listed twice, with -1 and 1."""

    ingredient: str
    rate: str
    changes: tuple[tuple[str, float], ...]


@dataclass(frozen=True)
class Trigger:
    """An event as the modeller means it: at `times`, or where `function` crosses zero in `direction`.

    Attributes:
        resets: the new value of each state that changes.
        spelling: the function that the library is given, if that is another one, such as a condition.
        deserves_warning: that spelling cannot fire as it is meant.
        once: it is known to fire only once, so the arbiter need not tell later crossings from noise.
    """

    ingredient: str
    resets: Mapping[str, str]
    times: tuple[float, ...] = ()
    function: str = ""
    direction: int = 1
    spelling: str = ""
    once: bool = False
    deserves_warning: bool = False


@dataclass(frozen=True)
class Model:
    """M y' = the sum of the terms, from t = 0.

    Attributes:
        capacitors: two states and the capacity between them, which adds to M.
        coefficients: formulas in the constants alone, which can be computed outside func.
        amounts: the states that stay above zero, so that marking them as nonnegative changes nothing.
        fitted: the constants that derivatives are taken by. One that is zero is stacked among them, but is not fitted.
        times: the output times after 0. The last may be infinite.
        fastest, slowest: the time constants, roughly.
        settled: a time by which any steady state is reached.
        longest_step: a step that cannot pass over a pulse.
        is_quiet: a solve may go on for very long, since nothing cycles.
    """

    states: tuple[State, ...]
    terms: tuple[Term, ...]
    triggers: tuple[Trigger, ...]
    capacitors: tuple[tuple[str, str, float], ...]
    constants: Mapping[str, float]
    coefficients: Mapping[str, str]
    amounts: tuple[str, ...]
    fitted: tuple[str, ...]
    times: tuple[float, ...]
    precision: Precision
    fastest: float
    slowest: float
    settled: float
    longest_step: float
    is_quiet: bool

    @property
    def names(self) -> list[str]:
        return [state.name for state in self.states]

    @property
    def sizes(self) -> Array:
        return np.array([state.size for state in self.states])

    @property
    def is_ode(self) -> bool:
        return all(state.mass == 1 for state in self.states) and not self.capacitors

    def mass(self) -> Array:
        matrix = np.diag([state.mass for state in self.states])
        for first, second, capacity in self.capacitors:
            pair = [self.names.index(first), self.names.index(second)]
            matrix[np.ix_(pair, pair)] += capacity * np.array([[1, -1], [-1, 1]])
        return matrix

    def direction(self) -> dict[str, float]:
        """The relative change of each fitted constant along which derivatives are compared. No two cancel."""
        return {name: (-0.8) ** k for k, name in enumerate(self.fitted) if self.constants[name] != 0}

    def inline(self, formula: str) -> str:
        """The formula with its coefficients written out."""
        return substitute(formula, {name: f"({value})" for name, value in self.coefficients.items()})

    def names_in_use(self) -> set[str]:
        formulas = [state.start for state in self.states] + [term.rate for term in self.terms]
        for trigger in self.triggers:
            formulas += [trigger.function, trigger.spelling, *trigger.resets.values()]
        text = " ".join(formulas)
        return set(NAME.findall(f"{text} {self.inline(text)}"))

    def ingredients(self) -> list[str]:
        found = {term.ingredient for term in self.terms} | {trigger.ingredient for trigger in self.triggers}
        if self.precision is not Precision.DOUBLE:
            found.add(self.precision.value)
        if np.isinf(self.times[-1]):
            found.add("infinity")
        return sorted(found)
