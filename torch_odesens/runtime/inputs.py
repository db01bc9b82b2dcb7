"""The plain arrays of one call, arranged by member. A first axis of length one is shared by all members.

For the native engine they are NumPy's, whose operations on small arrays cost a third of torch's. Code that serves both
engines keeps to what the two libraries share, and finds functions in `Inputs.xp`.
"""

import abc
import copy
import itertools
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import cached_property, lru_cache
from types import ModuleType
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from .. import torch_private as private
from ..backends.contract import Array, PackedInputs, Start, Task, check_memory
from ..devices import move, to_numpy
from ..errors import SolveError
from ..model.directed import Variant
from ..model.lock import take_spare
from ..model.tangents import Tangents, count_tangents, tangents_for
from ..solver.times import Times, times_for
from .outcome import Outcome
from .problem import Indices, Problem
from .progress_bar import ProgressBar
from .settings import Settings
from .workspace import Onlooker, Workspace

# An rtol below the first was asked to be zero. The second then stands in for it.
LEAST_MEANT_RTOL, USUAL_RTOL = 1e-14, 1e-6
# In float32, an error of 1e8 over this does not yet overflow.
LEAST_SINGLE_ATOL = 1e-30
# Roughly: the vectors of a run, and the words that describe one tangent.
VECTORS_IN_A_RUN, WORDS_PER_TANGENT = 30, 40
MOST_KEPT_INPUTS = 2**15


class Loss(NamedTuple):
    """Flags the `members` of those inputs that have a value but no derivative. `error` is the first one's."""

    inputs: "Inputs"
    members: np.ndarray
    error: SolveError


class Memo:
    """What the solves of one call leave for each other.

    Attributes:
        keeps_steps: a gradient is likely, so the solve for the value keeps its steps.
        bar: shows the progress of each pass, if the settings ask for that.
        value: how the solve for the value went.
        recorded: the run that solved for it, if that kept its steps.
        grazed: the time of some event has no derivative, which is NaN in the results.
        losses: if not None, lost derivatives are listed here, whatever `on_failure` says, and count as zero. If
            all members lose theirs, the error is raised.
    """

    value: Outcome | None = None
    recorded: Workspace | None = None
    losses: list[Loss] | None = None
    grazed = False

    def __init__(self, keeps_steps: bool = False, bar: ProgressBar | None = None) -> None:
        self.keeps_steps, self.bar = keeps_steps, bar

    def onlooker(self) -> Onlooker | None:
        """For one thread's workspace."""
        return None if self.bar is None else self.bar.onlooker()


class Inputs(abc.ABC):
    """A problem's tensors as working arrays. Make it with autograd off.

    Attributes:
        count: of the members.
        mapped: some tensors have the members as their first axis.
        numbers: the model's input 0.
        given_times: the output times, then any stops, as [members or 1, times].
        form: the dtype and the device of the working arrays.
    """

    xp: ModuleType
    form: dict[str, Any]
    given_times: np.ndarray

    def __init__(
        self, problem: Problem, memo: Memo, numbers: Sequence[float], tensors: Sequence[Tensor], batched: Sequence[bool]
    ) -> None:
        self.problem, self.memo, self.numbers, self.size = problem, memo, numbers, problem.size
        self.mapped = True in batched
        self.count = len(tensors[batched.index(True)]) if self.mapped else 1
        self._read(tensors, batched)
        self.times = self._read_times(problem.settings.raises)

    @abc.abstractmethod
    def _read(self, tensors: Sequence[Tensor], batched: Sequence[bool]) -> None: ...

    @abc.abstractmethod
    def _keep(self, members: np.ndarray) -> None:
        """Drop all other members from a copy of these inputs."""

    @property
    @abc.abstractmethod
    def values(self) -> list[Array]:
        """y0 and the inputs from index 1 on, each as [members or 1, entries]."""

    @abc.abstractmethod
    def task(self, start: Start, outcome: Outcome, out: Array = None, reports: Array = None) -> Task: ...

    @abc.abstractmethod
    def working(self, x: Tensor, batched: bool = False) -> Array:
        """`x` as a working array [members or 1, entries]."""

    @abc.abstractmethod
    def from_numpy(self, x: np.ndarray) -> Array: ...

    @abc.abstractmethod
    def index(self, places: np.ndarray) -> Array:
        """Positions or a mask, for a working array."""

    @abc.abstractmethod
    def largest(self, sizes: Array, lengths: Sequence[int] | None = None) -> Array:
        """Along the last axis, which is kept. With `lengths`, of each part of it."""

    @abc.abstractmethod
    def repeat(self, x: Array, lengths: Sequence[int]) -> Array:
        """Each entry along the last axis so many times."""

    def sizes(self, indices: Indices) -> Array:
        """The absolute values of the entries of those tensors, as [members or 1, entries]."""
        return self.side_by_side([abs(self.xp.asarray(self.values[k], **self.form)) for k in indices])

    def _read_times(self, checked: bool) -> Times:
        problem = self.problem
        stop_at_outputs, edge = problem.settings.step_outputs, problem.model.locate
        return times_for(self.given_times, problem.time_count, checked, stop_at_outputs, edge)

    def part(self, members: np.ndarray, settings: Settings | None = None) -> Self:
        """Those members, in any order. With other `settings`, they are a problem of their own, to be solved afresh."""
        part = copy.copy(self)
        part.count = len(members)
        if settings is not None:
            part.problem = self.problem.changed(settings)
            part.memo = Memo(self.memo.keeps_steps, self.memo.bar if settings.progress else None)
        if self.count > 1:
            part._keep(members)
        if len(self.given_times) > 1:
            part.given_times = self.given_times[members]
            part.times = part._read_times(False)
        return part

    def places_in(self, source: "Inputs") -> np.ndarray:
        """For each member, its number in `source`, whose members a transform may have repeated in any order."""
        if source.count == self.count:
            return np.arange(self.count)
        if source.count == 1:
            return np.zeros(self.count, np.int64)
        differing = [k for k, x in enumerate([*source.values, source.given_times]) if len(x) > 1]
        places = {key: place for place, key in enumerate(source._contents(differing))}
        return np.array([places[key] for key in self._contents(differing)], np.int64)

    def flags_from(self, other: "Inputs", flags: np.ndarray) -> np.ndarray:
        """For each member, whether it is flagged in `other`, where a transform may have repeated it in any order."""
        if other.count == self.count:
            return flags
        if 1 in (self.count, other.count):
            return np.full(self.count, flags.any())
        differing = [k for k, x in enumerate([*self.values, self.given_times]) if len(x) > 1]
        flagged = set(itertools.compress(other._contents(differing), flags))
        return np.array([key in flagged for key in self._contents(differing)])

    def _contents(self, indices: list[int]) -> list[bytes]:
        arrays = [*self.values, self.given_times]
        rows = [np.broadcast_to(to_numpy(arrays[k]), (self.count, arrays[k].shape[1])) for k in indices]
        return [row.tobytes() for row in np.concatenate([np.zeros((self.count, 0)), *rows], 1)]

    def differentiating(self, order: int, indices: Indices) -> AbstractContextManager[None]:
        """The context in which to solve for a derivative of that order, by y0 and those inputs."""
        context = self.problem.supervised(order, indices)
        return context if self.memo.bar is None else self.memo.bar.showing(order, self.count, context)

    def zeros(self, *shape: int) -> Array:
        return self.xp.zeros(shape, **self.form)

    def side_by_side(self, parts: Sequence[Array]) -> Array:
        if len(parts) < 2:
            return parts[0] if parts else self.zeros(1, 0)
        if self.count != 1 and any(len(part) != 1 for part in parts):
            parts = [self.xp.broadcast_to(part, (self.count, part.shape[1])) for part in parts]
        return self.xp.concatenate(parts, 1)

    def raise_to_floors(self, states: Array) -> None:
        """In place, along the last axis. The drivers leave a nonnegative state up to its own error below zero."""
        marked = list(self.problem.model.nonnegative)
        if marked:
            states[..., marked] = states[..., marked].clip(min=0)

    def tolerances(self, settings: Settings) -> tuple[Array, Array, float]:
        """Each state's atol, the size below which its rtol no longer counts, and the largest such size."""

        def build() -> tuple[Array, Array, float]:
            rtol = settings.rtol if settings.rtol > LEAST_MEANT_RTOL else USUAL_RTOL
            given = to_numpy(settings.atol) if isinstance(settings.atol, Tensor) else settings.atol
            least = min(math.sqrt(self.problem.precision.tiny), LEAST_SINGLE_ATOL)
            atol, sizes = np.fmax(given, least), np.nan_to_num(given / rtol, posinf=1)
            blank = np.zeros(self.size)
            return self.from_numpy(atol + blank), self.from_numpy(sizes + blank), float(np.max(sizes))

        return self.problem.kept(("tolerances", settings is self.problem.settings), build)

    @property
    def atol(self) -> Array:
        """Of each state."""
        return self.tolerances(self.problem.settings)[0]

    @property
    def one(self) -> Array:
        return self.problem.kept("one", lambda: self.zeros() + 1)

    def units(self, indices: Indices) -> Array:
        """For each entry of those tensors, the inverse of a size that is safely large for it.

        A derivative's absolute tolerance is the state's times this, so a larger size only costs steps. A state may be
        as large as its atol suggests. A parameter that is zero shows no size, and may share any state's unit.
        """
        (_, least, most), sizes = self.tolerances(self.problem.settings), self.sizes(indices)
        if most > 1:
            states = self.size * (0 in indices)
            parameters = sizes[:, states:] + most * (sizes[:, states:] == 0)
            sizes = self.xp.concatenate([sizes[:, :states].clip(min=least[:states]), parameters], 1)
        return 1 / self.xp.fmax(sizes, self.one)

    def value_start(self) -> Start:
        """For the state alone, unless its outputs would take too much memory."""
        problem = self.problem
        words = self.count * problem.time_count * self.size * problem.precision.bits // 64
        check_memory(words, problem.settings.max_memory, "The solution", "Ask for fewer output times")
        return problem.kept(Start, lambda: Start(Variant(), tangents_for(0, 0), self.atol[None]))

    def unit_start(self, order: int, indices: Indices) -> Start:
        """For whole derivative tensors by those tensors, unless they would take too much memory."""
        if self.count > 1:
            self._check_tangents(order, indices)
        start = self.problem.kept((Start, order, indices), lambda: self._unit_start(order, indices))
        return Start(*start[:-1], self.units(indices))

    def _check_tangents(self, order: int, indices: Indices) -> None:
        size, problem = self.size, self.problem
        outputs, columns = self.count * problem.time_count * size, sum(problem.model.sizes_of(indices))
        solving = (outputs + VECTORS_IN_A_RUN * size + WORDS_PER_TANGENT) * count_tangents(columns, order)
        check_memory(
            solving + (outputs + columns) * columns**order,
            problem.settings.max_memory,
            f"The sensitivities of order {order} of {size} states by {columns} inputs",
            'Use sensitivity="adjoint" with solve, ask for fewer output times',
        )

    def _unit_start(self, order: int, indices: Indices) -> Start:
        self._check_tangents(order, indices)
        columns = sum(self.problem.model.sizes_of(indices))
        start = self._start(tangents_for(columns, order), indices, self.xp.eye(columns, **self.form)[None], None)
        return start._replace(variant=start.variant._replace(many=True, first_seed=self.size * (0 in indices)))

    def start_along(self, indices: Indices, directions: Array) -> Start:
        """For one derivative along `directions` [members or 1, order, entries of those tensors], each of size one."""
        order = directions.shape[1]
        if not order:
            return self.value_start()
        # The discrete rule must take the steps that the value took, so only the state is controlled.
        units = self.zeros(1, order) + (math.inf if self.problem.rule == "discrete" else 1)
        return self._start(tangents_for(order, order, True), indices, directions, units)

    def _start(self, tangents: Tangents, indices: Indices, directions: Array, units: Array) -> Start:
        initial = self.zeros(1, tangents.columns, self.size)
        if 0 in indices:
            initial, directions = directions[:, :, : self.size] + 0, directions[:, :, self.size :] + 0
        variant = Variant(tangents.order, tuple([k for k in indices if k]))
        return Start(variant, tangents, self.atol[None], initial, directions, units)


class HostInputs(Inputs):
    """For the native engine: float64, and packed, so that one copy serves for all the tensors.

    Attributes:
        shared: as in `PackedInputs`.
    """

    xp, form, one = np, {}, 1.0

    def _read(self, tensors: Sequence[Tensor], batched: Sequence[bool]) -> None:
        problem, last = self.problem, self.problem.tensor_count - 1
        self._places = problem.kept(HostInputs, self._layout)
        self._varying = [k for k in range(last) if batched[k]] if self.mapped else ()
        varying = segments = None
        if self._varying:
            parts = [_by_member(tensors[k], True) for k in self._varying]
            varying = torch.cat([parts[0].new_empty(self.count, 0, dtype=torch.float64), *parts], 1).numpy()
            segments = np.array([(self._places[k].start, len(self._places[k])) for k in self._varying], np.int64)
        if self.mapped:
            self.given_times = self.working(tensors[last], batched[last])
            tensors = [x.new_zeros(x.shape[1:]) if own else x for x, own in zip(tensors, batched, strict=True)]
        self.shared = self._joined(tensors[: last + 1])
        self._packed = PackedInputs(self.shared, varying, segments)
        if not self.mapped:
            self.given_times = self.shared[:, self._places[0].stop :]

    def _layout(self) -> list[range]:
        """The places of y0 and of the inputs from index 1 on. The numbers come before them all."""
        sizes = [node.size for node in self.problem.model.inputs] + [self.size]
        _, *places, y0 = itertools.starmap(range, itertools.pairwise(itertools.accumulate(sizes, initial=0)))
        return [y0, *places]

    def _joined(self, tensors: Sequence[Tensor]) -> np.ndarray:
        """`PackedInputs.shared`. Making views of an array takes longer than filling them, so a small one is kept."""
        spares: list[tuple[np.ndarray, list[Tensor]]]
        spares = self.problem.kept((HostInputs, *[x.shape for x in tensors]), list)
        array, views = take_spare(spares) or self._blank(tensors)
        private.copy_each(views, tuple(tensors))
        if self.numbers:
            array[0, : len(self.numbers)] = self.numbers
        if array.size > MOST_KEPT_INPUTS:
            return array
        joined = array.copy()
        spares.append((array, views))
        return joined

    def _blank(self, tensors: Sequence[Tensor]) -> tuple[np.ndarray, list[Tensor]]:
        end = self._places[0].stop
        array = np.zeros((1, end + tensors[-1].numel()))
        parts = [array[0, at.start : at.stop] for at in (*self._places, range(end, array.size))]
        with torch.inference_mode(False):
            return array, [torch.from_numpy(part).view(x.shape) for part, x in zip(parts, tensors, strict=True)]

    def _keep(self, members: np.ndarray) -> None:
        if self._packed.varying is not None:
            self._packed = self._packed._replace(varying=self._packed.varying[members])

    @property
    def values(self) -> list[Array]:
        values, at = [self.shared[:, places.start : places.stop] for places in self._places], 0
        for k in self._varying:
            assert self._packed.varying is not None
            values[k], at = self._packed.varying[:, at : at + len(self._places[k])], at + len(self._places[k])
        return values

    def with_y0(self, y0: np.ndarray) -> "HostInputs":
        """For inputs in which y0 differs between the members."""
        other = copy.copy(self)
        assert self._packed.varying is not None
        other._packed = self._packed._replace(varying=np.concatenate([y0, self._packed.varying[:, self.size :]], 1))
        return other

    def sizes(self, indices: Indices) -> Array:
        if self._varying:
            return super().sizes(indices)
        places = lambda: np.array([place for k in indices for place in self._places[k]], np.int64)
        return abs(self.shared.take(self.problem.kept(indices, places), 1))

    def task(self, start: Start, outcome: Outcome, out: Array = None, reports: Array = None) -> Task:
        return Task(self._packed, self.times, start, *outcome, out, reports)

    def working(self, x: Tensor, batched: bool = False) -> Array:
        return _by_member(to_numpy(x), batched)

    def from_numpy(self, x: np.ndarray) -> Array:
        return x

    def index(self, places: np.ndarray) -> Array:
        return places

    def largest(self, sizes: Array, lengths: Sequence[int] | None = None) -> Array:
        if lengths is None:
            return np.maximum.reduce(sizes, -1, keepdims=True, initial=0)
        return np.maximum.reduceat(sizes, _as_parts(*lengths)[0], -1)

    def repeat(self, x: Array, lengths: Sequence[int]) -> Array:
        return x.repeat(_as_parts(*lengths)[1], -1)


class DeviceInputs(Inputs):
    """For the torch engine: the tensors themselves, on their device."""

    xp = torch

    @cached_property
    def form(self) -> dict[str, Any]:  # type: ignore[override]
        return {"dtype": self.problem.dtype, "device": self.problem.device}

    def _read(self, tensors: Sequence[Tensor], batched: Sequence[bool]) -> None:
        times = self.problem.tensor_count - 1
        self._values = [_by_member(tensors[k].detach(), batched[k]) for k in range(times)]
        self.given_times = _by_member(to_numpy(tensors[times].detach()), batched[times])

    def _keep(self, members: np.ndarray) -> None:
        self._values = [x[self.index(members)] if len(x) > 1 else x for x in self._values]

    @property
    def values(self) -> list[Array]:
        return self._values

    def sizes(self, indices: Indices) -> Array:
        return self.side_by_side([move(self._values[k], **self.form).abs() for k in indices])

    def task(self, start: Start, outcome: Outcome, out: Array = None, reports: Array = None) -> Task:
        numbers = torch.zeros(1, self.problem.model.inputs[0].size, dtype=torch.float64, device="cpu")
        numbers[0, : len(self.numbers)] = numbers.new_tensor(self.numbers)
        return Task([numbers, *self._values[1:], self._values[0]], self.times, start, *outcome, out, reports)

    def working(self, x: Tensor, batched: bool = False) -> Array:
        return _by_member(move(x.detach(), **self.form), batched)

    def from_numpy(self, x: np.ndarray) -> Array:
        return move(torch.from_numpy(x.copy()), **self.form)

    def index(self, places: np.ndarray) -> Array:
        return torch.from_numpy(places)

    def largest(self, sizes: Array, lengths: Sequence[int] | None = None) -> Array:
        if lengths is None:
            return sizes.amax(-1, keepdim=True)
        return torch.stack([part.amax(-1) for part in sizes.split(lengths, -1)], -1)

    def repeat(self, x: Array, lengths: Sequence[int]) -> Array:
        return torch.cat([part.expand(-1, n) for part, n in zip(x.split(1, -1), lengths, strict=True)], -1)


@lru_cache(maxsize=64)
def _as_parts(*lengths: int) -> tuple[np.ndarray, np.ndarray]:
    """Their starts and their lengths."""
    return np.cumsum([0, *lengths[:-1]]), np.array(lengths)


def _by_member(x: Array, batched: bool) -> Array:
    return x.reshape(len(x), math.prod(x.shape[1:])) if batched else x.reshape(1, -1)
