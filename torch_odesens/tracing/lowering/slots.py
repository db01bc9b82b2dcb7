"""What is known of each slot of a trace while it is translated: its graph, and where it came from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from ...functions.functions import Functions
from ...functions.observer import Kind, describe
from ...graph.arrays import positions, select
from ...graph.node import LEAF, Node, Shape, ancestors, apply
from ...model.model import FIRED_ENTRY, input_leaf
from ...runtime.plan import CACHE
from ..entries import Entry, decode, slots_in, slots_read
from ..trace import Trace
from .complex import Complex, Value, lift, linear, paired, parts
from .memory import Memory

# What a rule returns. A result that the rule cannot give is None, which matters only if func uses it.
Results = Value | Sequence[Value | None]


def storage(x: Tensor) -> int:
    return x.untyped_storage().data_ptr() or id(x)


def detached(value: Value) -> Value:
    return linear(lambda node: apply("detach", node), value)


@dataclass
class IndexHistory:
    """What the index tensors held when a trace with this key was last translated, by slot."""

    contents: dict[int, int] = field(default_factory=dict)
    changing: set[int] = field(default_factory=set)


class Slots:
    """The graph of each slot. The leaf of an input is numbered by its slot, plus one.

    Attributes:
        entries: the trace's own list. What torch is to run before the solve is added to it; the key stays as it was.
        recipes: for each slot that torch computes before the solve, the entries that do it. The translation
            holds only while these slots keep their shapes.
        baked: the slots of the index tensors whose contents are compiled in.
        escaped: the input slots whose values reached Python.
        called: the entries that torch runs within the graph.
        at: the entry being translated.
        producers: the entry that made each slot.
        relied_on: the baked slots, which must not be changed in place afterwards.
        attached: for each result of `detach`, the value with its derivative.
        marked: the slots that func differentiates by.
    """

    def __init__(self, trace: Trace, functions: Functions) -> None:
        self.trace, self.functions, self.memory = trace, functions, Memory()
        self.entries = trace.entries
        self.numbers = input_leaf((len(trace.numbers) + 1,), 0)
        self.recipes: dict[int, set[int]] = {}
        self.baked: list[int] = []
        self.escaped: set[int] = set()
        self.called: list[int] = []
        self.at: int | None = None
        self.producers: dict[int, int] = {}
        self.relied_on: set[int] = set()
        self.attached: dict[int, Value] = {}
        self.marked = {
            slot for e in self.entries if describe(e.function)[0] == "grad" for slot in slots_in(e.args[1:2])
        }
        self._positions: dict[Shape, np.ndarray] = {}
        self._substitutes: dict[int, Tensor] = {}

    def leaf(self, slot: int) -> Value:
        x = self._substitutes.get(slot, self.trace.tensors[slot])
        if x.is_complex():
            return paired(input_leaf((*x.shape, 2), slot + 1))
        return input_leaf(tuple(x.shape), slot + 1)

    def positions(self, slot: int) -> np.ndarray:
        """The flat position of each of the slot's entries. Shared, so not to be changed."""
        shape = tuple(self.trace.tensors[slot].shape)
        if shape not in self._positions:
            self._positions[shape] = positions(shape)
        return self._positions[shape]

    @staticmethod
    def inputs_of(nodes: Sequence[Node]) -> set[int]:
        return {node.attr[1] - 1 for node in ancestors(nodes) if node.op is LEAF and node.attr[0] == "data"} - {-1}

    def origins(self, slot: int) -> set[int]:
        """The user's tensors that a slot is computed from."""
        direct = self.inputs_of(parts(self.memory.read(slot)))
        used = {read for k in direct for at in self.recipes.get(k, ()) for read in slots_read(self.entries[at])}
        return (direct | used) & self.trace.inputs.keys()

    def varies(self, slot: int) -> bool:
        """Whether it depends on the time, the state, or the entry of an event that fired."""
        nodes = parts(self.memory.read(slot))
        return any(node.varying for node in nodes) or (bool(self.trace.masks) and FIRED_ENTRY in ancestors(nodes))

    def is_batched(self, slot: int) -> bool:
        return bool(self.trace.batched) and not self.trace.batched.isdisjoint(self.origins(slot))

    def define(self, slot: int, value: Value) -> None:
        if slot in self.marked:
            value = linear(lambda node: apply("mark", node, attr=slot), value)
        self.memory.create(slot, value)

    def number(self, place: int) -> Node:
        """One of func's Python numbers."""
        return select(self.numbers, place)

    def arguments(self, entry: Entry, number: Callable[[int], Node] | None = None) -> tuple[list[Any], dict[str, Any]]:
        """The entry's arguments as a rule takes them."""

        def decoded(code: object) -> object:
            value = decode(code, self.memory.read, number or self.number)
            if isinstance(value, complex):
                return lift(value)
            return value

        args, kwargs = [decoded(code) for code in entry.args], {key: decoded(code) for key, code in entry.kwargs}
        if not args and "input" in kwargs:
            args = [kwargs.pop("input")]
        return args, kwargs

    def define_results(self, entry: Entry, values: Results, reads: Sequence[int]) -> None:
        tensors = self.trace.tensors
        if isinstance(values, Node | Complex):
            values = [values]
        if len(values) != len(entry.results):
            raise NotImplementedError
        pairs = [(slot, value) for slot, value in zip(entry.results, values, strict=True) if value is not None]
        for slot, value in pairs:
            if value.shape != tensors[slot].shape or (isinstance(value, Complex) and not tensors[slot].is_complex()):
                raise NotImplementedError
        for slot, value in pairs:
            if tensors[slot].is_complex():
                value = lift(value)
            if not entry.tracked:
                value = detached(value)
            self.define(slot, value)
            address = storage(tensors[slot])
            for read in reads:
                if value.size and storage(tensors[read]) == address:
                    self.memory.entangle(read, slot)

    # Indices that are compiled in.

    def bakeable(self, slot: int) -> bool:
        return not self.varies(slot) and not self.is_batched(slot)

    def is_steady(self, slot: int) -> bool:
        """Whether an index should be compiled in: that shows the Jacobian's sparsity, but only until it changes."""
        if not self.bakeable(slot):
            return False
        history, contents = self._history, hash(self.trace.tensors[slot].cpu().numpy().tobytes())
        if history.contents.setdefault(slot, contents) != contents:
            history.changing.add(slot)
        return slot not in history.changing

    @cached_property
    def _history(self) -> IndexHistory:
        key = IndexHistory, self.trace.key
        history = CACHE.get(key) or IndexHistory()
        CACHE.put(key, history)
        return history

    def bake(self, slot: int) -> Tensor:
        if not self.bakeable(slot):
            raise NotImplementedError
        if not self.memory.cells[slot].written:
            self.relied_on.add(slot)
        elif self._last_writes.get(storage(self.trace.tensors[slot]), -1) >= (self.at or 0):
            raise NotImplementedError  # The trace holds only its final contents.
        self.baked.append(slot)
        return self.trace.tensors[slot].cpu()

    @cached_property
    def _last_writes(self) -> dict[int, int]:
        """The last entry that changes each storage in place."""
        writes = [(at, entry) for at, entry in enumerate(self.entries) if describe(entry.function)[1] is Kind.IN_PLACE]
        return {storage(self.trace.tensors[slot]): at for at, entry in writes for slot in slots_read(entry)[:1]}

    # What torch computes before the solve.

    def recipe(self, slots: Sequence[int]) -> set[int] | None:
        """The entries that compute these slots from the inputs, unless one varies or is changed in place."""
        if any(map(self.varies, slots)):
            return None
        recipe: set[int] = set()
        pending, seen = list(slots), set(slots)
        while pending:
            slot = pending.pop()
            if self.varies(slot):
                continue  # It lends only its shape or type, as in `zeros_like(y)`.
            if storage(self.trace.tensors[slot]) in self._last_writes:
                return None
            if slot in self.producers:
                recipe.add(self.producers[slot])
                unseen = set(slots_read(self.entries[self.producers[slot]])) - seen
                pending += unseen
                seen |= unseen
        return recipe

    def precompute(self, entry: Entry, reads: Sequence[int]) -> bool:
        """Make the entry's results inputs of the model, if torch can compute them before the solve."""
        recipe = self.recipe(reads)
        if recipe is None:
            return False
        for slot in entry.results:
            self.recipes[slot] = recipe | {self.at or 0}
        self.define_results(entry, [self.leaf(slot) for slot in entry.results], reads)
        return True

    def precompute_from(self, function: Callable[[Tensor], Tensor], operand: int, result: int) -> Value:
        """`function(operand)`, which keeps the shape, as an input of the model.

        It takes the number of the slot `result`, which varies and so is no input itself.
        """
        recipe = self.recipe([operand])
        if recipe is None:
            raise NotImplementedError
        self.recipes[result] = recipe | {len(self.entries)}
        self.entries.append(Entry(function, (operand,), (), (result,), True))
        self._substitutes[result] = self.trace.tensors[operand]
        return self.leaf(result)

    def guard_shape(self, slot: int) -> None:
        """Let the translation hold only while the slot keeps its shape, which data decide."""
        self.recipes.setdefault(slot, set())
