"""Runs a program with torch's kernels. A node that depends on the tangent has the tangents as its first axis."""

import math
import types
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...devices import HOST, move, small_matmul
from ...graph.arrays import MATMUL, Index
from ...graph.elementwise import Elementwise
from ...graph.node import LEAF, Node
from ...model.algebraic import MOST_ALGEBRAIC
from ...model.program import FIXED, MOVING, TANGENT, Program
from .clock import split_off_clock

# From this size on, a new array costs more in cache misses than in arithmetic.
SMALLEST_REUSED = 4096
# The solver adds products to func's, such as those of a DAE's constraints, with up to this many multiplications.
LARGEST_OWN_PRODUCT = MOST_ALGEBRAIC**3


class Positions(NamedTuple):
    """A run-time index as integers, and which of its entries are in range; None if all are."""

    flat: Tensor
    inside: Tensor | None


class Instruction(NamedTuple):
    """One node's kernel, and the values that no later step needs."""

    node: Node
    run: Callable[..., Tensor]
    done_with: list[Node]


class Interpreter:
    """Scalars stay in the device's `wide` dtype, so that times far from zero keep their digits.

    Attributes:
        clock: runs the host's part of the program, if `dtype` is not float64.
    """

    def __init__(self, program: Program, dtype: torch.dtype, device: torch.device, wide: torch.dtype) -> None:
        clock, program = (None, program) if dtype == torch.float64 else split_off_clock(program)
        self.clock = None if clock is None else Interpreter(clock, torch.float64, HOST, torch.float64)
        self.program, self.dtype, self.device, self.wide = program, dtype, device, wide
        stages = program.stages
        self.fixed, self.moving = (self._plan([n for n in stages if stages[n] == stage]) for stage in (FIXED, MOVING))
        self.tangents = [self._plan(program.tangent_nodes(order)) for order in range(1, len(program.levels))]
        self.leaves = [node for node, stage in stages.items() if node.op is LEAF and stage == MOVING]
        converting = ("gather", "take", "search", "call")
        readers = [node for node in stages if node.op.name not in converting and not self._shifts_time(node)]
        self._converted = {arg for node in readers for arg in node.args if arg.shape}

    def _shifts_time(self, node: Node) -> bool:
        """Whether it is like `t - times` or `t < times`, in which the time must not be rounded first."""
        is_difference = node.op.name in ("add", "sub") or (isinstance(node.op, Elementwise) and node.op.discrete)
        if not (is_difference and len(node.args) == 2 and node.shape) or self.dtype == self.wide or node.from_state:
            return False
        return self.program.stages[node] != TANGENT and any(x.moving and not x.shape for x in node.args)

    def prepare(self, node: Node, x: Tensor) -> Tensor:
        """An input, left in its own precision if its readers convert it themselves."""
        dtype = self.dtype
        if node not in self._converted and (x.dtype == self.wide or not x.is_floating_point()):
            dtype = self.wide
        return move(x, self.device, dtype).reshape(node.shape)

    def _plan(self, nodes: Sequence[Node]) -> list[Instruction]:
        stages = self.program.stages
        lasting = {arg for node in stages for arg in node.args if stages[arg] != stages[node]}
        lasting.update(piece for level in self.program.levels for piece in level)
        last_reader = {arg: node for node in nodes for arg in node.args if arg not in lasting}
        viewed = {arg for node in stages if not _makes_array(node) for arg in node.args}
        steps = []
        for node in nodes:
            if node.op is LEAF:
                continue
            run, done_with = self._function(node), [arg for arg in set(node.args) if last_reader.get(arg) is node]
            spent = [x for x in done_with if x.shape == node.shape and _makes_array(x) and x not in viewed]
            is_bare_kernel = run is getattr(node.op, "evaluate", None) and _makes_array(node)
            if spent and is_bare_kernel and node.size >= SMALLEST_REUSED:
                run = _into_argument(run, node.args.index(spent[0]))
            steps.append(Instruction(node, run, done_with))
        return steps

    def _function(self, node: Node) -> Callable[..., Tensor]:
        tangents = [self.program.stages[arg] == TANGENT for arg in node.args]
        if isinstance(node.op, Elementwise):
            assert node.op.evaluate is not None
            return self._elementwise(node, node.op.evaluate, tangents)
        return getattr(self, f"_{node.op.name}")(node, tangents)

    def dtype_of(self, node: Node) -> torch.dtype:
        if node.shape:
            return self.dtype
        return self.wide

    def _constant(self, node: Node, tangents: list[bool]) -> Callable[..., Tensor]:
        value = torch.tensor(node.attr, dtype=self.dtype_of(node), device=self.device)
        return lambda: value.expand(node.shape)

    def _table(self, node: Node, tangents: list[bool]) -> Callable[..., Tensor]:
        value = torch.tensor(node.attr.array, dtype=self.dtype, device=self.device)
        return lambda: value

    def _elementwise(self, node: Node, evaluate: Callable[..., Tensor], tangents: list[bool]) -> Callable[..., Tensor]:
        # An argument's axis of tangents must stay first when it is broadcast.
        pads = [0] * len(tangents)
        for k, arg in enumerate(node.args):
            if tangents[k]:
                pads[k] = len(node.shape) - len(arg.shape)
        if node.op.name == "where" and node.shape and self.dtype != self.wide:
            return lambda *args: evaluate(*map(_padded, args, pads)).to(self.dtype)
        if self._shifts_time(node):
            return lambda a, b: evaluate(a.to(self.wide), b.to(self.wide)).to(self.dtype)
        if any(pads):
            return lambda *args: evaluate(*map(_padded, args, pads))
        return evaluate

    def _gather(self, node: Node, tangents: list[bool]) -> Callable[..., Tensor]:
        index: Index = node.attr
        source, lead = node.args[0], int(any(tangents))
        if len(node.args) == 1 and node.shape:
            swapped = len(node.shape) == 2 and node.shape == source.shape[::-1]
            if swapped and index.offset == 0 and index.strides == (1, node.shape[0]):
                # A transposed operand would otherwise be copied when it is flattened.
                return lambda x: x.mT.to(self.dtype)
            if source.size == node.size and index.in_order:
                return lambda x: x.reshape(*x.shape[:lead], *node.shape).to(self.dtype)
        if index.strides is not None and min(index.strides, default=0) >= 0:
            return self._strided_gather(node, tangents)
        joined = self._joiner(node, tangents, with_zero=bool(index.array.min() < 0))
        order = torch.tensor(index.array.ravel() % (node.starts[-1] + 1), device=self.device)

        def gather(*args: Tensor) -> Tensor:
            flat = joined(args)
            return flat.index_select(-1, order).view((*flat.shape[:-1], *node.shape))

        return gather

    def _strided_gather(self, node: Node, tangents: list[bool]) -> Callable[..., Tensor]:
        joined, index = self._joiner(node, tangents, with_zero=False), node.attr

        def gather(*args: Tensor) -> Tensor:
            flat = joined(args)
            *between, step = flat.stride()
            strides = (*between, *(step * stride for stride in index.strides))
            offset = int(flat.storage_offset()) + step * index.offset
            return flat.as_strided((*flat.shape[:-1], *node.shape), strides, offset)

        return gather

    def _joiner(self, node: Node, tangents: list[bool], with_zero: bool) -> Callable[[Sequence[Tensor]], Tensor]:
        """Lays a gather's arguments end to end, with a last zero for the index -1 if asked."""
        sizes, has_tangents = [arg.size for arg in node.args], any(tangents)
        is_scalar = not (node.shape or has_tangents)

        def joined(args: Sequence[Tensor]) -> Tensor:
            outer: tuple[int, ...] = ()
            if has_tangents:
                outer = (len(args[tangents.index(True)]),)
            parts = []
            for x, size, tangent in zip(args, sizes, tangents, strict=True):
                if tangent == has_tangents:
                    parts.append(x.reshape(*outer, size))
                else:
                    parts.append(x.reshape(size).expand(*outer, size))
            if with_zero:
                parts.append(parts[0].new_zeros(*outer, 1))
            flat = _concatenated(parts, -1)
            if is_scalar or flat.dtype == self.dtype:
                return flat
            return flat.to(self.dtype)

        return joined

    def _scatter(self, node: Node, tangents: list[bool]) -> Callable[..., Tensor]:
        index = torch.tensor(node.attr.array.ravel(), device=self.device)
        return lambda values: _added_at(values, index, node, tangents[0])

    def _sum(self, node: Node, tangents: list[bool]) -> Callable[..., Tensor]:
        axes = [axis - len(node.shape) for axis, n in enumerate(node.args[0].shape) if n != node.shape[axis]]
        return lambda x: x.sum(axes, keepdim=True)

    def _matmul(self, node: Node, tangents: list[bool]) -> Callable[..., Tensor]:
        is_small = node.size * node.args[0].shape[-1] <= LARGEST_OWN_PRODUCT
        return small_matmul if is_small and self.dtype != torch.float64 else torch.matmul

    def _take(self, node: Node, tangents: list[bool]) -> Callable[..., Tensor]:
        size = node.args[0].size
        positions = self._positions(node.args[1], size)

        def take(x: Tensor, index: Tensor) -> Tensor:
            position, inside = positions(index)
            outer = x.shape[: tangents[0]]
            values = x.reshape(*outer, size).index_select(-1, position).view((*outer, *node.shape))
            if inside is not None:
                values = torch.where(inside, values, math.nan)
            if values.dim():
                return values.to(self.dtype)
            return values

        return take

    def _put(self, node: Node, tangents: list[bool]) -> Callable[..., Tensor]:
        positions = self._positions(node.args[1], node.size)

        def put(values: Tensor, index: Tensor) -> Tensor:
            position, inside = positions(index)
            if inside is not None:
                values = torch.where(inside, values, 0)
            return _added_at(values.to(self.dtype), position, node, tangents[0])

        return put

    def _positions(self, index: Node, size: int) -> Callable[[Tensor], Positions]:
        """An index that is fixed during a solve is checked and converted once."""
        if self.program.stages[index] != FIXED:
            return lambda x: _checked(x, size)
        last: tuple[Tensor, Positions] | None = None

        def positions(x: Tensor) -> Positions:
            nonlocal last
            known = last  # Another thread may replace it.
            if known is None or known[0] is not x:
                found = _checked(x, size)
                if found.inside is not None and found.inside.all():
                    found = Positions(found.flat, None)
                known = last = x, found
            return known[1]

        return positions

    def _search(self, node: Node, tangents: list[bool]) -> Callable[..., Tensor]:
        def search(knots: Tensor, x: Tensor) -> Tensor:
            return torch.searchsorted(knots.to(x.dtype).contiguous(), x.contiguous(), right=node.attr).to(x)

        return search

    def _call(self, node: Node, tangents: list[bool]) -> Callable[..., Tensor]:
        def call(*args: Tensor) -> Tensor:
            return node.attr(*args).detach().to(self.dtype).reshape(node.shape)

        def call_by_tangent(*args: Tensor) -> Tensor:
            count = len(args[tangents.index(True)])
            return torch.stack(
                [
                    call(*(x[k] if tangent else x for x, tangent in zip(args, tangents, strict=True)))
                    for k in range(count)
                ]
            )

        if any(tangents):
            return call_by_tangent
        return call


def _makes_array(node: Node) -> bool:
    """Whether the node is one kernel of torch's, whose result shares no memory."""
    return node.op is MATMUL or isinstance(getattr(node.op, "evaluate", None), types.BuiltinFunctionType)


def _into_argument(kernel: Callable[..., Tensor], k: int) -> Callable[..., Tensor]:
    return lambda *args: kernel(*args, out=args[k])


def _padded(x: Tensor, count: int) -> Tensor:
    if not count:
        return x
    return x[(slice(None), *[None] * count)]


def _concatenated(parts: list[Tensor], dim: int) -> Tensor:
    if len(parts) == 1:
        return parts[0]
    return torch.cat(parts, dim)


def _checked(index: Tensor, size: int) -> Positions:
    inside = (index >= 0) & (index < size)
    return Positions(torch.where(inside, index, 0).long().reshape(-1), inside)


def _added_at(values: Tensor, index: Tensor, node: Node, tangents: bool) -> Tensor:
    outer = values.shape[:tangents]
    total = values.new_zeros(*outer, node.size).index_add_(-1, index, values.reshape(*outer, len(index)))
    return total.view((*outer, *node.shape))


def _run(steps: Sequence[Instruction], values: dict[Node, Tensor]) -> None:
    for node, run, done_with in steps:
        values[node] = run(*[values[arg] for arg in node.args])
        for arg in done_with:
            del values[arg]


class BoundProgram:
    """A program with its inputs, which the drivers can call."""

    def __init__(
        self,
        interpreter: Interpreter,
        tables: Sequence[np.ndarray],
        inputs: Sequence[Tensor],
        seeds: Tensor | None,
        controls: np.ndarray,
    ) -> None:
        self.interpreter, self.controls = interpreter, controls
        self.clock = None if interpreter.clock is None else BoundProgram(interpreter.clock, (), inputs, None, controls)
        program, device = interpreter.program, interpreter.device
        pairs = zip(program.inputs, inputs, strict=True)
        self.fixed = {node: interpreter.prepare(node, x) for node, x in pairs if node in program.stages}
        _run(interpreter.fixed, self.fixed)
        self.levels = []
        for order, table in enumerate(tables, 1):
            rows, directions = {}, {}
            for node in program.tangent_nodes(order):
                if node.op is LEAF and node.attr[0] == "row":
                    rows[node] = _rows(table[:, node.attr[2]], device)
                elif node.op is LEAF and seeds is not None:
                    _, offset, slot = node.attr
                    chosen = seeds[_rows(table[:, 1 << slot] - 1, device), offset : offset + node.size]
                    directions[node] = chosen.reshape((len(table), *node.shape))
            self.levels.append((len(table), rows, directions))

    def __call__(self, t: float, *banks: Tensor) -> Tensor:
        interpreter, values = self.interpreter, dict(self.fixed)
        readings = None if self.clock is None else move(self.clock(t), interpreter.device)
        for node in interpreter.leaves:
            values[node] = self._leaf(node, t, banks, readings)
        _run(interpreter.moving, values)
        pieces = interpreter.program.levels
        blocks = [self._joined(pieces[0], values, 1)]
        for order, (count, rows, directions) in enumerate(self.levels, 1):
            values.update(directions)
            values.update({node: banks[node.attr[1]][chosen, : node.size] for node, chosen in rows.items()})
            _run(interpreter.tangents[order - 1], values)
            blocks.append(self._joined(pieces[order], values, count))
        return _concatenated(blocks, 0)

    def _leaf(self, node: Node, t: float, banks: Sequence[Tensor], readings: Tensor | None) -> Tensor:
        kind, *where = node.attr
        if kind == "row":
            return banks[where[0]][0, : node.size]
        dtype, device = self.interpreter.dtype_of(node), self.interpreter.device
        if kind == "clock":
            assert readings is not None
            return readings[0, where[0] : where[0] + node.size].view(node.shape).to(dtype)
        if kind == "time":
            return torch.tensor(t, dtype=dtype, device=device)
        if kind == "time remainder":
            is_rounded = dtype != torch.float64 and abs(t) < torch.finfo(dtype).max
            return torch.tensor(t - float(np.float32(t)) if is_rounded else 0.0, dtype=dtype, device=device)
        controls = self.controls[where[0] : where[0] + node.size].reshape(node.shape)
        return torch.tensor(controls, dtype=dtype, device=device)

    def _joined(self, pieces: Sequence[Node], values: dict[Node, Tensor], count: int) -> Tensor:
        stages, dtype = self.interpreter.program.stages, self.interpreter.dtype
        parts = [values[x].reshape(count if stages[x] == TANGENT else 1, x.size) for x in pieces]
        if count > 1:
            parts = [part.expand(count, -1) for part in parts]
        joined = _concatenated(parts, 1)
        if joined.dtype == dtype:
            return joined
        return joined.to(dtype)


def _rows(numbers: np.ndarray, device: torch.device) -> slice | Tensor:
    if len(numbers) and (np.diff(numbers) == 1).all():
        return slice(int(numbers[0]), int(numbers[-1]) + 1)
    return torch.tensor(numbers, device=device)
