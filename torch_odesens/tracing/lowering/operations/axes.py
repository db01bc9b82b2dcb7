"""Working along axes, for the rules that reduce, scan and sort."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import torch

from ....graph import arrays
from ....graph.node import Node
from ..complex import Complex, Value, linear

V = TypeVar("V", Node, Complex, Value)
Dim = int | Sequence[int] | None


def reshape(x: V, shape: Sequence[int]) -> V:
    return linear(lambda node: arrays.reshape(node, shape), x)


def select(x: V, axis: int, key: int | slice | Sequence[int] | np.ndarray) -> V:
    return linear(lambda node: arrays.select(node, (*[slice(None)] * (axis % len(x.shape)), key)), x)


def axes_of(x: Value, dim: Dim) -> list[int]:
    """No dimension means all."""
    if isinstance(dim, int):
        dim = [dim]
    if not dim or not x.shape:
        return list(range(len(x.shape)))
    return [axis % len(x.shape) for axis in dim]


def total(x: V, axes: Sequence[int]) -> V:
    return linear(lambda node: arrays.total(node, axes), x)


def count(x: Value, axes: Sequence[int]) -> int:
    return math.prod(x.shape[axis] for axis in axes)


def mean(x: V, axes: Sequence[int]) -> V:
    return total(x, axes) / count(x, axes)


def dropped(x: V, axes: Sequence[int], keepdim: bool) -> V:
    """A reduced array without its `axes`, unless they are to be kept."""
    if keepdim:
        return x
    return reshape(x, [n for axis, n in enumerate(x.shape) if axis not in axes])


def fold(combine: Callable[[Node, Node], Node], x: Node, axes: Sequence[int]) -> Node:
    """Reduce by halves, so that the graph grows with the logarithm of the length."""
    for axis in axes:
        if not x.shape[axis]:
            raise NotImplementedError
        spare = []
        while (n := x.shape[axis]) > 1:
            if n % 2:
                spare.append(select(x, axis, slice(n - 1, n)))
            x = combine(select(x, axis, slice(n // 2)), select(x, axis, slice(n // 2, n // 2 * 2)))
        x = functools.reduce(combine, spare, x)
    return x


def reduction(reduce: Callable[[Node, list[int]], Node]) -> Callable[..., Node]:
    """The rule for `reduce`, which keeps the axes that it reduces."""

    def reduced(
        x: Node,
        dim: Dim = None,
        keepdim: bool = False,
        *,
        dtype: torch.dtype | None = None,
        axis: Dim = None,
        keepdims: bool = False,
    ) -> Node:
        if axis is not None:
            dim = axis
        axes = axes_of(x, dim)
        return dropped(reduce(x, axes), axes, keepdim or keepdims)

    return reduced
