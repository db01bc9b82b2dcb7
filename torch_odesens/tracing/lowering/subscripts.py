"""Translates reading and writing by index tensors and masks.

They are compiled in at first, so that the Jacobian's sparsity is known. Those that depend on time or state,
or that have been seen to change between solves, are data of the solve.
"""

import contextlib
import math
from collections.abc import Sequence

import numpy as np
import torch

from ...graph.arrays import broadcast, gather, positions, reshape, scatter, take
from ...graph.elementwise import larger, less
from ...graph.node import Node, Shape, as_node
from ..entries import Entry, decode, slots_in
from .complex import Complex, Value, choose, lift, linear
from .indexing import added_at, gathered_positions, indexed_positions, selected_positions, true_indices
from .movement import basic_positions, is_basic, move
from .slots import Slots

# The parameters of each operation, under one set of names. Any others must be None or False.
READS = {
    "getitem": ("input", "key"),
    "masked_select": ("input", "key"),
    "index_select": ("input", "dim", "index"),
    "gather": ("input", "dim", "index"),
    "take": ("input", "index"),
    "take_along_dim": ("input", "index", "dim"),
    "embedding": ("index", "input"),
    "repeat_interleave": ("input", "repeats", "dim"),
}
WRITES = {
    "setitem": ("input", "key", "source"),
    "index_put": ("input", "key", "source", "accumulate"),
    "index_add": ("input", "dim", "index", "source"),
    "index_copy": ("input", "dim", "index", "source"),
    "index_fill": ("input", "dim", "index", "source"),
    "scatter": ("input", "dim", "index", "source"),
    "scatter_add": ("input", "dim", "index", "source"),
}
_SYNONYMS = {"src": "source", "value": "source", "values": "source", "tensor": "source", "mask": "key"}
_WITHOUT_EFFECT = {"norm_type", "output_size", "sparse", "sparse_grad"}
_MASK_TYPES = (torch.bool, torch.uint8)


class Subscript:
    """One call that reads or writes some entries of the slot `input`."""

    def __init__(self, slots: Slots, entry: Entry, name: str) -> None:
        self.slots, self.entry, self.name = slots, entry, name
        names = READS.get(name) or WRITES[name]
        self.codes = dict(zip(names, entry.args, strict=False))
        others = list(entry.args[len(names) :])
        for key, code in entry.kwargs:
            key = _SYNONYMS.get(key, key)
            if key == "indices":
                key = names[1]
            if key in names:
                self.codes[key] = code
            elif key not in _WITHOUT_EFFECT:
                others.append(code)
        if any(code not in ((type(None), None), (bool, False)) for code in others):
            raise NotImplementedError
        self.input: int = self.codes["input"]
        self.shape: Shape = tuple(slots.trace.tensors[self.input].shape)
        self.indices = slots_in([code for key, code in self.codes.items() if key not in ("input", "source")])

    def option(self, key: str) -> int | None:
        if key not in self.codes:
            return None
        return decode(self.codes[key], lambda slot: int(self.slots.bake(slot)), int)

    def places(self) -> np.ndarray | Node:
        """The flat positions that it writes."""
        if not all([self.slots.is_steady(slot) for slot in self.indices]):
            with contextlib.suppress(NotImplementedError):
                return self.run_time_places()
        if "key" in self.codes and is_basic(self.codes["key"]):
            return basic_positions(self.slots, self.input, self.codes["key"])
        numbered = torch.from_numpy(self.slots.positions(self.input))
        if "key" in self.codes:
            key = decode(self.codes["key"], self.slots.bake, int)
            if self.name == "index_put":
                key = tuple(key)
            return numbered[key].numpy()
        dim, index = self.option("dim") or 0, self.slots.bake(self.codes["index"])
        if self.name.startswith("scatter"):
            return numbered.gather(dim, index).numpy()
        if self.shape:
            index = index % max(self.shape[dim], 1)
        return numbered.index_select(dim, index).numpy()

    def run_time_places(self) -> Node:
        """The flat positions that it reads or writes, with the indices as data."""
        if "key" in self.codes:
            return indexed_positions(self.shape, self._items())
        if self.name == "repeat_interleave":
            raise NotImplementedError
        index, dim = self._index(self.codes["index"]), self.option("dim")
        if self.name == "embedding":
            return indexed_positions(self.shape, [index])
        if self.name.startswith("index_"):
            return selected_positions(self.shape, dim or 0, index)
        if self.name == "take":
            return indexed_positions((math.prod(self.shape),), [index])
        if dim is None:
            return selected_positions((math.prod(self.shape),), 0, index)
        return gathered_positions(self.shape, dim, index)

    def _index(self, slot: int) -> Node:
        return lift(self.slots.memory.read(slot)).real

    def _items(self) -> list[object]:
        key = self.codes["key"]
        codes = [key]
        if type(key) is not int and (key[0] is tuple or self.name == "index_put"):
            codes = list(key[1])
        items: list[object] = []
        for code in codes:
            if type(code) is not int:
                items.append(decode(code, self.slots.bake, int))
            elif self.slots.trace.tensors[code].dtype in _MASK_TYPES:
                items += true_indices(self._index(code), self._count(code, codes))
            else:
                items.append(self._index(code))
        return items

    def _count(self, mask: int, codes: Sequence[object]) -> int:
        """How many entries the mask selects. A shape that the translation is guarded by must show that."""
        tensors = self.slots.trace.tensors
        if not tensors[mask].dim() or (self.name == "masked_select" and tensors[mask].shape != self.shape):
            raise NotImplementedError
        if mask in self.slots.trace.masks.values():
            return 1  # A reset is applied once for each entry that fires.
        if not self.slots.bakeable(mask) or len(slots_in(codes)) > 1:
            raise NotImplementedError
        count = int(tensors[mask].count_nonzero())
        if self.name in READS:
            self.slots.guard_shape(self.entry.results[0])
            return count
        # Torch has checked the count against the source, unless it is broadcast along the mask's axis.
        source = self.codes["source"]
        if type(source) is not int or source < 0 or count < 2 or not self.is_lone_mask():
            raise NotImplementedError
        if tensors[source].shape != (count, *self.shape[tensors[mask].dim() :]):
            raise NotImplementedError
        return count

    def is_lone_mask(self) -> bool:
        key = self.codes.get("key")
        return type(key) is int and self.slots.trace.tensors[key].dtype in _MASK_TYPES

    def source(self) -> Value:
        value = decode(self.codes["source"], self.slots.memory.read, self.slots.number)
        if isinstance(value, Complex | complex):
            return lift(value)
        return as_node(value)


def read(slots: Slots, entry: Entry, name: str) -> None:
    """Define the result of one of `READS`."""
    call, tensors = Subscript(slots, entry, name), slots.trace.tensors
    if call.input in call.indices:
        raise NotImplementedError
    if call.indices and slots.recipe([call.input, *call.indices]) is not None:
        # No sparsity is at stake. Torch does it before the solve, unless that makes more inputs.
        spreads = tensors[entry.results[0]].numel() > tensors[call.input].numel()
        if not spreads or any(tensors[slot].dtype in _MASK_TYPES for slot in call.indices):
            raise NotImplementedError
    elif all([slots.is_steady(slot) for slot in call.indices]):
        return move(slots, entry, name, [call.input])
    try:
        places = call.run_time_places()
        value = linear(lambda node: take(node, places), slots.memory.read(call.input))
        slots.define_results(entry, value, [call.input])
    except NotImplementedError:
        move(slots, entry, name, [call.input])


def assign(call: Subscript, source: Value) -> None:
    """`input[key] = source`, in place."""
    memory = call.slots.memory
    if call.is_lone_mask() and source.size == 1:
        mask = lift(memory.read(call.codes["key"])).real
        mask = reshape(mask, mask.shape + (1,) * (len(call.shape) - len(mask.shape)))
        return memory.write(call.input, choose(mask, _fitted(source, ()), memory.read(call.input)))
    places = call.places()
    source = _fitted(source, places.shape)
    if isinstance(places, Node):
        memory.write(call.input, _replaced(memory.read(call.input), places, source))
    else:
        memory.write_at(call.input, places, source)


def written(call: Subscript) -> Value:
    """The result of one of `WRITES`."""
    old, source, places = call.slots.memory.read(call.input), call.source(), call.places()
    if not places.size:
        return old
    if call.name.startswith("scatter") and source.shape:
        corner = positions(source.shape)[tuple(slice(n) for n in places.shape)]
        source = linear(lambda node: gather([node], np.asarray(corner)), source)
    source = _fitted(source, places.shape)
    adds = call.name.endswith("_add") or call.option("accumulate")
    if isinstance(places, Node):
        if adds:
            return old + linear(lambda node: added_at(old.shape, places, node), source)
        return _replaced(old, places, source)
    if adds:
        return old + linear(lambda node: scatter(node, places, old.shape), source)
    index = positions(old.shape)
    index.reshape(-1)[places.ravel()] = old.size + np.arange(places.size)
    return linear(lambda *nodes: gather(nodes, index), old, source)


def _fitted(source: Value, shape: Shape) -> Value:
    """Assignment drops leading axes of length one, and broadcasts."""
    kept = source.shape[max(len(source.shape) - len(shape), 0) :]
    return linear(lambda node: broadcast(reshape(node, kept), shape), source)


def _replaced(old: Value, places: Node, source: Value) -> Value:
    """Torch leaves it open which of several values for one place is kept. Here it is their mean."""
    count = added_at(old.shape, places, as_node(1))
    mean = linear(lambda node: added_at(old.shape, places, node) / larger(count, 1, kink=False), source)
    return choose(less(count, 1), old, mean)
