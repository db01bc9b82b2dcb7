"""`drivers.vectors` for numba. Rows lie `stride` apart, padded with zeros to a multiple of four entries."""

import math

from ...solver.run import ATOL, SCALE, SUMMARY_SIZE, Bank, Floats, Kernel, Run
from .intrinsics import MOST_TERMS, call_address, from_bits, magnitude_bits, moved, run_at, weighted_sum


def row_at(s: Run, row: int) -> Floats:
    return moved(s.rows, row * s.stride)


def primal(s: Run) -> Run:
    return run_at(s.primal)


def next_member(s: Run) -> None:
    s.initial = moved(s.initial, s.initial_stride)
    s.atol = moved(s.atol, s.atol_stride)
    s.times = moved(s.times, s.times_stride)
    s.clock = moved(s.clock, s.clock_stride)
    s.stops = moved(s.stops, s.stops_stride)
    s.data = moved(s.data, s.data_stride)
    s.seeds = moved(s.seeds, s.seeds_stride)
    s.out = moved(s.out, s.time_count * s.tangents * s.width)
    s.summary = moved(s.summary, SUMMARY_SIZE)
    s.reports = moved(s.reports, s.event_capacity * s.tangents * (s.size + 1))
    s.fired = moved(s.fired, s.event_capacity)


def copy_floats(to: Floats, at: int, source: Floats, first: int, count: int) -> None:
    for k in range(count):
        to[at + k] = source[first + k]


def scale_floats(to: Floats, at: int, source: Floats, first: int, count: int, factor: float) -> None:
    for k in range(count):
        to[at + k] = factor * source[first + k]


def add_floats(to: Floats, at: int, source: Floats, first: int, count: int, factor: float) -> None:
    for k in range(count):
        to[at + k] += factor * source[first + k]


def copy(s: Run, to: Bank, row: int, source: Bank, source_row: int) -> None:
    copy_floats(to, row * s.stride, source, source_row * s.stride, s.stride)


def load(s: Run, row: int, source: Bank) -> None:
    copy_floats(s.rows, row * s.stride, source, 0, s.tangents * s.width)


def store(s: Run, output: int, row: int) -> None:
    copy_floats(s.out, output * s.tangents * s.width, s.rows, row * s.stride, s.tangents * s.width)


def clear(s: Run, row: int) -> None:
    out = row_at(s, row)
    for k in range(s.stride):
        out[k] = 0.0


def mix(s: Run, row: int, a: float, x: int, b: float, y: int) -> None:
    s.unit[0] = 1.0
    weighted_sum(row_at(s, row), s.stride, row_at(s, x), a, row_at(s, y), 0, s.unit, b, 1)


def add_rows(s: Run, out: Floats, size: int, rows: Floats, own: float, weights: Floats, h: float, count: int) -> None:
    """out = own times the first of `rows`, plus h times the weighted sum of the `count` that follow."""
    base, stride = rows, s.stride
    while True:
        weighted_sum(out, size, base, own, moved(rows, stride), stride, weights, h, min(count, MOST_TERMS))
        if count <= MOST_TERMS:
            return
        base, own, count = out, 1.0, count - MOST_TERMS
        rows, weights = moved(rows, MOST_TERMS * stride), moved(weights, MOST_TERMS)


def combine(s: Run, row: int, source: Bank, first: int, count: int, tangents: int) -> None:
    rows = moved(source, first * s.stride)
    add_rows(s, row_at(s, row), tangents * s.width, rows, s.weights[0], moved(s.weights, 1), 1.0, count - 1)


def stage_state(s: Run, row: int, source: Bank, first: int, stage: int, h: float) -> None:
    weights = moved(s.matrix, stage * s.all_stages)
    add_rows(s, row_at(s, row), s.stride, moved(source, first * s.stride), 1.0, weights, h, stage)


def absorb(s: Run, row: int, output: int, weight: float) -> None:
    out, cotangent = row_at(s, row), moved(s.cotangents, output * s.size)
    for k in range(s.size):
        out[k] += weight * cotangent[k]


def replace_states(s: Run, row: int, source: int) -> None:
    out, new = row_at(s, row), row_at(s, source)
    for k in range(s.tangents * s.width):
        out[k] = new[k] if k % s.width < s.size else out[k] + new[k]


def largest(x: Floats, count: int) -> float:
    bits = 0
    for k in range(count):
        bits = max(bits, magnitude_bits(x[k]))
    return from_bits(bits)


def widen(scale: Floats, count: int, pooling: float) -> None:
    """Replace a part's sizes, in units of atol, by the factor on its atol."""
    if count > 4:
        factor = max(1.0, pooling * largest(scale, count))
        for k in range(count):
            scale[k] = factor
    elif count:
        # A loop would cost more than its work. The two pairs overlap as needed.
        a, b = (count - 1) // 2, count // 2
        factor = max(1.0, pooling * max(scale[0], scale[a], scale[b], scale[count - 1]))
        scale[0] = scale[a] = scale[b] = scale[count - 1] = factor


def weigh(s: Run, a: int, b: int) -> None:
    x, y, atol, scale = row_at(s, a), row_at(s, b), row_at(s, ATOL), row_at(s, SCALE)
    rtol, size, width, count = s.rtol, s.size, s.width, s.tangents * s.width
    if s.backward or s.tangents > 1:
        for k in range(count):
            scale[k] = max(abs(x[k]), abs(y[k])) / atol[k]
        pooling = s.pooling if s.backward else 1.0 / max(largest(scale, size), 1.0 / rtol)
        for tangent in range(s.tangents):
            widen(moved(scale, tangent * width), size, pooling)
            widen(moved(scale, tangent * width + size), width - size, pooling)
        for k in range(count):
            scale[k] = 1.0 / (scale[k] * atol[k] + rtol * max(abs(x[k]), abs(y[k])))
    else:
        for k in range(count):
            scale[k] = 1.0 / (atol[k] + rtol * max(abs(x[k]), abs(y[k])))


def norm(s: Run, row: int) -> float:
    x, scale = row_at(s, row), row_at(s, SCALE)
    bits = 0
    for k in range(s.tangents * s.width):
        bits = max(bits, magnitude_bits(x[k] * scale[k]))
    if s.averaged < 2 or not from_bits(bits) < math.inf:
        return from_bits(bits)
    worst = 0.0
    for at in range(0, s.tangents * s.width, s.width):
        worst = max(worst, mean_square(s, x, at, s.size), mean_square(s, x, at + s.size, s.width - s.size))
    return min(from_bits(bits), math.sqrt(worst))


def mean_square(s: Run, x: Floats, first: int, count: int) -> float:
    scale, total = row_at(s, SCALE), 0.0
    for k in range(first, first + count):
        total += (x[k] * scale[k]) ** 2
    return total / max(min(s.averaged, count), 1)


def finite(s: Run, row: int) -> bool:
    return largest(row_at(s, row), s.tangents * s.width) < math.inf


def run_kernel(kernel: Kernel, t: float, f: Run, states: Floats, cotangents: Floats, out: Floats) -> None:
    """A kernel is three addresses: its code, its work space and its table of tangents."""
    call_address(kernel[0], (t, states, cotangents, out, f.data, f.seeds, f.controls, kernel[1], kernel[2]))


def call(kernel: Kernel, t: float, f: Run, state: int, s: Run, cotangent: int, row: int) -> None:
    run_kernel(kernel, t, f, row_at(f, state), row_at(s, cotangent), row_at(s, row))


def report(s: Run, t: float, state: int) -> None:
    run_kernel(s.report, t, s, row_at(s, state), s.rows, moved(s.reports, s.events * s.tangents * (s.size + 1)))


def read_guards(s: Run, t: float, state: int, reading: Floats) -> None:
    run_kernel(s.guards, t, s, row_at(s, state), s.rows, reading)


def earliest(s: Run, a: Floats, b: Floats) -> float:
    least = 2.0
    for k in range(s.switches):
        if b[k] < 0:
            before = 0.0 if a[k] < 0 else a[k]
            fraction = before / (before - b[k])
            least = min(least, fraction if fraction >= 0 else 0.5)
    return least if least < 2 else -1.0


def resolved(s: Run) -> bool:
    for k in range(s.switches):
        room = math.sqrt(abs(s.low[k])) + math.sqrt(abs(s.high[k]))
        if 64 * abs(s.middle[k] - (s.low[k] + s.high[k]) / 2) > room * room:
            return False
    return True


def first_spent(s: Run, reading: Floats) -> int:
    for k in range(s.switches):
        if reading[k] < 0:
            return k
    return -1


def adopt_changes(s: Run, modes: int, old: Floats, new: Floats) -> bool:
    changed = False
    for k in range(s.switches):
        asked = new[s.switches + k]
        if asked != old[s.switches + k] and not math.isnan(asked):
            s.controls[modes + k] = asked
            changed = True
    return changed
