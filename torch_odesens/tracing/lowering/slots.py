"""What is known of each slot of a trace while it is translated: its graph, and where it came from."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ...graph.arrays import select
from ...graph.node import LEAF, Node, ancestors, apply
from ...model.model import input_leaf
from ..entries import Entry, decode, slots_in, slots_read
from ..functions import Functions
from ..observer import Kind, describe
from ..trace import Trace
from .complex import Complex, Value, lift, linear, paired, parts
from .memory import Memory


def storage(x: Tensor) -> int:
    return x.untyped_storage().data_ptr() or id(x)


def detached(value: Value) -> Value:
    return linear(lambda node: apply("detach", node), value)


class Slots:
    """The leaf of an input is numbered by its slot, plus one.

    Attributes:
        recipes: for each slot that torch computes before the solve, the entries that do it.
        baked: the slots of the index tensors whose contents are compiled in.
        escaped: the input slots whose values reached Python.
        at: the entry being translated.
    """

    def __init__(self, trace: Trace, functions: Functions) -> None:
        self.trace, self.functions, self.memory = trace, functions, Memory()
        self.entries = [Entry(*entry) for entry in trace.entries]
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

    def leaf(self, slot: int) -> Value:
        x = self.trace.tensors[slot]
        return paired(input_leaf((*x.shape, 2), slot + 1)) if x.is_complex() else input_leaf(tuple(x.shape), slot + 1)

    @staticmethod
    def inputs_of(nodes: Sequence[Node]) -> set[int]:
        return {node.attr[1] - 1 for node in ancestors(nodes) if node.op is LEAF and node.attr[0] == "data"} - {-1}

    def origins(self, slot: int) -> set[int]:
        """The user's tensors that a slot is computed from."""
        direct = self.inputs_of(parts(self.memory.read(slot)))
        used = {read for k in direct for at in self.recipes.get(k, ()) for read in slots_read(self.entries[at])}
        return (direct | used) & self.trace.inputs.keys()

    def varies(self, slot: int) -> bool:
        return any(node.varying for node in parts(self.memory.read(slot)))

    def define(self, slot: int, value: Value) -> None:
        self.memory.create(
            slot, linear(lambda node: apply("mark", node, attr=slot), value) if slot in self.marked else value
        )

    def decoded(self, entry: Entry, tensor: Any) -> tuple[list[Any], dict[str, Any]]:
        def decoded(code: Any) -> Any:
            value = decode(code, tensor, lambda place: select(self.numbers, place))
            return lift(value) if isinstance(value, complex) else value

        return [decoded(code) for code in entry.args], {key: decoded(code) for key, code in entry.kwargs}

    def results(self, entry: Entry, values: Any, reads: list[int]) -> None:
        tensors = self.trace.tensors
        values = values if isinstance(values, list) else [values]
        pairs = [(slot, value) for slot, value in zip(entry.results, values, strict=True) if value is not None]
        if any(
            value.shape != tensors[slot].shape or (isinstance(value, Complex) and not tensors[slot].is_complex())
            for slot, value in pairs
        ):
            raise NotImplementedError
        for slot, value in pairs:
            value = lift(value) if tensors[slot].is_complex() else value
            self.define(slot, value if entry.tracked else detached(value))
            for read in reads:
                if value.size and storage(tensors[read]) == storage(tensors[slot]):
                    self.memory.entangle(read, slot)

    def bakeable(self, slot: int) -> bool:
        return not self.varies(slot) and not self.origins(slot) & self.trace.batched

    def bake(self, slot: int) -> Tensor:
        if not self.bakeable(slot):
            raise NotImplementedError
        if not self.memory.cells[slot].written:
            self.relied_on.add(slot)
        elif any(
            slot in slots_read(later) and describe(later.function)[1] is Kind.IN_PLACE
            for later in self.entries[self.at :]
        ):
            raise NotImplementedError
        self.baked.append(slot)
        return self.trace.tensors[slot].cpu()

    def recipe(self, slots: list[int]) -> set[int] | None:
        """The entries that compute these fixed slots from the inputs, unless one was changed in place."""
        recipe: set[int] = set()
        pending, seen = list(slots), set(slots)
        while pending:
            slot = pending.pop()
            if self.memory.cells[slot].written:
                return None
            if slot in self.producers and not self.varies(slot):
                recipe.add(self.producers[slot])
                pending += [read for read in slots_read(self.entries[self.producers[slot]]) if read not in seen]
                seen.update(pending)
        self.relied_on.update(slot for slot in seen if not self.varies(slot))
        return recipe
