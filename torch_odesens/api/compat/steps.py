"""The solver's own steps over a span, for the fronts that return them or interpolate between them."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from ... import torch_private as private
from ...runtime.inputs import Inputs
from ...runtime.step_times import step_times
from ...tracing.stagewise import Stagewise
from ..call import Call
from ..running import pose, problem_tensors, without_autocast


def own_steps(call: Call) -> Tensor:
    """The call's two times, with those at which its steps end in between."""
    if isinstance(call.form, Stagewise):
        raise ValueError("func is random, so its steps cannot be taken twice. Give the output times, not a span.")
    problem, inputs = pose(call)
    tensors = problem_tensors(call, call.y0, inputs)
    if any(map(private.is_batched, tensors)):
        raise ValueError(
            "Under vmap each member takes its own steps, so a span of two times cannot return them. Give three "
            "or more output times, or use solve."
        )
    with private.outside_transforms(), without_autocast(call), np.errstate(all="ignore"):
        problem = dataclasses.replace(problem, keeps_steps=False)
        inner = step_times(Inputs(problem, [private.plain_values(x) for x in tensors], [False] * len(tensors)))
    ends = call.t.to(torch.promote_types(call.t.dtype, call.state.real_dtype))
    inner = inner.astype("float32" if ends.dtype == torch.float32 else "float64")
    first, last = ends.detach().tolist() if not private.is_wrapped(ends) else (ends[0].item(), ends[1].item())
    # Rounding to float32 may merge times.
    distinct = [time for time in dict.fromkeys(inner.tolist()) if time not in (first, last)]
    return torch.cat([ends[:1], ends.new_tensor(distinct), ends[1:]])
