"""Newton's matrix as a band, after reordering the states. A small full matrix is a wide band."""

import numpy as np

from ....graph.ordering import Structure
from ....solver.linear import LinearSolver
from ....solver.records import Floats, Ints, Record
from ..primitives import moved
from ..vectors import NativeVectors
from .jacobian import Jacobian

# A factorisation costs about as much as this many solves for each diagonal of the band; a step needs some three solves.
SOLVES_PER_DIAGONAL, SOLVES_PER_STEP = 0.3, 3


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


class BandedSolver(LinearSolver):
    """A complex matrix is a real one of twice the size, in which real and imaginary parts alternate."""

    order: Ints
    count: int  # of the Jacobian's entries
    rows: Ints  # of each entry, in the band's order
    columns: Ints
    sources: Ints  # its place among the responses
    work: Floats  # a vector, transposed and reordered
    c: float  # of the matrix
    complex_size: float  # of the complex matrix's c
    matrix: BandMatrix
    complex_matrix: BandMatrix
    jacobian: Jacobian
    vectors: NativeVectors

    def __init__(self, jacobian: Jacobian, vectors: NativeVectors, structure: Structure, complex_too: bool) -> None:
        band, layout = structure.band, structure.layout(jacobian.transposed, filled=False)
        ranks = np.argsort(band.order)[layout.order]
        self.rows, self.columns = np.repeat(ranks, np.diff(layout.starts)), ranks[layout.columns]
        self.count, self.sources = len(layout.sources), layout.sources
        self.jacobian, self.vectors, self.order = jacobian, vectors, band.order
        lower, upper = (band.upper, band.lower) if jacobian.transposed else (band.lower, band.upper)
        self.matrix = BandMatrix(vectors.size, lower, upper)
        if complex_too:
            self.complex_matrix = BandMatrix(2 * vectors.size, 2 * lower + 1, 2 * upper + 1)
        self.work = np.zeros((1 + complex_too) * vectors.size * vectors.rows)
        self.costly = SOLVES_PER_DIAGONAL * lower > SOLVES_PER_STEP * vectors.rows

    def linearise(self, time: float, state: int) -> None:
        self.jacobian.evaluate(time, state)

    def scaled_entry(self, k: int, c: float) -> float:
        return self.jacobian.row_scale(self.order[self.rows[k]], c) * self.jacobian.responses[self.sources[k]]

    def factor(self, c: float) -> None:
        matrix, jacobian = self.matrix, self.jacobian
        self.c = c
        matrix.clear()
        for k in range(self.count):
            matrix.row(self.rows[k])[self.columns[k]] = -c * self.scaled_entry(k, c)
        for i in range(matrix.size):
            matrix.row(i)[i] += jacobian.diagonal(self.order[i])
        matrix.factor()

    def factor_complex(self, real: float, imaginary: float) -> None:
        matrix, jacobian = self.complex_matrix, self.jacobian
        self.complex_size = abs(real) + abs(imaginary)
        matrix.clear()
        for k in range(self.count):
            i, j, entry = 2 * self.rows[k], 2 * self.columns[k], self.scaled_entry(k, self.complex_size)
            first, second = matrix.row(i), matrix.row(i + 1)
            first[j] = second[j + 1] = -real * entry
            first[j + 1], second[j] = imaginary * entry, -imaginary * entry
        for i in range(matrix.size):
            matrix.row(i)[i] += jacobian.diagonal(self.order[i // 2])
        matrix.factor()

    def move(self, x: int, part: int, parts: int, rows: int, c: float, back: bool) -> None:
        """Between a vector and one of the `parts` that alternate in `work`."""
        vectors, width = self.vectors, self.vectors.width
        for i in range(vectors.size):
            column, work = moved(vectors.at(x), self.order[i]), moved(self.work, (parts * i + part) * rows)
            scale = self.jacobian.row_scale(self.order[i], c)
            for row in range(rows):
                if back:
                    column[row * width] = work[row]
                else:
                    work[row] = scale * column[row * width]

    def solve(self, x: int, rows: int) -> None:
        self.move(x, 0, 1, rows, self.c, False)
        self.matrix.solve(self.work, rows)
        self.move(x, 0, 1, rows, self.c, True)

    def solve_complex(self, real: int, imaginary: int) -> None:
        rows = self.vectors.rows
        self.move(real, 0, 2, rows, self.complex_size, False)
        self.move(imaginary, 1, 2, rows, self.complex_size, False)
        self.complex_matrix.solve(self.work, rows)
        self.move(real, 0, 2, rows, self.complex_size, True)
        self.move(imaginary, 1, 2, rows, self.complex_size, True)
