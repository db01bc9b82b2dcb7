"""The symbolic work of a sparse LU factorisation: the order of elimination, and the entries that it fills in."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .sparsity import Band, band_of, colour_columns

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


class Layout(NamedTuple):
    """Where the entries of Newton's matrix lie, by rows, with the states taken in `order`.

    Attributes:
        starts: of each row, and the end of the last.
        columns: of each entry, rising within a row.
        diagonals: the place of each row's diagonal entry, which is always there.
        sources: the place of each entry's value among the Jacobian's responses; see `Structure.response_count`.
    """

    order: np.ndarray
    starts: np.ndarray
    columns: np.ndarray
    diagonals: np.ndarray
    sources: np.ndarray


class Cost(NamedTuple):
    """Bounds for a factorisation whose pivots are on the diagonal."""

    entries: int
    multiplications: int


class Structure:
    """All that follows from a Jacobian's pattern. Each part is worked out once, when it is first needed."""

    def __init__(self, pattern: csr_matrix) -> None:
        self.pattern, self.size = pattern, pattern.shape[0]
        self._layouts: dict[tuple[bool, bool], Layout] = {}

    @cached_property
    def colours(self) -> np.ndarray:
        return colour_columns(self.pattern)

    @cached_property
    def band(self) -> Band:
        return band_of(self.pattern)

    @property
    def response_count(self) -> int:
        """The responses are the slope, then a JVP for each colour. A zero follows, for entries outside the pattern."""
        return (int(self.colours.max()) + 2) * self.size

    @cached_property
    def order(self) -> np.ndarray:
        """By minimum degree. SciPy gives it only with a factorisation, so it gets one that drops all the fill."""
        from scipy import sparse
        from scipy.sparse.linalg import spilu

        dominant = (self.pattern + 2.0 * self.size * sparse.identity(self.size)).tocsc()
        settings = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        return np.argsort(spilu(dominant, drop_tol=1, fill_factor=1, **settings).perm_c)

    @cached_property
    def cost(self) -> Cost:
        """Of the pattern made symmetric, in which a column hands its rows on to the first of them."""
        from scipy import sparse

        ordered = self.pattern[self.order][:, self.order]
        inherited: dict[int, set[int]] = {}
        counts = np.zeros(self.size, np.int64)
        for k, own in enumerate(_rows_as_sets(sparse.triu(ordered + ordered.T, 1, "csr"))):
            below = _merged(own, inherited.pop(k, set()))
            below.discard(k)
            counts[k] = len(below)
            if below:
                parent = min(below)
                inherited[parent] = _merged(below, inherited.get(parent, set()))
        return Cost(self.size + 2 * int(counts.sum()), int(counts @ counts))

    def layout(self, transposed: bool, filled: bool) -> Layout:
        """If `filled`, it has room for the factors."""
        if (transposed, filled) not in self._layouts:
            self._layouts[transposed, filled] = self._lay_out(transposed, filled)
        return self._layouts[transposed, filled]

    def _lay_out(self, transposed: bool, filled: bool) -> Layout:
        from scipy import sparse

        size, order = self.size, self.order
        rows, columns = self.pattern.nonzero()
        sources = sparse.csr_matrix(((1 + self.colours[columns]) * size + rows, (rows, columns)), (size, size))
        if transposed:
            sources = sources.T.tocsr()
        sources = sources[order][:, order]
        held = sources.astype(bool) + sparse.identity(size, dtype=bool, format="csr")
        if filled:
            held = _with_fill(held)
        held.sort_indices()
        rows, columns = held.nonzero()
        places = np.asarray(sources[rows, columns], np.int64).ravel()
        places[places == 0] = self.response_count
        starts = held.indptr.astype(np.int64)
        return Layout(order, starts, columns.astype(np.int64), np.flatnonzero(rows == columns), places)


def _rows_as_sets(matrix: csr_matrix) -> list[set[int]]:
    starts, columns = matrix.indptr.tolist(), matrix.indices.tolist()
    return [set(columns[starts[i] : starts[i + 1]]) for i in range(matrix.shape[0])]


def _merged(a: set[int], b: set[int]) -> set[int]:
    """The union, in the place of the larger."""
    smaller, larger = sorted((a, b), key=len)
    larger |= smaller
    return larger


def _with_fill(matrix: csr_matrix) -> csr_matrix:
    """The pattern of L + U."""
    from scipy import sparse

    rows, columns = _rows_as_sets(matrix), _rows_as_sets(matrix.T.tocsr())
    for k in range(len(rows)):
        right, below = {j for j in rows[k] if j > k}, {i for i in columns[k] if i > k}
        for i in below:
            rows[i] |= right
        for j in right:
            columns[j] |= below
    indices = [j for row in rows for j in row]
    return sparse.csr_matrix((np.ones(len(indices), bool), indices, np.cumsum([0, *map(len, rows)])), matrix.shape)
