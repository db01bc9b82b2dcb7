"""Finds the switches of a model and holds each in a mode, so that the model is smooth within a step.

A switch is a comparison, a floor or a table search of something that moves. Its margin is positive
while its mode is right and crosses zero where the mode must change.
"""

from collections.abc import Sequence
from enum import IntEnum
from functools import cached_property

import numpy as np

from ..graph.arrays import SEARCH, concatenate, take
from ..graph.elementwise import equal, less, smaller, where
from ..graph.kinks import is_kink, is_switch, kink_as_switch
from ..graph.node import Node, ancestors, apply, leaf, rewrite, substitute
from . import controls
from .model import Model

_LIVE, _RELEASED = leaf((), "control", controls.LIVE), leaf((), "control", controls.RELEASED)


def _margin(switch: Node, mode: Node) -> Node:
    # A comparison has no gradient to cut, so users may detach what they compare without meaning to.
    args = rewrite(switch.args, lambda _, node: node.args[0] if node.op.name == "detach" else node)
    if switch.op.name == "side":
        gap = args[0] - args[1]
        return where(equal(mode, 0), where(less(gap, 0), gap, -gap), mode * gap)
    if switch.op is SEARCH:
        knots, x = args
        above = where(less(0, mode), x - take(knots, mode - 1), np.inf)
        below = where(less(mode, knots.size), take(knots, mode) - x, np.inf)
    else:
        above, below = args[0] - mode, mode + 1 - args[0]
    return smaller(above, below, tie=1, kink=False)


def _as_switches(graphs: Sequence[Node], chosen: set[Node]) -> list[Node]:
    return rewrite(graphs, lambda old, new: kink_as_switch(new) if is_kink(new) and old in chosen else new)


class Kinks(IntEnum):
    NONE = 0
    RAMPS = 1
    ALL = 2


class Switches:
    """The model with its switches held. The events come last among them.

    `kinks` says which of abs, clamp and their kin count as switches. Those that feed a switch always do.
    """

    def __init__(self, model: Model, kinks: Kinks) -> None:
        self.modes: list[Node] = []
        self._switches: list[Node] = []
        self._optional: set[Node] = set()
        self.count = 0
        slopes = [model.rhs, *model.jacobians.values()]
        guards = [event.guard for event in model.events]
        graphs = slopes + guards
        if model.locate:
            feeding = set(ancestors([*filter(is_switch, ancestors(slopes)), *guards]))
            needed = set(ancestors(_as_switches(graphs, feeding)))
            ramps = [*model.ramps, *(ramp.args[0] for ramp in model.ramps)]
            graphs = _as_switches(graphs, feeding.union([[], ramps, model.nodes][kinks]))
            graphs = rewrite(graphs, lambda old, new: self._hold(new, old not in needed) if is_switch(new) else new)
        self.first_event = self.count
        for guard in graphs[len(slopes) :]:
            self._hold(apply("side", guard, 0))
        self.rhs = graphs[0]
        self.jacobians = dict(zip(model.jacobians, graphs[1:], strict=False))

    def _hold(self, switch: Node, optional: bool = False) -> Node:
        self._switches.append(switch)
        self.modes.append(leaf(switch.shape, "control", controls.MODES + self.count))
        self.count += switch.size
        if not optional:
            return self.modes[-1]
        self._optional.add(self.modes[-1])
        return where(_RELEASED, switch, self.modes[-1])

    @cached_property
    def margins(self) -> Node:
        margins = []
        for switch, mode in zip(self._switches, self.modes, strict=True):
            margin = _margin(switch, mode)
            margins.append(where(_RELEASED, np.inf, margin) if mode in self._optional else margin)
        return concatenate(margins)

    @property
    def live(self) -> Node:
        """The mode that each switch asks for, with the switches that feed it held."""
        return concatenate(self._switches)

    def before_crossing(self, graphs: Sequence[Node]) -> list[Node]:
        earlier = {mode: leaf(mode.shape, "control", mode.attr[1] + self.count) for mode in self.modes}
        return substitute(graphs, earlier)

    def releasable(self, graphs: Sequence[Node]) -> list[Node]:
        """`graphs`, whose switches the driver can let go: a held branch may be NaN past its end."""
        released: dict[Node, Node] = {}
        for switch, mode in zip(self._switches, self.modes, strict=True):
            released[mode] = where(_LIVE, substitute([switch], released)[0], mode)
        return substitute(graphs, released)
