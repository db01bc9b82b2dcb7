"""Sparse LU factors with pivoting, by the SuperLU that SciPy ships. Both engines use it."""

import math
from typing import Any

import numpy as np

from ..graph.ordering import Structure
from ..model.directed import DirectedModel
from .contract import check_jacobian_memory

# A diagonal entry is the pivot unless it is below this share of the largest in its column, as in KLU.
PIVOT_THRESHOLD = 1e-3
# Narrow panels and no padding of supernodes take a third less time than SuperLU's defaults on a grid.
PANEL_SIZE, RELAXATION = 8, 1
# In doubles: an entry of the factors with its index, and one of the matrix with its indices and copies.
FACTOR_ENTRY, MATRIX_ENTRY = 1.5, 8
# A matrix whose factors would be fuller than this is faster as a dense one.
MOST_FILL = 0.4


def sparse_structure(system: DirectedModel) -> Structure | None:
    """The Jacobian's, unless it is too full to gain from."""
    pattern, most = system.pattern, MOST_FILL * system.size**2
    if pattern is None or pattern.nnz > most:
        return None
    structure = system.kept("structure", lambda: Structure(pattern))
    if structure.cost.entries > most:
        return None
    return structure


def check_sparse_memory(structure: Structure, factor_entries: int, complex_too: bool, limit: int) -> None:
    """For the Jacobian's probes and responses, the matrices and their factors."""
    one = FACTOR_ENTRY * factor_entries + MATRIX_ENTRY * (structure.pattern.nnz + structure.size)
    check_jacobian_memory(int(2 * structure.response_count + (1 + 2 * complex_too) * one), limit, structure.size)


class SparseLU:
    """Factorises real or complex matrices of one pattern, in the order that the structure has found.

    Attributes:
        layout: of the matrix's transpose, since SuperLU takes a matrix by columns.
    """

    def __init__(self, structure: Structure, transposed: bool, max_memory: int) -> None:
        self._structure, self._max_memory = structure, max_memory
        self.layout = structure.layout(not transposed, filled=False)
        self._factors: Any = None

    def forget(self) -> None:
        """SciPy frees the factors only in the thread that made them."""
        self._factors = None

    def factor(self, values: np.ndarray) -> None:
        """Rows are scaled first, since an algebraic state's is smaller than the others by the size of a step."""
        from scipy.sparse import csc_matrix
        from scipy.sparse.linalg import splu

        self.forget()
        size, rows = self._structure.size, self.layout.columns
        sizes = np.abs(values)
        self._row_sizes = np.zeros(size)
        np.maximum.at(self._row_sizes, rows, np.nan_to_num(sizes))
        if not (sizes.max() < math.inf and self._row_sizes.all()):
            return
        matrix = csc_matrix((values / self._row_sizes[rows], rows, self.layout.starts), (size, size))
        try:
            self._factors = splu(matrix, "NATURAL", PIVOT_THRESHOLD, RELAXATION, PANEL_SIZE, {"SymmetricMode": True})
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
        else:
            # Pivots off the diagonal can make more fill than was foreseen.
            check_sparse_memory(self._structure, self._factors.nnz, np.iscomplexobj(values), self._max_memory)

    def solve(self, x: np.ndarray) -> None:
        """Replace each row of x by its solution, or by NaN if the matrix is singular."""
        if self._factors is None:
            x[:] = math.nan
            return
        order = self.layout.order
        with np.errstate(all="ignore"):
            x[:, order] = self._factors.solve((x.take(order, 1) / self._row_sizes).T).T
