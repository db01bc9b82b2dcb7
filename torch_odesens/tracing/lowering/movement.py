"""Translates the operations that only move entries, by running them on positions."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...functions.observer import tensors_in
from ..entries import Entry, decode, replay
from .complex import gathered
from .slots import Slots, storage


def is_basic(code: object) -> bool:
    """Whether an index holds only numbers, slices, None and the ellipsis, which NumPy reads as torch does."""
    if not isinstance(code, tuple):
        return False
    kind, content = code
    if kind is tuple or kind is slice:
        return all(map(is_basic, content))
    return kind is int or content is None or content is ...


def basic_positions(slots: Slots, slot: int, code: object) -> np.ndarray:
    return np.asarray(slots.positions(slot)[decode(code, int, int)])


def slice_of(slots: Slots, entry: Entry) -> None:
    """`x[key]` for a basic key. It takes a time that does not grow with x."""
    [base, key], [result] = entry.args, entry.results
    _define_view(slots, entry, result, base, basic_positions(slots, base, key))


def move(slots: Slots, entry: Entry, name: str, data: Sequence[int]) -> None:
    """An operation that moves the entries of the slots `data`. Its other tensors are compiled in."""
    if _does_more_than_move(slots, entry, name):
        raise NotImplementedError
    tensors = slots.trace.tensors
    data = list(dict.fromkeys(data))
    starts = dict(zip(data, itertools.accumulate((tensors[slot].numel() for slot in data), initial=0), strict=False))

    def numbered(slot: int) -> Tensor:
        if slot not in starts:
            return slots.bake(slot)
        # Positions count from one, so that the zeros of padding become -1.
        return torch.from_numpy(np.asarray(slots.positions(slot) + (starts[slot] + 1.0)))

    for slot, places in zip(entry.results, tensors_in(replay(entry, numbered, int)), strict=True):
        if slot in starts:
            continue  # It returned its argument.
        index = np.asarray(places.numpy().astype(np.int64) - 1)
        base = _viewed(slots, slot, index, starts)
        if base is None:
            value = gathered([slots.memory.read(k) for k in data], index)
            slots.define_results(entry._replace(results=(slot,)), value, data)
        else:
            _define_view(slots, entry, slot, base, np.asarray(index - starts[base]))
        if name == "clone" and data[0] in slots.attached:
            slots.attached[slot] = slots.attached[data[0]]


def _viewed(slots: Slots, result: int, index: np.ndarray, starts: dict[int, int]) -> int | None:
    """The argument that `result` is a view of. Several may share its storage, so its positions tell which."""
    tensors = slots.trace.tensors
    if index.size:
        first = int(index.flat[0])
        for slot, start in starts.items():
            if start <= first < start + tensors[slot].numel() and storage(tensors[slot]) == storage(tensors[result]):
                return slot
    return None


def _define_view(slots: Slots, entry: Entry, slot: int, base: int, index: np.ndarray) -> None:
    if entry.tracked and slot not in slots.marked:
        slots.memory.create_view(slot, base, index)
    else:
        slots.define_results(entry._replace(results=(slot,)), gathered([slots.memory.read(base)], index), [base])


def _does_more_than_move(slots: Slots, entry: Entry, name: str) -> bool:
    if name == "view":
        return slots.trace.tensors[entry.results[0]].dtype != slots.trace.tensors[entry.args[0]].dtype
    if name == "pad":
        fills = [*entry.args[3:], *(code for key, code in entry.kwargs if key == "value")]
        return any(decode(code, id, int) for code in fills)
    return False
