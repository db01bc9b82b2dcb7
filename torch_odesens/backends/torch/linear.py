"""Newton's matrix for the torch engine: a full tensor, or on the CPU a sparse matrix."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...graph.ordering import Structure
from ...model.directed import Job, Variant
from ...model.tangents import tangents_for
from ...solver.linear import LinearSolver
from ..contract import check_jacobian_memory
from ..superlu import SparseLU, check_sparse_memory, sparse_structure
from .programs import TorchPrograms
from .vectors import TorchVectors

# Some 50 microseconds of a step's Python outweigh the factorisation of a smaller matrix.
SMALLEST_COSTLY = 100

# Below this many states, SciPy's overhead outweighs a dense factorisation.
SMALLEST_SPARSE = 150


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


class _LatestFactors:
    """Those of the last matrix that was solved with. A checkpoint keeps only the matrix, which is much smaller."""

    def __init__(self, lu: SparseLU) -> None:
        self.lu = lu
        self._matrix: Tensor | None = None

    def solved(self, matrix: Tensor, x: Tensor) -> Tensor:
        if matrix is not self._matrix:
            self._matrix = None
            self.lu.factor(matrix.numpy())
            self._matrix = matrix
        solution = x.to(matrix.dtype, copy=True)
        self.lu.solve(solution.numpy()[:, : len(self.lu.layout.order)])
        return solution.to(x.dtype)


class TorchSparseSolver(LinearSolver):
    """The matrices are in double precision, whatever the state's."""

    def __init__(
        self,
        programs: TorchPrograms,
        vectors: TorchVectors,
        structure: Structure,
        transposed: bool,
        max_memory: int,
    ) -> None:
        self.programs, self.vectors, self.costly = programs, vectors, True
        self.factors, self.complex_factors = (
            _LatestFactors(SparseLU(structure, transposed, max_memory)) for _ in range(2)
        )
        layout, colours = self.factors.lu.layout, structure.colours
        self.probes = torch.from_numpy(np.arange(colours.max() + 1)[:, None] == colours).to(vectors.dtype)
        self.sources = torch.from_numpy(layout.sources)
        diagonal = np.zeros(len(layout.sources))
        diagonal[layout.diagonals] = vectors.mask.numpy()[layout.order] if vectors.has_algebraic else 1.0
        self.diagonal = torch.from_numpy(diagonal)

    def linearise(self, time: float, state: int) -> None:
        program = self.programs.program(Job.JACOBIAN, Variant(1, many=True), tangents_for(len(self.probes), 1))
        responses = program(time, torch.cat([self.programs.vectors.held[state][:1], self.probes])).flatten()
        self.jacobian = torch.cat([responses, responses.new_zeros(1)])[self.sources].nan_to_num(0, 0, 0).double()

    def factor(self, c: float) -> None:
        self.matrix = self.diagonal - c * self.jacobian

    def factor_complex(self, real: float, imaginary: float) -> None:
        self.complex_matrix = self.diagonal - complex(real, imaginary) * self.jacobian

    def solve(self, x: int, rows: int) -> None:
        self.vectors.held[x] = self.factors.solved(self.matrix, self.vectors.held[x])

    def solve_complex(self, real: int, imaginary: int) -> None:
        held = self.vectors.held
        solution = self.complex_factors.solved(self.complex_matrix, torch.complex(held[real], held[imaginary]))
        held[real], held[imaginary] = solution.real, solution.imag


def choose_solver(
    programs: TorchPrograms, vectors: TorchVectors, transposed: bool, complex_too: bool, max_memory: int
) -> LinearSolver:
    structure = None
    if vectors.device.type == "cpu" and vectors.size >= SMALLEST_SPARSE:
        structure = sparse_structure(programs.system)
    if structure is None:
        check_jacobian_memory((8 if complex_too else 4) * vectors.size**2, max_memory, vectors.size)
        return TorchDenseSolver(programs, vectors, transposed)
    check_sparse_memory(structure, structure.cost.entries, complex_too, max_memory)
    return TorchSparseSolver(programs, vectors, structure, transposed, max_memory)
