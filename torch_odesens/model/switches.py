"""Finds the switches of a model and holds each in a mode, so that the model is smooth within a step.

A switch is a comparison, a floor or a table search of something that moves. Its margin is positive while its mode is
right, and crosses zero where the mode must change.
"""

from collections.abc import Sequence
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..graph.arrays import SEARCH, concatenate, take
from ..graph.elementwise import equal, less, smaller, where
from ..graph.kinks import JUST_SPENT, is_floor, is_kink, is_switch, kink_as_switch
from ..graph.node import Node, ancestors, apply, constant, leaf, rewrite, substitute
from . import controls
from .model import Model

_LIVE, _ZEROS_COUNT = leaf((), "control", controls.LIVE), leaf((), "control", controls.ZEROS_COUNT)


class Located(Enum):
    """What the solver locates besides the events, and the kinks that feed a located switch."""

    NOTHING = auto()
    SWITCHES = auto()
    SHARP_KINKS = auto()  # the switches, and `Model.sharp_kinks`
    ALL_KINKS = auto()


class Held(NamedTuple):
    """An array of switches, whose modes start at entry `first` of a block of the controls.

    Attributes:
        is_watched: it depends on the state, and only events depend on it.
    """

    switch: Node
    mode: Node
    first: int
    kink: bool = False
    may_stay_zero: bool = False
    is_watched: bool = False

    @property
    def is_floor(self) -> bool:
        return is_floor(self.switch)

    @property
    def gap(self) -> Node:
        """The difference between the sides of a comparison."""
        return self._replace(mode=constant(1)).faces[0]

    @property
    def faces(self) -> list[Node]:
        """Smooth functions that are all positive while the mode is right. A comparison in mode zero has zero."""
        # A comparison has no gradient to cut, so users may detach what they compare without meaning to.
        args = rewrite(self.switch.args, lambda _, node: node.args[0] if node.op.name == "detach" else node)
        mode = self.mode
        if self.switch.op.name == "side":
            return [mode * (args[0] - args[1])]
        if self.switch.op is SEARCH:
            knots, x = args
            above = where(less(0, mode), x - take(knots, mode - 1), np.inf)
            return [above, where(less(mode, knots.size), take(knots, mode) - x, np.inf)]
        return [args[0] - mode, mode + 1 - args[0]]

    @property
    def margin(self) -> Node:
        if self.is_floor:
            # Below zero, a state whose slope is not negative comes back by itself.
            height, slope = self.switch.args[0].args
            return where(less(self.mode, 0), -slope, where(less(height, 0) * (1 - less(slope, 0)), np.inf, height))
        if not any(arg.risky for arg in self.switch.args):
            return self._margin_of_a_number
        # A comparison with NaN is false, as in torch, until there is a number to compare.
        waiting = where(equal(self.switch, self.switch), -JUST_SPENT, np.inf)
        return where(equal(self.mode, self.mode), self._margin_of_a_number, waiting)

    @property
    def _margin_of_a_number(self) -> Node:
        if self.switch.op.name != "side":
            above, below = self.faces
            return smaller(above, below, tie=1, kink=False)
        [face], gap = self.faces, self.gap
        if self.may_stay_zero:
            face = where(_ZEROS_COUNT * equal(gap, 0), -JUST_SPENT, face)
        return where(equal(self.mode, 0), where(less(gap, 0), gap, -gap), face)


def _as_switches(graphs: Sequence[Node], chosen: set[Node]) -> list[Node]:
    return rewrite(graphs, lambda old, new: kink_as_switch(new) if is_kink(new) and old in chosen else new)


class Switches:
    """The model with its switches held. The events come last among them."""

    def __init__(self, model: Model, located: Located) -> None:
        self.held: list[Held] = []
        self._modes: dict[Node, Node] = {}
        self.count = 0
        slopes = [model.rhs, *model.jacobians.values()]
        guards = [event.guard for event in model.events]
        graphs = slopes + guards
        if model.locate and located is not Located.NOTHING:
            switches = [node for node in ancestors(slopes) if is_switch(node) and not is_floor(node)]
            feeding = set(ancestors([*switches, *guards]))
            needed = set(ancestors(_as_switches(graphs, feeding)))
            kinks = {Located.SWITCHES: [], Located.SHARP_KINKS: model.sharp_kinks, Located.ALL_KINKS: model.nodes}
            chosen = feeding.union(kinks[located])
            written = set(_as_switches(list(filter(is_switch, feeding)), chosen))
            graphs = _as_switches(graphs, chosen)
            in_slope = set(ancestors(graphs[: len(slopes)]))

            def held(old: Node, new: Node) -> Node:
                if not is_switch(new):
                    return new
                is_watched = new.op.name == "side" and new.from_state and old in written and old not in in_slope
                return self._hold(new, kink=old not in needed and not is_floor(new), is_watched=is_watched)

            graphs = rewrite(graphs, held)
        self.first_event = self.count
        for event, guard in zip(model.events, graphs[len(slopes) :], strict=True):
            is_watched = guard.moving and guard.from_state and not event.rule.fires_at_start
            self._hold(apply("side", guard, 0), may_stay_zero=not event.rule.timed, is_watched=is_watched)
        self.rhs = graphs[0]
        self.jacobians = dict(zip(model.jacobians, graphs[1:], strict=False))

    def _hold(self, switch: Node, **traits: bool) -> Node:
        mode = self._modes[switch] = leaf(switch.shape, "control", controls.MODES + self.count)
        self.held.append(Held(switch, mode, self.count, **traits))
        self.count += switch.size
        return mode

    def in_block(self, held: Held, block: int) -> Node:
        return leaf(held.mode.shape, "control", controls.MODES + block * self.count + held.first)

    def with_slack(self, held: Held, margin: Node) -> Node:
        if not (held.kink or held.is_watched):
            return margin
        return margin + self.in_block(held, controls.SLACK)

    @cached_property
    def margins(self) -> Node:
        return concatenate([self.with_slack(held, held.margin) for held in self.held])

    @property
    def asked(self) -> Node:
        """The mode that each switch asks for, with the switches that feed it held."""
        return concatenate([self._asked(held) for held in self.held])

    def _asked(self, held: Held) -> Node:
        if not held.is_watched:
            return held.switch
        slack = self.in_block(held, controls.SLACK)
        return where(less(0, slack) * apply("le", -slack, held.margin), held.mode, held.switch)

    @cached_property
    def watched(self) -> list[int]:
        return [held.first + k for held in self.held if held.is_watched for k in range(held.switch.size)]

    @cached_property
    def traits(self) -> np.ndarray:
        bits = [
            controls.STATE_DEPENDENT * held.switch.from_state
            + controls.KINK * held.kink
            + controls.STOPS_AT_ZERO * held.is_floor
            for held in self.held
        ]
        return np.repeat(np.array(bits, np.int64), [held.switch.size for held in self.held])

    def at(self, block: int, graphs: Sequence[Node]) -> list[Node]:
        """`graphs` with the modes of another block."""
        return substitute(graphs, {held.mode: self.in_block(held, block) for held in self.held})

    @cached_property
    def as_written(self) -> dict[Node, Node]:
        """For each mode, the switch itself."""
        switches: dict[Node, Node] = {}
        rebuilt = rewrite([held.switch for held in self.held], lambda old, new: self._unheld(old, new, switches))
        return dict(zip([held.mode for held in self.held], rebuilt, strict=True))

    def _unheld(self, old: Node, new: Node, switches: dict[Node, Node]) -> Node:
        """A switch comes before all that read its mode."""
        if old in self._modes:
            switches[self._modes[old]] = new
        return switches.get(old, new)

    def releasable(self, graphs: Sequence[Node]) -> list[Node]:
        """`graphs`, whose switches the driver can let go: a held branch may be NaN past its end."""
        return substitute(graphs, {mode: where(_LIVE, switch, mode) for mode, switch in self.as_written.items()})
