"""Measured inputs as functions that compile, whose knots the solver locates.

The checks and a cubic's slopes involve all the knots. Each is wrapped as one torch function, which a trace records as
one call and torch carries out before the solve. The compiled code only searches the knots and reads one interval.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.overrides import wrap_torch_function
from torch.utils.weak import WeakTensorKeyDictionary

from .. import torch_private as private
from ..devices import HOST, move, to_host, widest_dtype
from ..functions.observer import Observer
from .inputs import as_tensor
from .splines import not_a_knot_slopes, pchip_slopes, widths_and_secants

Kind = Literal["linear", "previous", "cubic", "pchip"]
KINDS = ("linear", "previous", "cubic", "pchip")
Numbers = Tensor | ArrayLike | Sequence[Tensor]


def interpolant(knots: Numbers, values: Numbers, kind: Kind = "linear") -> "Interpolant":
    """The function `u` with `u(knots[k]) == values[k]`, which holds its end values outside the knots.

    Args:
        knots: strictly increasing, `[n]`.
        values: `[n, ...]`. `u(x)` has the shape `[*x.shape, ...]`.
        kind: "linear"; "previous", for steps; "cubic", the not-a-knot spline; or "pchip", a cubic that does not
            overshoot the data.

    It is differentiable by `x`, `knots` and `values`. It keeps tensors by reference, so it follows an optimiser's
    updates.

    Example:
        >>> from torch_odesens import interpolant, solve
        >>> rate = interpolant([0, 1, 3], [2.0, 0.5, 0.0], kind="previous")
        >>> print(f"{solve(lambda t, y: rate(t), 0.0, [0, 4]).y[-1]:.4f}")
        3.0000
    """
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {', '.join(map(repr, KINDS))}, not {kind!r}.")
    knot_tensor, value_tensor = as_tensor(knots, "knots"), as_tensor(values, "values")
    _check_forms(knot_tensor, value_tensor, kind)
    device = knot_tensor.device
    if not knot_tensor.is_floating_point():
        knot_tensor = to_host(knot_tensor)
    if not (value_tensor.is_floating_point() or value_tensor.is_complex()):
        value_tensor = move(move(value_tensor, HOST, knot_tensor.dtype), value_tensor.device)
    elif not isinstance(values, Tensor | np.ndarray) and value_tensor.is_floating_point():
        # Python's numbers have no precision of their own.
        value_tensor = value_tensor.to(knot_tensor.dtype)
    if not isinstance(values, Tensor):
        value_tensor = move(value_tensor, device)
    knot_tensor = _beside(knot_tensor, value_tensor.device)
    if isinstance(private.innermost_mode(), Observer):
        # Within func, a trace sees one member of a batch. A new tensor is computed again, and checked, for all.
        knot_tensor = _checked_copy(knot_tensor)
    follows = not (isinstance(knots, Tensor) or isinstance(values, Tensor))
    return Interpolant(_checked_knots(knot_tensor), _checked_values(value_tensor), kind, follows)


class Interpolant(torch.nn.Module):
    """What `interpolant` returns. `knots` and `values` are its parameters if they were given as such, else buffers."""

    knots: Tensor
    values: Tensor
    _follows = False  # It was made of Python's numbers, which go to the device of its argument.

    def __init__(self, knots: Tensor, values: Tensor, kind: Kind, follows: bool = False) -> None:
        super().__init__()
        self.kind, self._follows = kind, follows
        for name, tensor in (("knots", knots), ("values", values)):
            if isinstance(tensor, torch.nn.Parameter):
                self.register_parameter(name, tensor)
            else:
                self.register_buffer(name, tensor)

    def extra_repr(self) -> str:
        return f"kind={self.kind!r}, values of shape {tuple(self.values.shape)}"

    def forward(self, x: Numbers) -> Tensor:
        if self._follows and isinstance(x, Tensor) and x.device != self.values.device:
            return self._evaluate(x, _beside(self.knots, x.device), move(self.values, x.device))
        return self._evaluate(x, self.knots, self.values)

    def _evaluate(self, x: Numbers, knots: Tensor, values: Tensor) -> Tensor:
        # An optimiser may have moved the knots past each other.
        knots = _checked_knots(knots)
        point = _read_points(x, knots)
        if not point.dim() and private.is_wrapped(point):
            # torch reads an index with no axes as a number, which nested transforms forbid.
            return self._evaluate(point[None], knots, values)[0]
        count = torch.searchsorted(knots.contiguous(), point.contiguous(), right=True)
        # Outside the knots, both ends of the interval are the nearest knot.
        left = (count - 1).clamp(min=0)
        result = values[move(left, values.device)]
        if self.kind != "previous" and len(knots) > 1:
            result = result + self._rise(knots, values, point, left, count.clamp(max=len(knots) - 1))
        return torch.where(self._against_values(move(point.isnan(), values.device)), math.nan, result)

    def _rise(self, knots: Tensor, values: Tensor, point: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """How far the interpolant at `point` lies above its value at the knot `left`."""
        inside, start = left < right, knots[left]
        width = torch.where(inside, knots[right] - start, 1)
        fraction = torch.where(inside, point - start, 0) / width
        width, fraction = (
            move(self._against_values(x), values.device, values.dtype.to_real()) for x in (width, fraction)
        )
        left, right = move(left, values.device), move(right, values.device)
        step = values[right] - values[left]
        if self.kind == "linear" or len(knots) == 2:
            return fraction * step
        # Hermite's cubic: the chord, and a correction for the slope at each end.
        slopes, rest = _knot_slopes(knots, values, self.kind), 1 - fraction
        bend = rest * (width * slopes[left] - step) - fraction * (width * slopes[right] - step)
        return fraction * (step + rest * bend)

    def _against_values(self, x: Tensor) -> Tensor:
        """`x` with an axis of length one for each axis of a value."""
        return x.reshape((*x.shape, *[1] * (self.values.dim() - 1)))


def _beside(knots: Tensor, device: torch.device) -> Tensor:
    """On that device, unless it would round them."""
    return knots if knots.dtype.itemsize > widest_dtype(device).itemsize else move(knots, device)


def _read_points(x: Numbers, knots: Tensor) -> Tensor:
    point = as_tensor(x, "The argument of an interpolant")
    if point.is_complex():
        raise TypeError("The argument of an interpolant must be real. Pass its real part or its absolute value.")
    if not isinstance(x, Tensor) or not point.is_floating_point():
        return move(point, knots.device, knots.dtype)
    return move(point, knots.device, torch.promote_types(point.dtype, knots.dtype))


def _check_forms(knots: Tensor, values: Tensor, kind: Kind) -> None:
    if knots.is_complex() or knots.dtype == torch.bool:
        raise TypeError(f"knots must be real numbers, not {knots.dtype}.")
    if knots.dim() != 1 or len(knots) == 0:
        raise ValueError(
            f"knots must be one-dimensional and not empty, but they have shape {tuple(knots.shape)}. For a batch of "
            "knots, use torch.func.vmap."
        )
    if values.dim() == 0 or len(values) != len(knots):
        raise ValueError(
            f"values must have one entry for each of the {len(knots)} knots along its first axis, but it has shape "
            f"{tuple(values.shape)}."
        )
    if kind == "pchip" and values.is_complex():
        raise TypeError('kind="pchip" keeps values in order, so they must be real. Use kind="cubic".')


def _first_true(flags: Tensor, axis: int) -> int:
    return int(flags.nonzero()[0, axis])


@wrap_torch_function(lambda knots: (knots,))
def _checked_knots(knots: Tensor) -> Tensor:
    with private.outside_transforms():
        plain = private.plain_values(knots)
        if not plain.isfinite().all():
            k = _first_true(~plain.isfinite(), -1)
            raise ValueError(f"knots[{k}] is NaN or infinite. Drop that knot and its value.")
        if not (plain.diff() > 0).all():
            k = _first_true(plain.diff() <= 0, -1)
            raise ValueError(
                f"knots must be strictly increasing, but knots[{k + 1}] is not above knots[{k}] in {knots.dtype}. "
                'Sort the knots with their values and merge equal ones; for steps, use kind="previous".'
            )
    return knots


@wrap_torch_function(lambda knots: (knots,))
def _checked_copy(knots: Tensor) -> Tensor:
    return _checked_knots(knots).clone()


@wrap_torch_function(lambda values: (values,))
def _checked_values(values: Tensor) -> Tensor:
    with private.outside_transforms():
        finite = private.plain_values(values).isfinite()
        if not finite.all():
            k = _first_true(~finite, -values.dim())
            raise ValueError(f"values[{k}] holds NaN or infinity. Drop that knot, or fill in the missing value.")
    return values


class _KeptSlopes(NamedTuple):
    """Slopes, with copies of what they came from: comparing those is quick, and cannot miss a change."""

    kind: Kind
    knots: Tensor
    values: Tensor
    slopes: Tensor

    def serves(self, knots: Tensor, values: Tensor, kind: Kind) -> bool:
        pairs = (self.knots, knots), (self.values, values)
        return kind == self.kind and all(a.dtype == b.dtype and a.device == b.device and a.equal(b) for a, b in pairs)


# By the tensor of values, for as long as it lives.
_kept_slopes = WeakTensorKeyDictionary()


@wrap_torch_function(lambda knots, values, kind: (knots, values))
def _knot_slopes(knots: Tensor, values: Tensor, kind: Kind) -> Tensor:
    rule = {"cubic": not_a_knot_slopes, "pchip": pchip_slopes}[kind]
    if private.transforms_active() or any(
        private.is_differentiated(x) or private.is_wrapped(x) for x in (knots, values)
    ):
        return rule(*widths_and_secants(knots, values))
    kept = _kept_slopes.get(values)
    if kept is None or not kept.serves(knots, values, kind):
        kept = _KeptSlopes(kind, knots.clone(), values.clone(), rule(*widths_and_secants(knots, values)))
        _kept_slopes[values] = kept
    return kept.slopes.clone()
