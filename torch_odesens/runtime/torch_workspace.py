"""A run of the torch engine: one member, whose record holds tensors and Python functions."""

import sys
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import torch

from ..backends.torch.interpreter import Bound, Interpreter
from ..model.system import Variant
from ..model.tangents import Tangents
from ..solver.run import Run
from .batch import Array, share_of
from .workspace import Workspace


class EagerWorkspace(Workspace):
    def create(self, key: Hashable, lay_out: Callable[[], None]) -> None:
        self.s = Run()
        vars(self.s).update(dict.fromkeys(Run.__annotations__, 0), tape={}, rows={})
        self._reserved: list[np.ndarray] = []
        self._kernels: dict[str, tuple[Interpreter, Tangents]] = {}
        lay_out()

    def attach(self, field: str, array: Array) -> None:
        setattr(self.s, field, array.reshape(-1) if isinstance(array, np.ndarray) else array)

    def attach_members(self, field: str, array: Array) -> None:
        self.attach(field, share_of(array, self.chunk)[0])

    def attach_inputs(self, seeds: Array | None) -> None:
        inputs = [torch.from_numpy(self.members.problem.numbers)]
        inputs += [share_of(x, self.chunk)[0] for x in self.members.values[1:]]
        self._bind(inputs, None if seeds is None else share_of(seeds, self.chunk)[0], self.s.controls)

    def _bind(self, *inputs: Any) -> None:
        self._inputs = inputs
        for field, (interpreter, tangents) in self._kernels.items():
            setattr(self.s, field, Bound(interpreter, tangents.tables, *inputs))

    def reserve(self, field: str, size: int) -> None:
        self._reserved.append(np.zeros(size))
        self.attach(field, self._reserved[-1])

    def reserve_rows(self, count: int) -> None:
        """Rows are tensors that are made as they are needed."""

    def reserve_kernel(self, field: str, name: str, variant: Variant, tangents: Tangents) -> None:
        system, form = self.system, self.members.form
        build = lambda: Interpreter(system.program(name, variant), **form)
        self._kernels[field] = system.kept((name, variant, *form.values()), build), tangents

    def reserve_newton(self) -> int:
        self.check_jacobian_memory(self.system.size)
        self.s.probes = torch.eye(self.system.size, **self.members.form)
        return self.system.size

    def grow_tape(self, rows: int) -> None:
        """The tape holds the steps' own tensors, and grows as they come."""

    def follow(self, forward: Any) -> None:
        self.s.primal, self.s.initial = forward.s, forward.s.initial
        self._bind(*forward._inputs)

    def row(self, number: int) -> Array:
        return self.s.rows[number]

    def set_row(self, number: int, values: Array) -> None:
        self.s.rows[number] = values

    def drive(self, function: Callable[[Run], None]) -> None:
        self.s.fuel = sys.maxsize
        function(self.s)

    def checkpoint(self) -> Any:
        return {**vars(self.s), "rows": dict(self.s.rows)}, [array.copy() for array in self._reserved]

    def restore(self, checkpoint: Any) -> None:
        record, arrays = checkpoint
        vars(self.s).update(record, rows=dict(record["rows"]))
        for array, saved in zip(self._reserved, arrays, strict=True):
            array[:] = saved

    @property
    def checkpoint_bytes(self) -> int:
        # The record takes about 4 kB.
        return sum(array.nbytes for array in self._reserved) + len(self.s.rows) * self.row_bytes + 4096
