"""The pieces that exact solutions are made of. All work entry by entry on vectors."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..model import Entries


def time_since(s: Tensor, start: Tensor | float) -> Tensor:
    """Zero up to and at `start`, in its derivatives too."""
    return torch.where(s > start, s - start, 0.0)


def time_within(s: Tensor, start: Tensor | float, stop: Tensor | float) -> Tensor:
    return time_since(s, start) - time_since(s, stop)


def relax(y: Tensor | float, source: Tensor | float, rate: Tensor, duration: Tensor) -> Tensor:
    """Where y' = source - rate y leads."""
    return y * torch.exp(-rate * duration) - source / rate * torch.expm1(-rate * duration)


def time_to_reach(level: Tensor | float, y: Tensor | float, source: Tensor, rate: Tensor) -> Tensor:
    """How long y' = source - rate y takes from y to `level`."""
    return torch.log((source - rate * y) / (source - rate * level)) / rate


def linear_flow(matrix: Sequence[Entries], source: Entries, y: Entries, duration: Tensor) -> list[Tensor]:
    """Where y' = matrix y + source leads: the exponential of [[matrix, source], [0, 0]] applied to (y, 1)."""

    def row(entries: Entries) -> Tensor:
        return torch.stack([x + torch.zeros_like(duration) for x in entries], -1)

    rows = [row([*entries, constant]) for entries, constant in zip(matrix, source, strict=True)]
    generator = torch.stack([*rows, torch.zeros_like(rows[0])], -2)
    moved = torch.linalg.matrix_exp(generator * duration[:, None, None]) @ row([*y, 1.0])[..., None]
    return list(moved[:, :-1, 0].unbind(-1))
