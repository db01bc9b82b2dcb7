"""The memory of a run, and its record filled in. Each engine says how arrays and kernels are attached."""

import abc
import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..methods import NDF, Tableau
from ..model.controls import LIVE, MODES
from ..model.lanes import Lanes, lanes_for
from ..model.system import System, Variant
from .drivers import ndf, switching, tape
from .drivers.run import BASE, Run
from .members import Members
from .problem import Settings

Array = Tensor | np.ndarray


class Workspace(abc.ABC):
    """
    Attributes:
        s: the record that the drivers work on.
        state: the arrays that a checkpoint must keep.
        cancel: set by another thread to end the work early.
    """

    s: Any

    def __init__(self, members: Members, chunk: range, system: System, variant: Variant, lanes: Lanes) -> None:
        self.members, self.chunk, self.system, self.variant, self.lanes = members, chunk, system, variant, lanes
        self.state: list[np.ndarray] = []
        self.cancel: threading.Event | None = None

    @abc.abstractmethod
    def attach(self, field: str, array: Array) -> None: ...

    @abc.abstractmethod
    def attach_members(self, field: str, array: Array) -> None:
        """Attach this chunk's part of an array whose first axis is the members, or of length one."""

    @abc.abstractmethod
    def attach_inputs(self, seeds: Tensor | None) -> None: ...

    @abc.abstractmethod
    def attach_kernel(self, field: str, name: str, variant: Variant, lanes: Lanes) -> None: ...

    @abc.abstractmethod
    def attach_newton(self) -> int:
        """Make room for Newton's matrix, and say how many derivatives of the model fill it."""

    @abc.abstractmethod
    def allocate_rows(self, count: int) -> None: ...

    @abc.abstractmethod
    def grow_tape(self, rows: int) -> None: ...

    @abc.abstractmethod
    def follow(self, forward: Any) -> None:
        """Make this the reverse sweep of the workspace `forward`."""

    @abc.abstractmethod
    def row(self, number: int) -> Tensor: ...

    @abc.abstractmethod
    def set_row(self, number: int, values: Tensor) -> None: ...

    @abc.abstractmethod
    def drive(self, function: Callable[[Run], None]) -> None:
        """Run a driver until it stops for a reason other than fuel."""

    @abc.abstractmethod
    def save_record(self) -> Any: ...

    @abc.abstractmethod
    def restore_record(self, record: Any) -> None: ...

    def reserve(self, field: str, size: int, dtype: type = np.float64) -> np.ndarray:
        array: np.ndarray = np.zeros(size or 1, dtype)
        self.state.append(array)
        self.attach(field, array)
        return array

    def checkpoint(self) -> Any:
        return self.save_record(), [array.copy() for array in self.state]

    def restore(self, checkpoint: Any) -> None:
        self.restore_record(checkpoint[0])
        for array, saved in zip(self.state, checkpoint[1], strict=True):
            array[:] = saved

    def set_up_stepping(self, settings: Settings, width: int, rows: int = 0) -> None:
        s, method = self.s, settings.method
        s.size, s.width, s.lanes = self.system.size, width, self.lanes.count
        s.rtol, s.resolution = settings.rtol, torch.finfo(self.members.dtype).eps
        s.safety, s.most_growth, s.most_shrinkage = settings.safety, settings.most_growth, settings.most_shrinkage
        s.first_step, s.min_step, s.max_step = settings.first_step, settings.min_step, settings.max_step
        s.max_step_share, s.step_size, s.max_steps = settings.max_step_share, settings.step_size, settings.max_steps
        if settings.steps_per_output:
            s.max_steps = min(s.max_steps * max(self.members.problem.time_count - 1, 1), 2**60)
        s.adaptive = method.adaptive
        if isinstance(method, Tableau):
            self._set_up_tableau(method)
        else:
            self._set_up_ndf(method)
        self.allocate_rows(BASE + max(rows, ndf.ROWS if s.stiff else s.tape_rows))
        self.reserve("weights", max(rows, s.tape_rows))

    def _set_up_tableau(self, tableau: Tableau) -> None:
        s = self.s
        s.order, s.stages, s.all_stages = tableau.order, tableau.stages, tableau.all_stages
        s.estimates, s.terms, s.tape_rows = len(tableau.error), len(tableau.interpolant), tableau.all_stages + 1
        self.attach("matrix", tableau.matrix)
        self.attach("nodes", tableau.nodes)
        self.attach("error_weights", tableau.estimates)
        self.attach("interpolant", tableau.interpolant)

    def _set_up_ndf(self, method: NDF) -> None:
        self.s.stiff, self.s.tape_rows = 1, ndf.MAX_ORDER + 1
        self.attach("kappa", np.array(method.kappa))
        self.s.colours = self.attach_newton()
        self.attach_kernel("jacobian", "jacobian", Variant(1, many=True), lanes_for(self.s.colours, 1))

    def check_jacobian_memory(self, columns: int) -> None:
        size, way_out = self.system.size, "Use an explicit method, make a batch with vmap"
        self.members.problem.check_memory(4 * size * columns, f"The Jacobian of {size} states", way_out)

    def set_up_forward(self, settings: Settings, initial: Tensor, atol: Tensor, seeds: Tensor | None) -> None:
        s, members, system = self.s, self.members, self.system
        s.members, s.sign, s.last_entry = len(self.chunk), system.sign, -1
        s.time_count, s.stop_count = members.times.shape[1], members.stops.shape[1]
        s.switches, s.first_event = system.switches.count, system.switches.first_event
        self.controls = self.reserve("controls", MODES + (2 * s.switches + system.size + 1 if s.switches else 0))
        self.attach_inputs(seeds)
        self.attach_members("initial", initial)
        self.attach_members("atol", atol)
        self.attach_members("times", members.times)
        self.attach_members("clock", members.clock)
        if s.stop_count:
            self.attach_members("stops", members.stops)
        self.set_up_stepping(settings, system.size)
        self.attach_kernel("slope", "slope", self.variant, self.lanes)
        s.header_size = tape.CONTROLS + (MODES - LIVE + 2 * s.switches if s.switches else 0)
        if s.switches:
            self._set_up_switches()

    def _set_up_switches(self) -> None:
        s, system = self.s, self.system
        s.releasable = system.releasable
        for reading in ("low", "middle", "high"):
            self.reserve(reading, 2 * s.switches)
        self.reserve("event_history", switching.HISTORY_SIZE * len(system.event_rules))
        self.attach("event_rules", system.event_rules)
        self.attach_kernel("guards", "guards", Variant(), lanes_for(0, 0))
        if self.variant.order or len(system.event_rules):
            self.attach_kernel("jump", "jump", self.variant, self.lanes)
        if len(system.event_rules):
            self.attach_kernel("report", "report", self.variant, self.lanes)

    def make_tape(self, entries: int) -> None:
        """Make room for that many entries, keeping those already there."""
        old = getattr(self, "headers", np.empty(0))
        self.headers: np.ndarray = np.concatenate([old, np.empty(entries * self.s.header_size - len(old))])
        self.attach("headers", self.headers)
        self.grow_tape(entries * self.s.tape_rows)

    @property
    def entry_bytes(self) -> int:
        return self.s.tape_rows * self._row_bytes + 8 * self.s.header_size

    @property
    def checkpoint_bytes(self) -> int:
        # The record and the Python objects round it take about 4 kB.
        return (
            max(sum(array.nbytes for array in self.state), (BASE + ndf.ROWS + self.s.all_stages) * self._row_bytes)
            + 4096
        )

    @property
    def _row_bytes(self) -> int:
        return 4 * math.ceil(self.s.lanes * self.s.width / 4) * self.members.dtype.itemsize
