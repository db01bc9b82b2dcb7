"""Input as people write it, turned into tensors."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..devices import HOST, move
from ..functions.functions import current_autocast
from ..functions.state import State, holds_tensors, leaves_of, stacked

_SOLVABLE = (torch.float64, torch.float32, torch.complex128, torch.complex64)


def as_tensor(x: Any, name: str) -> Tensor:
    """Python's floats become float64, so that no digit is lost."""
    if isinstance(x, Tensor):
        return x if x.layout == torch.strided else x.to_dense()
    try:
        return stacked(x, torch.float64 if holds_tensors(x) else None)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be a tensor, an array, a number or a list of numbers. {error}") from None


def read_args(args: Any) -> list[Any]:
    if args is None:
        return []
    given = args if isinstance(args, (tuple, list)) else (args,)
    return [stacked(x) if isinstance(x, np.ndarray) and x.dtype.kind in "biufc" else x for x in given]


def read_times(t: Any, name: str = "t") -> Tensor:
    """On the host, where the solver counts time."""
    times = as_tensor(t, name)
    if not times.is_cpu:
        times = move(times, HOST)
    if times.is_complex() or times.dtype == torch.bool:
        raise TypeError(f"{name} must hold real times, not {times.dtype}.")
    if times.dim() != 1:
        if sum(n != 1 for n in times.shape) > 1:
            raise ValueError(
                f"{name} must be one-dimensional, but it has shape {tuple(times.shape)}. For a batch of times, use "
                "torch.func.vmap."
            )
        times = times.reshape(-1)
    return times if times.dtype in _SOLVABLE else times.double()


def _has_precision(x: Any) -> bool:
    if isinstance(x, list | tuple):
        return any(map(_has_precision, x))
    return (isinstance(x, Tensor) and (x.is_floating_point() or x.is_complex())) or (
        isinstance(x, np.ndarray) and x.dtype.kind in "fc"
    )


@functools.lru_cache(maxsize=64)
def _state_of_one_tensor(shape: torch.Size, dtype: torch.dtype, device: torch.device) -> State:
    return State((tuple(shape),), None, dtype, device)


def read_state(y0: Any, func: Any, args: Sequence[Any]) -> tuple[State, list[Tensor], bool]:
    """The state's form and parts, and whether its precision is only a guess.

    Python numbers and integers take the precision of args or of func's parameters, and otherwise float64.
    """
    if isinstance(y0, Tensor) and y0.dtype in _SOLVABLE and y0.layout == torch.strided:
        return _state_of_one_tensor(y0.shape, y0.dtype, y0.device), [y0], False
    leaves, structure = leaves_of(y0)
    if not leaves:
        raise ValueError("y0 is empty. Give a tensor, or a tuple or dict of tensors.")
    parts = [as_tensor(leaf, "y0") for leaf in leaves]
    typed = [part for part, leaf in zip(parts, leaves, strict=True) if _has_precision(leaf)]
    like = typed or [
        x
        for x in (*args, *(func.parameters() if isinstance(func, torch.nn.Module) else ()))
        if _has_precision(x) and isinstance(x, Tensor)
    ]
    dtype = functools.reduce(torch.promote_types, [x.dtype for x in like]) if like else torch.float64
    device = (like or parts)[0].device
    if dtype not in _SOLVABLE and current_autocast(State((), None, dtype, device)) is not None:
        # Like torch's own sums under autocast, a solve needs float32.
        dtype = torch.float32
    if dtype not in _SOLVABLE:
        raise TypeError(f"y0 has dtype {dtype}, which is too coarse to solve in. Use float32 or float64.")
    if any(part.is_complex() for part in parts):
        dtype = dtype.to_complex()
    elif not typed:
        dtype = dtype.to_real()
    parts = [move(part, device, dtype) for part in parts]
    return State(tuple([tuple(part.shape) for part in parts]), structure, dtype, device), parts, not like
