"""Norms, distances, spreads, losses and normalising layers."""

import math
from collections.abc import Callable, Sequence

import torch

from ....graph.elementwise import larger, less, power, smaller, where
from ....graph.lengths import MOST_DIVISORS, as_divisor, length_power, through_zero
from ....graph.node import Node, apply, constant
from ..complex import Value, elementary, raised, squared_size
from .axes import Dim, axes_of, count, dropped, mean, reshape, total
from .choices import compare, truth
from .ordering import largest, smallest
from .smoothness import JUMP, KINK, SMOOTH
from .table import RULES, rule

# Above this many entries, torch's one kernel is faster than the many that the rule takes.
LARGEST_GROUP_NORM = 20_000
# The rule for `cdist` holds every difference.
MOST_DIFFERENCES = 100_000


def _size(x: Value, axes: list[int], degree: float) -> Node:
    """The norm over `axes`, which stay."""
    if degree == 2:
        return length_power(total(squared_size(x), axes), constant(0.5))
    if degree == 0:
        return total(truth(x), axes)
    if 2 < degree < math.inf:
        # The powers have two derivatives, so the only kink is where all entries are zero.
        norm = power(total(power(squared_size(x), degree / 2), axes), 1 / degree)
        return through_zero(norm, total(squared_size(x), axes))
    sizes = elementary("abs", x)
    if degree == math.inf:
        return largest(sizes, axes)
    if degree == -math.inf:
        return smallest(sizes, axes)
    return power(total(power(sizes, degree), axes), 1 / degree)


def _vector_norm(
    x: Value,
    ord: float | str | None = 2,
    dim: Dim = None,
    keepdim: bool = False,
    *,
    p: float | str | None = None,
    dtype: torch.dtype | None = None,
    out: None = None,
) -> Node:
    if p is not None:
        ord = p
    if ord is None or ord == "fro":
        ord = 2
    if isinstance(ord, str | Node):
        raise NotImplementedError
    axes = axes_of(x, dim)
    return dropped(_size(x, axes, ord), axes, keepdim)


def _linalg_norm(
    x: Value,
    ord: float | str | None = None,
    dim: Dim = None,
    keepdim: bool = False,
    *,
    dtype: torch.dtype | None = None,
) -> Node:
    """`linalg.norm`, whose orders mean something else for a matrix."""
    if ord not in (None, "fro") and len(axes_of(x, dim)) == 2:
        raise NotImplementedError
    return _vector_norm(x, ord, dim, keepdim)


def _variance(
    x: Node, dim: Dim = None, unbiased: bool = True, keepdim: bool = False, *, correction: float | None = None
) -> Node:
    if isinstance(dim, bool):
        return _variance(x, None, dim)
    if correction is None:
        correction = int(unbiased)
    axes = axes_of(x, dim)
    spread = total(squared_size(x - mean(x, axes)), axes)
    return dropped(spread, axes, keepdim) / max(count(x, axes) - correction, 0)


def _layer_norm(
    x: Node, normalized_shape: Sequence[int], weight: Node | None = None, bias: Node | None = None, eps: float = 1e-5
) -> Node:
    axes = axes_of(x, range(-len(normalized_shape), 0))
    centred = x - mean(x, axes)
    return centred * power(mean(centred * centred, axes) + eps, -0.5) * (weight or 1) + (bias or 0)


def _group_norm(
    x: Node, num_groups: int, weight: Node | None = None, bias: Node | None = None, eps: float = 1e-5
) -> Node:
    if not 0 < x.size <= LARGEST_GROUP_NORM:
        raise NotImplementedError
    groups = reshape(x, (x.shape[0], num_groups, -1))
    normal = reshape(_layer_norm(groups, groups.shape[-1:], eps=eps), x.shape)
    by_channel = (-1, *[1] * (len(x.shape) - 2))
    if weight is not None:
        normal *= reshape(weight, by_channel)
    if bias is not None:
        normal += reshape(bias, by_channel)
    return normal


def _normalize(x: Node, p: float = 2.0, dim: Dim = 1, eps: float = 1e-12, out: None = None) -> Node:
    size = _size(x, axes_of(x, dim), p)
    if size.size > MOST_DIVISORS:
        return x / larger(size, eps, tie=1)
    # The ramp within `eps` of zero is too steep to pass for two kinks.
    size = as_divisor(size)
    return x / where(less(compare(size, eps), 0), eps, size)


def _distances(x: Node, other: Node, p: float = 2.0, compute_mode: str = "") -> Node:
    if x.size * other.shape[-2] > MOST_DIFFERENCES or not x.shape[-1]:
        raise NotImplementedError
    rows = reshape(x, (*x.shape[:-1], 1, x.shape[-1]))
    return _vector_norm(rows - reshape(other, (*other.shape[:-2], 1, *other.shape[-2:])), p, -1)


def _cosine_similarity(x: Node, other: Node, dim: int = 1, eps: float = 1e-8) -> Node:
    x, other = x + constant(0, other.shape), other + constant(0, x.shape)
    return RULES["sum"](_normalize(x, 2, dim, eps) * _normalize(other, 2, dim, eps), dim)


def _huber(gap: Node, delta: float) -> Node:
    inner = smaller(larger(gap, -delta), delta)
    return inner * (gap - 0.5 * inner)


def _smooth_l1(gap: Node, beta: float = 1.0) -> Node:
    if beta == 0:
        return apply("abs", gap)
    return _huber(gap, beta) / beta


def _loss(of_gap: Callable[..., Node]) -> Callable[..., Node]:
    def loss(x: Node, target: Node, reduction: str = "mean", **options: float | None) -> Node:
        terms = of_gap(x - target, **{key: value for key, value in options.items() if value is not None})
        if reduction == "none":
            return terms
        return RULES[reduction](terms)

    return loss


rule("vector_norm", _vector_norm, KINK)
rule("norm", _linalg_norm, KINK)
rule("dist", lambda x, other, p=2: _vector_norm(x - other, p), KINK)
rule("cdist", _distances, KINK)
rule(
    "pairwise_distance",
    lambda x, other, p=2.0, eps=1e-6, keepdim=False: _vector_norm(x - other + eps, p, -1, keepdim),
    KINK,
)
rule("var", _variance, SMOOTH)
rule("std", lambda *args, **kwargs: raised(_variance(*args, **kwargs), 0.5), KINK)
rule("layer_norm", _layer_norm, SMOOTH)
rule("group_norm", _group_norm, SMOOTH)
rule("normalize", _normalize, JUMP)
rule("cosine_similarity", _cosine_similarity, JUMP)
rule("mse_loss", _loss(lambda gap: gap * gap), SMOOTH)
rule("l1_loss", _loss(lambda gap: elementary("abs", gap)), KINK)
rule("smooth_l1_loss", _loss(_smooth_l1), KINK)
rule("huber_loss", _loss(lambda gap, delta=1.0: _huber(gap, delta)), KINK)
