"""A DAE of index one as graphs: x' = f(t, x, z) and 0 = g(t, x, z), where `rhs` holds f and g.

The solver needs none of this for its steps. Derivatives across a crossing, or by a time, follow the solution for an
instant, and for that the algebraic states need a slope.
"""

from collections.abc import Sequence

import numpy as np

from ..errors import DerivativeError
from ..graph.arrays import concatenate, gather, matmul, matvec, positions, reshape, scatter, select, table, transpose
from ..graph.derive import jvp
from ..graph.node import Node, apply, constant, substitute
from .model import TIME, state_leaf

# The graph of g_z and of its inverse grows with their number.
MOST_ALGEBRAIC = 64


def _inverse(matrix: Node) -> Node:
    """By Gram-Schmidt, which needs no pivots: if L A = Q has orthogonal rows q, then A^-1 = Q^T diag(1 / |q|^2) L."""
    n = matrix.shape[0]
    rows, left, lengths = matrix, table(np.eye(n, dtype=int)), []
    for k in range(n):
        row = select(rows, slice(k, k + 1))
        products = matmul(rows, transpose(row))
        lengths.append(select(products, (k, 0)))
        shares = gather([products], np.where(np.arange(n) > k, np.arange(n), -1)[:, None]) / lengths[-1]
        rows, left = rows - shares * row, left - shares * select(left, slice(k, k + 1))
    return matmul(transpose(rows), left / reshape(concatenate(lengths), (n, 1)))


class Dae:
    """`algebraic` lists the entries of the state that are z."""

    def __init__(self, rhs: Node, algebraic: Sequence[int]) -> None:
        if len(algebraic) > MOST_ALGEBRAIC:
            raise DerivativeError(
                f"The model has {len(algebraic)} algebraic states. Derivatives across a switch or an event, and by the "
                f"times, are available for up to {MOST_ALGEBRAIC}. Solve for some in func, or smooth the switch."
            )
        self.rhs, self.state, self.places = rhs, state_leaf(rhs.size), np.array(algebraic)
        self.residual = gather([rhs], self.places)
        seeds = [self.spread(table(unit)) for unit in np.eye(len(algebraic), dtype=int)]
        columns = [jvp([self.residual], {self.state: seed})[0] for seed in seeds]
        self.jacobian = gather(columns, positions((len(algebraic),) * 2).T)
        self.inverse = _inverse(self.jacobian)

    def spread(self, z: Node) -> Node:
        """A state that is zero but for its algebraic entries."""
        return scatter(z, self.places, self.state.shape)

    def differential(self, y: Node) -> Node:
        """`y` with zeros for its algebraic entries."""
        index = np.arange(y.size)
        index[self.places] = -1
        return gather([y], index)

    @property
    def slope(self) -> Node:
        """Of a consistent state: z' = -g_z^-1 (g_t + g_x f)."""
        motion = self.differential(self.rhs)
        [drift] = jvp([self.residual], {TIME: constant(1), self.state: motion})
        return motion - self.spread(matvec(self.inverse, drift))

    def consistent(self, t: Node, y: Node, iterations: int, chord: bool) -> Node:
        """`y`, which is consistent in value, with the derivatives of z that keep it so.

        A step of the chord method gains one order of them, and one of Newton's doubles the order.
        """
        y = self.differential(y) + self.spread(apply("detach", gather([y], self.places)))
        [first_inverse] = substitute([apply("detach", self.inverse)], {TIME: t, self.state: y})
        for _ in range(iterations):
            inverse, residual = substitute([self.inverse, self.residual], {TIME: t, self.state: y})
            y -= self.spread(apply("drift", matvec(first_inverse if chord else inverse, residual)))
        return y
