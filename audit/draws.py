"""Random numbers of the kind that people type."""

import math
import random
from collections.abc import Sequence
from typing import TypeVar

T = TypeVar("T")

ROUND_NUMBERS = [float(f"{digits}e{power}") for power in range(-6, 10) for digits in (1, 2, 2.5, 4, 5)]
# Round numbers make steps, periods and switches coincide, which is where error estimates fail.
ROUND_SHARE = 0.7


class Draws:
    """A seeded source of numbers. Either all of its numbers are round, or none is."""

    def __init__(self, seed: str) -> None:
        self._random = random.Random(seed)
        self.is_round = self.chance(ROUND_SHARE)

    def chance(self, probability: float) -> bool:
        return self._random.random() < probability

    def choice(self, items: Sequence[T]) -> T:
        """Uses up one random number however many items there are, so that later draws do not depend on them."""
        return items[int(self._random.random() * len(items))]

    def number(self, low: float, high: float) -> float:
        """A positive number, uniform in its logarithm."""
        if self.is_round:
            return self.choice([x for x in ROUND_NUMBERS if low <= x <= high])
        return math.exp(self._random.uniform(math.log(low), math.log(high)))

    def number_or_zero(self, low: float, high: float, zero_share: float = 0.5) -> float:
        if self.chance(zero_share):
            return 0.0
        return self.number(low, high)

    def time(self, low: int, high: int) -> float:
        if self.is_round:
            return float(self.choice(range(low, high + 1)))
        return self._random.uniform(low, high)

    def unit(self) -> float:
        """A power of ten out of twelve decades."""
        return 10.0 ** self.choice(range(-6, 7))
