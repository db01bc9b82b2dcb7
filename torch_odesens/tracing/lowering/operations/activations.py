"""The activation functions of `torch.nn.functional`."""

import math

from ....graph import arrays
from ....graph.elementwise import larger, less, smaller, where
from ....graph.node import Node, apply, constant
from ..complex import elementary
from .axes import select
from .choices import compare
from .smoothness import JUMP, KINK, SMOOTH, SOFTPLUS_THRESHOLD
from .table import RULES, rule

# From Klambauer et al., Self-Normalizing Neural Networks (2017).
SELU_SCALE, SELU_ALPHA = 1.0507009873554805, 1.6732632423543772
# From Hendrycks and Gimpel, Gaussian Error Linear Units (2016).
GELU_CUBIC = 0.044715


def _relu(x: Node, inplace: bool = False) -> Node:
    return larger(x, 0, tie=0)


def _elu(x: Node, alpha: float = 1.0, inplace: bool = False, width: float = 1.0) -> Node:
    return _relu(x) + alpha * apply("expm1", smaller(x, 0, tie=1) / width)


def _softplus(x: Node, beta: float = 1.0, threshold: float = SOFTPLUS_THRESHOLD) -> Node:
    smooth = apply("softplus", x * beta) / beta
    if threshold < SOFTPLUS_THRESHOLD:
        return where(less(0, compare(x * beta, threshold)), x, smooth)
    return where(less(threshold, x * beta), x, smooth)


def _gelu(x: Node, approximate: str = "none") -> Node:
    if approximate == "tanh":
        return 0.5 * x * (1 + apply("tanh", math.sqrt(2 / math.pi) * (x + GELU_CUBIC * x * x * x)))
    return x * RULES["ndtr"](x)


def _hardtanh(x: Node, min_val: float = -1.0, max_val: float = 1.0, inplace: bool = False) -> Node:
    return smaller(larger(x, min_val, tie=0), max_val, tie=0)


def _prelu(x: Node, weight: Node) -> Node:
    shape: tuple[int, ...] = ()
    if weight.size > 1:
        shape = (weight.size, *[1] * (len(x.shape) - 2))
    return _relu(x) + arrays.reshape(weight, shape) * smaller(x, 0, tie=1)


def _glu(x: Node, dim: int = -1) -> Node:
    half = x.shape[dim] // 2
    return select(x, dim, slice(half)) * elementary("sigmoid", select(x, dim, slice(half, None)))


def _hardshrink(x: Node, lambd: float = 0.5) -> Node:
    return where(apply("le", compare(x, lambd), 0) * apply("le", 0, compare(x, -lambd)), 0, x)


def _threshold(x: Node, threshold: float, value: float, inplace: bool = False) -> Node:
    return where(apply("le", compare(x, threshold), 0), value, x)


def _dropout(x: Node, p: float = 0.5, training: bool = True, inplace: bool = False) -> Node:
    if training and p:
        raise NotImplementedError
    return x


rule("relu", _relu, KINK)
rule("leaky_relu", lambda x, negative_slope=0.01, inplace=False: _prelu(x, constant(negative_slope)), KINK)
rule("prelu", _prelu, KINK)
rule("elu", _elu, KINK)
rule("celu", lambda x, alpha=1.0, inplace=False: _elu(x, alpha, width=alpha), KINK)
rule("selu", lambda x, inplace=False: SELU_SCALE * _elu(x, SELU_ALPHA), KINK)
rule("softplus", _softplus, SMOOTH)
rule("gelu", _gelu, SMOOTH)
rule("expit", lambda x: elementary("sigmoid", x), SMOOTH)
rule("silu", lambda x, inplace=False: x * elementary("sigmoid", x), SMOOTH)
rule("mish", lambda x, inplace=False: x * apply("tanh", apply("softplus", x)), SMOOTH)
rule("log_sigmoid", lambda x: -apply("softplus", -x), SMOOTH)
rule("softsign", lambda x: x / (1 + apply("abs", x)), KINK)
rule("tanhshrink", lambda x: x - elementary("tanh", x), SMOOTH)
rule("hardtanh", _hardtanh, KINK)
rule("relu6", lambda x, inplace=False: _hardtanh(x, 0, 6), KINK)
rule("hardsigmoid", lambda x, inplace=False: _hardtanh(x + 3, 0, 6) / 6, KINK)
rule("hardswish", lambda x, inplace=False: x * _hardtanh(x + 3, 0, 6) / 6, KINK)
rule("softshrink", lambda x, lambd=0.5: _relu(x - lambd) - _relu(-x - lambd), KINK)
rule("hardshrink", _hardshrink, JUMP)
rule("threshold _threshold", _threshold, JUMP)
rule("glu", _glu, SMOOTH)
rule("dropout", _dropout, SMOOTH)
