"""Newton's matrix as a full tensor."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...model.system import Job, Variant
from ...model.tangents import tangents_for
from ...solver.linear import LinearSolver
from .programs import TorchPrograms
from .vectors import TorchVectors

# Some 50 microseconds of a step's Python outweigh the factorisation of a smaller matrix.
SMALLEST_COSTLY = 100


class Factors(NamedTuple):
    """Of a matrix whose rows were first multiplied by `row_scales`, if there are any."""

    lu: Tensor
    pivots: Tensor
    row_scales: Tensor | None


class TorchDenseSolver(LinearSolver):
    """By torch's LU factorisation."""

    def __init__(self, programs: TorchPrograms, vectors: TorchVectors, transposed: bool) -> None:
        self.programs, self.vectors, self.transposed = programs, vectors, transposed
        self.identity = torch.eye(vectors.size, dtype=vectors.dtype, device=vectors.device)
        self.diagonal = self.identity * vectors.mask[: vectors.size] if vectors.has_algebraic else self.identity
        self.costly = vectors.size >= SMALLEST_COSTLY

    def linearise(self, time: float, state: int) -> None:
        program = self.programs.program(Job.JACOBIAN, Variant(1, many=True), tangents_for(self.vectors.size, 1))
        columns = program(time, torch.cat([self.programs.vectors.held[state][:1], self.identity]))[1:]
        self.jacobian = (columns if self.transposed else columns.T).nan_to_num(0, 0, 0)

    def factored(self, matrix: Tensor, c: float) -> Factors:
        """An algebraic state's row is smaller than the others by the size of c, which would mislead pivoting."""
        scales = None
        if self.vectors.has_algebraic:
            differential = self.diagonal.diagonal()[:, None]
            scales = differential + (1 - differential) / c
            matrix = scales * matrix
        lu, pivots, _ = torch.linalg.lu_factor_ex(matrix)
        return Factors(lu, pivots, scales)

    def factor(self, c: float) -> None:
        self.factors = self.factored(self.diagonal - c * self.jacobian, c)

    def factor_complex(self, real: float, imaginary: float) -> None:
        c = complex(real, imaginary)
        self.complex_factors = self.factored(self.diagonal - c * self.jacobian, abs(c))

    def solved(self, factors: Factors, x: Tensor) -> Tensor:
        size = self.vectors.size
        sides = x[:, :size].T
        if factors.row_scales is not None:
            sides = factors.row_scales * sides
        states = torch.linalg.lu_solve(factors.lu, factors.pivots, sides).T
        return states if size == self.vectors.width else torch.cat([states, x[:, size:]], 1)

    def solve(self, x: int, rows: int) -> None:
        self.vectors.held[x] = self.solved(self.factors, self.vectors.held[x])

    def solve_complex(self, real: int, imaginary: int) -> None:
        held = self.vectors.held
        solution = self.solved(self.complex_factors, torch.complex(held[real], held[imaginary]))
        held[real], held[imaginary] = solution.real, solution.imag
