"""The activation functions of `torch.nn.functional`."""

import math
from typing import Any

from ....graph import arrays
from ....graph.elementwise import larger, less, smaller, where
from ....graph.node import Node, apply, constant
from ..complex import elementary
from .table import RULES, rule, select


def _relu(x: Node, inplace: bool = False) -> Node:
    return larger(x, 0, tie=0)


def _elu(x: Node, alpha: float = 1.0, inplace: bool = False, width: float = 1.0) -> Node:
    return _relu(x) + alpha * apply("expm1", smaller(x, 0, tie=1) / width)


def _softplus(x: Node, beta: float = 1.0, threshold: float = 20.0) -> Node:
    return where(less(threshold, x * beta), x, apply("softplus", x * beta) / beta)


def _gelu(x: Node, approximate: str = "none") -> Node:
    if approximate == "tanh":
        return 0.5 * x * (1 + apply("tanh", math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x)))
    return x * RULES["ndtr"](x)


def _hardtanh(x: Node, min_val: float = -1.0, max_val: float = 1.0, inplace: bool = False) -> Node:
    return smaller(larger(x, min_val, tie=0), max_val, tie=0)


def _prelu(x: Node, weight: Node) -> Node:
    shape = (weight.size, *[1] * (len(x.shape) - 2)) if weight.size > 1 else ()
    return _relu(x) + arrays.reshape(weight, shape) * smaller(x, 0, tie=1)


def _glu(x: Node, dim: int = -1) -> Any:
    half = x.shape[dim] // 2
    return select(x, dim, slice(half)) * elementary("sigmoid", select(x, dim, slice(half, None)))


def _dropout(x: Node, p: float = 0.5, training: bool = True, inplace: bool = False) -> Node:
    if training and p:
        raise NotImplementedError
    return x


rule("relu", _relu)
rule("leaky_relu", lambda x, negative_slope=0.01, inplace=False: _prelu(x, constant(negative_slope)))
rule("prelu", _prelu)
rule("elu", _elu)
rule("celu", lambda x, alpha=1.0, inplace=False: _elu(x, alpha, width=alpha))
rule("selu", lambda x, inplace=False: 1.0507009873554805 * _elu(x, 1.6732632423543772))
rule("softplus", _softplus)
rule("gelu", _gelu)
rule("expit", lambda x: elementary("sigmoid", x))
rule("silu", lambda x, inplace=False: x * elementary("sigmoid", x))
rule("mish", lambda x, inplace=False: x * apply("tanh", apply("softplus", x)))
rule("log_sigmoid", lambda x: -apply("softplus", -x))
rule("softsign", lambda x: x / (1 + apply("abs", x)))
rule("tanhshrink", lambda x: x - elementary("tanh", x))
rule("hardtanh", _hardtanh)
rule("relu6", lambda x, inplace=False: _hardtanh(x, 0, 6))
rule("hardsigmoid", lambda x, inplace=False: _hardtanh(x + 3, 0, 6) / 6)
rule("hardswish", lambda x, inplace=False: x * _hardtanh(x + 3, 0, 6) / 6)
rule("softshrink", lambda x, lambd=0.5: _relu(x - lambd) - _relu(-x - lambd))
rule("glu", _glu)
rule("dropout", _dropout)
