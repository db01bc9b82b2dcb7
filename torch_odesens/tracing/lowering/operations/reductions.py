"""Sums, extremes, norms and scans along axes."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ....graph import arrays
from ....graph.elementwise import equal, larger, less, smaller
from ....graph.node import Node, apply, constant
from ..complex import Value, elementary, linear, raised, squared_size
from .arithmetic import truth
from .table import RULES, reshape, rule, select


def _axes(x: Value, dim: Any) -> list[int]:
    if dim is None or dim in ((), []) or not x.shape:
        return list(range(len(x.shape)))
    return [axis % len(x.shape) for axis in ([dim] if isinstance(dim, int) else dim)]


def total(x: Any, axes: list[int]) -> Any:
    return linear(lambda node: arrays.total(node, axes), x)


def _count(x: Value, axes: list[int]) -> int:
    return math.prod(x.shape[axis] for axis in axes)


def _mean(x: Any, axes: list[int]) -> Any:
    return total(x, axes) / _count(x, axes)


def _fold(combine: Callable[[Any, Any], Any], x: Any, axes: list[int]) -> Any:
    """Reduce by halves, so that the graph grows with the logarithm of the length."""
    for axis in axes:
        if not x.shape[axis]:
            raise NotImplementedError
        spare = []
        while (n := x.shape[axis]) > 1:
            spare += [select(x, axis, slice(n - 1, n))] * (n % 2)
            x = combine(select(x, axis, slice(n // 2)), select(x, axis, slice(n // 2, n // 2 * 2)))
        x = functools.reduce(combine, spare, x)
    return x


def _peak(x: Node, axes: list[int]) -> Node:
    """The maximum, only to keep exponentials in range."""
    return apply("detach", _fold(functools.partial(larger, kink=False), x, axes))


def _logsumexp(x: Node, axes: list[int]) -> Node:
    return _peak(x, axes) + apply("log", total(apply("exp", x - _peak(x, axes)), axes))


def _softmax(x: Node, dim: int, _stacklevel: int = 3, dtype: Any = None) -> Node:
    if dim is None:
        raise NotImplementedError
    weights = apply("exp", x - _peak(x, _axes(x, dim)))
    return weights / total(weights, _axes(x, dim))


def _reduction(reduce: Callable[[Any, list[int]], Value]) -> Callable[..., Value]:
    def reduced(
        x: Value, dim: Any = None, keepdim: bool = False, *, dtype: Any = None, axis: Any = None, keepdims: bool = False
    ) -> Value:
        axes = _axes(x, dim if axis is None else axis)
        result = reduce(x, axes)
        return result if keepdim or keepdims else reshape(result, [n for k, n in enumerate(x.shape) if k not in axes])

    return reduced


def _extreme(pair: Callable[[Any, Any], Node]) -> Callable[..., Any]:
    def extreme(x: Node, *args: Any, **kwargs: Any) -> Any:
        if args and isinstance(args[0], Node):
            return pair(x, *args, **kwargs)
        values = _reduction(functools.partial(_fold, pair))(x, *args, **kwargs)
        # The indices that come with a dimension are not available.
        return [values, None] if args or kwargs else values

    return extreme


def _norm(
    x: Value,
    ord: Any = 2,
    dim: Any = None,
    keepdim: bool = False,
    *,
    p: Any = None,
    dtype: Any = None,
    out: None = None,
) -> Value:
    degree = p if p is not None else ord
    degree = 2 if degree in (None, "fro") else degree
    if isinstance(degree, str) or degree <= 0:
        raise NotImplementedError
    if degree == math.inf:
        return RULES["amax"](elementary("abs", x), dim, keepdim)
    terms = squared_size(x) if degree == 2 else raised(elementary("abs", x), degree)
    return raised(RULES["sum"](terms, dim, keepdim), 1 / degree)


def _any_norm(x: Value, *args: Any, **kwargs: Any) -> Value:
    """`torch.norm`, or `linalg.norm`, whose orders mean something else for a matrix."""
    ord, dim = (*args, None, None)[:2]
    ord, dim = kwargs.get("ord", ord), kwargs.get("dim", dim)
    if ord not in (None, "fro") and len(_axes(x, dim)) == 2:
        raise NotImplementedError
    return _norm(x, *args, **kwargs)


def _variance(
    x: Value, dim: Any = None, *, unbiased: bool = True, correction: int | None = None, keepdim: bool = False
) -> Any:
    if isinstance(dim, bool):
        raise NotImplementedError
    axes = _axes(x, dim)
    spread = RULES["sum"](squared_size(x - _mean(x, axes)), dim, keepdim)
    return spread / (_count(x, axes) - (int(unbiased) if correction is None else correction))


def _scan(combine: Callable[[Any, Any], Any], neutral: float) -> Callable[..., Value]:
    def scan(x: Any, dim: int, *, dtype: Any = None) -> Value:
        shift = 1
        while x.shape and shift < x.shape[dim]:
            index = np.roll(arrays.positions(x.shape), shift, dim)
            np.moveaxis(index, dim, 0)[:shift] = x.size
            x = combine(x, linear(lambda *nodes: arrays.gather(nodes, index), x, constant(neutral)))  # noqa: B023
            shift *= 2
        return x

    return scan


def _diff(x: Any, n: int = 1, dim: int = -1) -> Value:
    for _ in range(n):
        x = select(x, dim, slice(1, None)) - select(x, dim, slice(-1))
    return x


def _layer_norm(
    x: Node, normalized_shape: Sequence[int], weight: Any = None, bias: Any = None, eps: float = 1e-5
) -> Any:
    axes = _axes(x, range(-len(normalized_shape), 0))
    centred = x - _mean(x, axes)
    return centred * raised(_mean(centred * centred, axes) + eps, -0.5) * (weight or 1) + (bias or 0)


def _group_norm(x: Node, num_groups: int, weight: Any = None, bias: Any = None, eps: float = 1e-5) -> Any:
    if x.size > 20_000:
        raise NotImplementedError  # At this size torch's one kernel is faster than the many that this takes.
    groups: Any = reshape(x, (x.shape[0], num_groups, -1))
    normal: Any = reshape(_layer_norm(groups, groups.shape[-1:], eps=eps), x.shape)
    by_channel = (-1, *[1] * (len(x.shape) - 2))
    return normal * (reshape(weight, by_channel) if weight else 1) + (reshape(bias, by_channel) if bias else 0)


def _normalize(x: Any, p: float = 2.0, dim: int = 1, eps: float = 1e-12, out: None = None) -> Any:
    size: Any = _norm(x, p, dim, True)
    return x / larger(size, eps, tie=1, kink=False)


rule("sum", _reduction(total))
rule("mean", _reduction(_mean))
rule("prod", _reduction(functools.partial(_fold, lambda a, b: a * b)))
rule("amax", _reduction(functools.partial(_fold, larger)))
rule("amin", _reduction(functools.partial(_fold, smaller)))
rule("any", _reduction(lambda x, axes: less(0, total(truth(x), axes))))
rule("all", _reduction(lambda x, axes: equal(total(1 - truth(x), axes), 0)))
rule("logsumexp", _reduction(_logsumexp))
rule("max", _extreme(larger))
rule("min", _extreme(smaller))
rule("softmax", _softmax)
rule("log_softmax", lambda x, dim, _stacklevel=3, dtype=None: x - _logsumexp(x, _axes(x, dim + 0)))
rule("vector_norm", _norm)
rule("norm", _any_norm)
rule("var", _variance)
rule("std", lambda *args, **kwargs: raised(_variance(*args, **kwargs), 0.5))
rule("cumsum", _scan(lambda a, b: a + b, 0))
rule("cumprod", _scan(lambda a, b: a * b, 1))
rule("diff", _diff)
rule("layer_norm", _layer_norm)
rule("group_norm", _group_norm)
rule("normalize", _normalize)
rule("dist", lambda x, other, p=2: _norm(x - other, p))
rule("softmin", lambda x, dim, _stacklevel=3, dtype=None: _softmax(-x, dim))
