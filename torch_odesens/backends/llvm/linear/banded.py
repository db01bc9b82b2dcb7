"""Newton's matrix as a band, after reordering the states. A small full matrix is a wide band."""

import numpy as np

from ....graph.sparsity import Band
from ....solver.linear import LinearSolver
from ....solver.records import Floats, Ints
from ..primitives import moved
from ..vectors import NativeVectors
from .band_matrix import BandMatrix
from .jacobian import Jacobian

# A factorisation costs about as much as this many solves for each diagonal of the band; a step needs some three solves.
SOLVES_PER_DIAGONAL, SOLVES_PER_STEP = 0.3, 3


class BandedSolver(LinearSolver):
    """A complex matrix is a real one of twice the size, in which real and imaginary parts alternate."""

    order: Ints
    work: Floats  # a vector, transposed and reordered
    matrix: BandMatrix
    complex_matrix: BandMatrix
    jacobian: Jacobian
    vectors: NativeVectors

    def __init__(self, jacobian: Jacobian, vectors: NativeVectors, band: Band, complex_too: bool) -> None:
        self.jacobian, self.vectors, self.order = jacobian, vectors, band.order
        lower, upper = (band.upper, band.lower) if jacobian.transposed else (band.lower, band.upper)
        self.matrix = BandMatrix(vectors.size, lower, upper)
        if complex_too:
            self.complex_matrix = BandMatrix(2 * vectors.size, 2 * lower + 1, 2 * upper + 1)
        self.work = np.zeros((1 + complex_too) * vectors.size * vectors.rows)
        self.costly = SOLVES_PER_DIAGONAL * lower > SOLVES_PER_STEP * vectors.rows

    def linearise(self, time: float, state: int) -> None:
        self.jacobian.evaluate(time, state)

    def factor(self, c: float) -> None:
        matrix, order = self.matrix, self.order
        matrix.clear()
        for i in range(matrix.size):
            row = matrix.row(i)
            for j in range(max(0, i - matrix.lower), min(matrix.size, i + matrix.upper + 1)):
                row[j] = -c * self.jacobian.entry(order[i], order[j])
            row[i] += self.jacobian.diagonal(order[i])
        matrix.factor()

    def factor_complex(self, real: float, imaginary: float) -> None:
        band, matrix, order = self.matrix, self.complex_matrix, self.order
        matrix.clear()
        for i in range(band.size):
            first, second = matrix.row(2 * i), matrix.row(2 * i + 1)
            for j in range(max(0, i - band.lower), min(band.size, i + band.upper + 1)):
                entry = self.jacobian.entry(order[i], order[j])
                first[2 * j] = second[2 * j + 1] = (self.jacobian.diagonal(order[i]) if i == j else 0.0) - real * entry
                first[2 * j + 1], second[2 * j] = imaginary * entry, -imaginary * entry
        matrix.factor()

    def move(self, x: int, part: int, parts: int, rows: int, back: bool) -> None:
        """Between a vector and one of the `parts` that alternate in `work`."""
        vectors, width = self.vectors, self.vectors.width
        for i in range(vectors.size):
            column, work = moved(vectors.at(x), self.order[i]), moved(self.work, (parts * i + part) * rows)
            for row in range(rows):
                if back:
                    column[row * width] = work[row]
                else:
                    work[row] = column[row * width]

    def solve(self, x: int, rows: int) -> None:
        self.move(x, 0, 1, rows, False)
        self.matrix.solve(self.work, rows)
        self.move(x, 0, 1, rows, True)

    def solve_complex(self, real: int, imaginary: int) -> None:
        rows = self.vectors.rows
        self.move(real, 0, 2, rows, False)
        self.move(imaginary, 1, 2, rows, False)
        self.complex_matrix.solve(self.work, rows)
        self.move(real, 0, 2, rows, True)
        self.move(imaginary, 1, 2, rows, True)
