"""Searches in readings, as plain loops."""

import math

from ...solver.margins import MOST_SAG, Margins
from ...solver.records import Floats


class NativeMargins(Margins):
    """It has no memory."""

    def __init__(self, count: int) -> None:
        self.count = count

    def earliest(self, a: Floats, b: Floats) -> float:
        least = 2.0
        for k in range(self.count):
            if b[k] < 0:
                before = 0.0 if a[k] < 0 else a[k]
                fraction = before / (before - b[k])
                least = min(least, fraction if fraction >= 0 else 0.5)
        return least if least < 2 else -1.0

    def resolved(self, low: Floats, middle: Floats, high: Floats) -> bool:
        for k in range(self.count):
            room = math.sqrt(abs(low[k])) + math.sqrt(abs(high[k]))
            if abs(middle[k] - (low[k] + high[k]) / 2) > MOST_SAG * room * room:
                return False
        return True

    def count_spent(self, reading: Floats) -> int:
        spent = 0
        for k in range(self.count):
            spent += 1 if reading[k] < 0 else 0
        return spent

    def next_spent(self, reading: Floats, first: int) -> int:
        for k in range(first, self.count):
            if reading[k] < 0:
                return k
        return -1

    def next_zero(self, reading: Floats, first: int) -> int:
        for k in range(first, self.count):
            if reading[k] == 0:
                return k
        return -1

    def next_changed(self, old: Floats, new: Floats, first: int) -> int:
        for k in range(self.count + first, 2 * self.count):
            if new[k] != old[k] and not (math.isnan(new[k]) and math.isnan(old[k])):
                return k - self.count
        return -1

    def track_peaks(self, peaks: Floats, reading: Floats) -> None:
        for k in range(self.count):
            peaks[k] = reading[k] if reading[k] > peaks[k] else peaks[k]

    def copy(self, to: Floats, at: int, source: Floats, first: int, count: int) -> None:
        for k in range(count):
            to[at + k] = source[first + k]
