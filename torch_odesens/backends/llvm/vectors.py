"""Vectors in one block of memory. They lie `stride` apart, padded with zeros."""

import math
import sys

import numpy as np

from ...solver.records import Floats
from ...solver.vectors import ATOL, BASES, FLOOR, GOLDEN, MOST_WEIGHTS, PEAK, SCALE, STATE, STORED, TRIAL, Vectors
from .mirror import aligned_zeros
from .primitives import (
    BLOCK,
    MOST_TERMS,
    from_bits,
    load,
    magnitude_bits,
    moved,
    plus,
    plus_product,
    product,
    store,
    weighted_sum,
)


def copy_floats(to: Floats, source: Floats, count: int) -> None:
    for k in range(count):
        to[k] = source[k]


def fill(to: Floats, count: int, value: float) -> None:
    for k in range(count):
        to[k] = value


def largest_of(x: Floats, count: int) -> float:
    bits = 0
    for k in range(count):
        bits = max(bits, magnitude_bits(x[k]))
    return from_bits(bits)


def zero_gap(weights: Floats, count: int) -> int:
    """How many zeros follow the first weight. Methods of high order use their early stages only to start."""
    gap = 0
    while gap + 2 < count and weights[gap + 1] == 0:
        gap += 1
    return gap


def irregular(k: int) -> float:
    turns = (k + 1) * GOLDEN
    fraction = turns - math.floor(turns)
    return fraction if fraction > 0.5 else fraction - 1


def _extrapolate(
    out: Floats, weighted: Floats, differences: Floats, stride: int, order: int, table: Floats, factor: float
) -> None:
    for at in range(0, stride, BLOCK):
        total = load(differences, order * stride + at)
        by_table = product(table[order], total)
        for k in range(order - 1, 0, -1):
            difference = load(differences, k * stride + at)
            total, by_table = plus(total, difference), plus_product(by_table, table[k], difference)
        store(out, at, plus(total, load(differences, at)))
        store(weighted, at, product(factor, by_table))


def _add_difference(differences: Floats, stride: int, order: int, x: Floats) -> None:
    for at in range(0, stride, BLOCK):
        new, place = load(x, at), (order + 1) * stride + at
        store(differences, place + stride, plus_product(new, -1.0, load(differences, place)))
        store(differences, place, new)
        for k in range(order, -1, -1):
            new = plus(new, load(differences, k * stride + at))
            store(differences, k * stride + at, new)


class NativeVectors(Vectors):
    """The trajectory's vectors are in a second block, which grows."""

    entries: int  # in a vector, without the padding
    stride: int
    block: Floats
    storage: Floats

    def __init__(self, count: int, rows: int, size: int, width: int) -> None:
        self.rows, self.size, self.width, self.entries = rows, size, width, rows * width
        self.stride = BLOCK * math.ceil(self.entries / BLOCK)
        self.block, self.storage, self.weights = aligned_zeros(count * self.stride), np.zeros(0), np.zeros(MOST_WEIGHTS)
        self.resolution, self.huge = sys.float_info.epsilon, sys.float_info.max**0.8

    def at(self, x: int) -> Floats:
        if x >= STORED:
            return moved(self.storage, (x - STORED) * self.stride)
        return moved(self.block, x * self.stride)

    def copy(self, out: int, x: int) -> None:
        source = self.at(x)
        weighted_sum(self.at(out), self.stride, source, 1.0, source, 0, source, 0.0, 0, 0)

    def clear(self, out: int) -> None:
        fill(self.at(out), self.stride, 0.0)

    def axpby(self, out: int, a: float, x: int, b: float, y: int) -> None:
        to, first, second = self.at(out), self.at(x), self.at(y)
        self.weights[MOST_WEIGHTS - 1] = 1.0
        weighted_sum(to, self.stride, first, a, second, 0, moved(self.weights, MOST_WEIGHTS - 1), b, 1, 0)

    def add_terms(
        self, out: Floats, size: int, terms: Floats, own: float, weights: Floats, h: float, count: int
    ) -> None:
        """out = own times the first of `terms`, plus h times the weighted sum of the `count` that follow."""
        base, stride = terms, self.stride
        while True:
            now = min(count, MOST_TERMS)
            weighted_sum(out, size, base, own, moved(terms, stride), stride, weights, h, now, zero_gap(weights, now))
            if count <= MOST_TERMS:
                return
            base, own, count = out, 1.0, count - MOST_TERMS
            terms, weights = moved(terms, MOST_TERMS * stride), moved(weights, MOST_TERMS)

    def combine(self, out: int, first: int, count: int, rows: int) -> None:
        weights = self.weights
        self.add_terms(self.at(out), rows * self.width, self.at(first), weights[0], moved(weights, 1), 1.0, count - 1)

    def advance(self, out: int, first: int, h: float, table: Floats, at: int, count: int) -> None:
        self.add_terms(self.at(out), self.stride, self.at(first), 1.0, moved(table, at), h, count)

    def extrapolate(self, out: int, weighted: int, first: int, order: int, table: Floats, factor: float) -> None:
        _extrapolate(self.at(out), self.at(weighted), self.at(first), self.stride, order, table, factor)

    def blend_weights(self, table: Floats, stride: int, terms: int, count: int) -> None:
        weighted_sum(
            moved(self.weights, 1), count, table, 0.0, table, stride, moved(self.weights, BASES), 1.0, terms, 0
        )

    def add_difference(self, first: int, order: int, x: int) -> None:
        _add_difference(self.at(first), self.stride, order, self.at(x))

    def residual(self, x: int, a: float, b: float, y: int, rows: int) -> None:
        to, subtracted, width = self.at(x), self.at(y), self.width
        if not self.has_algebraic:
            for k in range(rows * width):
                to[k] = a * to[k] - b * subtracted[k]
            return
        for at in range(0, rows * width, width):
            for k in range(width):
                to[at + k] = a * to[at + k] - b * self.differential[k] * subtracted[at + k]

    def spread_correction(self, x: int, first: int, second: int, third: int, rows: int) -> float:
        values, a, b, c = self.at(x), self.at(first), self.at(second), self.at(third)
        for k in range(rows * self.width):
            a[k], b[k], c[k] = a[k] + values[k], b[k] + values[k], c[k] + values[k]
        return self.measure(values, rows * self.width)

    def weigh(self, x: int, y: int) -> None:
        a, b, floor, scale, rtol = self.at(x), self.at(y), self.at(FLOOR), self.at(SCALE), self.rtol
        for k in range(self.entries):
            scale[k] = 1.0 / (floor[k] + rtol * max(abs(a[k]), abs(b[k])))

    def norm(self, x: int) -> float:
        return self.measure(self.at(x), self.entries)

    def state_norm(self, x: int) -> float:
        return self.measure(self.at(x), self.width)

    def worst_state(self, x: int) -> float:
        values, scale, bits = self.at(x), self.at(SCALE), 0
        for k in range(self.size):
            bits = max(bits, magnitude_bits(values[k] * scale[k]))
        return from_bits(bits)

    def entry(self, x: int, k: int) -> float:
        return self.at(x)[k]

    def set_entry(self, x: int, k: int, value: float) -> None:
        self.at(x)[k] = value

    def next_falling(self, first: int, reach: float) -> int:
        old, new, atol = self.at(STATE), self.at(TRIAL), self.at(ATOL)
        for k in range(first, self.size):
            if new[k] < 0 <= old[k] or new[k] < -reach * atol[k] <= old[k]:
                return k
        return -1

    def export(self, x: int, to: Floats, at: int) -> None:
        copy_floats(moved(to, at), self.at(x), self.width)

    def measure(self, values: Floats, count: int) -> float:
        scale, bits = self.at(SCALE), 0
        for k in range(count):
            bits = max(bits, magnitude_bits(values[k] * scale[k]))
        largest = from_bits(bits)
        if self.averaged < 2 or not largest < math.inf:
            return largest
        worst, size = 0.0, self.size
        for at in range(0, count, self.width):
            worst = max(
                worst, self.mean_square(values, at, size), self.mean_square(values, at + size, self.width - size)
            )
        return min(largest, math.sqrt(worst))

    def mean_square(self, values: Floats, first: int, count: int) -> float:
        scale, total = self.at(SCALE), 0.0
        for k in range(first, first + count):
            total += (values[k] * scale[k]) * (values[k] * scale[k])
        return total / max(min(self.averaged, count), 1)

    def largest(self, x: int) -> float:
        return largest_of(self.at(x), self.entries)

    def perturb(self, out: int, x: int, relative: float, tolerances: float) -> None:
        to, values, scale = self.at(out), self.at(x), self.at(SCALE)
        for k in range(self.entries):
            reach = relative * abs(values[k])
            if tolerances:
                reach += min(tolerances / scale[k], abs(values[k])) if relative else tolerances / scale[k]
            to[k] = values[k] + irregular(k) * reach

    def push(self, out: int, residual: int, state: int, moves_zeros: bool) -> None:
        to, signs, y, scale, size = self.at(out), self.at(residual), self.at(state), self.at(SCALE), self.push_size()
        for k in range(self.size):
            push = irregular(k) * size / scale[k]
            push = -push if push * signs[k] < 0 else push
            push = -push if (y[k] < 0) != (y[k] + push < 0) else push
            to[k] = push if moves_zeros or y[k] or signs[k] else 0.0
        fill(moved(to, self.size), self.stride - self.size, 0.0)

    def set_floor(self, noise: int, factor: float, first_row: int) -> None:
        values, atol, floor = self.at(noise), self.at(ATOL), self.at(FLOOR)
        for k in range(first_row * self.width, self.entries):
            extra = factor * abs(values[k])
            floor[k] = atol[k] + (extra if extra < math.inf else 0.0)

    def lift_negatives(self, out: int, x: int, reach: float, factor: float) -> None:
        to, atol = self.at(out), self.at(ATOL)
        copy_floats(to, self.at(x), self.entries)
        for k in range(self.size):
            if -reach * atol[k] < to[k] < 0:
                to[k] = factor * abs(to[k])

    def track(self, peak: int, x: int, rows: int) -> None:
        largest, values = self.at(peak), self.at(x)
        for k in range(rows * self.width):
            largest[k] = abs(values[k]) if abs(values[k]) > largest[k] else largest[k]

    def drop_remnants(self, out: int) -> None:
        to, state, floor, peak = self.at(out), self.at(STATE), self.at(FLOOR), self.at(PEAK)
        for k in range(self.entries):
            to[k] = 0.0 if abs(state[k]) <= min(floor[k], self.rtol * peak[k]) else state[k]

    def drop_unresolved(self, x: int) -> None:
        values, scale = self.at(x), self.at(SCALE)
        for k in range(self.entries):
            values[k] = 0.0 if abs(values[k]) * scale[k] <= 1 else values[k]

    def discount(self, x: int, noise: int, factor: float) -> None:
        values, allowed = self.at(x), self.at(noise)
        for k in range(self.entries):
            if abs(allowed[k]) < math.inf:
                values[k] = max(abs(values[k]) - factor * abs(allowed[k]), 0.0)
