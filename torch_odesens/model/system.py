"""A model prepared for one direction of time, with the programs that the drivers call."""

import os
import threading
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..graph.derive import vjp, with_jacobians
from ..graph.node import Node, leaf
from ..graph.sparsity import Band, find_band
from . import controls
from .jumps import crossing_maps
from .model import TIME, Model
from .program import Program, jet
from .switches import Kinks, Switches

T = TypeVar("T")

# Below this many states a full Jacobian costs less than looking for its band.
SMALLEST_BANDED = 24


class _Building:
    """Graphs share their nodes and LLVM its context, so one thread builds at a time."""

    lock = threading.RLock()


def building() -> threading.RLock:
    return _Building.lock


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _Building.lock.acquire(),
        after_in_parent=lambda: _Building.lock.release(),
        after_in_child=lambda: setattr(_Building, "lock", threading.RLock()),
    )


class Variant(NamedTuple):
    """Which derivatives a program carries.

    Attributes:
        seeded: the inputs that the tangents' directions reach.
        pulled: for the adjoint, the inputs whose gradient it gathers.
        many: there are many tangents.
        first_seed: if the tangents' directions are the unit vectors, the column of the first that is an input's.
    """

    order: int = 0
    seeded: tuple[int, ...] = ()
    pulled: tuple[int, ...] = ()
    many: bool = False
    first_seed: int | None = None


class System:
    """The drivers step forward in elapsed time, so `sign` turns the slope round for a backward solve."""

    def __init__(self, model: Model, sign: int, kinks: Kinks) -> None:
        self.inputs, self.size = model.inputs, model.rhs.size
        self.sign = sign
        # A copy without the cache, so that no cycle delays freeing the compiled code.
        self._model = Model(model.rhs, model.inputs, model.events, model.jacobians, model.newton, model.locate)
        self.switches = Switches(self._model, kinks)
        self._kept: dict[Hashable, Any] = {}
        rules = [(e.rule.direction, e.reset is not None, e.rule.terminal, e.rule.fires_at_start) for e in model.events]
        sizes = [event.guard.size for event in model.events]
        self.event_rules = np.repeat(np.array(rules, dtype=np.int64).reshape(-1, 4), sizes, axis=0)
        self.releasable = self.switches.count > 0 and self.switches.rhs.risky

    @classmethod
    def of(cls, model: Model, sign: int, kinks: Kinks) -> "System":
        system = model.systems.get((sign, kinks))
        if system is None:
            with building():
                system = model.systems[sign, kinks] = cls(model, sign, kinks)
        return system

    def kept(self, key: Hashable, build: Callable[[], T]) -> T:
        """`build()`, computed once."""
        if key not in self._kept:
            with building():
                if key not in self._kept:
                    self._kept[key] = build()
        return self._kept[key]

    @cached_property
    def band(self) -> Band:
        if self.size < SMALLEST_BANDED:
            return Band.full(self.size)
        return find_band(self._model.rhs, self._model.state)

    def program(self, name: str, variant: Variant) -> Program:
        """One of "slope", "jump", "report", "pull_slope", "pull_jump", "guards" and "jacobian"."""
        widths = (self.size, self.size + sum(self.inputs[k].size for k in variant.pulled))
        return jet(self._pieces(name, variant), variant.order, self.inputs, variant.seeded, widths, variant.many)

    def _pieces(self, name: str, variant: Variant) -> list[Node]:
        model, switches = self._model, self.switches
        if name == "guards":
            return [switches.margins, switches.live]
        if name in ("slope", "jacobian"):
            return [self._slope(name == "jacobian")]
        if name in ("jump", "report"):
            return [crossing_maps(model, switches, variant.order)[name == "report"]]
        outputs, cotangents = [self._slope(False)], [leaf((self.size,), "row", 1, 0)]
        if name == "pull_jump":
            outputs = list(crossing_maps(model, switches, variant.order + 1))
            if model.events:
                cotangents.append(leaf((self.size + 1,), "control", controls.MODES + 2 * switches.count))
        return vjp(outputs[: len(cotangents)], cotangents, [model.state, *(self.inputs[k] for k in variant.pulled)])

    def _slope(self, for_newton: bool) -> Node:
        model, switches = self._model, self.switches
        graphs = [switches.rhs, *switches.jacobians.values()]
        rhs, *supplied = switches.releasable(graphs) if self.releasable else graphs
        jacobians = dict(zip(switches.jacobians, supplied, strict=True))
        if for_newton and model.newton is not None:
            jacobians.setdefault(model.state, model.newton)
        if jacobians:
            rhs = with_jacobians(rhs, jacobians, [TIME, model.state, *self.inputs])
        return rhs if self.sign > 0 else -rhs
