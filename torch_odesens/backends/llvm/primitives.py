"""Operations on raw memory, for the records that exist only as machine code. `intrinsics.py` has their code."""

from typing import Any, TypeVar

from ...solver.records import Floats

P = TypeVar("P", bound=Floats)

MOST_TERMS = 16
# Vectors are padded to a multiple of this many entries, which `weighted_sum` takes at once.
BLOCK = 4


class Block:
    """`BLOCK` numbers in a SIMD register. It can be a local variable, but not a field or an argument of a method."""


def moved(pointer: P, count: int) -> P:
    """The pointer `count` entries further on."""
    raise NotImplementedError


def address_of(pointer: Floats) -> int:
    raise NotImplementedError


def magnitude_bits(x: float) -> int:
    """|x| as an integer of the same order, in which NaN is the largest. Maxima of these vectorise."""
    raise NotImplementedError


def from_bits(bits: int) -> float:
    raise NotImplementedError


def load(pointer: Floats, at: int) -> Block:
    raise NotImplementedError


def store(pointer: Floats, at: int, block: Block) -> None:
    raise NotImplementedError


def gather(pointer: Floats, stride: int, count: int) -> Block:
    """`count` entries that lie `stride` apart. The last one fills the rest of the block."""
    raise NotImplementedError


def scatter(pointer: Floats, stride: int, count: int, block: Block) -> None:
    """The inverse of `gather`."""
    raise NotImplementedError


def plus(x: Block, y: Block) -> Block:
    raise NotImplementedError


def product(a: float, x: Block) -> Block:
    raise NotImplementedError


def plus_product(total: Block, a: float, x: Block) -> Block:
    """total + a x."""
    raise NotImplementedError


def call_address(address: int, arguments: tuple[Any, ...]) -> None:
    """Call a C function that returns nothing."""
    raise NotImplementedError


def weighted_sum(
    out: Floats,
    size: int,
    base: Floats,
    own: float,
    terms: Floats,
    stride: int,
    weights: Floats,
    factor: float,
    count: int,
    gap: int,
) -> None:
    """out = own * base + factor * the weighted sum of `count` terms, at most MOST_TERMS, that lie `stride` apart.

    The `gap` terms after the first are left out.
    """
    raise NotImplementedError
