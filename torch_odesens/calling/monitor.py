"""A light look at a real call of func: enough to know that autograd differentiates it rightly.

Unlike a `Watcher` it does not follow where each value comes from. It goes by `requires_grad`, and is in doubt
wherever that cannot settle the matter.
"""

import functools
from collections.abc import Container, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import torch_private as private
from ..functions.functions import Functions
from ..functions.observer import Kind, Needs, describe, map_tensors, tensors_in, with_history
from .branches import (
    COPIES,
    INEQUALITIES,
    compared_with_time,
    is_real,
    kink_branch,
    may_branch,
    numbers_in,
    safe_power,
    switch_branch,
)
from .stagewise import CallAdapter

_LOGIC = {"any", "all", "and", "or", "invert", "logical_and", "logical_or", "logical_not"}
# A solution that is sound never changes their results.
_TESTS_OF_HEALTH = {"isnan", "isinf", "isfinite"}


class _Traits(NamedTuple):
    name: str
    kind: Kind
    ordinary: bool  # it neither branches nor needs mending


@functools.lru_cache(maxsize=4096)
def _traits(function: Any) -> _Traits:
    name, kind = describe(function)
    special = may_branch(name) or name in ("detach", "data", "clone", "sqrt", "pow", "register_hook")
    return _Traits(name, kind, kind is Kind.PLAIN and not special)


def copies_with_history(functions: Functions, t: Tensor, parts: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
    time = t.clone() if functions.bare else with_history(t)
    return time, [with_history(part) for part in parts]


class Monitor(CallAdapter):
    """The observer of one call. A live tensor is one that requires grad.

    Attributes:
        outline: the functions called, and the flags given to them. It has no shapes or numbers.
        inputs: the live tensors that func reads and that have no swap, by id.
        swapped: the ids of those that it reads and that have one.
        path: the truth values and integers that Python got to see, in order. None if it saw anything else.
            Two calls with one path make the same operations.
        reads_time: some operation took the time.
        writes_arguments: it changed the time or the state in place.
        has_root: it takes a root, whose slope at zero is NaN in plain torch.
        may_cut: a live value left torch or autograd, or something was computed out of sight.
        has_switch: some operation on a live tensor may jump, other than by changing the path.
        tests_live: a comparison of live tensors has a say in the path.
        has_kink, has_sharp_kink: one of its derivatives may, and the first may.
        switch_times: the constants that the time itself was compared with.
        has_unplaced_branch: something else that depends on the time alone may jump, or its slope may.
        versions: those of the `buffers`, when they were first read.
    """

    def __init__(self, swaps: dict[int, Tensor], named: Container[int] | None) -> None:
        """`named` has the ids of all that func can reach by name, or is None if nothing can be hidden."""
        super().__init__(swaps)
        self.outline: list[Hashable] = []
        self.inputs: dict[int, Tensor] = {}
        self.swapped: set[int] = set()
        self.path: tuple[int, ...] | None = ()
        self.reads_time = self.writes_arguments = self.has_root = self.may_cut = False
        self.has_switch = self.tests_live = self.has_kink = self.has_sharp_kink = self.has_unplaced_branch = False
        self.switch_times: set[float] = set()
        self.versions: list[int] = []
        self._sees_state = False
        self._named, self._live, self._given_swaps = named, False, len(swaps)
        self._time: Tensor | None = None
        # Among the tensors that are not live: the time and its copies, and the real ones that are computed from it.
        self._times: set[int] = set()
        self._timed: set[int] = set()
        # Those that are not live although they come from the state.
        self._from_state: set[int] = set()
        self._tracks = torch.is_grad_enabled()
        # Holding each tensor keeps its id from being used again.
        self._seen: dict[int, Tensor] = {}
        self._indices: dict[int, Tensor] = {}
        # Comparisons of live tensors, and what logic has made of them.
        self._tests: set[int] = set()

    def run(self, functions: Functions, t: Tensor, parts: Sequence[Tensor]) -> list[Tensor]:
        self._time, self._times, self._timed = t, {id(t)}, {id(t)}
        self._from_state = {id(part) for part in parts if not part.requires_grad}
        arguments = [t, *parts]
        versions = list(map(private.version, arguments))
        self._seen.update(zip(map(id, parts), parts, strict=True))
        with self:
            results = functions.call(0, t, parts)
        self.writes_arguments = versions != list(map(private.version, arguments)) or t.requires_grad
        results = [self.substitute(x) for x in results]
        if not self._tests.isdisjoint(map(id, results)) or (self.tests_live and self.path is None):
            self.has_switch = True
        if self.path is None and any(map(_may_be_numpys, self.buffers)):
            self.may_cut = True  # func may fill it behind autograd's back.
        return results

    @property
    def attaches(self) -> bool:
        """Whether func differentiates by something that it detached, which was given its history back."""
        return len(self.swaps) > self._given_swaps

    @property
    def branches(self) -> bool:
        """Whether another call may do something else."""
        return self.path != ()

    @property
    def branches_on_time(self) -> bool:
        return bool(self.switch_times) or self.has_unplaced_branch or (self.reads_time and self.branches)

    @property
    def time(self) -> float:
        assert self._time is not None
        return self._time.item()

    @property
    def path_goes_by_time(self) -> bool:
        """Whether all calls between the same two `switch_times` take this path."""
        return not (self._sees_state or self.has_unplaced_branch or self.writes_arguments or self.may_cut)

    def run_on_copies(self, functions: Functions, t: Tensor, parts: Sequence[Tensor], needs: Needs) -> list[Tensor]:
        """For a func that may write to its arguments, or differentiate by them."""
        if Needs.HISTORY not in needs or torch.is_inference_mode_enabled():
            return self.run(functions, t.clone(), [part.clone() for part in parts])
        with torch.enable_grad():
            return self.run(functions, *copies_with_history(functions, t, parts))

    def written(self) -> list[Tensor]:
        """The user's tensors that the call changed in place."""
        return [x for x, old in zip(self.buffers, self.versions, strict=True) if private.version(x) != old]

    def enter_solve(self) -> None:
        self.may_cut = True

    def substitute(self, x: Tensor) -> Tensor:
        key = id(x)
        if key in self.swaps:
            self.swapped.add(key)
            x = self.swaps[key]
        elif key not in self._seen:
            self._meet(x)
        if x.requires_grad:
            self._live = True
        return x

    def _meet(self, x: Tensor) -> None:
        key = id(x)
        self._seen[key] = x
        if x is self._time:
            self.reads_time = True
        elif key in self._indices:
            # The indices that come with a maximum or a sort jump, but that matters only if they are used.
            self.has_switch = True
        elif private.is_wrapped(x) or private.made_since(x, self.mark) or x.is_inference():
            self.may_cut = True
        elif x.requires_grad:
            self.inputs[key] = x
        else:
            self.buffers.append(x)
            self.versions.append(private.version(x))
            if self._named is not None and key not in self._named:
                self.may_cut = True

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kind, ordinary = _traits(function)
        kwargs = kwargs or {}
        if kind is Kind.METADATA:
            return function(*[self.swaps.get(id(x), x) for x in args], **kwargs)
        # A `grad` that is differentiable already needs no help.
        if (kind is Kind.SPECIAL and not kwargs.get("create_graph")) or kwargs.get("out") is not None:
            rewritten = self.rewrite(function, name, args, kwargs)
            if rewritten is not None:
                return rewritten
        self._live = False
        args = [self._argument(x) for x in args]
        if kwargs:
            kwargs = {key: self._argument(x) for key, x in kwargs.items()}
        self.outline.append(function)
        if self._live and self._tracks and not torch.is_grad_enabled():
            self.may_cut = True
        if ordinary:
            result = function(*args, **kwargs)
            if type(result) is Tensor and result.requires_grad and not (kwargs or self._tests):
                self._seen[id(result)] = result
                return result
        else:
            result = self._execute(function, name, kind, args, kwargs)
        self._note_result(name, kind, args, kwargs, result)
        return result

    def _argument(self, x: Any) -> Any:
        if isinstance(x, Tensor):
            return self.substitute(x)
        if type(x) is bool:
            self.outline.append(x)
            return x
        return map_tensors(self.substitute, x)

    def _execute(self, function: Any, name: str, kind: Kind, args: Any, kwargs: dict[str, Any]) -> Any:
        if name in ("sqrt", "pow") and not _is_harmless_power(args):
            self.has_root = True
        if self._live:
            cuts = kind is Kind.ESCAPE or name in ("detach", "data", "set_data", "backward", "register_hook")
            if cuts or (kind is Kind.IN_PLACE and args and id(args[0]) in self.inputs):
                self.may_cut = True
            if name in ("sqrt", "pow") and kind is Kind.PLAIN and not kwargs and not private.transforms_active():
                return safe_power(function, *args)
        return self.execute(function, name, kind, args, kwargs)

    def _note_result(self, name: str, kind: Kind, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        results, read = tensors_in(result), set(map(id, tensors_in([*args, *kwargs.values()])))
        from_state = self._live or not self._from_state.isdisjoint(read)
        if from_state:
            self._from_state.update(map(id, tensors_in(args[:1]) if kind is Kind.IN_PLACE else results))
            # Through a view, it may reach any tensor.
            self._sees_state |= kind is Kind.IN_PLACE
        is_test = name in INEQUALITIES and self._live and kind is Kind.PLAIN
        if not self._tests.isdisjoint(read):
            is_test = name in _LOGIC and kind is Kind.PLAIN
            self.tests_live = True
            self.has_switch |= not (is_test or name == "__bool__")
        if private.transforms_active():
            self.may_cut = True
        elif is_test:
            self._tests.update(map(id, results))
        elif kind is Kind.ESCAPE:
            self.path = extended_path(self.path, result)
            self._sees_state |= from_state
        elif self._live and name not in _TESTS_OF_HEALTH:
            if switch_branch(name, args, kwargs, result) is not None:
                self.has_switch = True
            elif may_branch(name):
                self.has_kink = True
                self.has_sharp_kink = self.has_sharp_kink or kink_branch(name, args, kwargs, result) is not None
        elif not self._live and not self._timed.isdisjoint(read):
            self._note_timed(name, kind, args, kwargs, result)
        for x in results:
            if self._live and isinstance(result, tuple) and not is_real(x):
                self._indices[id(x)] = x
            else:
                self._seen[id(x)] = x

    def _note_timed(self, name: str, kind: Kind, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        """Of an operation on what moves with the time alone."""
        if kind is Kind.IN_PLACE:
            result = args[0]
            self._times.clear()
        varying = self._timed | self._from_state
        if (other := compared_with_time(name, args, self._times, lambda x: id(x) not in varying)) is not None:
            self.switch_times.update(numbers_in(other))
        elif may_branch(name) or switch_branch(name, args, kwargs, result) is not None:
            self.has_unplaced_branch = True
        for x in filter(is_real, tensors_in(result)):
            self._timed.add(id(x))
            if name in COPIES and id(args[0]) in self._times:
                self._times.add(id(x))


class PathHistory:
    """Tells from the monitored calls of one solve whether it may have crossed a switch on a live tensor."""

    def __init__(self) -> None:
        self._paths: set[Hashable] = set()
        self._tests_live = False

    def may_cross(self, monitor: Monitor) -> bool:
        self._paths.add(monitor.path)
        self._tests_live |= monitor.tests_live
        return monitor.has_switch or (self._tests_live and len(self._paths) > 1)


def _is_harmless_power(args: Any) -> bool:
    return len(args) > 1 and isinstance(args[1], float | int) and (args[1] < 0 or float(args[1]).is_integer())


def _may_be_numpys(x: Tensor) -> bool:
    return x.layout == torch.strided and not x.untyped_storage().resizable()


def extended_path(path: tuple[int, ...] | None, value: object) -> tuple[int, ...] | None:
    if path is None or not isinstance(value, int):
        return None
    return (*path, value)
