"""The rows of an augmented state: the state itself, then one tangent for each derivative that is wanted."""

import itertools
import math
from functools import cached_property, lru_cache

import numpy as np


class Tangents:
    """One tangent for each choice of up to `order` of the `columns`, which is one triangle of each order.

    With `mixed`, no column is chosen twice: that is all that a product with given directions needs.

    Attributes:
        tables: for each order k from one, the row of every subset of each tangent's columns, [tangents, 2^k].
    """

    def __init__(self, columns: int, order: int, mixed: bool) -> None:
        choose = itertools.combinations if mixed else itertools.combinations_with_replacement
        levels = [list(choose(range(columns), k)) for k in range(order + 1)]
        self.columns, self.order = columns, order
        self._rows = {tangent: row for row, tangent in enumerate(itertools.chain(*levels))}
        self.count = len(self._rows)
        self.tables = [self._table(level, k) for k, level in enumerate(levels) if k]
        self._spread: dict[int, np.ndarray] = {}

    def _table(self, level: list[tuple[int, ...]], k: int) -> np.ndarray:
        subsets = [[mask >> bit & 1 for bit in range(k)] for mask in range(2**k)]
        rows = [self._rows[tuple(itertools.compress(tangent, subset))] for tangent in level for subset in subsets]
        return np.array(rows, dtype=np.int64).reshape(len(level), 2**k)

    @cached_property
    def packed(self) -> np.ndarray:
        """The number of tangents of each order, then the tables."""
        counts = np.array([len(table) for table in self.tables], dtype=np.int64)
        return np.concatenate([counts, *(table.ravel() for table in self.tables)])

    @cached_property
    def members(self) -> np.ndarray:
        """[order, rows]: the first column of each row, then the second and so on. The number of columns is none."""
        padded = [tangent + (self.columns,) * (self.order - len(tangent)) for tangent in self._rows]
        return np.array(padded, dtype=np.int64).T.copy()

    def spread(self, order: int) -> np.ndarray:
        """The row of each entry of the full symmetric tensor of that order."""
        if order not in self._spread:
            tangents = itertools.product(range(self.columns), repeat=order)
            rows = np.array([self._rows[tuple(sorted(tangent))] for tangent in tangents], dtype=np.int64)
            self._spread[order] = rows.reshape((self.columns,) * order)
        return self._spread[order]


def count_tangents(columns: int, order: int) -> int:
    return math.comb(columns + order, order)


@lru_cache(maxsize=32)
def tangents_for(columns: int, order: int, mixed: bool = False) -> Tangents:
    return Tangents(columns, order, mixed)
