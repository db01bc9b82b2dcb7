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
from ..backends.torch.backprop import CalledPrograms, TrackedBatch, TrackedVectors
from ..backends.torch.margins import NumpyMargins
from ..backends.torch.moving import Moving
from ..runtime.assembly import smooth_solve
from ..runtime.failures import describe_failure
from ..runtime.outcome import Outcome
from ..runtime.settings import Settings
from ..runtime.times import times_for
from ..solver.progress import STATUS
from ..solver.system import ForwardSystem

Slope = Callable[[Tensor, Tensor], Tensor]


def _no_linear_solver(complex_too: bool) -> NoReturn:
    raise ValueError("Backpropagation through the steps needs an explicit method.")


def _set_times(batch: Any, t: Tensor, step_outputs: bool) -> int:
    """Gives the sign of their direction."""
    with private.outside_transforms():
        given = private.stand_in(t).cpu().double().numpy()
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


def solve_unrolled(slope: Slope, y0: Tensor, t: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
    """The outputs [len(t), size] and the summary. Under `vmap` the members share their steps and status."""
    vectors = TrackedVectors(1, len(y0), len(y0), y0.dtype, y0.device)
    vectors.rtol, vectors.averaged = settings.rtol, settings.averaged
    atol = torch.as_tensor(settings.atol).to(y0.device, y0.dtype).clamp(min=math.sqrt(torch.finfo(y0.dtype).tiny))
    batch, outcome = TrackedBatch(vectors, y0, atol), Outcome.empty(1, 0)
    batch.summary = outcome.summary[0]
    sign = _set_times(batch, t, settings.step_outputs)

    def elapsing(time: Moving | float, y: Tensor) -> Tensor:
        at = time.tensor if isinstance(time, Moving) else torch.tensor(time, dtype=torch.float64, device="cpu")
        return slope(at, y) if sign > 0 else -slope(at, y)

    system = ForwardSystem(vectors, CalledPrograms(elapsing, vectors), batch, sign)
    solve = smooth_solve(system, settings.method, NumpyMargins(0), _no_linear_solver)
    settings.configure(solve.integrator.control, len(t))
    solve.integrator.control.verifies = False
    solve.last_member, solve.fuel = 1, sys.maxsize
    with np.errstate(all="ignore"):
        solve.run()
    outputs = batch.outputs
    if batch.summary[STATUS]:
        if settings.raises:
            raise describe_failure(outcome.summary[0], settings)
        outputs = [y0.where(torch.zeros_like(y0, dtype=torch.bool), math.nan)] * len(t)
    return torch.stack(outputs), torch.from_numpy(outcome.report[0])
