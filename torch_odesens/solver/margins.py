"""The contract for work on all switches at once.

A reading holds each switch's margin, which is negative once its mode is wrong, and then the mode that each asks for.
"""

from abc import abstractmethod

from .records import Floats, Record

# A parabola through three margins reaches zero once its middle sags by (sqrt(low) + sqrt(high))^2 / 4. Other curves
# may do so sooner, so a sixteenth of that is allowed.
MOST_SAG = 1 / 64


class Margins(Record):
    """Searches in readings. Those that give a switch give -1 if there is none."""

    count: int

    @abstractmethod
    def earliest(self, a: Floats, b: Floats) -> float:
        """The secant's fraction of the way from reading `a` to `b` at which a margin first runs out, or -1."""

    @abstractmethod
    def resolved(self, low: Floats, middle: Floats, high: Floats) -> bool:
        """Whether three evenly spaced readings bend too little to hide a crossing and a return."""

    @abstractmethod
    def count_spent(self, reading: Floats) -> int: ...

    @abstractmethod
    def next_spent(self, reading: Floats, first: int) -> int: ...

    @abstractmethod
    def next_zero(self, reading: Floats, first: int) -> int: ...

    @abstractmethod
    def next_changed(self, old: Floats, new: Floats, first: int) -> int:
        """The next switch that asks for another mode in `new` than in `old`. NaN is a mode too."""

    @abstractmethod
    def track_peaks(self, peaks: Floats, reading: Floats) -> None:
        """peaks = max(peaks, the margins)."""

    @abstractmethod
    def copy(self, to: Floats, at: int, source: Floats, first: int, count: int) -> None: ...
