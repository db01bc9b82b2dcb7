"""Times jobs, and finds the loosest tolerance at which one reaches the wanted error."""

import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

TOLERANCES = [10.0**-k for k in range(3, 14)]


class Point(NamedTuple):
    setting: str
    tolerance: float
    error: float
    seconds: float
    job: Callable


def seconds(job, budget=0.5):
    """The median of warm runs: one at least, and as many as fit in the budget."""
    times = []
    while sum(times) < budget:
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def in_turns(jobs, rounds=7):
    """Each job's time. They take turns, so that a busy spell of the machine hits all alike."""
    times = [[] for _ in jobs]
    for _ in range(rounds):
        for job, taken in zip(jobs, times, strict=True):
            if sum(taken) < 10:
                taken.append(seconds(job, 0.3))
    return [statistics.median(taken) for taken in times]


def sweep(workload, setting, way, least_error=None):
    """The point that first reaches the workload's error, if any. With `least_error`, all points down to that."""
    points = []
    for tolerance in TOLERANCES:
        job, start = way(tolerance), time.perf_counter()
        try:
            error = workload.error(job())
        except (RuntimeError, AssertionError):
            continue  # A solver may fail at a tolerance that is too loose or too tight.
        taken = time.perf_counter() - start
        if least_error or error <= workload.wanted_error:
            points.append(
                Point(setting, tolerance, error, taken if taken > 8 and not least_error else seconds(job), job)
            )
        if error <= (least_error or workload.wanted_error):
            break
    return points
