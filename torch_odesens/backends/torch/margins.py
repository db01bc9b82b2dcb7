"""Searches in readings, by NumPy."""

import numpy as np

from ...solver.margins import MOST_SAG, Margins
from ...solver.records import Floats


class NumpyMargins(Margins):
    """A Python loop over thousands of kinks would cost more than the model."""

    def __init__(self, count: int) -> None:
        self.count = count

    def earliest(self, a: Floats, b: Floats) -> float:
        over = b[: self.count] < 0
        if not over.any():
            return -1.0
        before, after = np.maximum(a[: self.count][over], 0), b[: self.count][over]
        return float(np.nan_to_num(before / (before - after), nan=0.5).min())

    def resolved(self, low: Floats, middle: Floats, high: Floats) -> bool:
        a, m, b = low[: self.count], middle[: self.count], high[: self.count]
        return not (abs(m - (a + b) / 2) > MOST_SAG * (np.sqrt(abs(a)) + np.sqrt(abs(b))) ** 2).any()

    def count_spent(self, reading: Floats) -> int:
        return int(np.count_nonzero(reading[: self.count] < 0))

    def next_spent(self, reading: Floats, first: int) -> int:
        return _next(reading[first : self.count] < 0, first)

    def next_zero(self, reading: Floats, first: int) -> int:
        return _next(reading[first : self.count] == 0, first)

    def next_changed(self, old: Floats, new: Floats, first: int) -> int:
        was, asked = old[self.count + first :], new[self.count + first :]
        return _next((was != asked) & ~(np.isnan(asked) & np.isnan(was)), first)

    def track_peaks(self, peaks: Floats, reading: Floats) -> None:
        peaks[:] = np.fmax(peaks[:], reading[: self.count])

    def copy(self, to: Floats, at: int, source: Floats, first: int, count: int) -> None:
        to[at : at + count] = source[first : first + count]


def _next(flags: np.ndarray, first: int) -> int:
    if not flags.any():
        return -1
    return first + int(flags.argmax())
