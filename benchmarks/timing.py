"""Times a job at the loosest tolerance that reaches the wanted error."""

import statistics
import time
from typing import NamedTuple

TOLERANCES = [10.0**-k for k in range(3, 14)]


class Point(NamedTuple):
    setting: str
    tolerance: float
    error: float
    seconds: float


def seconds(job, budget=0.5):
    """The median of warm runs: one at least, and as many as fit in the budget."""
    times = []
    while sum(times) < budget:
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def sweep(workload, setting, way, every):
    """The point that first reaches the error, if any does, and with `every` those before it too."""
    points = []
    for tolerance in TOLERANCES:
        job = way(tolerance)
        try:
            error = workload.error(job())
        except (RuntimeError, AssertionError):
            continue  # A solver may fail at a tolerance that is too loose or too tight.
        if every or error <= workload.wanted_error:
            points.append(Point(setting, tolerance, error, seconds(job, 0.2 if every else 0.5)))
        if error <= workload.wanted_error:
            break
    return points
