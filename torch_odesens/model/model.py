"""An ODE with its events, as graphs over time, the flattened real state and the inputs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from ..graph.arrays import select
from ..graph.calls import CALL
from ..graph.kinks import is_kink, is_ramp, is_switch
from ..graph.node import Node, Shape, ancestors, leaf, substitute

TIME = leaf((), "time")
# What the time loses in float32, on a device that has nothing wider. Only the torch engine knows it.
TIME_REMAINDER = leaf((), "time remainder")
# Within a reset: which entry of its event has fired.
FIRED_ENTRY = leaf((), "entry")

# A steep ramp acts on first derivatives like a switch, and a step could pass over it whole.
MOST_RAMPS = 256
# Each crossing costs a restart.
MOST_KINKS = 20_000


def state_leaf(size: int) -> Node:
    return leaf((size,), "row", 0, 0)


def input_leaf(shape: Shape, number: int) -> Node:
    """Input 0 holds func's Python numbers; the tensors that it reads follow."""
    return leaf(shape, "data", number)


class EventRule(NamedTuple):
    """When an event fires, and whether that ends the solve."""

    direction: int
    terminal: bool
    fires_at_start: bool
    timed: bool = False


@dataclass(frozen=True)
class Crossing:
    """An array of events. If they are timed, `function` gives their guards and then the times that the user gave."""

    function: Node
    reset: Node | None
    rule: EventRule

    @cached_property
    def guard(self) -> Node:
        if not self.rule.timed:
            return self.function
        return select(self.function, slice(self.function.size // 2))

    @cached_property
    def given_times(self) -> Node:
        return select(self.function, slice(self.function.size // 2, None))


@dataclass(eq=False)
class Model:
    """y' = `rhs`.

    Attributes:
        jacobians: the user's Jacobians of `rhs`, by leaf.
        newton: a stand-in for f_Y that is good enough for Newton's method.
        locate: whether the solver looks for switches.
        supervisor: for a func that is called again for derivatives, the context that checks it. It gets the
            order, the indices of the inputs, and whether the derivative by time is needed.
        nonnegative: the entries of the state that `floors` keeps from falling below zero.
        start: of the inputs alone. It is added to y0.
        reads_time: false if `rhs` is known not to depend on the time, although its graph does.
    """

    rhs: Node
    inputs: Sequence[Node]
    events: Sequence[Crossing] = ()
    jacobians: dict[Node, Node] = field(default_factory=dict)
    newton: Node | None = None
    locate: bool = True
    supervisor: Callable[[int, tuple[int, ...], bool], AbstractContextManager[None]] | None = None
    reads_time: bool = True
    nonnegative: tuple[int, ...] = ()
    start: Node | None = None

    def with_start(self, other: Model, indices: Sequence[int]) -> Model:
        """Starting from the `rhs` of `other`, whose inputs have those indices here. New ones follow the present."""
        leaves = [input_leaf(node.shape, k) for node, k in zip(other.inputs, indices, strict=True)]
        [start] = substitute([other.rhs], dict(zip(other.inputs, leaves, strict=True)))
        return replace(self, inputs=list(dict.fromkeys([*self.inputs, *leaves])), start=start)

    @cached_property
    def state(self) -> Node:
        return state_leaf(self.rhs.size)

    @cached_property
    def sizes(self) -> list[int]:
        """Of the state, and of the inputs from number 1 on."""
        return [self.rhs.size, *(node.size for node in self.inputs[1:])]

    def sizes_of(self, indices: Sequence[int]) -> list[int]:
        return [self.sizes[k] for k in indices]

    @cached_property
    def nodes(self) -> list[Node]:
        resets = [event.reset for event in self.events if event.reset]
        return ancestors([self.rhs, *self.jacobians.values(), *(event.function for event in self.events), *resets])

    @cached_property
    def calls(self) -> list[Node]:
        return [node for node in self.nodes if node.op is CALL]

    @cached_property
    def kinks(self) -> int:
        return sum(node.size for node in self.nodes if is_kink(node)) if self.locate else 0

    @cached_property
    def sharp_kinks(self) -> list[Node]:
        """Those that are worth locating among very many: kinks in time alone, and clamps from both sides."""
        ramps = [node for node in self.nodes if is_ramp(node)]
        timed = [node for node in self.nodes if is_kink(node) and not node.from_state]
        sharp = []
        if sum(node.size for node in ramps) <= MOST_RAMPS:
            sharp += [*ramps, *(ramp.args[0] for ramp in ramps)]
        if sum(node.size for node in timed) <= MOST_KINKS:
            sharp += timed
        return sharp

    @cached_property
    def has_switches(self) -> bool:
        return bool(self.events) or any(map(is_switch, self.nodes))

    @cached_property
    def switches_in_time(self) -> bool:
        return any(is_switch(node) and not node.from_state for node in self.nodes)
