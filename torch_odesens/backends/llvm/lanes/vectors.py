"""The vectors of all lanes, numbered as the scalar drivers number theirs."""

import numpy as np

from ....solver.records import Floats, Ints, Record
from ....solver.vectors import FLOOR, MOST_WEIGHTS, SCALE
from ..mirror import aligned_zeros
from ..primitives import moved
from ..vectors import NativeVectors, zero_gap
from .numbers import (
    ALL,
    WIDTH,
    Lanes,
    fused,
    larger,
    larger_size,
    read,
    smaller,
    spread,
    square_root,
    sums_by_shared_weights,
    weighted_sums,
    write,
)


def fill_lane(to: Floats, lane: int, source: Floats, count: int) -> None:
    """Copy an array of doubles into one lane of an array of `Lanes`."""
    for k in range(count):
        to[k * WIDTH + lane] = source[k]


def copy_lane(to: Floats, source: Floats, lane: int, count: int) -> None:
    """The inverse of `fill_lane`."""
    for k in range(count):
        to[k] = source[k * WIDTH + lane]


class LaneVectors(Record):
    """The arithmetic of `NativeVectors`. `scalar` is any lane's own, whose sizes and settings all share."""

    entries: int
    block: Floats
    weights: Floats
    places: Ints  # of each entry among the scalar vectors, which are padded
    scalar: NativeVectors

    def __init__(self, scalar: NativeVectors, count: int) -> None:
        self.scalar, self.entries = scalar, scalar.entries
        self.places = (scalar.stride * np.arange(count)[:, None] + np.arange(self.entries)).ravel()
        self.block, self.weights = aligned_zeros(count * self.entries * WIDTH), aligned_zeros(MOST_WEIGHTS * WIDTH)

    def at(self, x: int) -> Floats:
        return moved(self.block, x * self.entries * WIDTH)

    def load(self, first: int, count: int, lane: int, source: Floats) -> None:
        """Copy that many scalar vectors, which begin at `source`, into one lane of those from `first` on."""
        to, places = moved(self.at(first), lane), self.places
        for k in range(count * self.entries):
            to[k * WIDTH] = source[places[k]]

    def store(self, to: Floats, first: int, count: int, lane: int) -> None:
        """The inverse of `load`."""
        source, places = moved(self.at(first), lane), self.places
        for k in range(count * self.entries):
            to[places[k]] = source[k * WIDTH]

    def advance(self, out: int, first: int, h: Lanes, weights: Floats, count: int) -> None:
        stride, base, gap = self.entries * WIDTH, self.at(first), zero_gap(weights, count)
        sums_by_shared_weights(self.at(out), stride, base, 1.0, moved(base, stride), stride, weights, h, count, gap)

    def combine(self, out: int, first: int, count: int, entries: int) -> None:
        base, own, weights = self.at(first), read(self.weights, 0), moved(self.weights, WIDTH)
        stride, size, gap = self.entries * WIDTH, entries * WIDTH, 0
        while gap + 3 < count and (read(weights, gap + 1) == 0) == ALL:
            gap += 1
        weighted_sums(self.at(out), size, base, own, moved(base, stride), stride, weights, 1.0, count - 1, gap)

    def axpby(self, out: int, a: Lanes, x: int, b: Lanes, y: int) -> None:
        to, first, second = self.at(out), self.at(x), self.at(y)
        for k in range(self.entries):
            write(to, k, fused(a, read(first, k), b * read(second, k)))

    def weigh(self, x: int, y: int) -> None:
        a, b, floor, scale, rtol = self.at(x), self.at(y), self.at(FLOOR), self.at(SCALE), self.scalar.rtol
        for k in range(self.entries):
            write(scale, k, 1.0 / (read(floor, k) + rtol * larger(abs(read(a, k)), abs(read(b, k)))))

    def largest(self, x: int) -> Lanes:
        values, size = self.at(x), spread(0.0)
        for k in range(self.entries):
            size = larger_size(size, read(values, k))
        return size

    def norm(self, x: int) -> Lanes:
        values, scale, size = self.at(x), self.at(SCALE), spread(0.0)
        for k in range(self.entries):
            size = larger_size(size, read(values, k) * read(scale, k))
        if self.scalar.averaged < 2:
            return size
        worst, states, width = spread(0.0), self.scalar.size, self.scalar.width
        for at in range(0, self.entries, width):
            worst = larger(worst, self.mean_square(values, at, states))
            worst = larger(worst, self.mean_square(values, at + states, width - states))
        return smaller(size, square_root(worst))

    def mean_square(self, values: Floats, first: int, count: int) -> Lanes:
        scale, total = self.at(SCALE), spread(0.0)
        for k in range(first, first + count):
            ratio = read(values, k) * read(scale, k)
            total = total + ratio * ratio
        return total / max(min(self.scalar.averaged, count), 1)
