"""Newton's matrix as a sparse one, for tensors on the CPU."""

import numpy as np
import torch
from torch import Tensor

from ...graph.ordering import Structure
from ...model.system import Job, Variant
from ...model.tangents import tangents_for
from ...solver.linear import LinearSolver
from ..superlu import SparseLU
from .programs import TorchPrograms
from .vectors import TorchVectors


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
        complex_too: bool,
        max_memory: int,
    ) -> None:
        self.programs, self.vectors, self.costly = programs, vectors, True
        self.factors, self.complex_factors = (
            _LatestFactors(SparseLU(structure, transposed, complex_too, max_memory)) for _ in range(2)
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
