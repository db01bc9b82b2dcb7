"""The torch engine: the drivers run as Python, on tensors of the state's own precision and device."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ...model.directed import DirectedModel, Job, Variant
from ...model.tangents import Tangents
from ...solver.linear import LinearSolver
from ...solver.records import Driver, Record, records_from
from ...solver.vectors import STORED
from ..contract import AdjointTask, Backend, D, Task
from .batch import TorchBatch, TorchGradients
from .linear import choose_solver
from .margins import NumpyMargins
from .programs import TorchAdjointPrograms, TorchPrograms
from .vectors import TorchVectors

# Roughly what a checkpoint of the records themselves takes.
RECORD_BYTES = 8192
# A progress bar moves on after this many steps.
STEPS_AT_ONCE = 4


class TorchBackend(Backend):
    """A driver is active as it stands."""

    def __init__(
        self,
        system: DirectedModel,
        variant: Variant,
        tangents: Tangents,
        max_memory: int,
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        super().__init__(system, variant, tangents, max_memory)
        self._dtype, self._device = dtype, device
        self._forward: Driver | None = None
        self._vector_count = 0

    def vectors(self, count: int, width: int) -> TorchVectors:
        self._vector_count = self._vector_count or count
        return TorchVectors(self.tangents.count, self.system.size, width, self._dtype, self._device)

    def batch(self, vectors: TorchVectors) -> TorchBatch:
        return TorchBatch(vectors)

    def programs(self, batch: TorchBatch, control_count: int, jobs: list[Job]) -> TorchPrograms:
        return TorchPrograms(self.system, self.carried, batch, control_count)

    def margins(self) -> NumpyMargins:
        return NumpyMargins(self.system.switches.count)

    def linear_solver(
        self, programs: TorchPrograms, vectors: TorchVectors, transposed: bool, complex_too: bool
    ) -> LinearSolver:
        return choose_solver(programs, vectors, transposed, complex_too, self.max_memory)

    def adjoint_programs(
        self, programs: TorchPrograms, vectors: TorchVectors, pulled: tuple[int, ...], jobs: list[Job]
    ) -> TorchAdjointPrograms:
        return TorchAdjointPrograms(programs, vectors, self.variant._replace(pulled=pulled), self.tangents)

    def gradients(self, batch: TorchBatch, vectors: TorchVectors) -> TorchGradients:
        return TorchGradients(batch, vectors)

    def activate(self, driver: D) -> D:
        self._forward = self._forward or driver
        return driver

    def bind(self, batch: TorchBatch, task: Task) -> None:
        batch.task = task

    def bind_adjoint(self, gradients: TorchGradients, task: AdjointTask) -> None:
        gradients.task, gradients.wanted, gradients.doubts = task, task.wanted, task.doubts

    def grow_storage(self, vectors: TorchVectors, count: int) -> None:
        """The trajectory holds the steps' own tensors, and grows as they come."""

    def drive(self, driver: Driver, between: Callable[[], None] | None) -> None:
        driver.fuel = 0
        while driver.fuel == 0:
            if between is not None:
                between()
            driver.fuel = STEPS_AT_ONCE
            driver.run()

    def checkpoint(self) -> list[tuple[Record, dict[str, Any], dict[str, Any]]]:
        """For each record, its fields, and the contents of those that change in place."""
        assert self._forward is not None
        saved = []
        for record in records_from(self._forward):
            fields = dict(vars(record))
            contents: dict[str, Any] = {
                name: copy.copy(x) for name, x in fields.items() if isinstance(x, list | np.ndarray)
            }
            contents.pop("headers", None)
            if isinstance(record, TorchVectors):
                contents["held"] = {k: x for k, x in record.held.items() if k < STORED}
            saved.append((record, fields, contents))
        return saved

    def restore(self, checkpoint: list[tuple[Record, dict[str, Any], dict[str, Any]]]) -> None:
        for record, fields, contents in checkpoint:
            vars(record).clear()
            vars(record).update(fields)
            for name, content in contents.items():
                if isinstance(content, dict):
                    fields[name].update(content)
                else:
                    fields[name][:] = content

    @property
    def checkpoint_bytes(self) -> int:
        return self._vector_count * self.vector_bytes + 200 * self.system.switches.count + RECORD_BYTES

    @property
    def vector_bytes(self) -> int:
        return self.tangents.count * self.system.size * self._dtype.itemsize

    def is_worth_keeping(self) -> bool:
        return False
