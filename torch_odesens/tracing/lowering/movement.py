"""Translates the operations that only move entries, by running them on positions."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...graph.arrays import positions, reshape, scatter
from ...graph.node import Node, constant
from ..entries import Entry, decode, replay
from ..observer import tensors_in
from .complex import Complex, Value, choose, gathered, linear
from .indexing import look_up
from .slots import Slots, storage

_INDEXED = {
    "getitem", "index_select", "gather", "take", "take_along_dim", "index_copy", "masked_select", "repeat_interleave",
}  # fmt: skip


def assigned(slots: Slots, entry: Entry) -> Value:
    target, key, source = entry.args
    old, new = slots.memory.read(target), slots.decoded(entry._replace(args=(source,)), slots.memory.read)[0][0]
    new = new if isinstance(new, Node | Complex) else constant(new)
    if type(key) is int and slots.trace.tensors[key].dtype == torch.bool and new.size == 1:
        mask: Any = slots.memory.read(key)
        mask = reshape(mask, mask.shape + (1,) * (len(old.shape) - len(mask.shape)))
        return choose(mask, linear(lambda node: reshape(node, ()), new), old)
    index = torch.from_numpy(positions(old.shape))
    index[decode(key, slots.bake, int)] = torch.from_numpy(np.asarray(old.size + positions(new.shape)))
    return gathered([old, new], index.numpy())


def added_at(slots: Slots, entry: Entry, name: str) -> Value:
    if len(entry.args) != 4 or entry.kwargs:
        raise NotImplementedError
    x, source = slots.memory.read(entry.args[0]), slots.memory.read(entry.args[3])
    dim, index = (decode(code, slots.bake, int) for code in entry.args[1:3])
    places = getattr(torch, "gather" if name == "scatter_add" else "index_select")(
        torch.from_numpy(positions(x.shape)), dim, index
    )
    if places.shape != source.shape:
        raise NotImplementedError
    return x + linear(lambda node: scatter(node, places.numpy(), x.shape), source)


def move(slots: Slots, entry: Entry, name: str, reads: list[int]) -> None:
    tensors = slots.trace.tensors
    data = reads[:1] + reads[2:3] * (name == "index_copy") if name in _INDEXED else reads
    data = reads[1:] if name == "embedding" else data
    indices = [slot for k, slot in enumerate(reads) if slot not in data]
    if name in _INDEXED and len(set(reads)) < len(reads) and reads.count(reads[0]) > 1:
        raise NotImplementedError
    if indices and not any(map(slots.varies, reads)) and slots.recipe(reads) is not None:
        # New indices must need no new code. Torch does it before the solve, unless that makes more inputs.
        spreads = tensors[entry.results[0]].numel() > tensors[reads[0]].numel()
        if not spreads or any(tensors[slot].dtype == torch.bool for slot in indices):
            raise NotImplementedError
        return slots.results(entry, _look_up(slots, entry, name, bake=False), [])
    if not all(map(slots.bakeable, indices)):
        return slots.results(entry, _look_up(slots, entry, name), [])
    if _does_more_than_move(slots, entry, name):
        raise NotImplementedError

    # Positions count from one, so that the zeros of padding become -1.
    data = list(dict.fromkeys(data))
    starts = dict(zip(data, np.cumsum([0] + [tensors[slot].numel() for slot in data]).tolist(), strict=False))

    def numbered(slot: int) -> Tensor:
        if slot not in starts:
            return slots.bake(slot)
        return torch.from_numpy(np.asarray(positions(tensors[slot].shape) + (starts[slot] + 1.0)))

    moved = tensors_in(replay(entry, numbered, int))
    for slot, places in zip(entry.results, moved, strict=True):
        index = np.asarray(places.numpy().astype(np.int64) - 1)
        base = next((k for k in data if index.size and storage(tensors[k]) == storage(tensors[slot])), None)
        if slot in reads:
            continue
        if base is not None and entry.tracked and slot not in slots.marked:
            slots.memory.create_view(slot, base, np.asarray(index - starts[base]))
        else:
            slots.results(entry._replace(results=(slot,)), gathered([slots.memory.read(k) for k in data], index), data)
        if name == "clone" and reads[0] in slots.attached:
            slots.attached[slot] = slots.attached[reads[0]]


def _look_up(slots: Slots, entry: Entry, name: str, bake: bool = True) -> Value:
    def item(slot: int) -> Any:
        if bake and slots.bakeable(slot):
            return slots.bake(slot)
        if slots.trace.tensors[slot].dtype == torch.bool:
            raise NotImplementedError
        return slots.memory.read(slot)

    source = slots.memory.read(entry.args[0])
    args, _ = slots.decoded(entry._replace(args=entry.args[1:]), item)
    if name == "take" or (name == "gather" and len(source.shape) == 1):
        return look_up(linear(lambda node: reshape(node, (-1,)), source), args[-1])
    if name == "index_select" and len(args) == 2:
        return look_up(source, (*[slice(None)] * (args[0] % len(source.shape)), reshape(args[1], (-1,))))
    if name != "getitem":
        raise NotImplementedError
    return look_up(source, args[0])


def _does_more_than_move(slots: Slots, entry: Entry, name: str) -> bool:
    args, kwargs = [decode(code, id, int) for code in entry.args], {k: decode(x, id, int) for k, x in entry.kwargs}
    if name == "pad":
        return any([*args[3:], kwargs.get("value")])
    if name == "view":
        return slots.trace.tensors[entry.results[0]].dtype != slots.trace.tensors[entry.args[0]].dtype
    return name == "embedding" and (kwargs.get("max_norm"), kwargs.get("padding_idx")) != (None, None)
