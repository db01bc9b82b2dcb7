"""The entries of a trace, and how to run one again.

Entries are hashable, and are the key of the compiled model. In them a tensor is its slot, a Python number
that only enters arithmetic is the complement of its place among the numbers, and anything else is a tuple
that starts with its type.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..functions.observer import tensors_in
from ..functions.state import as_real, from_real

Code = int | tuple[type, Any]


class Entry(NamedTuple):
    """One torch call, with its arguments as codes and its results as slots."""

    function: Any
    args: tuple[Any, ...]
    kwargs: tuple[tuple[str, Any], ...]
    results: tuple[int, ...]
    tracked: bool  # not under no_grad


def decode(code: Any, tensor: Any, number: Any) -> Any:
    """The argument that `code` stands for, with `tensor(slot)` and `number(place)` filled in."""
    if type(code) is int:
        return tensor(code) if code >= 0 else number(~code)
    kind, content = code
    if kind in (list, tuple, slice):
        items = [decode(item, tensor, number) for item in content]
        return slice(*items) if kind is slice else kind(items)
    return content


def slots_in(codes: Any) -> list[int]:
    slots: list[int] = []
    for code in codes:
        decode(code, slots.append, int)
    return slots


def slots_read(entry: Entry) -> list[int]:
    return slots_in([*entry.args, *(code for _, code in entry.kwargs)])


def replay(entry: Entry, tensor: Any, number: Any) -> Any:
    args = [decode(code, tensor, number) for code in entry.args]
    kwargs = {key: decode(code, tensor, number) for key, code in entry.kwargs}
    with torch.set_grad_enabled(entry.tracked and torch.is_grad_enabled()):
        return entry.function(*args, **kwargs)


@dataclass(frozen=True, eq=False)
class TorchCall:
    """One traced call that has no rule, as a function of real tensors."""

    entry: Entry
    forms: dict[int, tuple[torch.Size, torch.dtype]]

    def __call__(self, *args: Tensor) -> Tensor:
        values = {code: from_real(x, *form) for (code, form), x in zip(self.forms.items(), args, strict=True)}
        [result] = tensors_in(replay(self.entry, values.__getitem__, lambda place: values[~place].item()))
        return as_real(result)
