"""Lets Python branch on a tensor's values under any of torch's transforms."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor


class _Reveal(torch.autograd.Function):
    """Hands a tensor's values to a function, past any transforms. Under `vmap` they are the largest of all members."""

    @staticmethod
    def forward(x: Tensor, receive: Callable[[np.ndarray], None]) -> Tensor:
        receive(x.numpy())
        return x.new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: object, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: object, axes: tuple[int, None], x: Tensor, receive: object) -> tuple[Tensor, None]:
        return _Reveal.apply(x.amax(axes[0]), receive), None


def largest(x: Tensor) -> np.ndarray:
    """The values of `x`, on which Python may branch. Under `vmap`, each entry's largest among the members."""
    found: list[np.ndarray] = []
    _Reveal.apply(x.detach(), found.append)
    return found[0]
