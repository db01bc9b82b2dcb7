"""Writes the LLVM text of one function: scalar instructions, buffers and loops over strided arrays."""

import contextlib
import math
import re
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...graph.arrays import row_major
from ...graph.elementwise import Elementwise, shortcut
from ...graph.node import Shape
from .vector_math import DEFINITIONS, INLINED


class View(NamedTuple):
    """An array in memory. Its shape is that of the node it belongs to."""

    base: str
    offset: int
    strides: Shape

    def expanded(self, shape: Shape, to: Shape) -> "View":
        strides = tuple(stride if n > 1 else 0 for stride, n in zip(self.strides, shape, strict=True))
        return self._replace(strides=(0,) * (len(to) - len(shape)) + strides)


# A scalar is a known number, a register, or a place from which to load it when it is first needed.
Scalar = float | str | tuple[str, int]
Address = Callable[[View], str]


class Emitter:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.work_size = 1  # the first entry is the stamp of the inputs that the work space was filled for
        self.tables: list[np.ndarray] = []
        self.has_array_loops = False
        self.known: dict[object, str] = {}
        self._variables: list[str] = []
        self._count = 0

    def fresh(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def let(self, instruction: str) -> str:
        name = "%" + self.fresh()
        self.lines.append(f"{name} = {instruction}")
        return name

    def variable(self, kind: str, initial: str) -> str:
        name = "%" + self.fresh()
        self._variables.append(f"{name} = alloca {kind}")
        self.do(f"store {kind} {initial}, ptr {name}")
        return name

    def at(self, base: str, offset: int | str) -> str:
        return self.let(f"getelementptr inbounds double, ptr {base}, i64 {offset}") if offset else base

    def load(self, address: str, kind: str = "double") -> str:
        return self.let(f"load {kind}, ptr {address}")

    def store(self, value: str, address: str) -> None:
        self.do(f"store double {value}, ptr {address}")

    def use(self, scalar: Scalar) -> str:
        if isinstance(scalar, str):
            return scalar
        if isinstance(scalar, float):
            return "0x" + struct.pack(">d", scalar).hex()
        if scalar not in self.known:
            self.known[scalar] = self.load(self.at(*scalar))
        return self.known[scalar]

    def compute(self, op: Elementwise, args: Sequence[Scalar], in_loop: bool = False) -> Scalar:
        simple = shortcut(op.name, args, [arg if isinstance(arg, float) else None for arg in args])
        if simple is not None:
            return simple
        key = (op.name, *args)
        if key not in self.known:
            code = op.code
            if " " not in code:
                code = f"call double @{code}({', '.join(f'double {{{k}}}' for k in range(len(args)))})"
            if "%" in code:
                code = code.replace("%", f"%{self.fresh()}.")
            if in_loop:
                code = INLINED.sub(r"@inline.\1(", code)
            *steps, result = code.format(*[self.use(arg) for arg in args]).split(";")
            self.lines.extend(steps)
            self.known[key] = self.let(result)
        return self.known[key]

    def buffer(self, shape: Shape) -> View:
        size = math.prod(shape)
        offset = self.work_size if size < 4 else -(-self.work_size // 4) * 4
        self.work_size = offset + size
        return View("%work", offset, row_major(shape))

    def table(self, values: np.ndarray) -> str:
        """The address of a constant array of eight-byte entries."""
        self.tables.append(np.ascontiguousarray(values))
        return f"inttoptr (i64 {self.tables[-1].ctypes.data} to ptr)"

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """Registers made within are not reused outside."""
        outer = self.known
        self.known = dict(outer)
        yield
        self.known = outer

    @contextlib.contextmanager
    def when(self, condition: str) -> Iterator[None]:
        name = self.fresh()
        self.do(f"br i1 {condition}, label %{name}.then, label %{name}.end\n{name}.then:")
        with self.scope():
            yield
        self.do(f"br label %{name}.end\n{name}.end:")

    @contextlib.contextmanager
    def loop(self, count: int | str) -> Iterator[str]:
        """Count from zero. `count` must be at least one."""
        name = self.fresh()
        self.do(f"br label %{name}.enter\n{name}.enter:\nbr label %{name}.body\n{name}.body:")
        self.do(f"%{name} = phi i64 [0, %{name}.enter], [%{name}.next, %{name}.latch]")
        with self.scope():
            yield f"%{name}"
        self.do(f"br label %{name}.latch\n{name}.latch:\n%{name}.next = add nsw i64 %{name}, 1")
        more = self.let(f"icmp slt i64 %{name}.next, {count}")
        self.do(f"br i1 {more}, label %{name}.body, label %{name}.end\n{name}.end:")

    @contextlib.contextmanager
    def nest(self, shape: Shape, views: Sequence[View], outer: Address | None = None) -> Iterator[Address]:
        """Loop over `shape`, giving the address of each of `views` there, counted from `outer(view)`."""
        self.has_array_loops = True
        # Axes that every view walks in one stride make one loop.
        axes: list[tuple[int, int]] = []
        for axis, n in enumerate(shape):
            if n > 1 and axes and all(view.strides[axes[-1][0]] == view.strides[axis] * n for view in views):
                axes[-1] = (axis, axes[-1][1] * n)
            elif n > 1:
                axes.append((axis, n))
        with contextlib.ExitStack() as stack:
            stack.enter_context(self.scope())
            counters = [(axis, stack.enter_context(self.loop(n))) for axis, n in axes]

            def address(view: View) -> str:
                pointer = outer(view) if outer else self.at(view.base, view.offset)
                for axis, counter in counters:
                    if view.strides[axis]:
                        pointer = self.at(pointer, self.let(f"mul nsw i64 {counter}, {view.strides[axis]}"))
                return pointer

            yield address

    def text(self, header: str) -> str:
        body = "\n".join([header + " {", *self._variables, *self.lines, "ret void", "}"])
        calls = dict(re.findall(r"call double @([\w.]+)\(([^)]*)\)", body))
        declarations = [
            f"declare double @{name}({', '.join(['double'] * args.count('double'))}) nounwind willreturn memory(none)"
            for name, args in calls.items()
            if not name.startswith("inline.")
        ]
        return "\n".join([body, *declarations, DEFINITIONS if "@inline." in body else ""])
