"""The user's functions of one solve, in a fixed order: func, any Jacobians, then each event's guard and reset."""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.overrides import TorchFunctionMode

from .. import torch_private as private
from ..devices import HOST
from ..graph.arrays import concatenate, gather, positions, split
from ..graph.node import Node, Shape
from ..model.floors import with_floors
from ..model.model import TIME_REMAINDER, Crossing, EventRule, Model, state_leaf
from .state import State, stacked

_UNCHANGED = contextlib.nullcontext()


class Autocast(NamedTuple):
    """The autocast that was in force when a solve began. It applies to func, never to the solver's arithmetic."""

    device_type: str
    dtype: torch.dtype

    def applied(self) -> torch.autocast:
        # A cached cast of a weight would carry one call's autograd history into the next.
        return torch.autocast(self.device_type, self.dtype, cache_enabled=False)

    def suspended(self) -> torch.autocast:
        return torch.autocast(self.device_type, enabled=False)


def current_autocast(state: State) -> Autocast | None:
    kind = state.device_type
    if state.has_autocast and torch.is_autocast_enabled(kind):
        return Autocast(kind, torch.get_autocast_dtype(kind))
    return None


class Role(NamedTuple):
    """One of the user's functions.

    Attributes:
        rule: an event's.
        shape: that of an event's entries, if it is not that of the function's value.
        takes_fired: it is a reset that wants the mask of the entry that fired, as the keyword `fired`.
    """

    name: str
    function: Callable[..., Any]
    rule: EventRule | None = None
    shape: Shape | None = None
    takes_fired: bool = False

    @property
    def is_timed(self) -> bool:
        return self.rule is not None and self.rule.timed


@dataclass
class Functions:
    """The functions of a solve, each called as `function(t, y, *args)`.

    Attributes:
        by_first_arg: derivatives by the first of `args` are supplied or returned.
        bare: the time is given no autograd history, because func hands it to torch as a number.
        broadcasts: func may return any shape that broadcasts to the state's.
        autocast: the caller's autocast, under which the functions run whenever they are called.
        only: the ids of the only leaf tensors that get a gradient, if the caller has named them.
        nonnegative: the entries of the state that stop at zero.
        sign: if there are any, the direction of time.
        conditions: the indices of the events' roles that have returned booleans.
        event_shapes: the shape of each event's entries, by its role's index, once it has been called.
    """

    roles: Sequence[Role]
    args: list[Any]
    state: State
    by_first_arg: bool
    bare: bool = False
    broadcasts: bool = False
    autocast: Autocast | None = None
    only: set[int] | None = None
    nonnegative: tuple[int, ...] = ()
    sign: int = 1
    conditions: set[int] = field(default_factory=set)
    event_shapes: dict[int, Shape] = field(default_factory=dict)

    @property
    def parameters(self) -> Tensor | None:
        """The tensor that must be the model's first input, whether it is read or not."""
        return self.args[0] if self.by_first_arg else None

    def excludes(self, x: Tensor) -> bool:
        """Whether `x` would get a gradient that the caller does not want."""
        if self.only is None or id(x) in self.only or is_lazy(x):
            return False
        return x.requires_grad and x.is_leaf and not private.is_wrapped(x)

    def call(
        self,
        index: int,
        t: Tensor,
        parts: Sequence[Tensor],
        mode: TorchFunctionMode | None = None,
        fired: Tensor | None = None,
    ) -> list[Tensor]:
        """A `mode` sees only what the function itself does."""
        name, function = self.roles[index][:2]
        if fired is not None:
            function = functools.partial(function, fired=fired)
        state = self.state
        if self.autocast is not None:
            with self.autocast.applied(), mode or _UNCHANGED:
                result = function(t, state.build(parts), *self.args)
        elif mode is not None:
            with mode:
                result = function(t, state.build(parts), *self.args)
        else:
            result = function(t, state.build(parts), *self.args)
        if name in ("func", "reset"):
            return state.parts_of(result, name, self.broadcasts)
        value = stacked(result, torch.bool if type(result) is bool else state.real_dtype, state.device)
        if name == "event":
            if value.dtype == torch.bool:
                self.conditions.add(index)
                value = value.to(state.real_dtype) - 0.5
            if not value.is_floating_point():
                raise TypeError(
                    f"An event function must return real numbers that cross zero, or a condition, not {value.dtype}."
                )
            shape = self.roles[index].shape
            self.event_shapes[index] = tuple(value.shape) if shape is None else shape
            return [value]
        size = sum(part.numel() for part in parts)
        by: Sequence[int] = (size,)
        if name == "f_P":
            by = self.args[0].shape
        elif len(parts) == 1:
            by = parts[0].shape
        wanted = (size, torch.Size(by).numel())
        if value.shape not in (wanted, (*parts[0].shape, *by)):
            raise ValueError(
                f"{name} returned shape {tuple(value.shape)}, but it must return the matrix of shape {wanted}."
            )
        return [value]

    def fired_mask(self, index: int, entry: int) -> Tensor:
        """For the reset with this index. The solver also evaluates it for other events' entries, and ignores that."""
        shape = self.event_shapes[index - 1]
        entries = torch.arange(math.prod(shape), device=self.state.device)
        return (entries == min(max(entry, 0), len(entries) - 1)).reshape(shape)

    def call_apart(self, index: int, t: Tensor, parts: Sequence[Tensor], fired: Tensor | None = None) -> list[Tensor]:
        """`call`, such that what one function writes in place cannot reach another."""
        if len(self.roles) == 1:
            return self.call(index, t, parts)
        copies = [part.clone() for part in parts]
        return [result.clone() for result in self.call(index, t.clone(), copies, fired=fired)]

    def identity(self) -> Hashable:
        """The code behind the functions, which a fresh lambda shares with the last one."""
        return tuple([code_of(role.function) for role in self.roles])

    def signature(self) -> Hashable:
        """All that a trace depends on besides what the functions do."""
        state, roles = self.state, tuple([(role.name, role.rule, role.shape, role.takes_fired) for role in self.roles])
        options = self.by_first_arg, self.bare, self.autocast, self.nonnegative, self.sign
        return state.shapes, state.dtype, state.device, roles, options

    def roots(self) -> list[Any]:
        """The Python objects from which all that the functions read can be reached."""
        return [*self.args, *(role.function for role in self.roles)]

    def assemble(
        self, results: Sequence[Node], inputs: Sequence[Node], parameters: Node | None, newton: Node | None = None
    ) -> Model:
        """The model whose functions have these flat real results. Complex ones alternate real and imaginary."""
        rhs, events, jacobians = results[0], [], {}
        for k, (role, result) in enumerate(zip(self.roles, results, strict=True)):
            if role.rule is not None:
                resets = k + 1 < len(results) and self.roles[k + 1].name == "reset"
                rule = role.rule
                if k in self.conditions:
                    _check_condition(result)
                    rule = rule._replace(direction=rule.direction or 1)
                if rule.timed and self.state.device != HOST:
                    guards, times = split(result, [(result.size // 2,)] * 2)
                    result = concatenate([guards + TIME_REMAINDER, times])
                events.append(Crossing(result, results[k + 1] if resets else None, rule))
            elif role.name in ("f_Y", "f_P"):
                by = parameters if role.name == "f_P" else state_leaf(rhs.size)
                assert by is not None
                by_complex = self.args[0].is_complex() if role.name == "f_P" else True
                jacobians[by] = _real_jacobian(result, rhs.size, by_complex) if self.state.dtype.is_complex else result
        model = Model(rhs, inputs, events, jacobians, newton)
        return with_floors(model, self.nonnegative, self.sign) if self.nonnegative else model


def _check_condition(condition: Node) -> None:
    """An equality in time holds for no time at all, so it never turns true."""
    pending, seen = [condition], {condition}
    while pending:
        node = pending.pop()
        if node.op.name == "eq" and node.args[0].op.name in ("side", "neg"):
            if node.varying and not node.from_state:
                raise ValueError(
                    "An event's condition compares a function of the time with == or !=, which changes only for an "
                    "instant. Write t >= 5 in place of t == 5, or give the times as Event(time=...)."
                )
        elif node.op.name not in ("where", "side"):
            pending += set(node.args) - seen
            seen.update(node.args)


def _real_jacobian(entries: Node, rows: int, by_complex: bool) -> Node:
    """A holomorphic function's Jacobian, for real and imaginary parts in alternation."""
    index = positions((rows // 2, entries.size // rows, 2)).transpose(0, 2, 1)[..., None]
    if not by_complex:
        return gather([entries], index)
    turned = index[:, ::-1].copy()
    turned[:, 0] += entries.size
    both = concatenate([gather([entries], index), gather([entries, -entries], turned)])
    return gather(split(both, [index.shape] * 2), positions((2, *index.shape[:-1])).transpose(1, 2, 3, 0))


def code_of(function: Any) -> Hashable:
    """What a fresh lambda, module or partial shares with the last one."""
    # Not `hasattr`, which a module answers slowly.
    while (inner := getattr(function, "__dict__", {}).get("__wrapped__")) or isinstance(function, functools.partial):
        function = inner or function.func
    kind: Any = type(function)
    return kind if isinstance(function, torch.nn.Module) else getattr(function, "__code__", kind)
