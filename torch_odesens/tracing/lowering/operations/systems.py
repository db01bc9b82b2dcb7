"""Linear systems: by a constant matrix of any size, or by a small one that varies, such as a mechanism's masses."""

import numpy as np

from ....graph import arrays
from ....graph.elementwise import less, where
from ....graph.node import Node
from ..complex import Value, linear
from .axes import reshape, select
from .products import matmul
from .smoothness import SMOOTH
from .table import rule

# Elimination that is written out grows with the cube of the size.
LARGEST = 6


def _eliminate(matrix: Node, columns: Node) -> Node:
    """Gauss-Jordan with row pivoting. The result does not depend on the pivots, so they are not switches."""
    n = matrix.shape[-1]
    if not 0 < n <= LARGEST or not isinstance(matrix, Node) or not isinstance(columns, Node) or not matrix.varying:
        raise NotImplementedError
    stack = np.broadcast_shapes(matrix.shape[:-2], columns.shape[:-2])
    shapes = (*stack, n, n), (*stack, *columns.shape[-2:])
    places = np.broadcast_to(arrays.positions(matrix.shape), shapes[0])
    others = np.broadcast_to(matrix.size + arrays.positions(columns.shape), shapes[1])
    rows = [arrays.gather([matrix, columns], np.concatenate([places, others], -1)[..., i, :]) for i in range(n)]
    first = lambda row: arrays.select(row, (..., slice(1)))
    rest = lambda row: arrays.select(row, (..., slice(1, None)))
    for k in range(n):
        for i in range(k + 1, n):
            swap = less(first(rows[k]) * first(rows[k]), first(rows[i]) * first(rows[i]))
            rows[k], rows[i] = where(swap, rows[i], rows[k]), where(swap, rows[k], rows[i])
        pivot = rest(rows[k]) / first(rows[k])
        rows = [pivot if i == k else rest(row) - first(row) * pivot for i, row in enumerate(rows)]
    return arrays.gather(rows, np.moveaxis(arrays.positions((n, *rows[0].shape)), 0, -2))


def _is_vectors(matrix: Value, b: Value) -> bool:
    """How `linalg.solve` reads its right side."""
    return len(b.shape) == 1 or b.shape == matrix.shape[:-1]


def _solve(matrix: Node, b: Node) -> Node:
    if _is_vectors(matrix, b):
        return select(_eliminate(matrix, reshape(b, (*b.shape, 1))), -1, 0)
    return _eliminate(matrix, b)


def times_inverse(inverse: Value, b: Value, *, left: bool = True) -> Value:
    """`linalg.solve`, given the inverse that torch computes before the solve."""
    if not left:
        return matmul(b, inverse)
    if len(inverse.shape) == 2 and len(b.shape) == 1:
        return matmul(b, linear(arrays.transpose, inverse))
    if _is_vectors(inverse, b):
        return select(matmul(inverse, reshape(b, (*b.shape, 1))), -1, 0)
    return matmul(inverse, b)


rule("solve", _solve, SMOOTH)
rule("inv inverse", lambda a: _eliminate(a, arrays.table(np.eye(a.shape[-1], dtype=int))), SMOOTH)
