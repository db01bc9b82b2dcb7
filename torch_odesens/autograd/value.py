"""The plain solve, which is the same whatever derivative follows."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..engines.integrate import Flow, Start, integrate
from ..engines.members import Members


def report_of(flow: Flow) -> Tensor:
    """Each member's summary, then which events fired."""
    return torch.from_numpy(np.concatenate([flow.summary, flow.fired], axis=1))


def solve_value(members: Members) -> Sequence[Tensor]:
    problem = members.problem
    outputs = members.count * problem.time_count * members.y0.shape[1]
    problem.check_memory(outputs * members.dtype.itemsize // 8, "The solution", "Ask for fewer output times")
    values, flow = integrate(members, Start.plain(members))
    return values[:, 0].to(problem.dtype), report_of(flow)
