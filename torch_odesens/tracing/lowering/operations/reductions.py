"""Sums, products and scans along axes."""

import functools
import operator
from collections.abc import Callable

import numpy as np
import torch

from ....graph import arrays
from ....graph.elementwise import equal, larger, less, where
from ....graph.node import Node, apply, constant
from ..complex import Value, gathered
from .axes import Dim, axes_of, fold, mean, reduction, select, total
from .choices import truth
from .smoothness import SMOOTH, STEP
from .table import rule


def _peak(x: Node, axes: list[int]) -> Node:
    """The maximum where it is finite, only to keep exponentials in range."""
    peak = apply("detach", fold(functools.partial(larger, kink=False), x, axes))
    return where(equal(peak - peak, 0), peak, 0)


def _logsumexp(x: Node, axes: list[int]) -> Node:
    peak = _peak(x, axes)
    return peak + apply("log", total(apply("exp", x - peak), axes))


def _softmax(x: Node, dim: int | None, _stacklevel: int = 3, dtype: torch.dtype | None = None) -> Node:
    if dim is None:
        raise NotImplementedError
    weights = apply("exp", x - _peak(x, axes_of(x, dim)))
    return weights / total(weights, axes_of(x, dim))


def _log_softmax(x: Node, dim: int | None, _stacklevel: int = 3, dtype: torch.dtype | None = None) -> Node:
    if dim is None:
        raise NotImplementedError
    return x - _logsumexp(x, axes_of(x, dim))


def _scan(combine: Callable[[Value, Value], Value], neutral: float) -> Callable[..., Value]:
    """By Hillis and Steele's doubling, so that the graph grows with the logarithm of the length."""

    def scan(x: Value, dim: int, *, dtype: torch.dtype | None = None) -> Value:
        shift = 1
        while x.shape and shift < x.shape[dim]:
            index = np.roll(arrays.positions(x.shape), shift, dim)
            np.moveaxis(index, dim, 0)[:shift] = x.size
            x = combine(x, gathered([x, constant(neutral)], index))
            shift *= 2
        return x

    return scan


def _diff(x: Node, n: int = 1, dim: int = -1) -> Node:
    for _ in range(n):
        x = select(x, dim, slice(1, None)) - select(x, dim, slice(-1))
    return x


def _logical(reduce: Callable[[Node, list[int]], Node]) -> Callable[..., Node]:
    def reduced(x: Node, dim: Dim = None, keepdim: bool = False, **options: Dim) -> Node:
        if dim in ((), []):
            return truth(x)  # Unlike a sum, these take no dimensions to mean none.
        return reduction(reduce)(truth(x), dim, keepdim, **options)

    return reduced


rule("sum", reduction(total), SMOOTH)
rule("mean", reduction(mean), SMOOTH)
rule("prod", reduction(functools.partial(fold, operator.mul)), SMOOTH)
rule("any", _logical(lambda x, axes: less(0, total(x, axes))), STEP)
rule("all", _logical(lambda x, axes: equal(total(1 - x, axes), 0)), STEP)
rule("count_nonzero", reduction(lambda x, axes: total(truth(x), axes)), STEP)
rule("logsumexp", reduction(_logsumexp), SMOOTH)
rule("softmax", _softmax, SMOOTH)
rule("softmin", lambda x, *args, **kwargs: _softmax(-x, *args, **kwargs), SMOOTH)
rule("log_softmax", _log_softmax, SMOOTH)
rule("cumsum", _scan(operator.add, 0), SMOOTH)
rule("cumprod", _scan(operator.mul, 1), SMOOTH)
rule("diff", _diff, SMOOTH)
