"""Matrix products, contractions and convolutions."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....graph import arrays
from ....graph.node import Node, Operand, Shape, constant
from ..complex import Value, bilinear, conjugate, gathered, linear
from .axes import reshape, select, total
from .smoothness import SMOOTH
from .table import RULES, rule

# The rules for `einsum` and convolutions hold every term. Beyond this many, torch's own kernels are better.
MOST_TERMS = 100_000


def _real_matmul(a: Node, b: Node) -> Node:
    rows, inner, columns = a.shape[-2:-1], a.shape[-1], b.shape[1:][-1:]  # A vector has no rows, or no columns.
    stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    a = arrays.reshape(a, (*a.shape[:-2], math.prod(rows), inner))
    b = arrays.reshape(b, (*b.shape[:-2], inner, math.prod(columns)))
    if len(b.shape) == 2:
        product = arrays.matmul(arrays.reshape(a, (math.prod(a.shape[:-1]), inner)), b)
    else:
        stacks = [arrays.broadcast(x, (*stack, *x.shape[-2:])) for x in (a, b)]
        product = arrays.matmul(*(arrays.reshape(x, (math.prod(stack), *x.shape[-2:])) for x in stacks))
    return arrays.reshape(product, (*stack, *rows, *columns))


def matmul(x: Value, other: Value) -> Value:
    return bilinear(_real_matmul, x, other)


def _linear(x: Value, weight: Value, bias: Value | None = None) -> Value:
    if len(weight.shape) > 1:
        weight = linear(arrays.transpose, weight)
    return matmul(x, weight) + (bias or 0)


def _add_product(x: Value, a: Value, b: Value, *, beta: Operand = 1, alpha: Operand = 1) -> Value:
    return beta * x + alpha * matmul(a, b)


def _cross(x: Node, other: Node, dim: int | None = None) -> Node:
    if dim is None and x.shape.count(3) > 1:
        raise NotImplementedError  # torch.cross and linalg.cross differ here
    if dim is None:
        dim = x.shape.index(3) - len(x.shape)
    (a, b), (c, d) = ([select(v, dim, order) for order in ([1, 2, 0], [2, 0, 1])] for v in (x, other))
    return a * d - b * c


class _Subscripts(NamedTuple):
    """An equation of `einsum`, with a letter or a digit for each axis."""

    terms: list[str]
    result: str


def _parse(equation: str, shapes: Sequence[Shape]) -> _Subscripts:
    left, arrow, result = equation.replace(" ", "").partition("->")
    terms = left.split(",")
    unnamed = [len(shape) - len(term.replace("...", "")) for shape, term in zip(shapes, terms, strict=True)]
    digits = "0123456789"[: max(unnamed)]
    terms = [term.replace("...", digits[len(digits) - n :]) for term, n in zip(terms, unnamed, strict=True)]
    if arrow:
        return _Subscripts(terms, result.replace("...", digits))
    once = sorted(letter for letter in left if letter.isalpha() and left.count(letter) == 1)
    return _Subscripts(terms, digits + "".join(once))


def _aligned(x: Value, term: str, letters: Sequence[str]) -> Value:
    """x with one axis for each of `letters`. A letter that it repeats gives a diagonal."""
    sizes = dict(zip(term, x.shape, strict=True))
    grid = np.indices([sizes.get(letter, 1) for letter in letters], sparse=True)
    index = arrays.positions(x.shape)[tuple(grid[letters.index(letter)] for letter in term)]
    return gathered([x], np.broadcast_arrays(index, *grid)[0])


def _einsum(equation: str, *operands: Value) -> Value:
    if not isinstance(equation, str):
        raise NotImplementedError
    if isinstance(operands[0], Sequence):
        operands = tuple(operands[0])
    terms, result = _parse(equation, [x.shape for x in operands])
    letters = list(dict.fromkeys(result + "".join(terms)))
    factors = [_aligned(x, term, letters) for x, term in zip(operands, terms, strict=True)]
    shape = np.broadcast_shapes(*(x.shape for x in factors))
    if math.prod(shape) > MOST_TERMS:
        raise NotImplementedError
    product: Value = constant(1)
    for factor in factors:
        product = product * factor
    return reshape(total(product, range(len(result), len(letters))), shape[: len(result)])


def _windows(shape: Shape, kernel: Shape, stride: list[int], padding: list[int], dilation: list[int]) -> np.ndarray:
    """The position of the input at [..., channel, *place in the output, *place in the kernel]; -1 in the padding."""
    rank = len(kernel)
    widths = [(0, 0)] * (len(shape) - rank) + [(n, n) for n in padding]
    index = np.pad(arrays.positions(shape), widths, constant_values=-1)
    reach = [step * (n - 1) + 1 for step, n in zip(dilation, kernel, strict=True)]
    for axis, n in enumerate(reach, len(shape) - rank):
        index = np.lib.stride_tricks.sliding_window_view(index, n, axis)
    steps = [1] * (len(shape) - rank) + stride + dilation
    return index[tuple(slice(None, None, step) for step in steps)]


def _convolution(
    x: Value,
    weight: Value,
    bias: Value | None = None,
    stride: int | Sequence[int] = 1,
    padding: int | Sequence[int] | str = 0,
    dilation: int | Sequence[int] = 1,
    groups: int = 1,
) -> Value:
    kernel, rank = weight.shape[2:], len(weight.shape) - 2
    if groups != 1 or isinstance(padding, str) or not 0 < x.size * math.prod(kernel) <= MOST_TERMS:
        raise NotImplementedError
    windows = _windows(x.shape, kernel, *(np.broadcast_to(n, rank).tolist() for n in (stride, padding, dilation)))
    lead, grid = x.shape[: -rank - 1], windows.shape[-2 * rank : -rank]
    windows = np.moveaxis(windows, range(-rank, 0), range(-2 * rank, -rank)).reshape(*lead, -1, math.prod(grid))
    result = matmul(reshape(weight, (weight.shape[0], -1)), gathered([x], windows))
    if bias is not None:
        result = result + reshape(bias, (-1, 1))
    return reshape(result, (*lead, -1, *grid))


rule("matmul mm mv bmm dot", matmul, SMOOTH)
rule("rmatmul", lambda x, other: matmul(other, x), SMOOTH)
rule("vecdot", lambda x, other, dim=-1: RULES["sum"](conjugate(x) * other, dim), SMOOTH)
rule(
    "bilinear",
    lambda x, other, weight, bias=None: _einsum("...i,kij,...j->...k", x, weight, other) + (bias or 0),
    SMOOTH,
)
rule("vdot", lambda x, other: matmul(conjugate(x), other), SMOOTH)
rule("linear", _linear, SMOOTH)
rule("addmm addmv baddbmm", _add_product, SMOOTH)
rule("outer ger", lambda x, other: reshape(x, (x.size, 1)) * other, SMOOTH)
rule("trace", lambda x: RULES["sum"](gathered([x], arrays.positions(x.shape).diagonal())), SMOOTH)
rule("cross", _cross, SMOOTH)
rule("einsum", _einsum, SMOOTH)
rule("conv1d conv2d", _convolution, SMOOTH)
