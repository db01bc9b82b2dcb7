"""The user's parameters and bounds, and the flat float64 vectors that SciPy works on."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Entry: TypeAlias = Tensor | Array | Sequence[float | None] | float
Given: TypeAlias = Entry | Mapping[str, Entry]
Bounds: TypeAlias = tuple[Given | None, Given | None]
Form: TypeAlias = Tensor | dict[str, Tensor]

# Bounds that are this many times a parameter's size apart are only a guard, as (0, 1) is for a rate of 1e-9.
WIDEST_RANGE = 1000


class Parameters:
    """The form of x0. `start`, `lower`, `upper` and `names` have one entry for each number in it."""

    def __init__(self, x0: Given, bounds: Bounds | None) -> None:
        self.is_dict = isinstance(x0, Mapping)
        entries: Mapping[str, Entry] = x0 if isinstance(x0, Mapping) else {"x": x0}
        # As in solve, numbers take the precision of the tensors beside them, and otherwise float64.
        precisions = {x.dtype for x in entries.values() if isinstance(x, Tensor) and x.is_floating_point()}
        self.dtype = torch.float32 if precisions == {torch.float32} else torch.float64
        self.parts = {key: _as_tensor(entry, self.dtype) for key, entry in entries.items()}
        self.precision = max((torch.finfo(part.dtype).eps for part in self.parts.values()), default=0.0)
        self.names = [
            f"{key}{list(index) or ''}" for key, part in self.parts.items() for index in np.ndindex(*part.shape)
        ]
        if not self.names:
            raise ValueError("x0 is empty.")
        if bounds is not None and not (isinstance(bounds, tuple | list | Tensor | np.ndarray) and len(bounds) == 2):
            raise ValueError("bounds must be a pair (lower, upper), each a number or in the form of x0.")
        lower, upper = (None, None) if bounds is None else bounds
        self.device = next(iter(self.parts.values())).device
        self.start = self._flatten(self.parts, np.nan)
        self.lower, self.upper = self._flatten(lower, -np.inf), self._flatten(upper, np.inf)
        self.free = self.lower < self.upper
        self.refuse(~np.isfinite(self.start), "x0 is not finite")
        self.refuse(~(self.lower <= self.upper), "The lower bound is above the upper one, or one is NaN,")
        self.refuse((self.start < self.lower) | (self.start > self.upper), "x0 is outside the bounds")
        # A model may refuse the bound itself, so trial points end at the next number of x0's precision.
        dtypes = [part.dtype for part in self.parts.values() for _ in range(part.numel())]
        pairs = [torch.tensor(pair, dtype=dtype) for *pair, dtype in zip(self.lower, self.upper, dtypes, strict=True)]
        self.inside = np.array([pair.nextafter(pair.flip(0)).tolist() for pair in pairs]).T

    def _flatten(self, given: Given | None, default: float) -> Array:
        if isinstance(given, Mapping) and (unknown := [key for key in given if key not in self.parts]):
            raise ValueError(f"The bounds name {unknown}, which x0 does not have.")
        pieces = []
        for key, part in self.parts.items():
            entry = given.get(key) if isinstance(given, Mapping) else given
            # In x0's own precision, so that rounding cannot carry a point past a bound.
            piece = torch.as_tensor(_filled(entry, default), dtype=part.dtype).detach().cpu()
            try:
                pieces.append(piece.expand(part.shape).flatten().double().numpy())
            except RuntimeError:
                raise ValueError(
                    f"A bound has the shape {list(piece.shape)}, but {key} has {list(part.shape)}. "
                    "bounds is (lower, upper), and not a pair for each parameter."
                ) from None
        return np.concatenate(pieces)

    def restore(self, vector: Tensor | Array | Mask) -> Form:
        """A copy of a flat vector in the form of x0. Numbers get x0's precision, and a mask stays boolean."""
        pieces = torch.as_tensor(vector).split([part.numel() for part in self.parts.values()])
        restored = {
            # Two moves, since a device without float64 cannot cast the gradient.
            key: piece.reshape(part.shape)
            .to(dtype=part.dtype if piece.is_floating_point() else None, copy=True)
            .to(part.device)
            for (key, part), piece in zip(self.parts.items(), pieces, strict=True)
        }
        return restored if self.is_dict else restored["x"]

    def sizes(self, x: Array) -> Array:
        """A typical magnitude for each parameter: that of x or of x0. A start at zero tells none, and counts as 1."""
        return np.maximum(abs(x), np.where(self.start == 0, 1.0, abs(self.start)))

    def scales(self, x: Array) -> Array:
        """A first step for each parameter: a tenth of its range, or its size if the bounds are too wide to tell."""
        sizes, widths = self.sizes(x), self.upper - self.lower
        return np.where(widths < WIDEST_RANGE * sizes, widths / 10, sizes)

    def named(self, mask: Mask) -> str:
        return ", ".join(self.names[k] for k in np.flatnonzero(mask))

    def refuse(self, mask: Mask, fault: str) -> None:
        if mask.any():
            raise ValueError(f"{fault} for {self.named(mask)}.")


def _filled(entry: object, default: float) -> object:
    if isinstance(entry, list | tuple):
        return [_filled(each, default) for each in entry]
    return default if entry is None else entry


def _as_tensor(entry: Entry, dtype: torch.dtype) -> Tensor:
    try:
        tensor = torch.as_tensor(entry).detach()
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError("x0 must be a tensor, a list of numbers, or a dict of tensors and numbers.") from error
    if tensor.is_complex():
        raise TypeError("x0 must be real. Fit the real and imaginary parts as two parameters.")
    if isinstance(entry, Tensor) and entry.is_floating_point():
        return tensor.clone()
    return torch.as_tensor(entry, dtype=dtype).detach().clone()
