"""Fixed steps as plain torch operations, with linear interpolation between them.

It takes the steps that the drivers would take. Setting those up costs more than a whole solve of a step or two.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..methods.tableau import Row, Tableau
from ..runtime.settings import Settings
from ..solver.control import GRID_SLACK

Slope = Callable[[float, Tensor], Tensor]
# It is told a step's start and end, and the numbers of the outputs after the one and up to the other.
AfterStep = Callable[[float, float, range], None]


def can_take_fixed_steps(times: list[float], settings: Settings) -> bool:
    """If not, the drivers can, or they say what is wrong."""
    tableau = settings.method
    if not isinstance(tableau, Tableau) or settings.checks_finite or not (settings.step_outputs or tableau.linear):
        return False
    span = abs(times[-1] - times[0])
    if not (math.isfinite(sum(times)) and span / settings.step_size < settings.max_steps):
        return False
    return times == sorted(times, reverse=times[-1] < times[0])


def take_fixed_steps(
    slope: Slope, y: Tensor, times: list[float], settings: Settings, after_step: AfterStep | None = None
) -> Tensor:
    """The states at `times`, from `y` at the first."""
    tableau = settings.method
    assert isinstance(tableau, Tableau)
    sign, end, steps = math.copysign(1.0, times[-1] - times[0]), times[0], 0
    outputs = [y] * times.count(end)
    while len(outputs) < len(times):
        start, first, steps = end, len(outputs), steps + 1
        end = times[first]
        if not settings.step_outputs:
            end = times[0] + sign * steps * settings.step_size
            if sign * (times[-1] - end) < GRID_SLACK * settings.step_size:
                end = times[-1]
        before, y = y, _step(slope, tableau, y, start, end)
        while len(outputs) < len(times) and sign * (end - (time := times[len(outputs)])) >= 0:
            outputs.append(y if time == end else torch.lerp(before, y, (time - start) / (end - start)))
        if after_step is not None:
            after_step(start, end, range(first, len(outputs)))
    return torch.stack(outputs)


def _step(slope: Slope, tableau: Tableau, y: Tensor, start: float, end: float) -> Tensor:
    h, nodes = end - start, tableau.flat[1]
    slopes = [slope(start, y)]
    for node, row in zip(nodes[1:], tableau.a, strict=False):
        time = end if node == 1 else start + node * h
        slopes.append(slope(time, _advance(y, h, row, slopes)))
    return _advance(y, h, tableau.b, slopes)


def _advance(y: Tensor, h: float, weights: Row, slopes: list[Tensor]) -> Tensor:
    """y + h sum_j w_j k_j. The largest term is added last."""
    (first, total), *others = [(weight, k) for weight, k in zip(weights, slopes, strict=False) if weight]
    for weight, k in others:
        total = torch.add(total, k, alpha=weight / first)
    return torch.add(y, total, alpha=h * first)
