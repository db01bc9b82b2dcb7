"""The plain solve, which is the same whatever derivative follows."""

import numpy as np

from ..engines.integrate import Flow, Start, integrate
from ..engines.members import Array, Members


def report_of(flow: Flow) -> np.ndarray:
    """Each member's summary, then which events fired."""
    return np.concatenate([flow.summary, flow.fired], axis=1) if flow.fired.size else flow.summary


def solve_value(members: Members) -> tuple[Array, np.ndarray]:
    problem = members.problem
    outputs = members.count * problem.time_count * members.y0.shape[1]
    problem.check_memory(outputs * members.precision.bits // 64, "The solution", "Ask for fewer output times")
    values, flow = integrate(members, Start.plain(members))
    return values[:, 0], report_of(flow)
