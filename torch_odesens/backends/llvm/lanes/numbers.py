"""A number for each lane, and operations on those. `intrinsics.py` has their code.

A set of lanes is an integer with one bit for each. Comparisons give one, and `&`, `|` and `~` combine them.
"""

from typing import TypeVar

from ....solver.records import Floats, Record
from ..jit import host_width

R = TypeVar("R", bound=Record)

# Two registers, so that the long chains of a step's control overlap.
WIDTH = 2 * host_width()
ALL = 2**WIDTH - 1


class Lanes:
    """`WIDTH` doubles. It can be a local variable, an argument or a field, and a float stands for one."""

    def _arithmetic(self, other: "Lanes | float") -> "Lanes":
        raise NotImplementedError

    def _comparison(self, other: "Lanes | float") -> int:
        raise NotImplementedError

    def _function(self) -> "Lanes":
        raise NotImplementedError

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = _arithmetic
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _comparison  # type: ignore[assignment]
    __neg__ = __abs__ = _function


def spread(x: float) -> Lanes:
    raise NotImplementedError


def read(pointer: Floats, k: int) -> Lanes:
    """Entry k of an array of `Lanes`."""
    raise NotImplementedError


def write(pointer: Floats, k: int, x: Lanes | float) -> None:
    raise NotImplementedError


def in_lane(x: Lanes, lane: int) -> float:
    raise NotImplementedError


def with_lane(x: Lanes, lane: int, value: float) -> Lanes:
    raise NotImplementedError


def choose(lanes: int, a: Lanes | float, b: Lanes | float) -> Lanes:
    """`a` in those lanes, and `b` in the others."""
    raise NotImplementedError


def larger(a: Lanes | float, b: Lanes | float) -> Lanes:
    """`a`, unless `b` is above it."""
    raise NotImplementedError


def smaller(a: Lanes | float, b: Lanes | float) -> Lanes:
    raise NotImplementedError


def larger_size(size: Lanes, x: Lanes) -> Lanes:
    """The larger of a size and |x|; NaN if either is."""
    raise NotImplementedError


def fused(a: Lanes | float, b: Lanes, c: Lanes) -> Lanes:
    """a b + c, rounded as the scalar drivers' weighted sums are."""
    raise NotImplementedError


def square_root(x: Lanes) -> Lanes:
    raise NotImplementedError


def floor(x: Lanes) -> Lanes:
    raise NotImplementedError


def inverse_roots(x: Lanes, order: int) -> Lanes:
    """`solver.control.inverse_root`."""
    raise NotImplementedError


def weighted_sums(
    out: Floats,
    size: int,
    base: Floats,
    own: Lanes | float,
    terms: Floats,
    stride: int,
    weights: Floats,
    factor: Lanes | float,
    count: int,
    gap: int,
) -> None:
    """`primitives.weighted_sum` for arrays of `Lanes`. The size and the stride count doubles."""
    raise NotImplementedError


def sums_by_shared_weights(*as_for_weighted_sums: Floats | Lanes | float) -> None:
    """The weights are plain doubles. A copy of a tableau for each lane would not fit the cache."""
    raise NotImplementedError


def sums_of_shared_terms(*as_for_weighted_sums: Floats | Lanes | float) -> None:
    """The base and the terms are plain doubles."""
    raise NotImplementedError


def prefetch(pointer: Floats) -> None:
    """Ask for its cache line, which will be written."""
    raise NotImplementedError


def first_lane(lanes: int) -> int:
    raise NotImplementedError


def record_at(address: int, like: R) -> R:
    """The record at that address, which is of the same class as another."""
    raise NotImplementedError
