"""Chooses the linear solver from the Jacobian's pattern."""

from collections.abc import Callable

import numpy as np

from ....graph.ordering import Structure
from ....model.directed import DirectedModel
from ....solver.linear import LinearSolver
from ...contract import check_jacobian_memory
from ...superlu import SparseLU, check_sparse_memory, sparse_structure
from ..vectors import NativeVectors
from .banded import BandedSolver
from .elimination import EliminationSolver
from .full import DenseSolver
from .jacobian import Jacobian
from .sparse import SparseMatrix, SparseSolver

SMALLEST_FOR_LAPACK = 40
# What SuperLU spends on a column besides its arithmetic, counted in multiplications. Below this, plain loops win.
SUPERLU_COLUMN = 1000
# Python finds the fill of an elimination with this many multiplications in a tenth of a second.
MOST_ELIMINATED = 2_000_000


def choose_solver(
    system: DirectedModel,
    vectors: NativeVectors,
    make_jacobian: Callable[[np.ndarray], Jacobian],
    complex_too: bool,
    max_memory: int,
) -> LinearSolver:
    """`make_jacobian` gets each column's colour."""
    size = system.size
    structure = sparse_structure(system) if size >= SMALLEST_FOR_LAPACK else _small_structure(system)
    if structure is None:
        check_jacobian_memory((8 if complex_too else 4) * size * size, max_memory, size)
        return DenseSolver(make_jacobian(np.arange(size)), vectors, complex_too)

    cost, band = structure.cost, structure.band
    width = band.lower + band.upper
    banded = size < SMALLEST_FOR_LAPACK or max(band.lower, band.upper) * width <= SUPERLU_COLUMN // 4
    eliminates = cost.multiplications <= min(SUPERLU_COLUMN * size, MOST_ELIMINATED)
    held = (size * min(2 * width + 1, size) if banded else cost.entries) + 2 * eliminates * cost.entries
    check_sparse_memory(structure, held, complex_too, max_memory)

    jacobian = make_jacobian(structure.colours)
    solver: LinearSolver
    if banded:
        solver = BandedSolver(jacobian, vectors, structure, complex_too)
    else:
        make_matrix = lambda dtype: SparseMatrix(SparseLU(structure, jacobian.transposed, max_memory), dtype, vectors)
        solver = SparseSolver(jacobian, make_matrix(float), make_matrix(complex) if complex_too else None)
    if eliminates:
        return EliminationSolver(jacobian, vectors, structure.layout(jacobian.transposed, True), solver, complex_too)
    return solver


def _small_structure(system: DirectedModel) -> Structure:
    """However full it is. A Jacobian that the user supplies may have entries that the graph does not show."""
    from scipy import sparse

    pattern = None if system.switches.jacobians else system.pattern
    if pattern is None:
        pattern = sparse.csr_matrix(np.ones((system.size, system.size), bool))
    return system.kept("small structure", lambda: Structure(pattern))
