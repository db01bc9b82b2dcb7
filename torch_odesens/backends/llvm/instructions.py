"""Writes arithmetic on doubles, or on vectors of them. A vector's lanes get the bits that single doubles would."""

import math
import struct
from collections.abc import Callable

# An operand: a known number, or a register.
Term = float | str

# log 2 in two parts, the first with trailing zeros so that its product with an exponent is exact (as in fdlibm).
LOG_2_HIGH = 6.93147180369123816490e-01
LOG_2_LOW = 1.90821492927058770002e-10
# Adding this rounds a double to a whole number, which then stands in the low bits of the sum.
SHIFTER = 1.5 * 2**52
# For |r| <= log(2) / 2, the series of expm1(r) is within an ulp after the term of this degree.
EXP_DEGREE = 13
# For 0 <= s <= 1/3, that of atanh(s) is after this one.
ATANH_DEGREE = 33
# Beyond these, exp is zero or infinite in double precision.
EXP_LOWEST, EXP_HIGHEST = -746.0, 710.0
# Beyond plus or minus this, expm1 equals exp or -1 to the last bit.
EXPM1_LIMIT = 50.0
# The layout of a double.
EXPONENT_BIAS, MANTISSA_BITS = 1023, 52

_INTRINSICS = {"fabs", "sqrt", "floor", "copysign", "fmuladd"}


def bits_of(x: float) -> int:
    return struct.unpack("q", struct.pack("d", x))[0]


class Instructions:
    """Fills in `graph.elementwise.Code`.

    Args:
        let: writes an instruction, and gives its register.
        declared: gets the declarations of the functions that are called.
        inlines: exp and its kin are written out, good to a few ulps, so that a loop over them vectorises.
    """

    def __init__(self, let: Callable[[str], str], declared: set[str], lanes: int, inlines: bool = False) -> None:
        self.let, self.declared, self.lanes, self.inlines = let, declared, lanes, inlines
        self.real, self.integer, self.truth = map(self.type_of, ("double", "i64", "i1"))

    def type_of(self, kind: str) -> str:
        return kind if self.lanes == 1 else f"<{self.lanes} x {kind}>"

    def operand(self, x: Term) -> str:
        if isinstance(x, str):
            return x
        kind, literal = ("i64", str(x)) if isinstance(x, int) else ("double", "0x" + struct.pack(">d", x).hex())
        return literal if self.lanes == 1 else f"splat ({kind} {literal})"

    def arithmetic(self, name: str, *args: Term) -> str:
        """An instruction whose name begins with f is for doubles, and any other for integers."""
        return self.let(f"{name} {self.real if name[0] == 'f' else self.integer} {', '.join(map(self.operand, args))}")

    def compare(self, predicate: str, a: Term, b: Term) -> str:
        return self.arithmetic(f"fcmp {predicate}", a, b)

    def either(self, a: str, b: str) -> str:
        return self.let(f"or {self.truth} {a}, {b}")

    def select(self, condition: str, a: Term, b: Term) -> str:
        return self.let(
            f"select {self.truth} {condition}, {self.real} {self.operand(a)}, {self.real} {self.operand(b)}"
        )

    def single(self, x: Term) -> str:
        narrow = self.type_of("float")
        return self.let(
            f"fpext {narrow} {self.let(f'fptrunc {self.real} {self.operand(x)} to {narrow}')} to {self.real}"
        )

    def call(self, name: str, *args: Term) -> str:
        if self.inlines and name in _WRITTEN_OUT:
            return _WRITTEN_OUT[name](self, *args)
        if name in _INTRINSICS:
            return self._call(f"llvm.{name}.{'' if self.lanes == 1 else f'v{self.lanes}'}f64", args)
        if self.lanes == 1:
            return self._call("log1p" if name == "log1p_of_share" else name, args)
        one, result = Instructions(self.let, self.declared, 1), "poison"
        for lane in range(self.lanes):
            own = [self.let(f"extractelement {self.real} {x}, i64 {lane}") if isinstance(x, str) else x for x in args]
            result = self.let(f"insertelement {self.real} {result}, double {one.call(name, *own)}, i64 {lane}")
        return result

    def _call(self, name: str, args: tuple[Term, ...]) -> str:
        kinds = ", ".join([self.real] * len(args))
        self.declared.add(f"declare {self.real} @{name}({kinds}) nounwind willreturn memory(none)")
        return self.let(f"call {self.real} @{name}({', '.join(f'{self.real} {self.operand(x)}' for x in args)})")

    def series(self, square: Term, coefficients: list[float]) -> Term:
        """The polynomial in `square` with those coefficients, the lowest first."""
        total: Term = coefficients[-1]
        for coefficient in coefficients[-2::-1]:
            total = self.call("fmuladd", total, square, coefficient)
        return total

    def two_to(self, exponent: str) -> str:
        bits = self.arithmetic("shl", self.arithmetic("add", exponent, EXPONENT_BIAS), MANTISSA_BITS)
        return self.let(f"bitcast {self.integer} {bits} to {self.real}")


def _reduced(code: Instructions, x: Term, lowest: float, highest: float) -> tuple[str, str]:
    """For x = k log 2 + r: the integer k, and expm1(r). NaN passes through."""
    x = code.select(code.compare("olt", x, lowest), lowest, x)
    x = code.select(code.compare("ogt", x, highest), highest, x)
    shifted = code.arithmetic("fadd", code.arithmetic("fmul", x, 1 / math.log(2)), SHIFTER)
    n = code.arithmetic("fsub", shifted, SHIFTER)
    k = code.arithmetic("sub", code.let(f"bitcast {code.real} {shifted} to {code.integer}"), bits_of(SHIFTER))
    r = code.call("fmuladd", n, -LOG_2_LOW, code.call("fmuladd", n, -LOG_2_HIGH, x))
    square = code.arithmetic("fmul", r, r)
    # The even and the odd terms are summed side by side, which halves the latency.
    even, odd = (code.series(square, [1 / math.factorial(j) for j in range(i, EXP_DEGREE + 1, 2)]) for i in (2, 3))
    return k, code.call("fmuladd", code.call("fmuladd", odd, r, even), square, r)


def _exp(code: Instructions, x: Term) -> str:
    k, p = _reduced(code, x, EXP_LOWEST, EXP_HIGHEST)
    # Two factors reach the subnormal numbers and infinity, which one exponent field cannot.
    half = code.arithmetic("sub", code.arithmetic("lshr", code.arithmetic("add", k, 2048), 1), 1024)
    first, second = code.two_to(half), code.two_to(code.arithmetic("sub", k, half))
    return code.arithmetic("fmul", code.call("fmuladd", p, first, first), second)


def _bounded_expm1(code: Instructions, x: Term) -> str:
    k, p = _reduced(code, x, -EXPM1_LIMIT, EXPM1_LIMIT)
    power = code.two_to(k)
    return code.call("fmuladd", p, power, code.arithmetic("fsub", power, 1.0))


def _expm1(code: Instructions, x: Term) -> str:
    return code.select(code.compare("ogt", x, EXPM1_LIMIT), _exp(code, x), _bounded_expm1(code, x))


def _tanh(code: Instructions, x: Term) -> str:
    size = code.call("fabs", x)
    e = _bounded_expm1(code, code.arithmetic("fadd", size, size))
    return code.call("copysign", code.arithmetic("fdiv", e, code.arithmetic("fadd", e, 2.0)), x)


def _log1p_of_share(code: Instructions, x: Term) -> str:
    """For x from zero to one, as 2 atanh(x / (2 + x))."""
    s = code.arithmetic("fdiv", x, code.arithmetic("fadd", x, 2.0))
    total = code.series(code.arithmetic("fmul", s, s), [2 / j for j in range(1, ATANH_DEGREE + 1, 2)])
    return code.arithmetic("fmul", s, total)


_WRITTEN_OUT = {"exp": _exp, "expm1": _expm1, "tanh": _tanh, "log1p_of_share": _log1p_of_share}
