"""Matrix products, contractions and convolutions."""

import math
from typing import Any

import numpy as np

from ....graph import arrays
from ....graph.node import Node, constant
from ..complex import Value, bilinear, conjugate, linear
from .reductions import total
from .table import RULES, reshape, rule, select


def _real_matmul(a: Node, b: Node) -> Node:
    rows, columns = a.shape[-2:-1], b.shape[-1:] if len(b.shape) > 1 else ()
    inner, stack = a.shape[-1], np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    a, b = (
        arrays.reshape(a, (*a.shape[:-2], *(rows or (1,)), inner)),
        arrays.reshape(b, (*b.shape[:-2], inner, *(columns or (1,)))),
    )
    if len(b.shape) == 2:
        product = arrays.matmul(arrays.reshape(a, (math.prod(a.shape[:-1]), inner)), b)
    else:
        stacks = [arrays.broadcast(x, (*stack, *x.shape[-2:])) for x in (a, b)]
        product = arrays.matmul(*(arrays.reshape(x, (math.prod(stack), *x.shape[-2:])) for x in stacks))
    return arrays.reshape(product, (*stack, *rows, *columns))


def _matmul(x: Any, other: Any) -> Any:
    return bilinear(_real_matmul, x, other)


def _linear(x: Value, weight: Value, bias: Any = None) -> Value:
    return _matmul(x, linear(arrays.transpose, weight) if len(weight.shape) > 1 else weight) + (bias or 0)


def _cross(x: Any, other: Any, dim: int | None = None) -> Value:
    if dim is None and x.shape.count(3) > 1:
        raise NotImplementedError  # torch.cross and linalg.cross differ here
    axis = x.shape.index(3) - len(x.shape) if dim is None else dim
    (a, b), (c, d) = ([select(v, axis, order) for order in ([1, 2, 0], [2, 0, 1])] for v in (x, other))
    return a * d - b * c


def _einsum(equation: str, *operands: Any) -> Value:
    left, arrow, result = equation.replace(" ", "").partition("->")
    operands = tuple(operands[0]) if isinstance(operands[0], list | tuple) else operands
    if "." in left:
        spare = "0123456789"[
            : max(
                len(x.shape) - len(term) + 3 for x, term in zip(operands, left.split(","), strict=True) if "." in term
            )
        ]
        terms = [
            term.replace("...", spare[len(spare) - (len(x.shape) - len(term) + 3) :])
            for x, term in zip(operands, left.split(","), strict=True)
        ]
        result = result.replace("...", spare) if arrow else spare
    else:
        terms = left.split(",")
    if not arrow:
        result += "".join(sorted(letter for letter in left if letter.isalpha() and left.count(letter) == 1))
    letters = list(dict.fromkeys(result + "".join(terms)))
    sizes = {
        letter: n
        for x, term in zip(operands, terms, strict=True)
        for letter, n in zip(term, x.shape, strict=True)
        if n != 1
    }
    if math.prod(sizes.values()) > 100_000:
        raise NotImplementedError
    product: Any = constant(1)
    for x, term in zip(operands, terms, strict=True):
        grid = np.indices([x.shape[term.index(letter)] if letter in term else 1 for letter in letters], sparse=True)
        index = np.broadcast_arrays(
            arrays.positions(x.shape)[tuple(grid[letters.index(letter)] for letter in term)], *grid
        )[0]
        product = product * linear(lambda node: arrays.gather([node], index), x)  # noqa: B023
    return reshape(total(product, list(range(len(result), len(letters)))), [sizes.get(letter, 1) for letter in result])


def _convolution(
    x: Any, weight: Any, bias: Any = None, stride: Any = 1, padding: Any = 0, dilation: Any = 1, groups: int = 1
) -> Value:
    rank = len(weight.shape) - 2
    if groups != 1 or isinstance(padding, str) or x.size * math.prod(weight.shape[2:]) > 100_000:
        raise NotImplementedError
    stride, padding, dilation = (np.broadcast_to(option, rank).tolist() for option in (stride, padding, dilation))
    index = np.pad(
        arrays.positions(x.shape), [(0, 0)] * (len(x.shape) - rank) + [(n, n) for n in padding], constant_values=-1
    )
    reach = [step * (n - 1) + 1 for step, n in zip(dilation, weight.shape[2:], strict=True)]
    windows: Any = np.lib.stride_tricks.sliding_window_view(index, reach, tuple(range(-rank, 0)))
    windows = windows[(..., *(slice(None, None, step) for step in stride + dilation))]
    lead, grid = x.shape[: -rank - 1], windows.shape[-2 * rank : -rank]
    windows = np.moveaxis(windows, range(-rank, 0), range(-2 * rank, -rank)).reshape(*lead, -1, math.prod(grid))
    result = _matmul(reshape(weight, (weight.shape[0], -1)), linear(lambda node: arrays.gather([node], windows), x))
    return reshape(result + (reshape(bias, (-1, 1)) if bias else 0), (*lead, -1, *grid))


rule("matmul mm mv bmm dot", _matmul)
rule("rmatmul", lambda x, other: _matmul(other, x))
rule("vecdot", lambda x, other, dim=-1: RULES["sum"](conjugate(x) * other, dim))
rule("bilinear", lambda x, other, weight, bias=None: _einsum("...i,kij,...j->...k", x, weight, other) + (bias or 0))
rule("vdot", lambda x, other: _matmul(conjugate(x), other))
rule("linear", _linear)
rule("addmm addmv baddbmm", lambda x, a, b, *, beta=1, alpha=1: beta * x + alpha * _matmul(a, b))
rule("outer ger", lambda x, other: reshape(x, (x.size, 1)) * other)
rule(
    "trace", lambda x: RULES["sum"](linear(lambda node: arrays.gather([node], arrays.positions(x.shape).diagonal()), x))
)
rule("cross", _cross)
rule("einsum", _einsum)
rule("conv1d conv2d", _convolution)
