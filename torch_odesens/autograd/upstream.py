"""The Jacobian of some tensors by what they were computed from, read off autograd's graph within a backward pass."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from .. import torch_private as private
from ..devices import HOST, move, to_host

LARGEST_JACOBIAN = 2**22
# The size of a column is the largest of this many random sums of its entries.
SUMS_FOR_A_SIZE = 5
# Products with a Jacobian and with its transpose agree to this share, even if an earlier solve makes them.
MOST_ASYMMETRY = 1e-2

# torch takes a leaf or an edge, but its annotations allow no mixture of them.
Source = Any


def is_any(flags: Tensor) -> bool:
    """Of all members."""
    with private.outside_transforms():
        return bool(private.plain_values(flags).any())


def sources_of(tensors: Sequence[Tensor], whole: bool = False) -> list[Source]:
    """Where the present backward pass ends, upstream of the tensors; or where the `whole` graph does."""
    found: dict[tuple[object, int], GradientEdge] = {}
    leaves = [x for x in tensors if x.requires_grad and x.grad_fn is None]
    pending, seen = [GradientEdge(x.grad_fn, x.output_nr) for x in tensors if x.grad_fn is not None], set()
    while pending:
        edge = pending.pop()
        inputs = [GradientEdge(node, k) for node, k in edge.node.next_functions if node]
        onward = [x for x in inputs if whole or private.will_reach(x.node)]
        if not onward:
            found.setdefault((edge.node, edge.output_nr), edge)
        elif edge.node not in seen:
            seen.add(edge.node)
            pending += onward
    return [*leaves, *found.values()]


@contextlib.contextmanager
def unobserved(tensors: Sequence[Tensor]) -> Iterator[None]:
    """Our passes upstream are not the user's: keep them from the hooks and the retained gradients within reach."""
    ends = [getattr(getattr(source, "node", None), "variable", None) for source in sources_of(tensors, whole=True)]
    hooks = [(own, dict(own)) for x in (*tensors, *ends) if x is not None and (own := private.hooks_of(x))]
    retained = [(x, x.grad) for x in tensors if x.retains_grad]
    for own, _ in hooks:
        own.clear()
    for x, _ in retained:
        x.grad = None
    try:
        yield
    finally:
        for own, kept in hooks:
            own.update(kept)
        for x, gradient in retained:
            x.grad = gradient


def exact_columns(tensors: Sequence[Tensor], sources: Sequence[Source]) -> list[Tensor]:
    """For each source, the Jacobian by it as [entries, n]. The list is empty if they are too large."""
    size, keeps, rows, columns = sum(x.numel() for x in tensors), torch.is_grad_enabled(), [], []
    for x in tensors:
        for unit in torch.eye(x.numel(), dtype=x.dtype, device=x.device):
            rows.append(torch.autograd.grad(x, sources, unit.view(x.shape), True, keeps, allow_unused=True))
            if size * sum(part.numel() for part in rows[-1] if part is not None) > LARGEST_JACOBIAN:
                return []
    for parts in zip(*rows, strict=True):
        like = next((part for part in parts if part is not None), None)
        if like is not None:
            block = torch.stack([torch.zeros_like(like) if part is None else part for part in parts])
            columns.append(_real(block).reshape(size, -1))
    return columns


def random_products(tensors: Sequence[Tensor], sources: Sequence[Source]) -> Iterator[Sequence[Tensor]]:
    """The Jacobian times one random direction after another, in the tensors' shapes, for as long as that can be had.

    They are derivatives of one backward pass by its cotangent.
    """
    generator, keeps = np.random.default_rng(0), torch.is_grad_enabled()
    noise = lambda like: move(torch.tensor(generator.standard_normal(like.shape), device=HOST), like.device, like.dtype)
    relative = lambda: [noise(x) / x.detach().nan_to_num(1, 1, 1).where(x != 0, 1) for x in tensors]

    def pull(cotangents: Sequence[Tensor]) -> list[Tensor]:
        found = torch.autograd.grad(tensors, sources, cotangents, True, torch.is_grad_enabled(), allow_unused=True)
        return [_real(x) for x in found if x is not None]

    def units_by(cotangents: Callable[[], list[Tensor]]) -> list[Tensor]:
        with torch.no_grad():
            sums = zip(*[pull(cotangents()) for _ in range(SUMS_FOR_A_SIZE)], strict=True)
        return [torch.stack(x).detach().abs().amax(0).nan_to_num(1, 1).reciprocal().nan_to_num(1, 1) for x in sums]

    # Each source's entries count alike, whatever their units. A tiny entry would make its source vanish beside the
    # others, so the directions go by relative and by absolute changes in turn.
    scalings = itertools.cycle([units_by(relative), units_by(lambda: [noise(x) for x in tensors])])
    cotangents = relative()
    try:
        pulled, push = torch.func.vjp(pull, cotangents)[:2]
        while pulled:
            directions = [noise(unit) * unit for unit in next(scalings)]
            [pushed] = push(directions, create_graph=keeps)
            # They differ if a backward pass upstream has left torch, and so hides a direction.
            first, second = _terms(pulled, directions), _terms(cotangents, pushed)
            if is_any((first.sum() - second.sum()).abs() > MOST_ASYMMETRY * (first.norm() + second.norm())):
                return
            yield pushed
    except RuntimeError:
        return  # Something upstream is differentiable only once.


def _terms(first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
    pairs = zip(first, second, strict=True)
    return torch.cat([to_host(a * b).detach().reshape(-1) for a, b in pairs]).nan_to_num(0, 0, 0)


def _real(x: Tensor) -> Tensor:
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x
