"""Notices a func that communicates with other ranks, before it has done so.

Each rank pairs its collectives with the others' by their order alone. So such a func gets no call but one for each
stage, and plain autograd, which keeps that order in the backward pass too.
"""

import types
from typing import Any

import torch

from .. import torch_private as private
from .bindings import Namespace, names_in
from .observer import OnlyForReal

COMMUNICATES = "it communicates with other ranks"
MAY_COMMUNICATE = "it can reach torch.distributed, and one call does not show all that it does"

_PACKAGE, _IS_AVAILABLE = "torch.distributed", torch.distributed.is_available()
# They talk before and after the call of a module, and keep state that no trial call could put back.
_WRAPPERS = {"DTensor", "FSDPModule", "FullyShardedDataParallel", "DistributedDataParallel"}


def has_ranks() -> bool:
    """Whether this process belongs to a process group."""
    return _IS_AVAILABLE and torch.distributed.is_initialized()


def refuse_collective(operator: Any) -> None:
    """For an operator that a trial call is about to run."""
    if "c10d" in getattr(operator, "namespace", "") or getattr(operator, "namespace", "") == "_dtensor":
        raise OnlyForReal(COMMUNICATES)


class Silence(private.DispatchMode):
    """Ends a call at its first collective, which does not run."""

    @private.never_compiled
    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        refuse_collective(operator)
        return operator(*args, **(kwargs or {}))


def holds_shards(namespace: Namespace) -> bool:
    """Whether a sharded tensor or a wrapped module is within reach."""
    kinds = {type(x) for x in namespace.objects.values() if isinstance(x, torch.Tensor | torch.nn.Module)}
    return any(base.__name__ in _WRAPPERS for kind in kinds for base in kind.__mro__)


def reaches_ranks(namespace: Namespace) -> bool:
    """Whether anything within reach belongs to `torch.distributed`, or mentions it."""
    return any(map(_is_distributed, namespace.objects.values()))


def _is_distributed(x: object) -> bool:
    if isinstance(x, types.ModuleType):
        return x.__name__.startswith(_PACKAGE)
    if isinstance(x, torch.nn.SyncBatchNorm):
        return x.training
    if isinstance(x, types.FunctionType):
        names = names_in(x.__code__)
        return (x.__module__ or "").startswith(_PACKAGE) or any(n == "distributed" or _PACKAGE in n for n in names)
    return "distributed" in (x if isinstance(x, type) else type(x)).__module__
