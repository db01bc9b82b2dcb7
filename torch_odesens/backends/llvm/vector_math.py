"""exp, expm1 and tanh without branches or calls, so that loops over them vectorise. Good to a few ulps."""

import math
import re
import struct

INLINED = re.compile(r"@(exp|expm1|tanh)\(")


def _hex(x: float) -> str:
    return "0x" + struct.pack(">d", x).hex()


def _reduction(lowest: float, highest: float) -> str:
    """From %x: x = k log 2 + r, the integer %k, and %p = expm1(r) by its series. NaN passes through."""
    shifter = _hex(1.5 * 2**52)
    lines = [
        f"%low = fcmp olt double %x, {_hex(lowest)}",
        f"%x1 = select i1 %low, double {_hex(lowest)}, double %x",
        f"%high = fcmp ogt double %x1, {_hex(highest)}",
        f"%x2 = select i1 %high, double {_hex(highest)}, double %x1",
        f"%scaled = fmul double %x2, {_hex(1 / math.log(2))}",
        f"%shifted = fadd double %scaled, {shifter}",
        f"%n = fsub double %shifted, {shifter}",
        "%bits = bitcast double %shifted to i64",
        f"%k = sub i64 %bits, {int(shifter, 16)}",
        f"%r1 = call double @llvm.fmuladd.f64(double %n, double {_hex(-6.93147180369123816490e-01)}, double %x2)",
        f"%r = call double @llvm.fmuladd.f64(double %n, double {_hex(-1.90821492927058770002e-10)}, double %r1)",
        "%square = fmul double %r, %r",
    ]
    # The even and the odd terms are summed side by side, which halves the latency.
    for first in (2, 3):
        total = _hex(1 / math.factorial(first + 10))
        for term in range(first + 8, first - 1, -2):
            coefficient = _hex(1 / math.factorial(term))
            lines.append(
                f"%s{term} = call double @llvm.fmuladd.f64(double {total}, double %square, double {coefficient})"
            )
            total = f"%s{term}"
    lines.append("%tail = call double @llvm.fmuladd.f64(double %s3, double %r, double %s2)")
    lines.append("%p = call double @llvm.fmuladd.f64(double %tail, double %square, double %r)")
    return "\n".join(lines)


def _two_to(name: str, exponent: str) -> str:
    return f"""%{name}1 = add i64 {exponent}, 1023
%{name}2 = shl i64 %{name}1, 52
%{name} = bitcast i64 %{name}2 to double"""


DEFINITIONS = f"""
declare double @llvm.fmuladd.f64(double, double, double)
declare double @llvm.copysign.f64(double, double)

define internal double @inline.exp(double %x) alwaysinline {{
{_reduction(-746, 710)}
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
{_reduction(-50, 50)}
{_two_to("a", "%k")}
%less = fsub double %a, 1.0
%result = call double @llvm.fmuladd.f64(double %p, double %a, double %less)
ret double %result
}}

define internal double @inline.expm1(double %x) alwaysinline {{
%near = call double @inline.small(double %x)
%far = call double @inline.exp(double %x)
%large = fcmp ogt double %x, 50.0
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
