"""Newton's matrix as a small sparse one, eliminated in a fixed order so that only nonzero entries are touched."""

import math

import numpy as np

from ....graph.ordering import Layout
from ....solver.linear import LinearSolver
from ....solver.records import Floats, Ints
from ..primitives import BLOCK, gather, load, moved, plus_product, product, scatter, store
from ..vectors import NativeVectors, aligned_zeros
from .jacobian import Jacobian

# Elimination may change a diagonal entry to this many times its size, which loses four digits of a Newton correction.
# Unlike a test on the pivots' columns, this does not depend on the units of the states.
MOST_GROWTH = 1e4
# A step needs some three solves, each of which multiplies by every entry of the factors.
SOLVES_PER_STEP = 3
# Two blocks of right-hand sides go through the factors together, which hides the latency of each one's sum.
PAIR = 2 * BLOCK


class EliminationSolver(LinearSolver):
    """The pivots are on the diagonal. A matrix for which that is not stable goes to a solver that pivots.

    L and U lie together by rows, as in `Layout`, with the pivots' inverses on the diagonal.
    """

    size: int
    order: Ints
    starts: Ints
    columns: Ints
    diagonals: Ints
    sources: Ints

    stable: bool
    entries: Floats
    complex_stable: bool
    real_parts: Floats
    imaginary_parts: Floats
    work: Floats  # a row being eliminated, or right-hand sides side by side

    pivoting: LinearSolver
    jacobian: Jacobian
    vectors: NativeVectors

    def __init__(
        self, jacobian: Jacobian, vectors: NativeVectors, layout: Layout, pivoting: LinearSolver, complex_too: bool
    ) -> None:
        self.jacobian, self.vectors, self.pivoting, self.size = jacobian, vectors, pivoting, vectors.size
        self.order, self.starts, self.columns, self.diagonals, self.sources = layout
        count = len(layout.columns)
        self.entries, self.work = np.zeros(count), aligned_zeros(PAIR * self.size)
        if complex_too:
            self.real_parts, self.imaginary_parts = np.zeros(count), np.zeros(count)
        in_lower = np.arange(count) < np.repeat(layout.diagonals, np.diff(layout.starts))
        multiplications = (layout.starts[1:] - layout.diagonals)[layout.columns[in_lower]].sum()
        self.costly = bool(multiplications > SOLVES_PER_STEP * count * vectors.rows)

    def linearise(self, time: float, state: int) -> None:
        self.jacobian.evaluate(time, state)

    def factor(self, c: float) -> None:
        self.stable = self.eliminate(c)
        if not self.stable:
            self.pivoting.factor(c)

    def eliminate(self, c: float) -> bool:
        """Row by row. Says whether it was stable."""
        starts, columns, diagonals, sources = self.starts, self.columns, self.diagonals, self.sources
        entries, row, responses = self.entries, self.work, self.jacobian.responses
        for i in range(self.size):
            for at in range(starts[i], starts[i + 1]):
                row[columns[at]] = -c * responses[sources[at]]
            diagonal = self.jacobian.diagonal(self.order[i])
            most = MOST_GROWTH * (diagonal + abs(row[i]))
            row[i] += diagonal
            for at in range(starts[i], diagonals[i]):
                k = columns[at]
                entries[at] = multiple = row[k] * entries[diagonals[k]]
                for above in range(diagonals[k] + 1, starts[k + 1]):
                    row[columns[above]] -= multiple * entries[above]
                if not abs(row[i]) <= most:
                    return False
            entries[diagonals[i]] = inverse = 1.0 / row[i]
            if not 0 < abs(inverse) < math.inf:
                return False
            for at in range(diagonals[i] + 1, starts[i + 1]):
                entries[at] = row[columns[at]]
        return True

    def solve(self, x: int, rows: int) -> None:
        if not self.stable:
            self.pivoting.solve(x, rows)
            return
        for row in range(0, rows, PAIR):
            first = moved(self.vectors.at(x), row * self.vectors.width)
            if rows - row == 1:
                self.solve_one(first)
            else:
                self.solve_pair(first, rows - row)

    def solve_one(self, x: Floats) -> None:
        order, starts, columns, diagonals = self.order, self.starts, self.columns, self.diagonals
        entries, work = self.entries, self.work
        for i in range(self.size):
            total = x[order[i]]
            for at in range(starts[i], diagonals[i]):
                total -= entries[at] * work[columns[at]]
            work[i] = total
        for i in range(self.size - 1, -1, -1):
            total = work[i]
            for at in range(starts[i + 1] - 1, diagonals[i], -1):
                total -= entries[at] * work[columns[at]]
            x[order[i]] = work[i] = total * entries[diagonals[i]]

    def solve_pair(self, x: Floats, rows: int) -> None:
        """Up to two blocks of the rows from x on. If there are fewer, some are solved twice."""
        order, starts, columns, diagonals = self.order, self.starts, self.columns, self.diagonals
        entries, work, width, count = self.entries, self.work, self.vectors.width, min(rows, BLOCK)
        y = moved(x, (min(rows, PAIR) - count) * width)
        for i in range(self.size):
            a, b = gather(moved(x, order[i]), width, count), gather(moved(y, order[i]), width, count)
            for at in range(starts[i], diagonals[i]):
                known, entry = moved(work, PAIR * columns[at]), -entries[at]
                a, b = plus_product(a, entry, load(known, 0)), plus_product(b, entry, load(known, BLOCK))
            store(work, PAIR * i, a)
            store(work, PAIR * i + BLOCK, b)
        for i in range(self.size - 1, -1, -1):
            a, b = load(work, PAIR * i), load(work, PAIR * i + BLOCK)
            for at in range(starts[i + 1] - 1, diagonals[i], -1):
                known, entry = moved(work, PAIR * columns[at]), -entries[at]
                a, b = plus_product(a, entry, load(known, 0)), plus_product(b, entry, load(known, BLOCK))
            a, b = product(entries[diagonals[i]], a), product(entries[diagonals[i]], b)
            store(work, PAIR * i, a)
            store(work, PAIR * i + BLOCK, b)
            scatter(moved(x, order[i]), width, count, a)
            scatter(moved(y, order[i]), width, count, b)

    def factor_complex(self, real: float, imaginary: float) -> None:
        self.complex_stable = self.eliminate_complex(real, imaginary)
        if not self.complex_stable:
            self.pivoting.factor_complex(real, imaginary)

    def eliminate_complex(self, real: float, imaginary: float) -> bool:
        """As `eliminate`, with the row's real parts in u and its imaginary parts in v."""
        starts, columns, diagonals, sources = self.starts, self.columns, self.diagonals, self.sources
        reals, imaginaries, responses = self.real_parts, self.imaginary_parts, self.jacobian.responses
        u, v = self.work, moved(self.work, self.size)
        for i in range(self.size):
            for at in range(starts[i], starts[i + 1]):
                u[columns[at]], v[columns[at]] = -real * responses[sources[at]], -imaginary * responses[sources[at]]
            diagonal = self.jacobian.diagonal(self.order[i])
            most = MOST_GROWTH * (diagonal + abs(u[i]) + abs(v[i]))
            u[i] += diagonal
            for at in range(starts[i], diagonals[i]):
                k = columns[at]
                reals[at] = a = u[k] * reals[diagonals[k]] - v[k] * imaginaries[diagonals[k]]
                imaginaries[at] = b = u[k] * imaginaries[diagonals[k]] + v[k] * reals[diagonals[k]]
                for above in range(diagonals[k] + 1, starts[k + 1]):
                    u[columns[above]] -= a * reals[above] - b * imaginaries[above]
                    v[columns[above]] -= a * imaginaries[above] + b * reals[above]
                if not abs(u[i]) + abs(v[i]) <= most:
                    return False
            inverse_square = 1.0 / (u[i] * u[i] + v[i] * v[i])
            if not 0 < inverse_square < math.inf:
                return False
            reals[diagonals[i]], imaginaries[diagonals[i]] = u[i] * inverse_square, -v[i] * inverse_square
            for at in range(diagonals[i] + 1, starts[i + 1]):
                reals[at], imaginaries[at] = u[columns[at]], v[columns[at]]
        return True

    def solve_complex(self, real: int, imaginary: int) -> None:
        if not self.complex_stable:
            self.pivoting.solve_complex(real, imaginary)
            return
        vectors = self.vectors
        for row in range(0, vectors.rows, BLOCK):
            at, count = row * vectors.width, min(vectors.rows - row, BLOCK)
            self.solve_complex_block(moved(vectors.at(real), at), moved(vectors.at(imaginary), at), count)

    def solve_complex_block(self, x: Floats, y: Floats, count: int) -> None:
        """As `solve_pair`, where the pair is the real and the imaginary parts of `count` rows."""
        order, starts, diagonals = self.order, self.starts, self.diagonals
        work, width = self.work, self.vectors.width
        for i in range(self.size):
            store(work, PAIR * i, gather(moved(x, order[i]), width, count))
            store(work, PAIR * i + BLOCK, gather(moved(y, order[i]), width, count))
            self.subtract_known(moved(work, PAIR * i), starts[i], diagonals[i])
        for i in range(self.size - 1, -1, -1):
            own = moved(work, PAIR * i)
            self.subtract_known(own, diagonals[i] + 1, starts[i + 1])
            a, b = load(own, 0), load(own, BLOCK)
            real, imaginary = self.real_parts[diagonals[i]], self.imaginary_parts[diagonals[i]]
            a, b = plus_product(product(real, a), -imaginary, b), plus_product(product(real, b), imaginary, a)
            store(own, 0, a)
            store(own, BLOCK, b)
            scatter(moved(x, order[i]), width, count, a)
            scatter(moved(y, order[i]), width, count, b)

    def subtract_known(self, own: Floats, first: int, last: int) -> None:
        """From a complex block, those entries of the factors times the blocks of their columns."""
        a, b = load(own, 0), load(own, BLOCK)
        for at in range(first, last):
            known, real, imaginary = (
                moved(self.work, PAIR * self.columns[at]),
                self.real_parts[at],
                self.imaginary_parts[at],
            )
            u, v = load(known, 0), load(known, BLOCK)
            a = plus_product(plus_product(a, -real, u), imaginary, v)
            b = plus_product(plus_product(b, -real, v), -imaginary, u)
        store(own, 0, a)
        store(own, BLOCK, b)
