"""An explicit Runge-Kutta method, as data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

Row = Sequence[float]


@dataclass(frozen=True, eq=False)
class Tableau:
    """The coefficients of a method.

    After the stages of `a` comes one more, the slope at the new state, which is also the first stage of
    the next step. Rows may leave out trailing zeros.

    Attributes:
        order: the order of the solution.
        a: the rows of the Butcher matrix, from the second stage on. Their sums are the nodes.
        b: the weights of the solution.
        error: the weights of the error estimate; none for a fixed-step method. A second row is a cruder
            estimate that tempers the first, as in DOP853.
        dense_a: the rows of stages that only the dense output needs.
        dense: the terms that the dense output adds to the cubic Hermite interpolant; see `interpolant`.
        linear: interpolate linearly instead.
    """

    order: int
    a: Sequence[Row]
    b: Row
    error: Sequence[Row] = ()
    dense_a: Sequence[Row] = ()
    dense: Sequence[Row] = ()
    linear: bool = False
    stiff = False

    @cached_property
    def adaptive(self) -> bool:
        return bool(self.error)

    @cached_property
    def stages(self) -> int:
        """The stages of a step, counting the slope at the new state."""
        return len(self.a) + 2

    @cached_property
    def all_stages(self) -> int:
        return self.stages + len(self.dense_a)

    @cached_property
    def with_linear_output(self) -> "Tableau":
        return replace(self, linear=True)

    @cached_property
    def matrix(self) -> np.ndarray:
        return self._padded([(), *self.a, self.b, *self.dense_a])

    @cached_property
    def nodes(self) -> np.ndarray:
        nodes = self.matrix.sum(axis=1)
        # Rounding must not take a stage past the end of its step.
        return np.where(abs(nodes - 1) < 1e-12, 1.0, nodes)

    @cached_property
    def estimates(self) -> np.ndarray:
        return self._padded(self.error)

    @cached_property
    def interpolant(self) -> np.ndarray:
        """Rows c1, c2, ... of the stage weights x (c1 + (1 - x) (c2 + x (c3 + (1 - x) (c4 + ...))))."""
        b = self._padded([self.b])[0]
        if self.linear:
            return b[None]
        first, last = np.eye(self.all_stages)[[0, self.stages - 1]]
        return self._padded([b, first - b, 2 * b - first - last, *self.dense])

    @cached_property
    def flat(self) -> list[list[float]]:
        """`matrix`, `nodes`, `estimates` and `interpolant`, as the drivers read them."""
        return [table.ravel().tolist() for table in (self.matrix, self.nodes, self.estimates, self.interpolant)]

    def _padded(self, rows: Sequence[Row | np.ndarray]) -> np.ndarray:
        matrix = np.zeros((len(rows), self.all_stages))
        for target, row in zip(matrix, rows, strict=True):
            target[: len(row)] = row
        return matrix
