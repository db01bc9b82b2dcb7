"""Moves tensors between the host and a device, which may have no float64."""

import numpy as np
import torch
from torch import Tensor

HOST = torch.device("cpu")


def widest_dtype(device: torch.device) -> torch.dtype:
    """float64, or float32 if the device refuses that."""
    if device != HOST:
        try:
            torch.empty(0, dtype=torch.float64, device=device)
        except (TypeError, RuntimeError):
            return torch.float32
    return torch.float64


def move(x: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """`x.to(device, dtype)`, differentiably. Without a dtype, it keeps as many digits as the device can hold.

    Any cast is made on the host. A device without float64 may otherwise give zeros, in this or in the backward pass.
    """
    if x.device == device:
        return x if dtype is None or x.dtype == dtype else x.to(dtype)
    if dtype is None:
        dtype = x.dtype
        if dtype in (torch.float64, torch.complex128) and widest_dtype(device) != torch.float64:
            dtype = torch.complex64 if dtype.is_complex else torch.float32
    return x.to(HOST).to(dtype).to(device)


def to_host(x: Tensor) -> Tensor:
    """A real tensor on the host and in float64, differentiably."""
    return move(x, HOST, torch.float64)


def to_numpy(x: Tensor | np.ndarray) -> np.ndarray:
    """In float64. A tensor is copied, since NumPy's view of it would forbid resizing it ever after."""
    if isinstance(x, np.ndarray):
        return x
    return (x if x.is_cpu else x.cpu()).to(torch.float64, False, True).numpy()


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b` for matrices, in full precision even if torch may round the factors of its own products."""
    if a.dtype is torch.float64 or not _rounds_factors():
        return a @ b
    if a.shape[-1] > a.shape[-2]:
        return torch.stack([(row.unsqueeze(-1) * b).sum(-2) for row in a.unbind(-2)], -2)
    return torch.stack(
        [x.unsqueeze(-1) * y.unsqueeze(-2) for x, y in zip(a.unbind(-1), b.unbind(-2), strict=True)]
    ).sum(0)


def small_matmul(a: Tensor, b: Tensor) -> Tensor:
    """The same for stacks of matrices, if all the terms of the sums fit into memory at once."""
    return (a.unsqueeze(-1) * b.unsqueeze(-3)).sum(-2) if _rounds_factors() else a @ b


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """The same for [..., m, n] and [..., n]."""
    if matrix.dtype is not torch.float64 and _rounds_factors():
        return (matrix * vector.unsqueeze(-2)).sum(-1)
    if matrix.dim() == 2:
        return torch.mv(matrix, vector)
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


def _rounds_factors() -> bool:
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:
        return True  # It was set for one back end alone.
