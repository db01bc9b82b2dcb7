"""The members' inputs and results, in arrays whose first axis is the members'."""

import math
from typing import Any

import numpy as np

from ...model.tangents import Tangents
from ...solver.batch import FAINTEST_SHARE, LEAST_ROUNDINGS, ROUND_BITS, SINGLE_BITS, Batch, BatchGradients
from ...solver.progress import WRITTEN_SIZE
from ...solver.records import Floats, Ints, Record
from ...solver.vectors import ATOL, FLOOR, PEAK, STATE
from .layout import fields_of
from .primitives import magnitude_bits, moved
from .vectors import NativeVectors, copy_floats, fill, irregular, largest_of

# An absolute tolerance below this would overflow its inverse.
LEAST_ATOL = 1e-230
# Setting up a vectorised copy costs more than moving fewer entries than this one by one.
SHORTEST_BLOCK_COPY = 8
DOUBLE_BITS = 53


class ByMember(Record):
    """An array for each member. Its `stride` is zero if they all share one."""

    values: Floats
    stride: int

    def of(self, member: int) -> Floats:
        return moved(self.values, member * self.stride)


def attach(target: Any, array: np.ndarray) -> None:
    """Point the mirror of a `ByMember` at an array."""
    if target.arrays.get("values") is not array:
        target.values = np.ascontiguousarray(array)
        target.stride = array.size // len(array) if len(array) > 1 else 0


class NativeBatch(Batch):
    """`data` is `PackedInputs.shared`. The inputs that differ between members are copied there in turn."""

    data: Floats
    other_data: Floats  # room for a blurred copy, which changes places with it
    data_count: int  # the entries before y0
    seeds: Floats
    out: Floats  # [rows, times, size]
    reports: Floats
    varying: ByMember
    segments: Ints  # for each of those inputs, its place in `data` and its size
    segment_count: int

    order: int
    columns: int
    row_columns: Ints  # `Tangents.members`, end to end

    all_initial: ByMember
    all_units: ByMember
    all_atol: ByMember
    all_seeds: ByMember
    all_times: ByMember
    all_stops: ByMember
    all_clocks: ByMember
    all_out: ByMember
    all_reports: ByMember
    all_summaries: Floats
    all_fired: Ints
    vectors: NativeVectors

    def __init__(self, vectors: NativeVectors, tangents: Tangents, data_count: int) -> None:
        self.vectors, self.data_count = vectors, data_count
        self.order, self.columns, self.row_columns = tangents.order, tangents.columns, tangents.members.ravel()
        for name, kind in fields_of(NativeBatch).items():
            if kind is ByMember:
                setattr(self, name, ByMember())

    def select(self, member: int) -> None:
        vectors, clock, source = self.vectors, self.all_clocks.of(member), self.varying.of(member)
        for k in range(self.segment_count):
            copy_floats(moved(self.data, self.segments[2 * k]), source, self.segments[2 * k + 1])
            source = moved(source, self.segments[2 * k + 1])
        self.origin, self.edge_window = clock[0], clock[1]
        self.times, self.stops, self.seeds = (
            self.all_times.of(member),
            self.all_stops.of(member),
            self.all_seeds.of(member),
        )
        self.out, self.reports = self.all_out.of(member), self.all_reports.of(member)
        self.summary = moved(self.all_summaries, member * WRITTEN_SIZE)
        self.fired = moved(self.all_fired, member * self.event_capacity)
        state, size = vectors.at(STATE), vectors.size
        fill(state, vectors.entries, 0.0)
        copy_floats(state, moved(self.data, self.data_count), size)
        copy_floats(moved(state, size), self.all_initial.of(member), self.columns * size)
        self.set_tolerances(self.all_atol.of(member), self.all_units.of(member))

    def set_tolerances(self, of_state: Floats, units: Floats) -> None:
        atol, rows, size = self.vectors.at(ATOL), self.vectors.rows, self.vectors.size
        for row in range(rows):
            factor = 1.0
            for k in range(self.order):
                column = self.row_columns[k * rows + row]
                factor *= units[column] if column < self.columns else 1.0
            for k in range(size):
                atol[row * size + k] = of_state[k] * factor + LEAST_ATOL

    def blur_inputs(self, pattern: int, single: bool) -> bool:
        found = False
        for k in range(self.data_count if pattern else 0):
            digits, self.other_data[k] = magnitude_bits(self.data[k]) % 2 ** (DOUBLE_BITS - 1), self.data[k]
            leading = digits >> (DOUBLE_BITS - SINGLE_BITS)
            is_single = digits == leading << (DOUBLE_BITS - SINGLE_BITS)
            if is_single == single and digits % 2 ** (DOUBLE_BITS - ROUND_BITS) != 0:
                self.other_data[k] *= 1 + irregular(pattern * leading) * 2.0 ** (1 - SINGLE_BITS)
                found = True
        if found or not pattern:
            self.data, self.other_data = self.other_data, self.data
        return found

    def store(self, output: int, vector: int) -> None:
        size, source = self.vectors.size, self.vectors.at(vector)
        to, row_length = moved(self.out, output * size), self.time_count * size
        if size >= SHORTEST_BLOCK_COPY:
            for row in range(self.vectors.rows):
                copy_floats(moved(to, row * row_length), moved(source, row * size), size)
            return
        for k in range(size):
            for row in range(self.vectors.rows):
                to[row * row_length + k] = source[row * size + k]


class NativeGradients(BatchGradients):
    """`sizes` and `units` cover a whole row: the states, then the parameters."""

    cotangents: Floats
    out: Floats
    sizes: Floats
    units: Floats
    atol: Floats
    least_sizes: Floats

    all_cotangents: ByMember
    all_sizes: ByMember
    all_units: ByMember
    all_out: Floats
    all_summaries: Floats
    batch: NativeBatch
    vectors: NativeVectors

    def __init__(self, batch: NativeBatch, vectors: NativeVectors) -> None:
        self.batch, self.vectors = batch, vectors
        self.all_cotangents, self.all_sizes, self.all_units = ByMember(), ByMember(), ByMember()
        self.sizes, self.units = np.zeros(vectors.width), np.zeros(vectors.width)

    def select(self, member: int) -> None:
        vectors, size, width = self.vectors, self.vectors.size, self.vectors.width
        self.cotangents = self.all_cotangents.of(member)
        self.event_cotangents = moved(self.cotangents, self.batch.time_count * size)
        self.summary, self.out = moved(self.all_summaries, member * WRITTEN_SIZE), moved(self.all_out, member * width)
        peak = self.batch.vectors.at(PEAK)
        for k in range(size):
            self.sizes[k] = max(peak[k], self.least_sizes[k])
            self.units[k] = 1 / max(self.sizes[k], 1.0)
        copy_floats(moved(self.sizes, size), self.all_sizes.of(member), width - size)
        copy_floats(moved(self.units, size), self.all_units.of(member), width - size)

        atol = vectors.at(ATOL)
        change = self.gather_largest(atol)
        least_share, most_share = math.inf, 0.0
        for k in range(size):
            share = min(max(self.atol[k] * self.units[k], LEAST_ROUNDINGS * vectors.resolution), vectors.rtol)
            most_share = max(most_share, share)
            if atol[k] > 0:
                least_share = min(least_share, share)
            atol[k] = max(share * max(atol[k], change * self.units[k]), LEAST_ATOL)
        for k in range(size, width):
            atol[k] = max(min(least_share, most_share) * change * self.units[k], LEAST_ATOL)
            if self.seminorm:
                atol[k] = math.inf
        for row in range(1, vectors.rows):
            copy_floats(moved(atol, row * width), atol, width)

    def gather_largest(self, given: Floats) -> float:
        """Write down each state's largest cotangent, and give the loss's natural change."""
        batch, size = self.batch, self.vectors.size
        for k in range(size):
            given[k] = 0.0
        for row in range(batch.time_count + batch.event_capacity):
            values = moved(self.cotangents, row * size + max(row + 1 - batch.time_count, 0))
            for k in range(size):
                given[k] = max(given[k], abs(values[k]))
        strongest, faintest = 0.0, math.inf
        for k in range(size + batch.event_capacity):
            if k < size:
                change = given[k] * self.sizes[k]
            else:
                change = abs(self.event_cotangents[(k - size) * (size + 1)]) * batch.last_event
            if change > 0:
                strongest, faintest = max(strongest, change), min(faintest, change)
        return max(faintest, FAINTEST_SHARE * strongest) if strongest > 0 else 1.0

    def is_zero(self, output: int) -> bool:
        return largest_of(moved(self.cotangents, output * self.vectors.size), self.vectors.size) == 0

    def absorb(self, vector: int, output: int, weight: float) -> None:
        out, cotangent = self.vectors.at(vector), moved(self.cotangents, output * self.vectors.size)
        for k in range(self.vectors.size):
            out[k] += weight * cotangent[k]

    def pool(self) -> None:
        vectors = self.vectors
        for at in range(0, vectors.entries, vectors.width):
            if self.pools_states:
                self.pool_part(at, 0, vectors.size)
            if self.pools_parameters:
                self.pool_part(at, vectors.size, vectors.width)

    def pool_part(self, at: int, first: int, last: int) -> None:
        vectors, sizes, units, largest = self.vectors, self.sizes, self.units, 0.0
        state, atol, floor = moved(vectors.at(STATE), at), moved(vectors.at(ATOL), at), moved(vectors.at(FLOOR), at)
        for k in range(first, last):
            largest = max(largest, abs(state[k]) * sizes[k])
        for k in range(first, last):
            atol[k] = max(atol[k], vectors.rtol * largest * units[k])
            floor[k] = max(floor[k], atol[k])

    def share(self, vector: int, first: int, tolerances: float) -> float:
        vectors, part, whole = self.vectors, 0.0, LEAST_ATOL
        at = vectors.entries - vectors.width
        values, state, atol = moved(vectors.at(vector), at), moved(vectors.at(STATE), at), moved(vectors.at(ATOL), at)
        for k in range(vectors.width):
            if k >= first:
                part = max(part, (abs(values[k]) - tolerances * atol[k]) * self.sizes[k])
            whole = max(whole, abs(state[k]) * self.sizes[k])
        return part / whole

    def store(self) -> None:
        vectors = self.vectors
        copy_floats(self.out, moved(vectors.at(STATE), vectors.entries - vectors.width), vectors.width)
