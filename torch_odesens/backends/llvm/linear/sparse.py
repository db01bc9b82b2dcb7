"""Newton's matrix as a large sparse one. SuperLU has no C interface in SciPy, so each solve calls back into Python."""

import ctypes
import math
from collections.abc import Callable, Generator

import numpy as np

from ....solver.linear import LinearSolver
from ....solver.records import Floats, Ints, Record
from ...superlu import SparseLU
from ..primitives import call_address, moved
from ..vectors import NativeVectors, fill
from .jacobian import Jacobian

_FUNCTION = ctypes.CFUNCTYPE(None, ctypes.c_int64)

# The numbers that machine code and Python share.
STAMP, SOLVED = range(2)
UNFACTORED = 0


def _serve(work: Callable[[int], None], errors: list[BaseException]) -> Generator[None, int, None]:
    """A pending Ctrl-C is raised as a function is entered, before its `try`. A generator resumes inside its own."""
    try:
        argument = yield
        while True:
            work(argument)
            argument = yield
    except GeneratorExit:
        raise
    except BaseException as error:
        errors.append(error)
    while True:
        yield


class Callback:
    """`work` as a C function of one integer. After an exception it does nothing more.

    Attributes:
        address: of the function, valid while this object lives.
    """

    def __init__(self, work: Callable[[int], None]) -> None:
        self._errors: list[BaseException] = []
        server = _serve(work, self._errors)
        next(server)
        self._function = _FUNCTION(server.send)
        self.address = ctypes.cast(self._function, ctypes.c_void_p).value or 0

    def check(self) -> None:
        """Raise what `work` raised, if anything."""
        if self._errors:
            raise self._errors[0]


class Factors:
    """The Python side of a `SparseMatrix`.

    A checkpoint holds the matrix but not its factors. So each factorisation leaves a stamp of its own with the
    matrix, and one that is restored with another stamp is factorised again, to the same bits.
    """

    def __init__(self, lu: SparseLU, dtype: type, rows: int) -> None:
        self.lu, self.numbers = lu, np.zeros(2, np.int64)
        self.values: np.ndarray = np.zeros(len(lu.layout.sources), dtype)
        self.work: np.ndarray = np.zeros((rows, len(lu.layout.order)), dtype)
        self._stamp = UNFACTORED + 1

    def forget(self) -> None:
        self.lu.forget()
        self._stamp += 1

    def solve(self, rows: int) -> None:
        if self.numbers[STAMP] != self._stamp:
            self._stamp += 1
            self.lu.factor(self.values)
            self.numbers[STAMP] = self._stamp
        self.lu.solve(self.work[:rows])
        self.numbers[SOLVED] = True


class SparseMatrix(Record):
    """The entries of a matrix, and its right-hand sides. A complex number takes two places, which are its `parts`."""

    parts: int
    count: int
    address: int
    numbers: Ints
    order: Ints
    diagonals: Ints
    sources: Ints
    values: Floats
    work: Floats
    vectors: NativeVectors

    def __init__(self, lu: SparseLU, dtype: type, vectors: NativeVectors) -> None:
        self.factors = factors = Factors(lu, dtype, vectors.rows)
        self.callback = Callback(factors.solve)
        self.vectors, self.address, self.numbers = vectors, self.callback.address, factors.numbers
        self.parts, self.count = factors.values.itemsize // 8, len(factors.values)
        self.order, self.diagonals, self.sources = lu.layout.order, lu.layout.diagonals, lu.layout.sources
        self.values, self.work = factors.values.view(np.float64), factors.work.ravel().view(np.float64)

    def pause(self) -> None:
        """The driver has stopped, and may go on in another thread or never."""
        self.factors.forget()

    def set(self, jacobian: Jacobian, part: int, c: float) -> None:
        """That part of D - c J."""
        values, parts = moved(self.values, part), self.parts
        for k in range(self.count):
            values[parts * k] = -c * jacobian.responses[self.sources[k]]
        if part == 0:
            for i in range(jacobian.size):
                values[parts * self.diagonals[i]] += jacobian.diagonal(self.order[i])
        self.numbers[STAMP] = UNFACTORED

    def move(self, x: int, part: int, rows: int, back: bool) -> None:
        """Between a vector and that part of `work`."""
        vectors, parts = self.vectors, self.parts
        for row in range(rows):
            own = moved(vectors.at(x), row * vectors.width)
            work = moved(self.work, parts * row * vectors.size + part)
            for i in range(vectors.size):
                if back:
                    own[i] = work[parts * i]
                else:
                    work[parts * i] = own[i]

    def solve(self, rows: int) -> None:
        """After an exception in Python, every step fails until the driver returns and it can be raised."""
        self.numbers[SOLVED] = 0
        call_address(self.address, (rows,))
        if not self.numbers[SOLVED]:
            fill(self.work, self.parts * rows * self.vectors.size, math.nan)


class SparseSolver(LinearSolver):
    """A matrix is factorised when it is first solved with."""

    matrix: SparseMatrix
    complex_matrix: SparseMatrix
    jacobian: Jacobian

    def __init__(self, jacobian: Jacobian, matrix: SparseMatrix, complex_matrix: SparseMatrix | None) -> None:
        self.jacobian, self.matrix, self.costly = jacobian, matrix, True
        if complex_matrix is not None:
            self.complex_matrix = complex_matrix

    def linearise(self, time: float, state: int) -> None:
        self.jacobian.evaluate(time, state)

    def factor(self, c: float) -> None:
        self.matrix.set(self.jacobian, 0, c)

    def factor_complex(self, real: float, imaginary: float) -> None:
        self.complex_matrix.set(self.jacobian, 0, real)
        self.complex_matrix.set(self.jacobian, 1, imaginary)

    def solve(self, x: int, rows: int) -> None:
        self.matrix.move(x, 0, rows, False)
        self.matrix.solve(rows)
        self.matrix.move(x, 0, rows, True)

    def solve_complex(self, real: int, imaginary: int) -> None:
        matrix, rows = self.complex_matrix, self.complex_matrix.vectors.rows
        matrix.move(real, 0, rows, False)
        matrix.move(imaginary, 1, rows, False)
        matrix.solve(rows)
        matrix.move(real, 0, rows, True)
        matrix.move(imaginary, 1, rows, True)
