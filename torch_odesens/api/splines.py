"""The slopes at the knots that define a piecewise cubic, in torch operations that every mode can differentiate.

Values are [knots, ...]. The widths of the intervals have ones for the further axes, so that they broadcast.
"""

import torch
from torch import Tensor

from ..devices import move


def widths_and_secants(knots: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    widths = move(knots.diff(), values.device, values.real.dtype).reshape(-1, *[1] * (values.dim() - 1))
    return widths, values.diff(dim=0) / widths


def _parabola_end(widths: Tensor, secants: Tensor) -> Tensor:
    """The slope at the first knot of the parabola through the first three."""
    return ((2 * widths[:1] + widths[1:2]) * secants[:1] - widths[:1] * secants[1:2]) / (widths[:1] + widths[1:2])


def not_a_knot_slopes(widths: Tensor, secants: Tensor) -> Tensor:
    """Of the cubic spline whose third derivative does not jump at the second knot or the last but one.

    The equations are those of de Boor, A Practical Guide to Splines, chapter IV. There are at least three knots.
    """
    before, after = widths[:-1], widths[1:]
    spans = before + after
    # A continuous second derivative: after s[k-1] + 2 spans s[k] + before s[k+1] = right.
    right = 3 * (after * secants[:-1] + before * secants[1:])
    mirrored = widths[-2:].flip(0), secants[-2:].flip(0)
    if len(widths) == 2:
        return torch.cat([_parabola_end(widths, secants), right / (3 * spans), _parabola_end(*mirrored)])
    # The end condition, after[0] s[0] + spans[0] s[1] = first, is subtracted from the equation next to it. That
    # removes s[0], and leaves a system that is diagonally dominant.
    first, last = _end_condition(widths, secants), _end_condition(*mirrored)
    diagonal = torch.cat([spans[:1], 2 * spans[1:-1], spans[-1:]])
    right = torch.cat([right[:1] - first, right[1:-1], right[-1:] - last])
    inner = _solve_tridiagonal(after, diagonal, before, right)
    start = (first - spans[:1] * inner[:1]) / after[:1]
    end = (last - spans[-1:] * inner[-1:]) / before[-1:]
    return torch.cat([start, inner, end])


def _end_condition(widths: Tensor, secants: Tensor) -> Tensor:
    outer, inner = widths[:1], widths[1:2]
    return ((3 * outer + 2 * inner) * inner * secants[:1] + outer**2 * secants[1:2]) / (outer + inner)


def _solve_tridiagonal(lower: Tensor, diagonal: Tensor, upper: Tensor, right: Tensor) -> Tensor:
    """Cyclic reduction: O(n) work in O(log n) torch calls, and stable for a diagonally dominant matrix.

    Row k is lower[k] x[k-1] + diagonal[k] x[k] + upper[k] x[k+1] = right[k], with x zero beyond its ends.
    """
    size = len(diagonal)
    if size == 1:
        return right / diagonal
    if size % 2 == 0:
        # One more row, x = 0, gives every odd row an even one on each side.
        diagonal = torch.cat([diagonal, torch.ones_like(diagonal[:1])])
        lower, upper, right = (torch.cat([x, torch.zeros_like(x[:1])]) for x in (lower, upper, right))
    above, below = lower[1::2] / diagonal[:-1:2], upper[1::2] / diagonal[2::2]
    odd = _solve_tridiagonal(
        -above * lower[:-1:2],
        diagonal[1::2] - above * upper[:-1:2] - below * lower[2::2],
        -below * upper[2::2],
        right[1::2] - above * right[:-1:2] - below * right[2::2],
    )
    zero = torch.zeros_like(odd[:1])
    odd = torch.cat([zero, odd, zero])
    even = (right[::2] - lower[::2] * odd[:-1] - upper[::2] * odd[1:]) / diagonal[::2]
    return torch.stack([even, odd[1:]], 1).flatten(0, 1)[:size]


def pchip_slopes(widths: Tensor, secants: Tensor) -> Tensor:
    """Slopes that keep the cubic monotone between knots, of which there are at least three.

    Inside, a weighted harmonic mean of the secants (Fritsch and Butland, 1984); at the ends, the rule of Moler,
    Numerical Computing with MATLAB, section 3.6.
    """
    before, after = secants[:-1], secants[1:]
    monotone = before.sign() * after.sign() > 0
    # Elsewhere the slope is zero, and the unused branch must not divide by zero, or its gradient would be NaN.
    before, after = torch.where(monotone, before, 1), torch.where(monotone, after, 1)
    weight_before, weight_after = 2 * widths[1:] + widths[:-1], widths[1:] + 2 * widths[:-1]
    mean = (weight_before + weight_after) * before * (after / (weight_before * after + weight_after * before))
    start, end = _pchip_end(widths, secants), _pchip_end(widths[-2:].flip(0), secants[-2:].flip(0))
    return torch.cat([start, torch.where(monotone, mean, 0), end])


def _pchip_end(widths: Tensor, secants: Tensor) -> Tensor:
    slope, secant = _parabola_end(widths, secants), secants[:1]
    overshoots = (secant.sign() != secants[1:2].sign()) & (slope.abs() > 3 * secant.abs())
    return torch.where(slope.sign() == secant.sign(), torch.where(overshoots, 3 * secant, slope), 0)
