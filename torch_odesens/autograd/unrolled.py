"""The discrete rule by plain autograd through the steps, for the two cases that cannot be run again.

A random func would draw other numbers. And the steps of a fixed-step method move with the times, when
those are differentiated.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .. import torch_private as private
from ..errors import Status
from ..methods import Tableau
from ..runtime.failures import describe_failure
from ..runtime.problem import Settings
from ..runtime.times import check_times
from ..solver import run

Slope = Callable[[Tensor, Tensor], Tensor]


def _weighted(weights: Sequence[float] | np.ndarray, slopes: Sequence[Tensor]) -> Tensor:
    terms = [float(weight) * slope for weight, slope in zip(weights, slopes, strict=False) if weight]
    return sum(terms[1:], terms[0])


class _Step:
    """Evaluates its stages only as far as they are needed."""

    def __init__(self, slope: Slope, tableau: Tableau, start: Tensor, end: Tensor, y: Tensor, first: Tensor) -> None:
        self.slope, self.tableau, self.start, self.h, self.y = slope, tableau, start, end - start, y
        self._slopes = [first]
        self.end_state = self._state(tableau.stages - 1)

    def _state(self, stage: int) -> Tensor:
        return self.y + self.h.to(self.y.dtype) * _weighted(self.tableau.matrix[stage], self.slopes(stage))

    def slopes(self, count: int) -> list[Tensor]:
        for stage in range(len(self._slopes), count):
            self._slopes.append(self.slope(self.start + float(self.tableau.nodes[stage]) * self.h, self._state(stage)))
        return self._slopes[:count]

    def at(self, t: Tensor) -> Tensor:
        tableau, x = self.tableau, ((t - self.start) / self.h).to(self.y.dtype)
        slopes = self.slopes(tableau.stages - 1 if tableau.linear else tableau.all_stages)
        total = torch.zeros_like(self.y)
        for term, weights in reversed(list(enumerate(tableau.interpolant))):
            total = (total + (_weighted(weights, slopes) if weights.any() else 0)) * (1 - x if term % 2 else x)
        return self.y + self.h.to(self.y.dtype) * total

    def error(self, settings: Settings) -> float:
        estimate = self.h * _weighted(self.tableau.estimates[0], self.slopes(self.tableau.stages))
        ratios = estimate / (settings.atol + settings.rtol * torch.maximum(self.y.abs(), self.end_state.abs()))
        with private.outside_transforms():
            return float(private.plain_values(ratios).abs().max())


def solve_unrolled(slope: Slope, y0: Tensor, t: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
    """The outputs [len(t), size] and the summary. Under `vmap` the members share their steps and status."""
    tableau = settings.method
    assert isinstance(tableau, Tableau)
    with private.outside_transforms():
        given = private.stand_in(t).cpu().double().numpy()
    check_times(given[None], True)
    sign, elapsed = (-1 if given[-1] < given[0] else 1), np.abs(given - given[0])
    span, summary = float(elapsed[-1]), np.zeros(run.SUMMARY_SIZE)
    longest = min(settings.max_step, settings.max_step_share * span) if span else 0.0
    h = settings.first_step or span / 100
    outputs = [y0] * int((elapsed == 0).sum())
    now, time, y, step = 0.0, t[0], y0, None
    while len(outputs) < len(t) and summary[run.STATUS] == 0:
        first = slope(time, y) if step is None else step.slopes(tableau.stages)[-1]
        last = len(outputs) if settings.step_outputs else len(t) - 1
        while summary[run.STATUS] == 0:
            h = min(h, longest) if tableau.adaptive else settings.step_size
            end = now + h if tableau.adaptive or h == math.inf else (math.floor(now / h + 1e-7) + 1) * h
            lands = h == math.inf or end > elapsed[last] - 1e-7 * h
            end, end_time = (elapsed[last], t[last]) if lands else (end, t[0] + sign * end)
            step = _Step(slope, tableau, time, end_time, y, first)
            error = step.error(settings) if tableau.adaptive else 0.0
            h = (end - now) * (
                min(5.0, max(0.2, 0.9 * max(error, 1e-10) ** (-1 / tableau.order))) if error < math.inf else 0.2
            )
            summary[run.STEPS if error <= 1 else run.REJECTED] += 1
            if summary[run.STEPS] > settings.max_steps:
                summary[run.STATUS] = Status.TOO_MANY_STEPS
            elif error <= 1:
                break
            elif h < 1e-14 * span:
                summary[run.STATUS] = Status.STEP_TOO_SMALL
        else:
            break
        while len(outputs) < len(t) and elapsed[len(outputs)] <= end:
            outputs.append(step.end_state if lands and elapsed[len(outputs)] == end else step.at(t[len(outputs)]))
        now, time, y = end, end_time, step.end_state
        if not private.is_batched(y) and not y.isfinite().all():
            summary[run.STATUS] = Status.NON_FINITE
    summary[[run.REACHED, run.OUTPUTS]] = given[0] + sign * now, len(outputs)
    summary[run.EVALUATIONS] = (summary[run.STEPS] + summary[run.REJECTED]) * (tableau.stages - 1)
    if summary[run.STATUS]:
        if settings.raises:
            raise describe_failure(summary, settings)
        outputs = [y0.where(torch.zeros_like(y0, dtype=torch.bool), math.nan)] * len(t)
    return torch.stack(outputs), torch.from_numpy(summary)
