"""One call of the solver: its problem, and what has been computed for it so far."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .. import torch_private as private
from ..backends.contract import Array
from ..callers import warn
from ..control.values import Values
from ..errors import EventError
from ..model.tangents import Tangents
from ..runtime.failures import GRAZING_CAUSE
from ..runtime.forward import integrate
from ..runtime.inputs import DeviceInputs, HostInputs, Inputs, Loss, Memo
from ..runtime.outcome import Outcome
from ..runtime.problem import Indices, Problem
from ..runtime.progress_bar import ProgressBar
from ..runtime.stored_steps import StoredSteps


class Solved(NamedTuple):
    """The results of one forward solve, as [members, rows, results]."""

    tangents: Tangents
    values: Array
    report: np.ndarray


class Instance:
    """A problem with one call's Python numbers. All quantities of that call share it, and reuse what it holds.

    Attributes:
        solved: whole derivative tensors, by their order and what they are by.
        lacking: by the same keys, the members that have none.
        matrices: blocks of the tensors, as the forward rule contracts them.
        controlled: under global control, the values.
        stored: the steps, for dense output.
        is_reaching: a lost derivative is being taken along the directions of its `Reach`.
        grown: by the tensors of a derivative, the inputs and their members that `note_growth` has found.
    """

    controlled: Values | None = None
    stored: StoredSteps | None = None
    is_reaching = False
    _inputs: Inputs | None = None

    def __init__(self, problem: Problem, numbers: Sequence[float], keeps_steps: bool = False) -> None:
        self.problem, self.numbers = problem, numbers
        settings = problem.settings
        self.memo = Memo(keeps_steps or settings.dense_output, ProgressBar() if settings.progress else None)
        self.solved: dict[tuple[int, Indices], Solved] = {}
        self.grown: dict[Indices, tuple[Inputs, np.ndarray]] = {}
        self.lacking: dict[tuple[int, Indices], list[Loss]] = {}
        self.matrices: dict[tuple[Indices, ...], Tensor] = {}

    def changed(self, **changes: Any) -> "Instance":
        """Of `Problem.changed`, to be solved afresh."""
        return Instance(self.problem.changed(**changes), self.numbers)

    def inputs(self, tensors: Sequence[Tensor], batched: Sequence[bool]) -> Inputs:
        """They are the same for all quantities, unless a transform has made members of them."""
        if self._inputs is None or self._inputs.mapped or True in batched:
            kind = HostInputs if self.problem.native else DeviceInputs
            self._inputs = kind(self.problem, self.memo, self.numbers, tensors, batched)
        return self._inputs

    @contextlib.contextmanager
    def listing_losses(self) -> Iterator[list[Loss]]:
        """As `Memo.losses`. Their zeros are not kept, since whoever asks next must hear of them too."""
        earlier, losses = self.memo.losses, list[Loss]()
        self.memo.losses = losses
        try:
            yield losses
        finally:
            self.memo.losses = earlier
            if losses:
                self.solved.clear()
                self.matrices.clear()

    @contextlib.contextmanager
    def reaching(self) -> Iterator[None]:
        self.is_reaching = True
        try:
            yield
        finally:
            self.is_reaching = False

    def solve_values(self, inputs: Inputs) -> tuple[Array, np.ndarray]:
        """Each member's results and report."""
        if self.problem.settings.global_control:
            self.controlled = Values(inputs)
            self.controlled.solve()
            results = inputs.from_numpy(self.controlled.results.copy())
        else:
            results = integrate(inputs, inputs.value_start())[0][:, 0]
        value = self.memo.value
        assert value is not None
        if self.problem.settings.dense_output:
            self._store(inputs, results, value)
        return results, self.report(value)

    def report(self, outcome: Outcome) -> np.ndarray:
        """The outcome; under global control, each output's error; with dense output, the member's number."""
        if self.controlled is None and self.stored is None:
            return outcome.report
        parts = [outcome.report]
        if self.controlled is not None:
            parts.append(self.controlled.errors)
        if self.stored is not None:
            parts.append(self.stored.first_member + np.arange(len(outcome.summary))[:, None])
        return np.concatenate(parts, 1)

    def _store(self, inputs: Inputs, results: Array, value: Outcome) -> None:
        self.stored = stored = StoredSteps(inputs, results, value)
        recorded, self.memo.recorded = self.memo.recorded, None
        if self.controlled is not None:
            for solve in self.controlled.accepted():
                stored.record(*solve)
        elif recorded is not None and recorded.forward.trajectory.recording and value.status[0] >= 0:
            stored.adopt(recorded)
        else:
            stored.record(inputs, inputs.value_start(), np.arange(inputs.count))


def without_grazing(instance: Instance, matrix: Tensor, cotangent: Tensor) -> Tensor:
    """`matrix` [..., columns, results] with zeros for its NaN, unless the cotangent needs them."""
    missing = matrix.detach().isnan().any(-2)
    needed = missing & (cotangent.detach() != 0)
    if private.is_legacy_batched(needed):
        needed = private.remove_legacy_batch(needed, private.legacy_batch_level())
    with private.outside_transforms():
        is_needed = bool(private.plain_values(needed).any())
    if is_needed:
        object_to_grazing(instance)
    return matrix.masked_fill(missing.unsqueeze(-2), 0)


def object_to_grazing(instance: Instance) -> None:
    """A cotangent needs such a derivative."""
    if instance.problem.settings.raises:
        raise EventError(f"The derivative of an event's time or state was asked for, but {GRAZING_CAUSE}.")
    warn(f"The derivative of an event's time or state counts as zero: {GRAZING_CAUSE}.")


def warn_of_grazing(instance: Instance) -> None:
    """Forward mode cannot know what will be used."""
    if instance.memo.grazed:
        warn(f"The tangent of an event's time and state is NaN: {GRAZING_CAUSE}.")
