"""Simulates all the experiments of a problem, and gives each measurement's observable and noise.

A *run* is one period of an experiment, which all that begin alike share. Runs that follow the same batch are solved as
one batch, and all by one compiled model. What is the same in every run is compiled in. The rest comes as two vectors:
p, which is differentiated, and c, which is not.
"""

import bisect
import contextlib
import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import SolveError
from ..sbml.branching import largest
from ..sbml.dynamics import Dynamics
from ..sbml.equations import Meanings
from ..sbml.formulas import TIME, Formula, Program, number, shielded, substitute, symbol, symbols_in
from ..sbml.scales import MOST_REFINING_STEPS, peaks_of, refined, state_scales
from .definition import Definition, Period
from .packing import Packed, column, entry, is_entry

# Where the model reads the time, a period is handed over this share of its time early. An event or a switch at its very
# start then lies within the solve, which gives the derivative by its time.
HEAD_START = 1e-12


@dataclass(eq=False)
class _Run:
    """A period. It follows its `parent` from that one's time `handover`.

    Attributes:
        start, opening: the time of its changes, and that at which its solve begins.
        times: those at which its states are wanted.
        values: of the constants, and of the states at its start.
        batch, member: where it is solved.
        rows: the row of the solution for each of its times.
    """

    parent: "_Run | None"
    handover: float
    start: float
    opening: float
    changes: Meanings
    times: set[float] = field(default_factory=set)
    values: Meanings = field(default_factory=dict)
    batch: int = -1
    member: int = 0
    rows: dict[float, int] = field(default_factory=dict)


class _Batch(NamedTuple):
    """E runs.

    Attributes:
        times: `[E, T]`. A run with fewer has its start repeated.
        inputs: gives y0, p and c, flattened.
        parent, handovers: the batch before, and `[E]`, the rows of its solution from which these go on.
    """

    times: Tensor
    inputs: Packed
    parent: int | None
    handovers: Tensor


class _Planner:
    """Lays out the runs. Formulas read the estimated parameters as source 0, and then two sources for each batch."""

    def __init__(self, definition: Definition) -> None:
        self.definition, self.equations = definition, definition.equations
        estimated = [parameter for parameter in definition.parameters if parameter.is_estimated]
        self.table = {definition.symbol(x.name): number(x.nominal) for x in definition.parameters}
        self.table |= {definition.symbol(x.name): entry(0, k) for k, x in enumerate(estimated)}
        self.runs: dict[Hashable, _Run] = {}
        self.shown: set[Formula] = set()  # the symbols that the observables read
        self.is_timed = bool(self.equations.events) or TIME in symbols_in(self.equations.expand(self.equations.slopes))
        paths = {
            name: self._path(definition.experiments[name])
            for name in {m.experiment: 0 for m in definition.measurements}
        }
        self.measured: list[_Run] = []
        for measurement in definition.measurements:
            path = paths[measurement.experiment]
            starts = [period.start for period in definition.experiments[measurement.experiment]]
            self.measured.append(path[bisect.bisect_right(starts, measurement.time) - 1])
            self.measured[-1].times.add(measurement.time)
        self.batches = self._group()
        self.sizes = [len(estimated)]
        for batch in self.batches:
            self.sizes += [len(batch) * self.length(batch) * len(self.equations.states)] * 2
            for run in batch:
                run.values = self._values(run)

    def _path(self, periods: Sequence[Period]) -> list[_Run]:
        path: list[_Run] = []
        for k, period in enumerate(periods):
            parent = path[-1] if path else None
            follows_rest, opening = k > 0 and periods[k - 1].start == -math.inf, period.start
            if k and self.is_timed and not follows_rest:
                opening -= HEAD_START * (abs(opening) or opening - periods[k - 1].start)
            handover = math.inf if follows_rest else opening
            # A pre-equilibration's clock starts where that of the next period will.
            start = period.start if period.start > -math.inf else periods[1].start
            key = parent, handover if parent else None, start, period.changes
            path.append(
                self.runs.setdefault(key, _Run(parent, handover, start, opening if k else start, dict(period.changes)))
            )
        return path

    def _group(self) -> list[list[_Run]]:
        """The runs that are needed, by the batch that they follow and by whether they go to a steady state."""
        for run in reversed(self.runs.values()):
            if run.times and run.parent:
                run.parent.times.add(run.handover)
        batches: dict[Hashable, list[_Run]] = {}
        for run in [run for run in self.runs.values() if run.times]:
            key = run.parent and run.parent.batch, math.inf in run.times
            batch = batches.setdefault(key, [])
            run.batch, run.member = list(batches).index(key), len(batch)
            batch.append(run)
        for batch in batches.values():
            length = self.length(batch)
            for run in batch:
                latest_first = sorted(run.times, reverse=True)
                run.rows = {time: (run.member + 1) * length - 1 - k for k, time in enumerate(latest_first)}
        return list(batches.values())

    @staticmethod
    def length(batch: Sequence[_Run]) -> int:
        return max(len(run.times | {run.opening}) for run in batch)

    def times(self, batch: Sequence[_Run]) -> Tensor:
        length = self.length(batch)
        return torch.tensor(
            [[run.opening] * (length - len(run.times)) + sorted(run.times) for run in batch], dtype=torch.float64
        )

    def state(self, run: _Run, time: float, k: int, after_events: bool) -> Formula:
        return entry(1 + 2 * run.batch + after_events, run.rows[time] * len(self.equations.states) + k)

    def _values(self, run: _Run) -> Meanings:
        equations = self.equations
        if run.parent is None:
            return self._fresh(run)
        states = {x: self.state(run.parent, run.handover, k, False) for k, x in enumerate(equations.states)}
        before = run.parent.values | states | {TIME: number(run.start)}
        if self.definition.version == 2:
            values = substitute(equations.expand(run.changes.values()), before)
            return equations.changed(before, dict(zip(run.changes, values, strict=True)))
        # In version 1 a condition stands alone: only the states and the species that it leaves out are carried over.
        fresh = self._fresh(run)
        names = [x for x in fresh if isinstance(x.value, str) and x not in states and x.value not in equations.species]
        names += run.changes
        values = substitute(equations.expand(names), fresh | {TIME: number(run.start)})
        return equations.changed(before, dict(zip(names, values, strict=True)))

    def _fresh(self, run: _Run) -> Meanings:
        """The values if the model starts with this run. The tables replace the model's initial assignments."""
        equations = self.equations
        settings: Meanings = {}
        for x, value in (self.table | run.changes).items():
            settings |= equations.setting(x.value, value)
        values = equations.initial(settings, run.start)
        if equations.algebraic:
            guesses = equations.initial(settings, run.start, guesses=True)
            values |= {x: guesses[x] for x in equations.algebraic}
            if values != guesses:
                raise NotImplementedError("In PEtab, initial values that an algebraic rule decides are not supported.")
        return values

    def share(self, with_states: bool) -> tuple[Meanings, list[list[Formula]], list[dict[_Run, list[Formula]]]]:
        """The constants, and perhaps the initial states, in terms of p and c; their symbols; their formulas by run."""
        equations, runs = self.equations, [run for batch in self.batches for run in batch]
        formulas = list(equations.slopes)
        for event in equations.events:
            formulas += filter(None, [event.trigger, event.delay, event.priority, *event.assignments.values()])
            formulas += [species.size for species in equations.species.values()]
        read = set(symbols_in(equations.expand(formulas)))
        slots: list[dict[tuple[Formula, ...], Formula]] = [{}, {}]

        def slot(values: tuple[Formula, ...]) -> Formula:
            kind = int(all(value.is_number for value in values))
            return slots[kind].setdefault(values, symbol(("pc"[kind], len(slots[kind]))))

        shared = {}
        for x in [*filter(read.__contains__, equations.constants), *(equations.states if with_states else ())]:
            values = tuple(run.values[x] for run in runs)
            if len(set(values)) == 1:
                inputs = {y: slot((y,) * len(runs)) for y in symbols_in(values[:1]) if is_entry(y)}
                [shared[x]] = substitute(values[:1], inputs)
            else:
                shared[x] = slot(values)
        by_run = [{run: [values[k] for values in kind] for k, run in enumerate(runs)} for kind in slots]
        return shared, [list(kind.values()) for kind in slots], by_run

    def observe(self, rows: Sequence[int]) -> list[Formula]:
        """The observable and the noise of measurements that have one observable, as formulas of columns."""
        measurements, runs = [self.definition.measurements[k] for k in rows], [self.measured[k] for k in rows]
        observable = self.definition.observables[measurements[0].observable]
        places = {x: k for k, x in enumerate(self.equations.states)}

        def value(x: Formula, run: _Run, time: float) -> Formula:
            if x in places:
                return self.state(run, time, places[x], True)
            return number(time) if x is TIME else run.values.get(x, x)

        def overridden(formula: Formula, run: _Run, time: float) -> Formula:
            if formula.is_number or formula in self.table:
                return run.values.get(formula, formula)
            [formula] = self.equations.expand([formula])
            return substitute([formula], {x: value(x, run, time) for x in symbols_in([formula])})[0]

        # The placeholders are renamed first, since the model may have rules or values for their ids.
        renamed = {x: symbol(("placeholder", x.value)) for x in measurements[0].overrides}
        formulas = shielded(self.equations.expand(substitute([observable.formula, observable.noise], renamed)))
        self.shown.update(symbols_in(formulas))
        pairs = list(zip(measurements, runs, strict=True))
        columns = {y: column([overridden(m.overrides[x], run, m.time) for m, run in pairs]) for x, y in renamed.items()}
        for x in set(symbols_in(formulas)).difference(columns):
            columns[x] = column([value(x, run, m.time) for m, run in pairs])
        return substitute(formulas, columns)


class Simulation:
    """Gives `[R]` observables and `[R]` noise scales for the R measurements, in the order of `rows`.

    Attributes:
        rows: the measurements' numbers, with those of one observable together.
    """

    def __init__(self, definition: Definition, typical: Tensor, other: Tensor) -> None:
        """The default `atol` goes by the `typical` estimated parameters, or by `other` for a state that stays zero."""
        planner, states = _Planner(definition), definition.equations.states
        # If all runs start the model, an estimated y0 is compiled too, which spares the forward rule its columns.
        runs = [run for batch in planner.batches for run in batch]
        is_compiled = not definition.equations.events and not any(run.parent for run in runs)
        is_compiled &= any(not run.values[x].is_number for run in runs for x in states)
        shared, inputs, (p, c) = planner.share(is_compiled)
        self._start = Program([shared.pop(x) for x in states], inputs) if is_compiled else None
        self._dynamics = Dynamics(definition.equations, shared, inputs)
        self._batches = []
        for k, batch in enumerate(planner.batches):
            vectors = [[run.values[x] for run in batch for x in states if not self._start]]
            vectors += [[x for run in batch for x in kind[run]] for kind in (p, c)]
            packed = Packed([[(x, 1) for x in shielded(vector)] for vector in vectors], planner.sizes[: 1 + 2 * k])
            parent = batch[0].parent.batch if batch[0].parent else None
            handovers = torch.tensor([run.parent.rows[run.handover] for run in batch if run.parent], dtype=torch.int64)
            self._batches.append(_Batch(planner.times(batch), packed, parent, handovers))

        groups = defaultdict(list)
        for k, measurement in enumerate(definition.measurements):
            groups[measurement.observable].append(k)
        self.rows = [k for rows in groups.values() for k in rows]
        formulas = [[(formula, len(rows)) for formula in planner.observe(rows)] for rows in groups.values()]
        self._observe = Packed(list(zip(*formulas, strict=True)), planner.sizes)
        self._scales = self._state_scales(typical, self._dynamics.volumes(runs[0].values))
        shown, options = np.array([x in planner.shown for x in states], bool), {"max_steps": MOST_REFINING_STEPS}
        peaks_at = lambda theta, scales: np.min([peaks_of(y) for y in self._solve(theta, scales, options)[1]], 0)

        def peaks(scales: np.ndarray) -> np.ndarray:
            found = peaks_at(typical, scales)
            stays_zero = shown & np.isinf(found)
            return np.where(stays_zero, peaks_at(other, scales), found) if stays_zero.any() else found

        # Whatever fails here fails again when the problem is used, unless other parameters are.
        with contextlib.suppress(SolveError, NotImplementedError):
            if states:
                self._scales = refined(self._scales, shown, peaks(self._scales), peaks)

    def _state_scales(self, theta: Tensor, volumes: Sequence[Formula]) -> np.ndarray:
        """From the first batch, with each state at its largest among the runs."""
        dynamics, (times, inputs, *_) = self._dynamics, self._batches[0]
        y0, p, c = (x.view(len(times), len(x) // len(times)) for x in inputs([theta]))
        if self._start:
            y0 = self._start(times[:, 0], p, c).expand(len(times), -1)
        whole = torch.cat([y0, dynamics.books.expand(len(y0), -1)], 1)
        slopes = lambda: np.atleast_2d(largest(dynamics.func(times[:, 0], whole, p, c).abs())).max(0)
        [sizes] = Packed([[(x, 1) for x in volumes]], [len(theta)])([theta])
        return state_scales(largest(y0.abs()).max(0), largest(sizes), slopes)

    def __call__(self, theta: Tensor, options: Mapping[str, Any]) -> list[Tensor]:
        """For the estimated parameters `theta`, which are not on their scales."""
        return self._observe(self._solve(theta, self._scales, options)[0])

    def _solve(
        self, theta: Tensor, scales: np.ndarray, options: Mapping[str, Any]
    ) -> tuple[list[Tensor], list[Tensor]]:
        """The sources that the observables read, and each batch's states as `[..., T, M]`."""
        size, sources, solutions, states = self._dynamics.size, [theta], list[Tensor](), []

        def run(y0: Tensor, times: Tensor, p: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
            return self._dynamics.run(self._start or y0, times, (p, c), scales, options)

        for times, inputs, parent, handovers in self._batches:
            count, (y0, p, c) = len(times), inputs(sources)
            if parent is not None and len(self._dynamics.books):
                books = solutions[parent].flatten(0, -2)[handovers, size:]
                y0 = torch.cat([y0.view(count, size), books], 1).flatten()
            if count == 1:
                before, after = run(y0, times[0], p, c)
            else:
                y0, p, c = (x.view(count, len(x) // count) for x in (y0, p, c))
                before, after = torch.vmap(run)(y0, times, p, c)
            solutions.append(before)
            states.append(after[..., :size] if len(self._dynamics.books) else after)
            if len(self._dynamics.books):
                sources += [before[..., :size].flatten(), after[..., :size].flatten()]
            else:
                sources += [before.flatten()] * 2
        return sources, states
