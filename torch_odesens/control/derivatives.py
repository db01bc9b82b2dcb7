"""Derivatives under global control. Each is checked as it is handed to autograd, after any sum with a cotangent.

A transform may ask for many derivatives of one member's values, such as the rows of a Jacobian. Each of those is a
member here, and its source is the member of `Values` that it belongs to.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from ..backends.contract import Array, Start
from ..devices import to_numpy
from ..errors import SolveError
from ..model.tangents import Tangents, tangents_for
from ..runtime.inputs import USUAL_RTOL, Inputs
from ..runtime.problem import Indices
from ..runtime.reverse import pull_back
from ..solver.progress import STATUS, SUMMARY_SIZE
from . import estimates
from .effort import Effort
from .estimates import FAINTEST_TENSOR, TINY, Estimate, largest
from .refinement import Controlled, Refinement, Trial
from .repetition import Directions, log_factors
from .values import Values, agree, outcome_of, widened


def _of(x: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Those members of an array that all may share."""
    if len(x) == 1:
        return x
    return x[members]


def _outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For each member, flat."""
    return (a[:, :, None] * b[:, None]).reshape(len(a), -1)


class _ControlledDerivative(Controlled):
    """What all derivatives share. Each starts from the effort that its source's values took."""

    def __init__(self, values: Values, inputs: Inputs) -> None:
        self.values, self.inputs, self.count = values, inputs, inputs.count
        self.settings, self.eps, self.tolerances = values.settings, values.eps, values.tolerances
        self.sources = inputs.places_in(values.inputs)
        self.spans, self.stop_count = values.spans[self.sources], values.stop_count
        self.reads_time = values.reads_time
        self.results: np.ndarray | None = None

    def solve(self, plain: Callable[[], Array], sizes: Array | float = 1.0) -> Array:
        """`plain` computes the results under step control. Where ours fail, it says why, or is the best to be had.

        The caller will multiply the results by `sizes` [members or 1, 1].
        """
        efforts = [self.values.efforts[source] for source in self.sources.tolist()]
        refinement = Refinement(self, [effort and effort._replace(most_steps=math.inf) for effort in efforts])
        rest, alive = ~refinement.solved, self.values.report[self.sources, STATUS] >= 0
        if self.results is None:
            self.results = to_numpy(plain())
        elif (rest & alive).any():
            self.results[rest] = to_numpy(plain())[rest]
        if not isinstance(sizes, float):
            refinement.error *= to_numpy(sizes)[:, 0]
        refinement.warn_of_misses(alive)
        return self.inputs.from_numpy(self.results)

    def accept(self, effort: Effort, members: np.ndarray, trial: Trial, check: Trial | None) -> None:
        """The check is as a rule the more accurate, which helps entries that are too small to count in a norm."""
        if self.results is None:
            self.results = np.zeros((self.count, *trial.results.shape[1:]))
        self.results[members] = (check or trial).results

    def value_report(self, members: np.ndarray, trial: Trial) -> np.ndarray:
        return self.values.report[self.sources[members]]

    def is_hopeless(self, members: np.ndarray) -> np.ndarray:
        """Their values have had all the effort that there is."""
        return self.values.missed[self.sources[members]]

    def forward(self, effort: Effort, sources: np.ndarray, start: Callable[[Inputs], Start]) -> Trial:
        """It succeeds only where it meets the events that the value met."""
        trial = self.values.run(effort, sources, start)
        results = widened(trial.results, self.values.results.shape[1], 0.0)
        succeeded = trial.succeeded & agree(trial.report, self.values.report[sources])
        return Trial(results, succeeded, trial.steps, trial.report)

    def tensors(self, effort: Effort, members: np.ndarray, order: int, indices: Indices) -> Trial:
        """All derivatives up to that order. The results have one member if all share a source."""
        sources, places = self.sources[members], np.zeros(1, np.int64)
        if len(sources) > 1:
            sources, places = np.unique(sources, return_inverse=True)
        kept, key = self.values.tensors, (order, indices, effort, sources.tobytes())
        if key not in kept:
            kept[key] = self.forward(effort, sources, lambda inputs: inputs.unit_start(order, indices))
        results, *others = kept[key]
        return Trial(_of(results, places), *(x[places] for x in others))

    def peaks(self, members: np.ndarray) -> np.ndarray:
        """For each result, its state's largest size, or that which atol suggests; for an event's time, the span."""
        sources, tolerances = self.sources[members], self.tolerances
        states, times = tolerances.split(self.values.results[sources])
        sizes = np.fmax(largest(states, 1), tolerances.atol / max(tolerances.rtol, USUAL_RTOL))
        return self.laid_out(sizes, self.spans[members], times.shape[1])

    def laid_out(self, of_states: np.ndarray, of_times: np.ndarray, events: int) -> np.ndarray:
        """A number for each result, from one for each state and one for the events' times."""
        outputs = np.tile(of_states, self.tolerances.time_count)
        if not events:
            return outputs
        return np.concatenate([outputs, np.tile(np.concatenate([of_times[:, None], of_states], 1), events)], 1)


class Tensors(_ControlledDerivative):
    """The values with their whole derivative tensors, as [members, rows, results]."""

    what = "the sensitivities"

    def __init__(self, values: Values, inputs: Inputs, order: int, indices: Indices) -> None:
        super().__init__(values, inputs)
        self.order, self.indices = order, indices
        self.tangents = tangents_for(sum(inputs.problem.model.sizes_of(indices)), order)
        units = to_numpy(inputs.units(indices))
        units = np.concatenate([units, np.ones((len(units), 1))], 1)
        self.units = math.prod([units[:, chosen[1:]] for chosen in self.tangents.members], start=np.ones(1))

    def attempt(self, effort: Effort, members: np.ndarray) -> Trial:
        return self.forward(effort, self.sources[members], lambda inputs: inputs.unit_start(self.order, self.indices))

    def estimate(self, members: np.ndarray, trial: Trial, check: Trial) -> Estimate:
        rows = trial.results[:, 1:], check.results[:, 1:]
        return estimates.of_rows(self.tolerances, *rows, _of(self.units, members), self.spans[members])


class _Contraction(_ControlledDerivative):
    """By the forward rule these are contractions of whole tensors, which are solved for once for each effort."""

    def __init__(self, values: Values, inputs: Inputs, directions: Directions, by: Indices = ()) -> None:
        super().__init__(values, inputs)
        self.directions, self.by = directions._replace(vectors=to_numpy(directions.vectors)), by
        self.indices = tuple(sorted({*directions.indices, *by}))
        self.order = directions.vectors.shape[1] + bool(by)
        self.whole = inputs.problem.rule == "forward"
        self.what = f"a derivative of order {self.order}"

    @property
    def tangents(self) -> Tangents:
        return tangents_for(sum(self.inputs.problem.model.sizes_of(self.indices)), self.order)

    def columns(self, chosen: Indices) -> np.ndarray:
        """Which of the whole tensors' columns belong to the tensors with those indices."""
        return np.array([k in chosen for k in self.indices]).repeat(self.inputs.problem.model.sizes_of(self.indices))

    def outer_product(self, members: np.ndarray) -> np.ndarray:
        """Of the directions, as [members or 1, columns ** directions]."""
        if not self.directions.indices:
            return np.ones((1, 1))
        given, columns = _of(self.directions.vectors, members), self.columns(self.directions.indices)
        vectors = np.zeros((*given.shape[:2], len(columns)))
        vectors[:, :, columns] = given
        product = np.ones((len(vectors), 1))
        for vector in vectors.swapaxes(0, 1):
            product = _outer(product, vector)
        return product

    def start(self, inputs: Inputs, members: np.ndarray) -> Start:
        return inputs.start_along(self.directions.indices, inputs.from_numpy(_of(self.directions.vectors, members)))


class Tangent(_Contraction):
    """The derivative along the directions, as [members, results]. It is held like the values, and to its own norm."""

    def attempt(self, effort: Effort, members: np.ndarray) -> Trial:
        trial = self.tensors(effort, members, self.order, self.indices) if self.whole else None
        # A column that fails may have no part in the directions.
        if trial is None or not trial.succeeded.any():
            trial = self.forward(effort, self.sources[members], lambda inputs: self.start(inputs, members))
            return trial._replace(results=trial.results[:, -1])
        results = self.outer_product(members)[:, None] @ trial.results[:, self.tangents.spread(self.order).ravel()]
        return trial._replace(results=np.broadcast_to(results[:, 0], (len(members), results.shape[2])))

    def estimate(self, members: np.ndarray, trial: Trial, check: Trial) -> Estimate:
        rows = trial.results[:, None], check.results[:, None]
        by_state = estimates.of_rows(self.tolerances, *rows, 1.0, self.spans[members])
        if self.tolerances.is_absolute:
            return by_state
        by_norm = estimates.of_norm(
            self.tolerances, trial.results, check.results, self.peaks(members), order=self.order
        )
        return Estimate(np.fmax(by_state.excess, by_norm.excess), by_norm.error, by_norm.is_negligible)


class Gradient(_Contraction):
    """The gradient of <cotangents, the derivative along the directions> by the tensors numbered in `by`.

    It is held to rtol times its norm, both as it stands and as the gradient by the inputs' logarithms.
    """

    def __init__(self, values: Values, inputs: Inputs, directions: Directions, by: Indices, cotangents: Array) -> None:
        super().__init__(values, inputs, directions, by)
        self.cotangents, self.parts = to_numpy(cotangents), inputs.problem.model.sizes_of(by)
        self.units = to_numpy(inputs.units(by))
        self.sizes, self.all_sizes = log_factors(inputs, by), log_factors(inputs, self.indices)
        self.meets_grazing = False
        # By the forward rule: the norm that a row of a Hessian could have, given the whole.
        self.bounds = np.zeros(self.count)

    def attempt(self, effort: Effort, members: np.ndarray) -> Trial:
        if self.whole:
            return self._contracted(effort, members)
        return self._pulled_back(effort, members)

    def _contracted(self, effort: Effort, members: np.ndarray) -> Trial:
        trial, cotangents = self.tensors(effort, members, self.order, self.indices), _of(self.cotangents, members)
        tensors = trial.results
        if self.inputs.problem.model.events:
            missing = np.isnan(tensors[:, 1:]).any(1)
            self.meets_grazing |= bool((missing & (cotangents != 0)).any())
            tensors = np.where(missing[:, None], 0, tensors)
        rows = (tensors @ cotangents[:, :, None])[:, :, 0]
        spread = self.tangents.spread(self.order).reshape(self.tangents.columns, -1)[self.columns(self.by)]
        whole, product = rows[:, spread], self.outer_product(members)
        results = (whole @ product[:, :, None])[:, :, 0]
        if self.order > 1:
            # By the logarithms, lest the entries by one tiny input make all others negligible.
            sizes, factors = _of(self.sizes, members), _of(self.all_sizes, members)
            scales = functools.reduce(_outer, [factors] * (self.order - 1))
            by_logarithms = largest(whole * sizes[:, :, None] * scales[:, None], (1, 2)) * largest(product / scales, 1)
            self.bounds[members] = by_logarithms / largest(sizes, 1)
        return trial._replace(results=np.broadcast_to(results, (len(members), results.shape[1])))

    def _pulled_back(self, effort: Effort, members: np.ndarray) -> Trial:
        values, sources, count = self.values, self.sources[members], len(members)
        report = values.report[sources]
        try:
            with values.part(effort, sources, raises=True) as inputs:
                memo, events = inputs.memo, self.tolerances.split(values.results[:1])[1].shape[1]
                memo.value = outcome_of(report, events)
                if count == 1 and self.order == 1:
                    memo.recorded = values.tapes.pop(effort._replace(most_steps=0), None)
                start = values.resolved(effort, sources, self.start(inputs, members))
                cotangents, pulled = _of(self.cotangents, members), tuple(k for k in self.by if k)
                present = np.asarray(cotangents.any(1))
                results = to_numpy(pull_back(inputs, start, pulled, inputs.from_numpy(cotangents), present).gradients)
        except SolveError:
            if count == 1:
                return Trial(np.zeros((1, sum(self.parts))), np.zeros(1, bool), np.zeros(1), report[:, :SUMMARY_SIZE])
            halves = [self._pulled_back(effort, half) for half in np.array_split(members, 2)]
            return Trial(*map(np.concatenate, zip(*halves, strict=True)))
        results = results[:, results.shape[1] - sum(self.parts) :]
        return Trial(results, np.ones(count, bool), np.zeros(count), report[:, :SUMMARY_SIZE])

    def _loss_size(self, members: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The most that the loss changes if each result changes by its entry of `sizes`."""
        return np.nansum(abs(_of(self.cotangents, members) * sizes), 1)

    def _loss_atol(self, members: np.ndarray) -> np.ndarray:
        atol, events = self.tolerances.atol, self.tolerances.split(self.values.results[:1])[1].shape[1]
        return self._loss_size(members, self.laid_out(atol[None], atol.min()[None], events))

    def estimate(self, members: np.ndarray, trial: Trial, check: Trial) -> Estimate:
        units, scales = _of(self.units, members), (1.0, _of(self.sizes, members))
        natural = self._loss_size(members, self.peaks(members))[:, None] * units
        estimate = estimates.of_norm(
            self.tolerances, trial.results, check.results, natural, scales, self.parts, self.order
        )
        estimate.is_negligible[estimate.error < FAINTEST_TENSOR * self.tolerances.rtol * self.bounds[members]] = True
        if self.tolerances.is_absolute:
            absolute = largest((trial.results - check.results) / units, 1) / (self._loss_atol(members) + TINY)
            return estimate._replace(excess=np.fmin(estimate.excess, absolute))
        return estimate

    def rtol_share(self, effort: Effort, members: np.ndarray) -> np.ndarray:
        assert self.results is not None
        terms = self._loss_size(members, self.values.results[self.sources[members]])
        terms = np.fmax(terms, largest(self.results[members] / _of(self.units, members), 1))
        relative = effort.rtol(self.settings, self.eps) * terms + TINY
        return relative / (relative + 0.5**effort.atol_cuts * self._loss_atol(members))
