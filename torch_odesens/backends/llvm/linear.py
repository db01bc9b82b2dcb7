"""`drivers.linear` for numba: a banded LU with row pivoting, and LAPACK's for large full matrices.

States are taken in `s.ordering`. Columns a band's width apart share a colour, so that one derivative of
the model gives them all.
"""

import math

from ...solver.run import Floats, Run
from . import vectors
from .intrinsics import address_of, call_address, moved

_TRANSPOSE = ord("T")


def linearise(s: Run, t: float, f: Run, state: int) -> None:
    vectors.copy_floats(s.probes, 0, f.rows, state * f.stride, s.size)
    for i in range(s.size):
        s.probes[(1 + i % s.colours) * s.size + s.ordering[i]] = 1.0
    vectors.run_kernel(s.jacobian, t, f, s.probes, s.probes, s.responses)
    for k in range(s.size, s.size * (s.colours + 1)):
        if not abs(s.responses[k]) < math.inf:
            s.responses[k] = 0.0


def matrix_row(s: Run, i: int) -> Floats:
    """Row `i`, indexed by column. A band's rows have room for the fill that pivoting makes."""
    if s.colours == s.size:
        return moved(s.factors, i * s.size)
    return moved(s.factors, i * (2 * s.lower + s.upper) + s.lower)


def factor(s: Run, c: float) -> None:
    n, lower, upper = s.size, s.lower, s.upper
    for i in range(n):
        row = matrix_row(s, i)
        last = min(n, i + upper + 1)
        for j in range(max(0, i - lower), last):
            out, by = (j, i) if s.backward else (i, j)
            row[j] = -c * s.responses[(1 + (by if s.colours == n else by % s.colours)) * n + s.ordering[out]]
        for j in range(last, min(n, i + upper + lower + 1)):
            row[j] = 0.0
        row[i] += 1.0
    if s.getrf:
        # LAPACK's integers go after the pivots: the size, the number of tangents, their distance, and so on.
        numbers = moved(s.pivots, n)
        numbers[0] = n
        call_address(s.getrf, (numbers, numbers, s.factors, numbers, s.pivots, moved(numbers, 4)))
        return
    for k in range(n):
        below, right = min(n, k + lower + 1), min(n, k + lower + upper + 1)
        pivot = k
        for i in range(k + 1, below):
            if abs(matrix_row(s, i)[k]) > abs(matrix_row(s, pivot)[k]):
                pivot = i
        s.pivots[k] = pivot
        top = matrix_row(s, k)
        if pivot != k:
            swap(moved(top, k), moved(matrix_row(s, pivot), k), right - k)
        top[k] = 1.0 / top[k]
        for i in range(k + 1, below):
            row = matrix_row(s, i)
            row[k] *= top[k]
            subtract(moved(row, k + 1), row[k], moved(top, k + 1), right - k - 1)


def swap(a: Floats, b: Floats, count: int) -> None:
    for k in range(count):
        a[k], b[k] = b[k], a[k]


def subtract(out: Floats, multiple: float, x: Floats, count: int) -> None:
    if multiple != 0:
        for k in range(count):
            out[k] -= multiple * x[k]


def solve(s: Run, row: int) -> None:
    n, tangents, x = s.size, s.tangents, vectors.row_at(s, row)
    if s.getrs:
        numbers = moved(s.pivots, n)
        numbers[1], numbers[2], numbers[3] = tangents, s.width, _TRANSPOSE
        at = address_of(numbers)
        call_address(s.getrs, (at + 24, at, at + 8, s.factors, at, s.pivots, x, at + 16, at + 32))
        return
    # With the tangents side by side, each entry of the factors is read once.
    work = s.scratch
    for i in range(n):
        for tangent in range(tangents):
            work[i * tangents + tangent] = x[tangent * s.width + s.ordering[i]]
    for k in range(n):
        own = moved(work, k * tangents)
        if s.pivots[k] != k:
            swap(own, moved(work, s.pivots[k] * tangents), tangents)
        for i in range(k + 1, min(n, k + s.lower + 1)):
            subtract(moved(work, i * tangents), matrix_row(s, i)[k], own, tangents)
    for i in range(n - 1, -1, -1):
        own, entries = moved(work, i * tangents), matrix_row(s, i)
        for j in range(i + 1, min(n, i + s.lower + s.upper + 1)):
            subtract(own, entries[j], moved(work, j * tangents), tangents)
        for tangent in range(tangents):
            own[tangent] *= entries[i]
            x[tangent * s.width + s.ordering[i]] = own[tangent]
