"""Writes torch calls as the entries of a trace. Tracing keeps them, and a guard check compares them."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..callers import user_line
from .entries import Code
from .lowering.operations import CONSTANTS, TAKES_NUMBERS
from .observer import Kind, Observer, Untraceable, describe, tensors_in

# These take only a shape or a dtype from their tensor.
FRESH = {"full_like", "new_full", "new_tensor"}
_POWERS = {"pow", "float_power"}
_LITERALS = (bool, str, complex, torch.dtype, torch.device, torch.layout, torch.memory_format)


@functools.lru_cache(maxsize=4096)
def takes_numbers(function: Any) -> bool | None:
    """For a plain function whose arguments can be encoded one by one, whether its numbers are operands. Else None."""
    name, kind = describe(function)
    if kind is not Kind.PLAIN or name in _POWERS or name in FRESH:
        return None
    return name in TAKES_NUMBERS


def makes_input(name: str, args: Any, kwargs: dict[str, Any]) -> bool:
    """Whether a call makes a tensor from Python numbers. That is an input, so new numbers need no new code."""
    if name in CONSTANTS:
        return False
    return name in FRESH or not ((args and isinstance(args[0], Tensor)) or tensors_in([*args, *kwargs.values()]))


class Encoder(Observer):
    """An observer that gives each tensor a slot and each operand a place.

    Attributes:
        slots: the slot of each tensor met so far, by id.
        numbers: the place of each Python number that only enters arithmetic. Equal numbers share one, so that
            `y < 1` and `y >= 1` are seen to be one switch.
    """

    def __init__(self) -> None:
        super().__init__()
        self.slots: dict[int, int] = {}
        self.numbers: dict[float, int] = {}

    def add_input(self, x: Tensor) -> int:
        """Give a slot to a tensor that no call produced."""
        raise NotImplementedError

    def slot(self, x: Tensor) -> int:
        slot = self.slots.get(id(x))
        return self.add_input(x) if slot is None else slot

    def encode_call(
        self, name: str, args: Any, kwargs: dict[str, Any]
    ) -> tuple[tuple[Code, ...], tuple[tuple[str, Code], ...]]:
        operands = name in TAKES_NUMBERS
        if name in _POWERS:
            # Whole and half powers compile to products and roots.
            exponents = [x for x in (*args[1:], *kwargs.values()) if isinstance(x, float | int)]
            operands = not any(float(2 * x).is_integer() for x in exponents)
        codes = [self.encode(x, operands or (name == "setitem" and k == 2)) for k, x in enumerate(args)]
        return tuple(codes), tuple([(key, self.encode(x, operands)) for key, x in kwargs.items()])

    def encode(self, x: Any, operand: bool) -> Code:
        kind = type(x)
        if kind is float or kind is int:
            if x != x:
                x = math.nan  # One object, which a dict finds again.
            if operand:
                return ~self.numbers.setdefault(x, len(self.numbers))
            return kind, x
        if isinstance(x, Tensor):
            return self.slot(x)
        if isinstance(x, (list, tuple)):
            items = tuple([self.slots.get(id(item)) or self.encode(item, False) for item in x])
            return (list if kind is list else tuple), items
        if kind is slice:
            return slice, (self.encode(x.start, False), self.encode(x.stop, False), self.encode(x.step, False))
        if x is None or x is ...:
            return kind, x
        if kind is np.ndarray:
            return self.slot(torch.from_numpy(x.copy()))
        if isinstance(x, np.generic):
            return self.encode(x.item(), operand)
        if kind is range:
            return self.encode(list(x), False)
        if isinstance(x, _LITERALS):
            return kind, x
        raise Untraceable(f"it passes a {kind.__name__} to torch at {user_line()}")
