"""The user's state, which is a tensor or a tuple or dict of them, and the flat real vector that is solved."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..graph.node import Shape
from ..torch_private import tree_flatten, tree_unflatten

_NUMBERS = frozenset({float, int})


def holds_tensors(x: Any) -> bool:
    if isinstance(x, (list, tuple)):
        return not _NUMBERS.issuperset(map(type, x)) and any(map(holds_tensors, x))
    return isinstance(x, Tensor)


def stacked(x: Any, dtype: torch.dtype | None = None, device: torch.device | None = None) -> Tensor:
    """Like `torch.as_tensor`, but tensors inside lists keep their derivatives. Numbers get `dtype`."""
    if isinstance(x, Tensor):
        return x
    if not holds_tensors(x):
        array = np.array(x)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"Expected a tensor, an array or numbers, but got {type(x).__name__}.")
        if dtype is not None and array.dtype.kind == "c":
            dtype = torch.promote_types(dtype, torch.complex64)
        return torch.as_tensor(array.astype(array.dtype.newbyteorder("="), copy=False), dtype=dtype, device=device)
    known = {k: stacked(item, dtype, device) for k, item in enumerate(x) if holds_tensors(item)}
    like = next(iter(known.values()))
    dtype = like.dtype if like.is_floating_point() or like.is_complex() else dtype
    parts = [known[k] if k in known else stacked(item, dtype, like.device) for k, item in enumerate(x)]
    if all(part.numel() == 1 for part in parts) and len({part.shape for part in parts}) > 1:
        parts = [part.reshape(()) for part in parts]
    return torch.stack([part.expand(like.shape) if not part.dim() and like.numel() > 1 else part for part in parts])


def as_real(x: Tensor) -> Tensor:
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x


def from_real(x: Tensor, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """The inverse of `as_real`, from any shape and precision."""
    if not dtype.is_complex:
        x = x if x.shape == shape else x.reshape(shape)
        return x if x.dtype == dtype else x.to(dtype)
    return torch.complex(*x.reshape(*shape, 2).to(dtype.to_real()).unbind(-1))


def _broadcasts(given: Sequence[int], shape: Shape) -> bool:
    return len(given) <= len(shape) and all(m in (1, n) for m, n in zip(given[::-1], shape[::-1], strict=False))


class State:
    """The form of the state. `structure` is None for a single tensor. The sizes count real entries."""

    def __init__(self, shapes: tuple[Shape, ...], structure: Any, dtype: torch.dtype, device: torch.device) -> None:
        self.shapes, self.structure, self.dtype, self.device = shapes, structure, dtype, device
        self.sizes = [math.prod(shape) * (2 if dtype.is_complex else 1) for shape in shapes]
        self.size, self.real_dtype = sum(self.sizes), dtype.to_real()
        self.is_one_real_tensor = len(shapes) == 1 and not dtype.is_complex
        self.device_type, self.has_autocast = device.type, torch.amp.is_autocast_available(device.type)

    def with_dtype(self, dtype: torch.dtype) -> "State":
        return State(self.shapes, self.structure, dtype, self.device)

    def build(self, parts: Sequence[Tensor]) -> Any:
        return parts[0] if self.structure is None else tree_unflatten(parts, self.structure)

    def flatten(self, parts: Sequence[Tensor]) -> Tensor:
        """The real entries in order. A single part keeps its shape."""
        if self.is_one_real_tensor and parts[0].dtype is self.dtype:
            return parts[0]
        parts = [as_real(part if part.dtype == self.dtype else part.to(self.dtype)) for part in parts]
        return parts[0] if len(parts) == 1 else torch.cat([part.reshape(-1) for part in parts])

    def split(self, flat: Tensor) -> list[Tensor]:
        """The parts of [..., size]."""
        pieces = [flat] if len(self.shapes) == 1 else flat.split(self.sizes, -1)
        return [from_real(x, (*x.shape[:-1], *shape), self.dtype) for x, shape in zip(pieces, self.shapes, strict=True)]

    def real_shape(self, count: int) -> Shape:
        """That in which `unflatten` has the least to do with so many states."""
        return (count, *self.shapes[0]) if self.is_one_real_tensor else (count, self.size)

    def unflatten(self, flat: Tensor, count: int | None = None) -> Any:
        """That many states, or by default one for each row, from their real entries in any shape."""
        count = flat.shape[0] if count is None else count
        if self.is_one_real_tensor:
            shape = count, *self.shapes[0]
            return self.build([flat if flat.shape == shape else flat.reshape(shape)])
        return self.build(self.split(flat.reshape(count, self.size)))

    def parts_of(self, result: Any, who: str, broadcast: bool = False) -> list[Tensor]:
        """What `who` returned, checked to have the form of the state."""
        if self.structure is None and isinstance(result, Tensor) and result.shape == self.shapes[0]:
            return [result]
        if result is None:
            raise TypeError(f"{who} returned None. It must return a tensor with the shape of y0.")
        items = [result] if self.structure is None else self.matched(result, who)
        parts = [stacked(item, self.real_dtype, self.device) for item in items]
        for k, shape in enumerate(self.shapes):
            given = parts[k].shape
            # A column may stand for a row.
            if given == shape or [n for n in given if n != 1] == [n for n in shape if n != 1]:
                continue
            if not (broadcast and _broadcasts(given, shape)):
                raise ValueError(
                    f"{who} returned shape {tuple(given)} for a state of shape {shape}. It must return the "
                    "same shape as y0."
                )
            parts[k] = parts[k].expand(shape)
        return parts

    def matched(self, result: Any, who: str) -> list[Any]:
        """The items of `result` that stand where the state has its parts."""
        template = tree_unflatten(range(len(self.shapes)), self.structure)
        found: dict[int, Any] = {}
        _match(result, template, found, who)
        return [found[k] for k in range(len(self.shapes))]


def _match(item: Any, place: Any, found: dict[int, Any], who: str) -> None:
    """Not a closure: one that calls itself is a cycle, which would keep func's results until it is collected."""
    if isinstance(place, int):
        found[place] = item
    elif isinstance(place, dict) and isinstance(item, dict) and place.keys() == item.keys():
        for key in place:
            _match(item[key], place[key], found, who)
    elif not isinstance(place, dict) and isinstance(item, list | tuple | Tensor) and len(item) == len(place):
        for part, inner in zip(item, place, strict=True):
            _match(part, inner, found, who)
    else:
        wanted = f"a dict with the keys {list(place)}" if isinstance(place, dict) else f"{len(place)} tensors"
        raise ValueError(f"{who} must have the structure and shapes of y0: {wanted}.")


def leaves_of(y0: Any) -> tuple[list[Any], Any]:
    """The parts of a state, and its structure. A list of numbers or of scalar tensors is one vector."""

    def is_part(x: Any) -> bool:
        if isinstance(x, dict):
            return False
        if isinstance(x, list | tuple) and any(isinstance(item, dict) for item in x):
            return False
        if isinstance(x, list):
            return not any(isinstance(item, Tensor) and item.dim() for item in x)
        return not (isinstance(x, tuple) and (holds_tensors(x) or any(isinstance(item, np.ndarray) for item in x)))

    return ([y0], None) if is_part(y0) else tree_flatten(y0, is_leaf=is_part)
