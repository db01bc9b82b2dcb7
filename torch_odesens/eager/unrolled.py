"""The discrete rule by plain autograd through the steps, for what cannot be run again.

A func with effects or random draws must be called once for each stage. And the steps of a fixed-step method move with
the times, when those are differentiated.
"""

import math
import sys
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from .. import torch_private as private
from ..backends.torch.margins import NumpyMargins
from ..devices import move
from ..runtime.assembly import smooth_solve
from ..runtime.failures import describe_failure
from ..runtime.inputs import LEAST_SINGLE_ATOL
from ..runtime.outcome import Outcome
from ..runtime.settings import Settings
from ..solver.progress import STATUS
from ..solver.system import ForwardSystem
from ..solver.times import times_for
from .tracked import CalledPrograms, Moving, TrackedBatch, TrackedVectors, tracked

# From the time, the flat state and the sign of the direction of time, to the slope times that sign.
Slope = Callable[[Any, Tensor, int], Tensor]


def _no_linear_solver(complex_too: bool) -> NoReturn:
    raise ValueError("Backpropagation through the steps needs an explicit method.")


def _set_times(batch: Any, t: Tensor, step_outputs: bool) -> int:
    """Gives the sign of their direction."""
    with private.outside_transforms():
        given = private.stand_in(t).double().numpy()
    times = times_for(given[None], len(given), True, False, False)
    sign = times.signs[0]
    batch.origin, batch.times, batch.time_count = float(given[0]), times.outputs[0].tolist(), len(given)
    if private.is_differentiated(t):
        wide = t.double()
        batch.origin = Moving(batch.origin, wide[0])
        batch.times = list(map(Moving, batch.times, (sign * (wide - wide[0])).unbind()))
    if step_outputs:
        batch.stops, batch.stop_count = batch.times, batch.time_count
    return sign


class Unrolled:
    """A solve by an explicit method. Under `vmap` the members share their steps and status."""

    def __init__(self, slope: Slope, y0: Tensor, t: Tensor, settings: Settings) -> None:
        self.vectors = vectors = TrackedVectors(1, len(y0), len(y0), y0.dtype, y0.device)
        vectors.rtol, vectors.averaged = settings.rtol, settings.averaged
        self.batch = batch = TrackedBatch(vectors, y0, _least_tolerance(settings, y0))
        self._settings, self._outcome = settings, Outcome.empty(1, 0)
        batch.summary = self._outcome.summary[0]
        self.sign = sign = _set_times(batch, t, settings.step_outputs)
        programs = CalledPrograms(lambda time, y: slope(tracked(time), y, sign), vectors)
        system = ForwardSystem(vectors, programs, batch, sign)
        self._solve = solve = smooth_solve(system, settings.method, NumpyMargins(0), _no_linear_solver)
        settings.configure(solve.integrator.control, len(t))
        solve.integrator.control.verifies = False
        solve.last_member, self.control = 1, solve.integrator.control
        self.step, self.clock, self.progress = solve.integrator.step, solve.clock, solve.progress

    @property
    def is_running(self) -> bool:
        return self._solve.member < self._solve.last_member

    def advance(self, fuel: int = 1) -> None:
        """Try at most that many steps."""
        self._solve.fuel = fuel
        with np.errstate(all="ignore"):
            self._solve.run()

    def set_stops(self, stops: list[float]) -> None:
        """The elapsed times on which steps must end, in order."""
        self.batch.stops, self.batch.stop_count, self._solve.stop = stops, len(stops), 0

    def forget_slope(self) -> None:
        """func has jumped at the present time."""
        self._solve.integrator.fresh = True

    def outputs(self) -> Tensor:
        """As [len(t), size]."""
        if not self.batch.summary[STATUS]:
            return torch.stack(self.batch.outputs)
        if self._settings.raises:
            raise describe_failure(self._outcome.summary[0], self._settings)
        y0 = self.batch.y0
        return torch.stack([y0.where(torch.zeros_like(y0, dtype=torch.bool), math.nan)] * self.batch.time_count)

    def report(self) -> Tensor:
        return torch.from_numpy(self._outcome.report[0])


def _least_tolerance(settings: Settings, y0: Tensor) -> Tensor:
    """`atol`, kept large enough to divide by."""
    least = min(math.sqrt(torch.finfo(y0.dtype).tiny), LEAST_SINGLE_ATOL)
    if isinstance(settings.atol, Tensor):
        return move(settings.atol, y0.device, y0.dtype).clamp(min=least)
    return torch.scalar_tensor(max(settings.atol, least), dtype=y0.dtype, device=y0.device)


def solve_unrolled(slope: Slope, y0: Tensor, t: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
    """The outputs [len(t), size] and the summary."""
    solve = Unrolled(slope, y0, t, settings)
    solve.advance(sys.maxsize)
    return solve.outputs(), solve.report()
