"""Many starts: where they lie, and how they are shared among workers."""

import copy
import functools
import math
from collections.abc import Callable, Generator, Iterable
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
import scipy
import torch

from .objective import FAILURES, Objective, differentiating
from .parameters import Array, Parameters
from .search import search


class Outcome(NamedTuple):
    """Where a start ended. One that failed has an infinite loss and the cause. A likelihood has no `residuals`."""

    number: int
    x: Array
    loss: float
    residuals: int = 0
    failure: Exception | None = None


@runtime_checkable
class Future(Protocol):
    """What Dask's `Client.map` returns for each start."""

    def result(self) -> Outcome: ...
    def done(self) -> bool: ...
    def cancel(self) -> object: ...


Start: TypeAlias = tuple[int, Array]
Workers: TypeAlias = int | Callable[[Callable[[Start], Outcome], list[Start]], Iterable[Outcome | Future]]


def draw(parameters: Parameters, count: int, seed: int | np.random.Generator | None) -> list[Start]:
    """x0, and then the points of a Latin hypercube."""
    points = [parameters.start]
    if count > 1:
        widths = parameters.upper - parameters.lower
        parameters.refuse(~np.isfinite(widths), "Many starts are drawn between the bounds, which are not both finite")
        cube = scipy.stats.qmc.LatinHypercube(len(widths), seed=np.random.default_rng(seed)).random(count - 1)
        points.extend(parameters.lower + widths * cube)
    return list(enumerate(points))


def _run_start(objective: Objective, dtype: torch.dtype, start: Start) -> Outcome:
    torch.set_default_dtype(dtype)  # Another process does not inherit it.
    number, x = start
    with differentiating():
        try:
            point = search(objective, x, objective.parameters.free)
        except FAILURES as error:
            return Outcome(number, x, math.inf, failure=copy.copy(error))  # The copy holds no frames or tensors.
    return Outcome(number, point.x, point.loss, point.residuals)


def _mapped(task: Callable[[Start], Outcome], starts: list[Start], workers: Workers) -> Iterable[Outcome | Future]:
    if callable(workers):
        return workers(task, starts)
    if workers == 1 or len(starts) == 1:
        return map(task, starts)
    import joblib

    # Its processes are neither forked from torch's threads nor run the user's script again, and Ctrl-C ends them.
    pool = joblib.Parallel(min(workers, len(starts)), batch_size=1, return_as="generator_unordered")
    return pool(joblib.delayed(task)(start) for start in starts)


def run_starts(objective: Objective, starts: list[Start], workers: Workers, progress: bool) -> list[Outcome]:
    """The outcomes, the best first. After Ctrl-C they are those that have ended, if any of them succeeded."""
    from tqdm.auto import tqdm

    task = functools.partial(_run_start, objective, torch.get_default_dtype())
    outcomes: dict[int, Outcome] = {}
    items: Iterable[Outcome | Future] = ()
    try:
        with tqdm(desc="fit", total=len(starts), unit="start", disable=not progress) as bar:
            for item in (items := _mapped(task, starts, workers)):
                outcome = item.result() if isinstance(item, Future) else item
                outcomes[outcome.number] = outcome
                bar.set_postfix(loss=f"{min(each.loss for each in outcomes.values()):.7g}", refresh=False)
                bar.update()
    except KeyboardInterrupt:
        ended = [future.result() for future in _futures(items) if future.done()]
        outcomes |= {outcome.number: outcome for outcome in ended}
        if all(outcome.failure for outcome in outcomes.values()):
            raise
    finally:
        for future in _futures(items):
            future.cancel()
        if isinstance(items, Generator):
            items.close()
    return sorted(outcomes.values(), key=lambda outcome: (outcome.loss, outcome.number))


def _futures(items: Iterable[Outcome | Future]) -> list[Future]:
    return [item for item in items if isinstance(item, Future)] if isinstance(items, list) else []
