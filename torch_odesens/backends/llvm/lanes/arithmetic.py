"""The arithmetic of `NativeVectors` and of a Runge-Kutta interpolant for all lanes, in the same order of roundings."""

from collections.abc import Callable, Iterator, Sequence

from ....methods import Tableau
from ..emitter import Scalar
from ..primitives import BLOCK
from .emitter import LaneEmitter

Position = int | str
# A loop of up to this many rounds is written out.
MOST_WRITTEN_OUT = 2


class Arithmetic:
    """Writes operations on registers. A weight that is the number zero leaves its term out."""

    def __init__(self, e: LaneEmitter) -> None:
        self.e = e

    def each(self, count: int, step: int = 1) -> Iterator[Position]:
        """The first `count` multiples of `step`."""
        if count <= MOST_WRITTEN_OUT:
            yield from range(0, count * step, step)
            return
        with self.e.loop(count, as_written=True) as counter:
            yield self.e.let(f"mul nsw i64 {counter}, {step}")

    def _binary(self, operation: str, a: Scalar, b: Scalar) -> str:
        return self.e.let(f"{operation} double {self.e.use(a)}, {self.e.use(b)}")

    def add(self, a: Scalar, b: Scalar) -> str:
        return self._binary("fadd", a, b)

    def subtract(self, a: Scalar, b: Scalar) -> str:
        return self._binary("fsub", a, b)

    def multiply(self, a: Scalar, b: Scalar) -> str:
        return self._binary("fmul", a, b)

    def divide(self, a: Scalar, b: Scalar) -> str:
        return self._binary("fdiv", a, b)

    def call(self, function: str, *args: Scalar) -> str:
        return self.e.let(f"call double @llvm.{function}.f64({', '.join('double ' + self.e.use(x) for x in args)})")

    def if_less(self, a: Scalar, b: Scalar, then: Scalar, otherwise: Scalar) -> str:
        e, less = self.e, self._binary("fcmp olt", a, b)
        return e.let(f"select i1 {less}, double {e.use(then)}, double {e.use(otherwise)}")

    def larger_size(self, a: str, b: str) -> str:
        """max(|a|, |b|); NaN if either is. See `magnitude_bits`."""
        e, words = self.e, f"<{self.e.width} x i64>"
        first, second = (e.let(f"bitcast {e.vector} {self.call('fabs', x)} to {words}") for x in (a, b))
        function = f"{words} @llvm.smax.v{e.width}i64"
        e.declarations.add(f"declare {function}({words}, {words})")
        larger = e.let(f"call {function}({words} {first}, {words} {second})")
        return e.let(f"bitcast {words} {larger} to {e.vector}")

    def weighted(self, weights: Sequence[Scalar], term: Callable[[int], str]) -> Scalar:
        """The sum of `term(k)` times the weights. In `weighted_sum`, the second product is the one that is rounded."""
        order = list(range(len(weights)))
        order[:2] = reversed(order[:2])
        total: Scalar = 0.0
        for k in order:
            if weights[k] == 0:
                continue
            if total == 0:
                total = self.multiply(weights[k], term(k))
            else:
                total = self.call("fmuladd", weights[k], term(k), total)
        return total

    def interpolant_weights(self, tableau: Tableau, t: str, start: str, end: str) -> list[Scalar]:
        """Of the stages, as `RungeKutta.set_weights` has them."""
        span = self.subtract(end, start)
        x = self.divide(self.subtract(t, start), span)
        factors = x, self.subtract(1.0, x)
        weights: list[Scalar] = [0.0] * tableau.all_stages
        basis = span
        for term, coefficients in enumerate(tableau.interpolant.tolist()):
            basis = self.multiply(basis, factors[term % 2])
            for stage, coefficient in enumerate(coefficients):
                if coefficient != 0 and weights[stage] == 0:
                    weights[stage] = self.multiply(basis, coefficient)
                elif coefficient != 0:
                    weights[stage] = self.add(weights[stage], self.multiply(basis, coefficient))
        return weights

    def load_block(self, addresses: Sequence[str], offset: Position) -> list[str]:
        """BLOCK entries from `offset` on at each lane's address, as a vector for each entry."""
        e = self.e
        rows = [e.let(f"load <{BLOCK} x double>, ptr {e.plain_at(address, offset)}, align 8") for address in addresses]
        if e.width > BLOCK:
            rows = [e.permute(BLOCK, rows[k], rows[BLOCK + k], range(e.width)) for k in range(BLOCK)]
        return self._transposed(rows)

    def store_block(self, entries: Sequence[str], addresses: Sequence[str], offset: Position) -> None:
        """The inverse of `load_block`."""
        e, rows = self.e, self._transposed(entries)
        for lane, address in enumerate(addresses):
            first = lane - lane % BLOCK
            row = e.permute(e.width, rows[lane % BLOCK], "poison", range(first, first + BLOCK))
            e.do(f"store <{BLOCK} x double> {row}, ptr {e.plain_at(address, offset)}, align 8")

    def _transposed(self, rows: Sequence[str]) -> list[str]:
        """Each 4 x 4 square of four vectors is transposed in its place, by two rounds of shuffles."""
        width = self.e.width

        def mixed(a: str, b: str, pattern: Sequence[int]) -> str:
            chosen = [first + k % BLOCK + width * (k // BLOCK) for first in range(0, width, BLOCK) for k in pattern]
            return self.e.permute(width, a, b, chosen)

        a, b, c, d = rows
        evens = mixed(a, b, [0, 4, 2, 6]), mixed(c, d, [0, 4, 2, 6])
        odds = mixed(a, b, [1, 5, 3, 7]), mixed(c, d, [1, 5, 3, 7])
        return [mixed(*pair, halves) for halves in ([0, 1, 4, 5], [2, 3, 6, 7]) for pair in (evens, odds)]
