"""The values of a problem under global control, and what their derivatives start from."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager

import numpy as np
import torch

from ..backends.contract import Start
from ..devices import to_numpy
from ..runtime.forward import integrate
from ..runtime.inputs import Inputs
from ..runtime.outcome import Outcome
from ..runtime.workspace import Workspace
from ..solver import progress
from . import estimates
from .effort import Effort
from .estimates import Estimate, Tolerances, largest
from .refinement import Controlled, Refinement, Trial, grouped

# A state beneath its atol may grow later, and two solves that both ignore it would agree. So a check resolves each
# state to this share of its start and of its peak, though with no less than the second share of its atol.
RESOLVED_SHARE, LEAST_ATOL_SHARE = 1e-2, 1e-15

_WORK = [progress.EVALUATIONS, progress.JACOBIANS, progress.FACTORISATIONS]


def widened(x: np.ndarray, width: int, blank: float) -> np.ndarray:
    """With that length of the last axis. Solves may differ in their room for events."""
    if x.shape[-1] >= width:
        return x[..., :width]
    return np.concatenate([x, np.full((*x.shape[:-1], width - x.shape[-1]), blank)], -1)


def report_of(outcome: Outcome) -> np.ndarray:
    return np.concatenate([outcome.summary[:, : progress.SUMMARY_SIZE], outcome.fired], 1)


def outcome_of(report: np.ndarray, width: int) -> Outcome:
    """With room for that many events."""
    fired = widened(report[:, progress.SUMMARY_SIZE :], width, -1).astype(np.int64)
    return Outcome(widened(report[:, : progress.SUMMARY_SIZE], progress.WRITTEN_SIZE, 0), fired)


def agree(report: np.ndarray, other: np.ndarray) -> np.ndarray:
    """For each member, whether two solves met the same outputs and events."""
    width = max(report.shape[1], other.shape[1]) - progress.SUMMARY_SIZE
    if not width:
        return report[:, progress.OUTPUTS] == other[:, progress.OUTPUTS]
    return outcome_of(report, width).agrees_with(outcome_of(other, width))


class Values(Controlled):
    """Each member's results, within the tolerance. `solve` fills them in.

    Attributes:
        results, errors: [members, results], and the estimated error of the outputs among them.
        report: each member's summary and events.
        efforts: that which gave each member's result, or None.
        missed: which members did not reach the tolerance.
        resolution: [members, size], the factor of each state's atol in an effort that `resolves`.
        tapes: the steps that a single member's solves have kept for the reverse sweep.
        tensors: the whole derivative tensors that have been solved for, with each effort.
    """

    what = "the solution"

    def __init__(self, inputs: Inputs) -> None:
        problem, count = inputs.problem, inputs.count
        self.inputs, self.count, self.settings, self.eps = inputs, count, problem.settings, problem.precision.eps
        self.tolerances = Tolerances(self.settings.rtol, to_numpy(inputs.atol), self.eps, problem.time_count)
        self.results, self.errors = np.full((2, count, problem.time_count * inputs.size), np.nan)
        self.report = np.zeros((count, progress.SUMMARY_SIZE))
        self.efforts: list[Effort | None] = [None] * count
        self.spans, self.origins = np.zeros(count), np.zeros(count) + inputs.times.clock[:, 0]
        self.reads_time = any(problem.system(sign, 0).reads_time for sign in set(inputs.times.signs))
        self.missed = np.zeros(count, bool)
        self.stop_count = inputs.times.stops.shape[1]
        self.resolution = np.ones((count, inputs.size))
        self.tapes: dict[Effort, Workspace] = {}
        self.tensors: dict[Hashable, Trial] = {}
        self._work = np.zeros((count, len(_WORK)))

    def solve(self) -> None:
        inputs, start = self.inputs, self.inputs.value_start()
        refinement = Refinement(self, [Effort(self.settings.method)] * self.count)
        if not refinement.solved.all():
            # The solve that the user asked for says why, or else is the best that can be had.
            results, outcome = integrate(inputs, start)
            rest = np.flatnonzero(~refinement.solved)
            self._keep(rest, to_numpy(results)[rest, 0], report_of(outcome)[rest], None)
        self.report[:, _WORK] = self._work
        alive = self.report[:, progress.STATUS] >= 0
        events = int(self.report[alive, progress.EVENTS].max(initial=0))
        self.results = widened(self.results, self.errors.shape[1] + events * (inputs.size + 1), np.nan)
        inputs.memo.value = outcome_of(self.report, events)
        self.missed = refinement.excess > 1
        refinement.warn_of_misses(alive)

    @contextmanager
    def part(self, effort: Effort, members: np.ndarray, raises: bool = False) -> Iterator[Inputs]:
        """The inputs of a problem of their own for those members, in any order."""
        part = self.inputs.part(members, effort.settings(self.settings, self.eps, raises))
        yield part
        self.inputs.memo.grazed |= part.memo.grazed

    def resolved(self, effort: Effort, members: np.ndarray, start: Start) -> Start:
        if not effort.resolves:
            return start
        return start._replace(atol=start.atol * self.inputs.from_numpy(self.resolution[members]))

    def run(self, effort: Effort, members: np.ndarray, start: Callable[[Inputs], Start]) -> Trial:
        """A forward solve, whose results are [members, rows, results]."""
        with self.part(effort, members) as inputs:
            results, outcome = integrate(inputs, self.resolved(effort, members, start(inputs)))
            if inputs.memo.recorded is not None and self.count == 1:
                self.tapes[effort._replace(most_steps=0)] = inputs.memo.recorded
        return Trial(to_numpy(results), outcome.status >= 0, outcome.summary[:, progress.STEPS], report_of(outcome))

    def accepted(self) -> Iterator[tuple[Inputs, Start, np.ndarray]]:
        """The solves that gave the results, to be made again, with their members."""
        for effort, members in grouped(self.efforts):
            with self.part(effort, members) as inputs:
                yield inputs, self.resolved(effort, members, inputs.value_start()), members
        rest = np.flatnonzero([effort is None for effort in self.efforts])
        if len(rest):
            inputs = self.inputs.part(rest)
            yield inputs, inputs.value_start(), rest

    def attempt(self, effort: Effort, members: np.ndarray) -> Trial:
        if not effort.checks:
            self.tapes.clear()
        trial = self.run(effort, members, Inputs.value_start)
        self._work[members] += trial.report[:, _WORK]
        if not effort.resolves and not effort.checks:
            self.spans[members] = self._spans(members, trial.report[:, progress.REACHED])
            states = self.tolerances.split(trial.results[:, 0])[0]
            peaks = largest(states, 1)
            sizes = np.where(states[:, 0] != 0, abs(states[:, 0]), peaks)
            shares = np.where(sizes > 0, RESOLVED_SHARE * sizes / self.tolerances.atol, 1)
            self.resolution[members] = np.fmin(np.fmax(shares, LEAST_ATOL_SHARE), 1)
        return trial

    def needs_stiff_method(self, trial: Trial) -> np.ndarray:
        return (trial.report[:, progress.STATUS] == progress.STIFF) & (self.inputs.problem.rule != "discrete")

    def _spans(self, members: np.ndarray, reached: np.ndarray) -> np.ndarray:
        """Up to a terminal event. On the way to a steady state, up to the last finite time if there is one."""
        outputs = self.inputs.times.outputs
        finite = (np.zeros(self.count) + largest(np.where(outputs < np.inf, outputs, 0), 1))[members]
        return np.fmin(abs(reached - self.origins[members]), np.where(finite > 0, finite, np.inf))

    def estimate(self, members: np.ndarray, trial: Trial, check: Trial) -> Estimate:
        rows = [trial.results, widened(check.results, trial.results.shape[2], np.nan)]
        durations = np.zeros(len(members))
        if self.inputs.problem.model.events:
            # Times count from the start, and cannot be finer than their own rounding.
            size, origins = self.inputs.size, self.origins[members]
            rows = [x.copy() for x in rows]
            for x in rows:
                x[:, 0, self.errors.shape[1] :: size + 1] -= origins[:, None]
            durations = estimates.ROUNDINGS_OF_A_TIME * self.eps * abs(origins) / self.tolerances.rtol
        estimate = estimates.of_rows(self.tolerances, rows[0], rows[1], 1.0, durations)
        differ = ~agree(trial.report, check.report)
        if differ.any():
            estimate.excess[differ] = np.inf
            self.tapes.clear()
        return estimate

    def accept(self, effort: Effort, members: np.ndarray, trial: Trial, check: Trial | None) -> None:
        errors = None
        if check is not None:
            eps = torch.finfo(self.inputs.problem.dtype).eps
            errors = estimates.state_errors(self.tolerances, trial.results[:, 0], check.results[:, 0], eps)
            errors = errors.reshape(len(members), -1)
        self._keep(members, trial.results[:, 0], trial.report, errors)
        for member in members.tolist():
            self.efforts[member] = effort

    def _keep(self, members: np.ndarray, results: np.ndarray, report: np.ndarray, errors: np.ndarray | None) -> None:
        """An output whose error is unknown gets an infinite one."""
        self.results = widened(self.results, max(self.results.shape[1], results.shape[1]), np.nan)
        self.report = widened(self.report, max(self.report.shape[1], report.shape[1]), -1)
        self.results[members] = widened(results, self.results.shape[1], np.nan)
        self.report[members] = widened(report, self.report.shape[1], -1)
        unknown = abs(results[:, : self.errors.shape[1]]) + np.inf
        self.errors[members] = unknown if errors is None else np.fmin(errors, unknown)
