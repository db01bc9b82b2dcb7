"""The LU factorisation, with row pivoting, of a band matrix or a small full one."""

import numpy as np

from ....solver.records import Floats, Ints, Record
from ..primitives import moved


def swap(a: Floats, b: Floats, count: int) -> None:
    for k in range(count):
        a[k], b[k] = b[k], a[k]


def subtract(out: Floats, multiple: float, x: Floats, count: int) -> None:
    if multiple != 0:
        for k in range(count):
            out[k] -= multiple * x[k]


class BandMatrix(Record):
    """Stored by rows, each with room for the fill that pivoting makes. The diagonal holds the pivots' inverses."""

    size: int
    lower: int
    upper: int
    pitch: int
    entries: Floats
    pivots: Ints

    def __init__(self, size: int, lower: int, upper: int) -> None:
        self.size, self.lower, self.upper, self.pitch = size, lower, upper, min(2 * lower + upper, size)
        self.entries, self.pivots = np.zeros(size * (self.pitch + 1)), np.zeros(size, np.int64)

    def row(self, i: int) -> Floats:
        """Indexed by column."""
        return moved(self.entries, i * self.pitch)

    def clear(self) -> None:
        for k in range(self.size * (self.pitch + 1)):
            self.entries[k] = 0.0

    def factor(self) -> None:
        for k in range(self.size):
            below, right = min(self.size, k + self.lower + 1), min(self.size, k + self.lower + self.upper + 1)
            pivot = k
            for i in range(k + 1, below):
                if abs(self.row(i)[k]) > abs(self.row(pivot)[k]):
                    pivot = i
            self.pivots[k] = pivot
            top = self.row(k)
            if pivot != k:
                swap(moved(top, k), moved(self.row(pivot), k), right - k)
            top[k] = 1.0 / top[k]
            for i in range(k + 1, below):
                row = self.row(i)
                row[k] *= top[k]
                subtract(moved(row, k + 1), row[k], moved(top, k + 1), right - k - 1)

    def solve(self, x: Floats, count: int) -> None:
        """For `count` right-hand sides that lie side by side, so that each entry of the factors is read once."""
        size = self.size
        for k in range(size):
            own = moved(x, k * count)
            if self.pivots[k] != k:
                swap(own, moved(x, self.pivots[k] * count), count)
            for i in range(k + 1, min(size, k + self.lower + 1)):
                subtract(moved(x, i * count), self.row(i)[k], own, count)
        for i in range(size - 1, -1, -1):
            own, entries = moved(x, i * count), self.row(i)
            for j in range(i + 1, min(size, i + self.lower + self.upper + 1)):
                subtract(own, entries[j], moved(x, j * count), count)
            for k in range(count):
                own[k] *= entries[i]
