"""Times that autograd follows, which the drivers can take for floats."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

from torch import Tensor


def _arithmetic(function: Callable[[Any, Any], Any]) -> tuple[Callable[..., Moving], Callable[..., Moving]]:
    """The operator, and its reflection."""

    def apply(a: Moving | float, b: Moving | float) -> Moving:
        return Moving(function(float(a), float(b)), function(tracked(a), tracked(b)))

    return apply, lambda a, b: apply(b, a)


def _comparison(function: Callable[[float, float], bool]) -> Callable[..., bool]:
    return lambda a, b: function(a.value, float(b))


class Moving:
    """A number, and a scalar tensor of the same value. Only the number decides comparisons."""

    __slots__ = ("tensor", "value")
    __array_ufunc__ = None

    def __init__(self, value: float, tensor: Tensor) -> None:
        self.value, self.tensor = value, tensor

    __add__, __radd__ = _arithmetic(operator.add)
    __sub__, __rsub__ = _arithmetic(operator.sub)
    __mul__, __rmul__ = _arithmetic(operator.mul)
    __truediv__, __rtruediv__ = _arithmetic(operator.truediv)
    __lt__, __le__, __gt__, __ge__ = map(_comparison, (operator.lt, operator.le, operator.gt, operator.ge))
    __eq__ = _comparison(operator.eq)

    def __float__(self) -> float:
        return self.value

    def __floor__(self) -> int:
        return math.floor(self.value)

    def __abs__(self) -> float:
        return abs(self.value)


def tracked(x: Moving | float) -> Tensor | float:
    return x.tensor if isinstance(x, Moving) else x
