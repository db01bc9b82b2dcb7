"""Newton's matrix as a large full one, by the LAPACK that SciPy ships."""

import ctypes
from functools import cache

import numpy as np

from ....solver.linear import LinearSolver
from ....solver.records import Floats, Ints
from ..primitives import address_of, call_address, moved
from ..vectors import NativeVectors
from .jacobian import Jacobian

# LAPACK takes its numbers by address. They are 32 bits wide, which is the low half of each of these entries.
SIZE, ROWS, WIDTH, PLAIN, INFO = range(5)


@cache
def _lapack(name: str) -> int:
    from scipy.linalg import cython_lapack

    capsule = cython_lapack.__pyx_capi__[name]
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return get_pointer(capsule, get_name(capsule))


class DenseSolver(LinearSolver):
    """The matrices are stored by columns."""

    dgetrf: int
    dgetrs: int
    zgetrf: int
    zgetrs: int
    numbers: Ints
    c: float  # of the matrix
    complex_size: float  # of the complex matrix's c
    matrix: Floats
    pivots: Ints
    complex_matrix: Floats
    complex_pivots: Ints
    work: Floats  # the states of a complex vector
    jacobian: Jacobian
    vectors: NativeVectors

    def __init__(self, jacobian: Jacobian, vectors: NativeVectors, complex_too: bool) -> None:
        self.jacobian, self.vectors, size = jacobian, vectors, vectors.size
        self.dgetrf, self.dgetrs, self.zgetrf, self.zgetrs = map(_lapack, ("dgetrf", "dgetrs", "zgetrf", "zgetrs"))
        self.numbers = [size, vectors.rows, vectors.width, ord("N"), 0]
        self.matrix, self.pivots = np.zeros(size * size), np.zeros(size, np.int64)
        if complex_too:
            self.complex_matrix, self.complex_pivots = np.zeros(2 * size * size), np.zeros(size, np.int64)
            self.work = np.zeros(2 * size * vectors.rows)
        self.costly = size > 10 * vectors.rows

    def number(self, k: int) -> int:
        return address_of(moved(self.numbers, k))

    def getrf(self, routine: int, matrix: Floats, pivots: Ints) -> None:
        size = self.number(SIZE)
        call_address(routine, (size, size, matrix, size, pivots, self.number(INFO)))

    def getrs(self, routine: int, matrix: Floats, pivots: Ints, x: Floats, pitch: int) -> None:
        size, rows, info = self.number(SIZE), self.number(ROWS), self.number(INFO)
        call_address(routine, (self.number(PLAIN), size, rows, matrix, size, pivots, x, self.number(pitch), info))

    def scale_rows(self, x: Floats, columns: int, pitch: int, parts: int, c: float) -> None:
        """Of a matrix or of right-hand sides, whose numbers have that many parts."""
        if self.vectors.has_algebraic:
            for j in range(columns):
                for k in range(parts * self.vectors.size):
                    x[parts * j * pitch + k] *= self.jacobian.row_scale(k // parts, c)

    def linearise(self, time: float, state: int) -> None:
        self.jacobian.evaluate(time, state)

    def factor(self, c: float) -> None:
        size = self.vectors.size
        for j in range(size):
            for i in range(size):
                self.matrix[j * size + i] = -c * self.jacobian.entry(i, j)
            self.matrix[j * size + j] += self.jacobian.diagonal(j)
        self.c = c
        self.scale_rows(self.matrix, size, size, 1, c)
        self.getrf(self.dgetrf, self.matrix, self.pivots)

    def solve(self, x: int, rows: int) -> None:
        self.numbers[ROWS] = rows
        self.scale_rows(self.vectors.at(x), rows, self.vectors.width, 1, self.c)
        self.getrs(self.dgetrs, self.matrix, self.pivots, self.vectors.at(x), WIDTH)

    def factor_complex(self, real: float, imaginary: float) -> None:
        size, matrix = self.vectors.size, self.complex_matrix
        for j in range(size):
            for i in range(size):
                entry, at = self.jacobian.entry(i, j), 2 * (j * size + i)
                matrix[at], matrix[at + 1] = -real * entry, -imaginary * entry
            matrix[2 * (j * size + j)] += self.jacobian.diagonal(j)
        self.complex_size = abs(real) + abs(imaginary)
        self.scale_rows(matrix, size, size, 2, self.complex_size)
        self.getrf(self.zgetrf, matrix, self.complex_pivots)

    def solve_complex(self, real: int, imaginary: int) -> None:
        vectors, size, width, work = self.vectors, self.vectors.size, self.vectors.width, self.work
        a, b = vectors.at(real), vectors.at(imaginary)
        for row in range(vectors.rows):
            for i in range(size):
                work[2 * (row * size + i)], work[2 * (row * size + i) + 1] = a[row * width + i], b[row * width + i]
        self.numbers[ROWS] = vectors.rows
        self.scale_rows(work, vectors.rows, size, 2, self.complex_size)
        self.getrs(self.zgetrs, self.complex_matrix, self.complex_pivots, work, SIZE)
        for row in range(vectors.rows):
            for i in range(size):
                a[row * width + i], b[row * width + i] = work[2 * (row * size + i)], work[2 * (row * size + i) + 1]
