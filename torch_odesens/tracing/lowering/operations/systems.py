"""Small linear systems, such as a mechanism's mass matrix, by elimination written out in the graph."""

from typing import Any

import numpy as np

from ....graph import arrays
from ....graph.elementwise import less, where
from ....graph.node import Node
from .table import rule

LARGEST = 6


def _eliminate(matrix: Node, columns: Node) -> Node:
    """Gauss-Jordan with row pivoting. The result does not depend on the pivots, so they are not switches."""
    n = matrix.shape[-1]
    if n > LARGEST or not isinstance(matrix, Node) or not isinstance(columns, Node) or not matrix.varying:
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


def _solve(a: Any, b: Any) -> Node:
    if len(b.shape) > 1 and b.shape != a.shape[:-1]:
        return _eliminate(a, b)
    if not isinstance(b, Node):
        raise NotImplementedError
    return arrays.select(_eliminate(a, arrays.reshape(b, (*b.shape, 1))), (..., 0))


rule("solve", _solve)
rule("inv inverse", lambda a: _eliminate(a, arrays.table(np.eye(a.shape[-1], dtype=int))))
