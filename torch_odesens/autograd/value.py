"""The plain solve, which is the same whatever derivative follows."""

import numpy as np

from ..engines.integrate import Flow, Start
from ..engines.members import Members


def report_of(flow: Flow) -> np.ndarray:
    """Each member's summary, then which events fired."""
    return np.concatenate([flow.summary, flow.fired], axis=1) if flow.fired.size else flow.summary


def plain_start(members: Members) -> Start:
    problem = members.problem
    outputs = members.count * problem.time_count * members.y0.shape[1]
    problem.check_memory(outputs * members.precision.bits // 64, "The solution", "Ask for fewer output times")
    return Start.plain(members)
