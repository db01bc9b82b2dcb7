"""exp, expm1 and tanh without branches or calls, so that loops over them vectorise. Good to a few ulps."""

import math
import re
import struct

INLINED = re.compile(r"@(exp|expm1|tanh)\(")

# log 2 in two parts, the first with trailing zeros so that its product with an exponent is exact (as in fdlibm).
LOG_2_HIGH = 6.93147180369123816490e-01
LOG_2_LOW = 1.90821492927058770002e-10
# Adding this rounds a double to a whole number, which then stands in the low bits of the sum.
SHIFTER = 1.5 * 2**52
# For |r| <= log(2) / 2, the series of expm1(r) is within an ulp after the term of this degree.
DEGREE = 13
# Beyond these, exp is zero or infinite in double precision.
EXP_LOWEST, EXP_HIGHEST = -746.0, 710.0
# Beyond plus or minus this, expm1 equals exp or -1 to the last bit.
EXPM1_LIMIT = 50.0
# The layout of a double.
EXPONENT_BIAS, MANTISSA_BITS = 1023, 52


def literal(x: float) -> str:
    """A double as LLVM reads it exactly."""
    return "0x" + struct.pack(">d", x).hex()


def _reduction(lowest: float, highest: float) -> str:
    """From %x: x = k log 2 + r, the integer %k, and %p = expm1(r) by its series. NaN passes through."""
    shifter = literal(SHIFTER)
    lines = [
        f"%low = fcmp olt double %x, {literal(lowest)}",
        f"%x1 = select i1 %low, double {literal(lowest)}, double %x",
        f"%high = fcmp ogt double %x1, {literal(highest)}",
        f"%x2 = select i1 %high, double {literal(highest)}, double %x1",
        f"%scaled = fmul double %x2, {literal(1 / math.log(2))}",
        f"%shifted = fadd double %scaled, {shifter}",
        f"%n = fsub double %shifted, {shifter}",
        "%bits = bitcast double %shifted to i64",
        f"%k = sub i64 %bits, {int(shifter, 16)}",
        f"%r1 = call double @llvm.fmuladd.f64(double %n, double {literal(-LOG_2_HIGH)}, double %x2)",
        f"%r = call double @llvm.fmuladd.f64(double %n, double {literal(-LOG_2_LOW)}, double %r1)",
        "%square = fmul double %r, %r",
    ]
    # The even and the odd terms are summed side by side, which halves the latency.
    for last in (DEGREE - 1, DEGREE):
        total = literal(1 / math.factorial(last))
        for term in range(last - 2, 1, -2):
            coefficient = literal(1 / math.factorial(term))
            lines.append(
                f"%s{term} = call double @llvm.fmuladd.f64(double {total}, double %square, double {coefficient})"
            )
            total = f"%s{term}"
    lines.append("%tail = call double @llvm.fmuladd.f64(double %s3, double %r, double %s2)")
    lines.append("%p = call double @llvm.fmuladd.f64(double %tail, double %square, double %r)")
    return "\n".join(lines)


def _two_to(name: str, exponent: str) -> str:
    return f"""%{name}1 = add i64 {exponent}, {EXPONENT_BIAS}
%{name}2 = shl i64 %{name}1, {MANTISSA_BITS}
%{name} = bitcast i64 %{name}2 to double"""


DEFINITIONS = f"""
declare double @llvm.fmuladd.f64(double, double, double)
declare double @llvm.copysign.f64(double, double)

define internal double @inline.exp(double %x) alwaysinline {{
{_reduction(EXP_LOWEST, EXP_HIGHEST)}
; Two factors reach the subnormal numbers and infinity, which one exponent field cannot.
%biased = add i64 %k, 2048
%halved = lshr i64 %biased, 1
%ka = sub i64 %halved, 1024
%kb = sub i64 %k, %ka
{_two_to("a", "%ka")}
{_two_to("b", "%kb")}
%part = call double @llvm.fmuladd.f64(double %p, double %a, double %a)
%result = fmul double %part, %b
ret double %result
}}

define internal double @inline.small(double %x) alwaysinline {{
{_reduction(-EXPM1_LIMIT, EXPM1_LIMIT)}
{_two_to("a", "%k")}
%less = fsub double %a, 1.0
%result = call double @llvm.fmuladd.f64(double %p, double %a, double %less)
ret double %result
}}

define internal double @inline.expm1(double %x) alwaysinline {{
%near = call double @inline.small(double %x)
%far = call double @inline.exp(double %x)
%large = fcmp ogt double %x, {literal(EXPM1_LIMIT)}
%result = select i1 %large, double %far, double %near
ret double %result
}}

define internal double @inline.tanh(double %x) alwaysinline {{
%size = call double @llvm.copysign.f64(double %x, double 1.0)
%twice = fadd double %size, %size
%e = call double @inline.small(double %twice)
%sum = fadd double %e, 2.0
%ratio = fdiv double %e, %sum
%result = call double @llvm.copysign.f64(double %ratio, double %x)
ret double %result
}}
"""
