"""A run of the torch engine: one member, whose record holds tensors and Python functions."""

import copy
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...model.lanes import Lanes
from ...model.system import Variant
from ..drivers.run import Run
from ..members import share_of
from ..workspace import Array, Workspace
from .interpreter import Bound, Interpreter


class EagerWorkspace(Workspace):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.s = Run()
        vars(self.s).update(dict.fromkeys(Run.__annotations__, 0), tape={})

    def attach(self, field: str, array: Array) -> None:
        setattr(self.s, field, array.reshape(-1) if isinstance(array, np.ndarray) else array)

    def attach_members(self, field: str, array: Array) -> None:
        self.attach(field, share_of(array, self.chunk)[0])

    def attach_inputs(self, seeds: Tensor | None) -> None:
        self._inputs: list[Any] = [self.members.problem.numbers]
        self._inputs += [share_of(x, self.chunk)[0] for x in self.members.values[1:]]
        self._seeds: Any = None if seeds is None else share_of(seeds, self.chunk)[0]

    def attach_kernel(self, field: str, name: str, variant: Variant, lanes: Lanes) -> None:
        system, dtype, device = self.system, self.members.dtype, self.members.problem.device
        interpreter = system.kept(
            (name, variant, dtype, device), lambda: Interpreter(system.program(name, variant), dtype, device)
        )
        setattr(self.s, field, Bound(interpreter, self._inputs, self._seeds, self.controls, lanes.tables))

    def attach_newton(self) -> int:
        self.check_jacobian_memory(self.system.size)
        self.s.probes = torch.eye(self.system.size, dtype=self.members.dtype, device=self.members.problem.device)
        return self.system.size

    def allocate_rows(self, count: int) -> None:
        self.s.rows = {}

    def grow_tape(self, rows: int) -> None:
        """The tape holds the steps' own tensors, and grows as they come."""

    def follow(self, forward: Any) -> None:
        self.s.primal, self.s.initial = forward.s, forward.s.initial
        self._inputs, self._seeds, self.controls = forward._inputs, forward._seeds, forward.controls

    def row(self, number: int) -> Tensor:
        return self.s.rows[number]

    def set_row(self, number: int, values: Tensor) -> None:
        self.s.rows[number] = values

    def drive(self, function: Callable[[Run], None]) -> None:
        self.s.fuel = sys.maxsize
        # The drivers deal with NaN and infinity themselves.
        with torch.no_grad(), np.errstate(all="ignore"):
            function(self.s)

    def save_record(self) -> dict[str, Any]:
        return {**vars(self.s), "rows": copy.copy(self.s.rows)}

    def restore_record(self, record: dict[str, Any]) -> None:
        vars(self.s).update(record, rows=copy.copy(record["rows"]))
