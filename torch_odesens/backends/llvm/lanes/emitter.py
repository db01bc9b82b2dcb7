"""Writes scalar code so that it runs for all lanes at once: each double becomes a vector of them."""

import contextlib
import re
from collections.abc import Iterator, Sequence

import numpy as np

from ..emitter import Emitter, Scalar

_ARITHMETIC = re.compile(r"(%\S+ = )?(f(add|sub|mul|div|neg|cmp|ptrunc|pext)|(select|or|and) i1) ")
_CALL = re.compile(r"(?:(%\S+) = )?call double @([\w.]+)\((.*)\)")
_NUMBER = re.compile(r"(?<= )(0x[0-9a-fA-F]{16}|-?\d+\.\d+)(?=[,)]|$)")
_TYPE = re.compile(r"\b(double|float|i1)\b")
# These are rounded exactly, so that their vector forms give the same bits. The C library is called for each lane.
_EXACT = {"llvm.fabs.f64", "llvm.floor.f64", "llvm.sqrt.f64", "llvm.fmuladd.f64"}


class LaneEmitter(Emitter):
    """An entry in memory is a vector too, except in constant tables, which all lanes share."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.width, self.vector = width, f"<{width} x double>"
        self.declarations: set[str] = set()
        self._shared = {"%table"}  # addresses within tables
        self._lane: str | None = None  # the one that scalar code is being written for

    def do(self, instruction: str) -> None:
        super().do(self._for_all_lanes(instruction.strip()))

    def let(self, instruction: str) -> str:
        return super().let(self._for_all_lanes(instruction.strip()))

    def _for_all_lanes(self, instruction: str) -> str:
        if self._lane is not None:
            return instruction
        if _ARITHMETIC.match(instruction):
            return _splatted(_TYPE.sub(rf"<{self.width} x \1>", instruction))
        call = _CALL.fullmatch(instruction)
        if call is None:
            return instruction
        name, function, listed = call.groups()
        result = self._call(function, [_splatted(arg).removeprefix("double ") for arg in listed.split(", ")])
        if name is None:
            return result
        return f"{name} = {result}"

    def _call(self, function: str, args: Sequence[str]) -> str:
        """The last instruction of the call."""
        vector = self.vector
        if function in _EXACT:
            function = function.replace(".f64", f".v{self.width}f64")
            self.declarations.add(f"declare {vector} @{function}({', '.join([vector] * len(args))})")
            return f"call {vector} @{function}({', '.join(f'{vector} {arg}' for arg in args)})"
        results = []
        for lane in range(self.width):
            own = ", ".join("double " + self.let(f"extractelement {vector} {arg}, i64 {lane}") for arg in args)
            results.append(super().let(f"call double @{function}({own})"))
        gathered = "poison"
        for lane, result in enumerate(results):
            gathered = self.let(f"insertelement {vector} {gathered}, double {result}, i64 {lane}")
        return f"bitcast {vector} {gathered} to {vector}"

    def differs(self, a: str, b: str) -> str:
        """In the first lane."""
        return self.let(f"extractelement <{self.width} x i1> {super().differs(a, b)}, i64 0")

    def table(self, values: np.ndarray) -> str:
        address = super().table(values)
        self._shared.add(address)
        return address

    def at(self, base: str, offset: int | str) -> str:
        if base in self._shared:
            address = super().at(base, offset)
            self._shared.add(address)
            return address
        if not offset:
            return base
        return self.let(f"getelementptr inbounds {self.vector}, ptr {base}, i64 {offset}")

    def plain_at(self, base: str, offset: int | str) -> str:
        """The address `offset` doubles, not vectors, after `base`."""
        return super().at(base, offset)

    def load(self, address: str, kind: str = "double") -> str:
        if address in self._shared:
            value = super().load(address, kind)
            if kind != "double" or self._lane is not None:
                return value
            first = self.let(f"insertelement {self.vector} poison, double {value}, i64 0")
            return self.permute(self.width, first, "poison", [0] * self.width)
        if self._lane is not None:
            return super().load(self.plain_at(address, self._lane), kind)
        return self.let(f"load {self.vector}, ptr {address}, align 8")

    def store(self, value: Scalar, address: str, wide: bool = False) -> None:
        if self._lane is not None:
            super().store(value, self.plain_at(address, self._lane))
        else:
            self.do(_splatted(f"store {self.vector} {self.use(value)}, ptr {address}, align 8"))

    def permute(self, length: int, a: str, b: str, chosen: Sequence[int]) -> str:
        """The chosen entries of two vectors of that length, laid end to end."""
        kind, mask = f"<{length} x double>", ", ".join(f"i32 {k}" for k in chosen)
        return self.let(f"shufflevector {kind} {a}, {kind} {b}, <{len(chosen)} x i32> <{mask}>")

    @contextlib.contextmanager
    def lane_by_lane(self) -> Iterator[None]:
        """A loop over the lanes, for scalar code whose branches or addresses differ between them."""
        with self.loop(self.width, as_written=True) as lane:
            self._lane, self.known = lane, {}
            yield
            self._lane = None

    def text(self, header: str) -> str:
        return "\n".join([super().text(header), *sorted(self.declarations)])


def _splatted(instruction: str) -> str:
    return _NUMBER.sub(r"splat (double \1)", instruction)
