"""The memory of a run, and its record filled in. Each engine says how arrays and kernels are attached."""

import abc
import math
import threading
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from ..methods import NDF, Method, Tableau
from ..model.controls import LIVE, MODES
from ..model.system import System, Variant
from ..model.tangents import Tangents, tangents_for
from ..solver import ndf, switching, tape
from ..solver.run import BASE, Run
from .batch import Array, Batch
from .problem import Settings


class Workspace(abc.ABC):
    """
    Attributes:
        s: the record that the drivers work on.
        cancel: set by another thread to end the work early.
    """

    s: Any
    headers = np.empty(0)

    def __init__(
        self,
        members: Batch,
        chunk: range,
        system: System,
        variant: Variant,
        tangents: Tangents,
        cancel: threading.Event | None,
    ) -> None:
        self.members, self.chunk, self.system, self.variant, self.tangents = members, chunk, system, variant, tangents
        self.cancel = cancel

    @abc.abstractmethod
    def create(self, key: Hashable, lay_out: Callable[[], None]) -> None:
        """Make the record. What `lay_out` does depends only on the system and `key`, so it may be kept."""

    @abc.abstractmethod
    def attach(self, field: str, array: Array) -> None: ...

    @abc.abstractmethod
    def attach_members(self, field: str, array: Array) -> None:
        """Attach this chunk's part of an array whose first axis is the members, or of length one."""

    @abc.abstractmethod
    def attach_inputs(self, seeds: Array | None) -> None: ...

    @abc.abstractmethod
    def reserve(self, field: str, size: int) -> None:
        """Lay out an array of zeros."""

    @abc.abstractmethod
    def reserve_rows(self, count: int) -> None: ...

    @abc.abstractmethod
    def reserve_kernel(self, field: str, name: str, variant: Variant, tangents: Tangents) -> None: ...

    @abc.abstractmethod
    def reserve_newton(self) -> int:
        """Lay out Newton's matrix, and say how many derivatives of the model fill it."""

    @abc.abstractmethod
    def grow_tape(self, rows: int) -> None: ...

    @abc.abstractmethod
    def follow(self, forward: Any) -> None:
        """Make this the reverse sweep of the workspace `forward`."""

    @abc.abstractmethod
    def row(self, number: int) -> Array: ...

    @abc.abstractmethod
    def set_row(self, number: int, values: Array) -> None: ...

    @abc.abstractmethod
    def drive(self, function: Callable[[Run], None]) -> None:
        """Run a driver until it stops for a reason other than fuel."""

    @abc.abstractmethod
    def checkpoint(self) -> Any: ...

    @abc.abstractmethod
    def restore(self, checkpoint: Any) -> None: ...

    @property
    @abc.abstractmethod
    def checkpoint_bytes(self) -> int: ...

    def set_up_forward(self, initial: Array, atol: Array, seeds: Array | None) -> None:
        times, settings = self.members.times, self.members.problem.settings
        self.create((self.variant, self.tangents, settings.method), lambda: self._lay_out_forward(settings.method))
        self._set_control(settings)
        s = self.s
        s.members, s.time_count, s.stop_count = len(self.chunk), times.outputs.shape[1], times.stops.shape[1]
        self.attach_inputs(seeds)
        self.attach_members("initial", initial)
        self.attach_members("atol", atol)
        self.attach_members("times", times.outputs)
        self.attach_members("clock", times.clock)
        if s.stop_count:
            self.attach_members("stops", times.stops)

    def set_up_reverse(self, forward: "Workspace", settings: Settings, width: int) -> None:
        f = forward.s

        def lay_out() -> None:
            self.s.backward = 1
            self._lay_out_stepping(settings.method, width, f.tape_rows)
            self.reserve("stage_used", f.tape_rows)
            self.reserve_kernel("slope", "pull_slope", self.variant, self.tangents)
            if f.switches:
                self.reserve_kernel("jump", "pull_jump", self.variant, self.tangents)

        self.create((self.variant, self.tangents, settings.method, f.tape_rows), lay_out)
        self._set_control(settings)
        self.follow(forward)

    def _set_control(self, settings: Settings) -> None:
        s = self.s
        s.rtol, s.averaged, s.safety = settings.rtol, settings.averaged, settings.safety
        s.most_growth, s.most_shrinkage = settings.most_growth, settings.most_shrinkage
        s.first_step, s.min_step, s.max_step = settings.first_step, settings.min_step, settings.max_step
        s.max_step_share, s.step_size, s.max_steps = settings.max_step_share, settings.step_size, settings.max_steps
        if settings.steps_per_output:
            s.max_steps = min(s.max_steps * max(self.members.problem.time_count - 1, 1), 2**60)

    def _lay_out_stepping(self, method: Method, width: int, rows: int = 0) -> None:
        s = self.s
        s.size, s.width, s.tangents = self.system.size, width, self.tangents.count
        s.adaptive, s.resolution = method.adaptive, self.members.precision.eps
        if isinstance(method, Tableau):
            self._lay_out_tableau(method)
        else:
            self._lay_out_ndf(method)
        self.reserve_rows(BASE + max(rows, ndf.ROWS if s.stiff else s.tape_rows))
        self.reserve("weights", max(rows, s.tape_rows))

    def _lay_out_tableau(self, tableau: Tableau) -> None:
        s = self.s
        s.order, s.stages, s.all_stages = tableau.order, tableau.stages, tableau.all_stages
        s.estimates, s.terms, s.tape_rows = len(tableau.error), len(tableau.interpolant), tableau.all_stages + 1
        self.attach("matrix", tableau.matrix)
        self.attach("nodes", tableau.nodes)
        self.attach("error_weights", tableau.estimates)
        self.attach("interpolant", tableau.interpolant)

    def _lay_out_ndf(self, method: NDF) -> None:
        self.s.stiff, self.s.tape_rows = 1, ndf.MAX_ORDER + 1
        self.attach("kappa", np.array(method.kappa))
        self.s.colours = self.reserve_newton()
        self.reserve_kernel("jacobian", "jacobian", Variant(1, many=True), tangents_for(self.s.colours, 1))

    def check_jacobian_memory(self, columns: int) -> None:
        size, way_out = self.system.size, "Use an explicit method, make a batch with vmap"
        self.members.problem.check_memory(4 * size * columns, f"The Jacobian of {size} states", way_out)

    def _lay_out_forward(self, method: Method) -> None:
        s, system = self.s, self.system
        s.sign, s.last_entry = system.sign, -1
        s.switches, s.first_event = system.switches.count, system.switches.first_event
        s.header_size = tape.CONTROLS + (MODES - LIVE + 2 * s.switches if s.switches else 0)
        self.reserve("controls", MODES + (2 * s.switches + system.size + 1 if s.switches else 0))
        self._lay_out_stepping(method, system.size)
        self.reserve_kernel("slope", "slope", self.variant, self.tangents)
        if s.switches:
            self._lay_out_switches()

    def _lay_out_switches(self) -> None:
        s, system = self.s, self.system
        s.releasable = system.releasable
        for reading in ("low", "middle", "high"):
            self.reserve(reading, 2 * s.switches)
        self.reserve("event_history", switching.HISTORY_SIZE * len(system.event_rules))
        self.attach("event_rules", system.event_rules)
        self.reserve_kernel("guards", "guards", Variant(), tangents_for(0, 0))
        if self.variant.order or len(system.event_rules):
            self.reserve_kernel("jump", "jump", self.variant, self.tangents)
        if len(system.event_rules):
            self.reserve_kernel("report", "report", self.variant, self.tangents)

    def make_tape(self, entries: int) -> None:
        """Make room for that many entries, keeping those already there."""
        self.headers = grown(self.headers, entries * self.s.header_size)
        self.attach("headers", self.headers)
        self.grow_tape(entries * self.s.tape_rows)

    @property
    def row_bytes(self) -> int:
        return 4 * math.ceil(self.s.tangents * self.s.width / 4) * self.members.precision.bits // 8

    @property
    def entry_bytes(self) -> int:
        return self.s.tape_rows * self.row_bytes + 8 * self.s.header_size


def grown(array: np.ndarray, size: int) -> np.ndarray:
    larger = np.empty(size)
    larger[: len(array)] = array
    return larger
