"""The contract for linear solvers."""

from abc import abstractmethod

from .records import Record


class LinearSolver(Record):
    """Solves with Newton's matrix D - c J. J is f_Y, or its transpose in the reverse sweep, and D is as in `Vectors`.

    One factorisation serves every row of a vector. The parameters' part of a row is left as it is.
    """

    costly: bool  # a factorisation takes much longer than a step, so it pays to keep an old one

    @abstractmethod
    def linearise(self, time: float, state: int) -> None:
        """Evaluate J at the model's own `time`, and the first row of that vector of the forward run."""

    @abstractmethod
    def factor(self, c: float) -> None: ...

    @abstractmethod
    def solve(self, x: int, rows: int) -> None:
        """Replace that many rows of the vector x by the solution. If the matrix is singular, that is not finite."""

    @abstractmethod
    def factor_complex(self, real: float, imaginary: float) -> None:
        """Keep a second factorisation, for a complex c."""

    @abstractmethod
    def solve_complex(self, real: int, imaginary: int) -> None: ...
