"""Writes the LLVM text of one function: scalar instructions, buffers and loops over strided arrays."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...graph.arrays import row_major
from ...graph.elementwise import Elementwise, shortcut
from ...graph.node import Shape
from .instructions import Instructions

WORK = "%work"

# Doubles in one SIMD register of AVX2. LLVM splits the vectors on a processor whose registers are narrower.
TANGENT_LANES = 4
VECTOR = f"<{TANGENT_LANES} x double>"
# Without its optimisers, LLVM takes quadratic time in the length of a basic block. With them, it rejoins the blocks.
LONGEST_BLOCK = 300
# For loops that read through a table or already work on vectors: LLVM would spend long on them and gain nothing.
_AS_WRITTEN = """!0 = !{!"llvm.loop.unroll.disable"}
!1 = !{!"llvm.loop.vectorize.enable", i1 false}"""


class Wide(str):
    """A register that holds a vector: one entry of an array, for `TANGENT_LANES` tangents at once."""


class Place(NamedTuple):
    """An entry in memory, `offset` doubles after `base`, to be loaded when it is first needed."""

    base: str
    offset: int
    wide: bool = False


class View(NamedTuple):
    """An array in memory. Its shape is that of the node it belongs to.

    The offset and the strides count doubles. If it is `wide`, each entry is a vector of `TANGENT_LANES` of them.
    """

    base: str
    offset: int
    strides: Shape
    wide: bool = False

    def expanded(self, shape: Shape, to: Shape) -> "View":
        """The view of an array of `shape`, broadcast to the shape `to`."""
        strides = [0] * len(to)
        for axis in range(-len(shape), 0):
            if shape[axis] > 1:
                strides[axis] = self.strides[axis]
        return self._replace(strides=tuple(strides))

    def offsets(self, shape: Shape) -> np.ndarray:
        """Of all the entries, flattened."""
        offsets = np.array(self.offset)
        for n, stride in zip(shape, self.strides, strict=True):
            offsets = offsets[..., None] + stride * np.arange(n)
        return offsets.ravel()


class Indexed(NamedTuple):
    """An array whose entries lie scattered in memory, at the flat `offsets` from `base`."""

    base: str
    offsets: np.ndarray
    wide: bool


# One entry of an array: a known number, a register, or a place in memory.
Scalar = float | str | Place
# Within a loop over arrays, the address of a view's current entry.
Address = Callable[[View], str]


def entry_size(wide: bool) -> int:
    """In doubles."""
    if wide:
        return TANGENT_LANES
    return 1


class Emitter:
    """The text of one function as it is written, with the memory and the constant tables that it needs.

    Attributes:
        members: how many it serves at once. Each number, in registers and in memory, is a vector with a lane for each.
        real: the type of such a number.
        work_size: how many numbers of work space the function uses.
        tables: constant arrays. The code holds their addresses, so they must live as long as it does.
        has_array_loops: whether there is a loop that LLVM's optimisers could improve.
        known: the registers that hold results and loaded places, so that nothing is computed twice.
    """

    def __init__(self, members: int = 1) -> None:
        self.members = members
        self.lines: list[str] = []
        self._declared: set[str] = set()
        self._plain = Instructions(self.let, self._declared, members)
        self.real = self._plain.real
        self.work_size = 1  # the first entry is the stamp of the inputs that the work space was filled for
        self.tables: list[np.ndarray] = []
        self.has_array_loops = False
        self.known: dict[object, str] = {}
        self._variables: list[str] = []
        self._metadata: list[str] = []
        self._count = self._last_cut = 0

    def fresh(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def let(self, instruction: str) -> str:
        name = "%" + self.fresh()
        if len(self.lines) >= self._last_cut + LONGEST_BLOCK:
            self._last_cut = len(self.lines)
            self.do(f"br label {name}.cut\n{name[1:]}.cut:")
        self.lines.append(f"{name} = {instruction}")
        return name

    def variable(self, kind: str, initial: str) -> str:
        name = "%" + self.fresh()
        self._variables.append(f"{name} = alloca {kind}")
        self.do(f"store {kind} {initial}, ptr {name}")
        return name

    def at(self, base: str, offset: int | str) -> str:
        """The address `offset` numbers after `base`."""
        if not offset:
            return base
        return self.let(f"getelementptr inbounds {self.real}, ptr {base}, i64 {offset}")

    def start(self, view: View) -> str:
        """The address of the view's first entry."""
        return self.at(view.base, view.offset)

    def load(self, address: str, kind: str | None = None) -> str:
        return self.let(f"load {kind or self.real}, ptr {address}, align 8")

    def read(self, address: str, wide: bool) -> str:
        """Load one entry of an array."""
        if wide:
            return Wide(self.let(f"load {VECTOR}, ptr {address}, align 8"))
        return self.load(address)

    def store(self, value: Scalar, address: str, wide: bool = False) -> None:
        if wide:
            self.do(f"store {VECTOR} {self.widened(value)}, ptr {address}, align 8")
        else:
            self.do(f"store {self.real} {self.use(value)}, ptr {address}, align 8")

    def use(self, scalar: Scalar) -> str:
        """The scalar as an operand of an instruction."""
        if isinstance(scalar, str):
            return scalar
        if isinstance(scalar, float):
            return self._plain.operand(scalar)
        if scalar not in self.known:
            self.known[scalar] = self.read(self.at(scalar.base, scalar.offset), scalar.wide)
        return self.known[scalar]

    def widened(self, scalar: Scalar) -> str:
        """The scalar as a vector operand: the same in every lane, unless it is a vector already."""
        operand = self.use(scalar)
        if isinstance(operand, Wide):
            return operand
        if isinstance(scalar, float):
            return f"splat (double {operand})"
        key = ("widened", operand)
        if key not in self.known:
            first = self.let(f"insertelement {VECTOR} poison, double {operand}, i64 0")
            self.known[key] = self.shuffle(first, "poison", [0] * TANGENT_LANES)
        return self.known[key]

    def differs(self, a: str, b: str) -> str:
        """The condition that two numbers are not equal, for some member."""
        lanes = self.let(f"bitcast {self._plain.truth} {self._plain.compare('une', a, b)} to i{self.members}")
        return self.let(f"icmp ne i{self.members} {lanes}, 0")

    def shuffle(self, a: str, b: str, lanes: Sequence[int]) -> Wide:
        """The chosen lanes of two vectors laid end to end."""
        mask = ", ".join(f"i32 {lane}" for lane in lanes)
        return Wide(self.let(f"shufflevector {VECTOR} {a}, {VECTOR} {b}, <{TANGENT_LANES} x i32> <{mask}>"))

    def compute(self, op: Elementwise, args: Sequence[Scalar], in_loop: bool = False) -> Scalar:
        """`op` of `args`. Within a loop over an array, functions that can be inlined are, so that it vectorises."""
        simple = shortcut(op.name, args, [_number(arg) for arg in args])
        if simple is not None:
            return simple
        key = (op.name, *args)
        if key not in self.known:
            self.known[key] = self._instructions(op, args, in_loop)
        return self.known[key]

    def _instructions(self, op: Elementwise, args: Sequence[Scalar], in_loop: bool) -> str:
        assert op.code is not None
        operands = [arg if isinstance(arg, float) else self.use(arg) for arg in args]
        if any(isinstance(operand, Wide) for operand in operands):
            return Wide(op.code(Instructions(self.let, self._declared, TANGENT_LANES), *map(self.widened, args)))
        return op.code(
            Instructions(self.let, self._declared, self.members, True) if in_loop else self._plain, *operands
        )

    def buffer(self, shape: Shape, wide: bool = False) -> View:
        """Room for an array in the work space."""
        step = entry_size(wide)
        size, offset = step * math.prod(shape), self.work_size
        if size >= TANGENT_LANES:
            offset += -offset % TANGENT_LANES
        self.work_size = offset + size
        return View(WORK, offset, tuple(step * stride for stride in row_major(shape)), wide)

    def table(self, values: np.ndarray) -> str:
        """The address of a constant array of eight-byte entries."""
        self.tables.append(np.ascontiguousarray(values).repeat(self.members))
        return f"inttoptr (i64 {self.tables[-1].ctypes.data} to ptr)"

    def offset_table(self, offsets: np.ndarray, shape: Shape) -> View:
        """A constant array of integers."""
        return View(self.table(offsets.astype(np.int64)), 0, row_major(shape))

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
    def loop(self, count: int | str, as_written: bool = False) -> Iterator[str]:
        """Count from zero. `count` must be at least one. A loop `as_written` is neither unrolled nor vectorised."""
        name = self.fresh()
        self.do(f"br label %{name}.enter\n{name}.enter:\nbr label %{name}.body\n{name}.body:")
        self.do(f"%{name} = phi i64 [0, %{name}.enter], [%{name}.next, %{name}.latch]")
        with self.scope():
            yield f"%{name}"
        self.do(f"br label %{name}.latch\n{name}.latch:\n%{name}.next = add nsw i64 %{name}, 1")
        # Not by `let`, which might cut the block that the phi names.
        self.do(f"%{name}.more = icmp slt i64 %{name}.next, {count}")
        hint = ""
        if as_written:
            number = 2 + len(self._metadata)
            self._metadata.append(f"!{number} = distinct !{{!{number}, !0, !1}}")
            hint = f", !llvm.loop !{number}"
        self.do(f"br i1 %{name}.more, label %{name}.body, label %{name}.end{hint}\n{name}.end:")

    @contextlib.contextmanager
    def nest(
        self, shape: Shape, views: Sequence[View], outer: Address | None = None, indexed: bool = False
    ) -> Iterator[Address]:
        """Loop over `shape`, giving the address of each of `views` there, counted from `outer(view)`.

        `indexed` says that the body reads or writes through a table.
        """
        as_written = indexed or any(view.wide for view in views)
        if not as_written:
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
            counters = [(axis, stack.enter_context(self.loop(n, as_written))) for axis, n in axes]

            def address(view: View) -> str:
                pointer = (outer or self.start)(view)
                for axis, counter in counters:
                    if view.strides[axis]:
                        pointer = self.at(pointer, self.let(f"mul nsw i64 {counter}, {view.strides[axis]}"))
                return pointer

            yield address

    def text(self, header: str) -> str:
        body = "\n".join([header + " {", *self._variables, *self.lines, "ret void", "}"])
        return "\n".join([body, *sorted(self._declared), _AS_WRITTEN, *self._metadata])


def _number(scalar: Scalar) -> float | None:
    if isinstance(scalar, float):
        return scalar
    return None
