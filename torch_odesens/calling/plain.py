"""Calls a func that has no side effects as plain torch would, for a solve that autograd follows."""

import math
from collections.abc import Callable, Container, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import torch_private as private
from ..functions.functions import Functions
from ..functions.observer import EagerMode, Kind, Needs, describe, map_tensors
from .monitor import Monitor, PathHistory, copies_with_history, extended_path


class NotPlain(Exception):
    """Autograd through the steps might give a wrong derivative of this func."""


class _Span(NamedTuple):
    low: float
    high: float

    def holds(self, time: float) -> bool:
        return self.low < time < self.high


_NEVER = _Span(math.inf, -math.inf)


def _span_around(time: float, switch_times: set[float]) -> _Span:
    """Between two switches, and clear of both even if torch compares in float32."""
    rounding = 2 * torch.finfo(torch.float32).eps
    lows = [x + rounding * abs(x) for x in switch_times if x - rounding * abs(x) <= time]
    highs = [x - rounding * abs(x) for x in switch_times if x + rounding * abs(x) >= time]
    return _Span(max(lows, default=-math.inf), min(highs, default=math.inf))


class _NewPath(BaseException):
    """Not an `Exception`, so that func cannot swallow it."""


class _Follower(EagerMode):
    """Makes the `swaps`, and ends the call as soon as it leaves the known `paths`, which include their beginnings."""

    def __init__(self, paths: Container[Hashable], swaps: dict[int, Tensor]) -> None:
        super().__init__()
        self._paths, self._swaps = paths, swaps
        self.path: tuple[int, ...] | None = ()

    def swap(self, x: Any) -> Any:
        if type(x) in (list, tuple, dict):
            return map_tensors(self.swap, x)
        return self._swaps.get(id(x), x)

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self._swaps:
            args, kwargs = map(self.swap, args), self.swap(kwargs)
        result = function(*args, **kwargs) if kwargs else function(*args)
        if type(result) is not Tensor and describe(function)[1] is Kind.ESCAPE:
            self.path = extended_path(self.path, result)
            if self.path not in self._paths:
                raise _NewPath
        return result


class PlainFunc:
    """The first call runs under a `Monitor`. Later ones do only if they take a new path, or need its help.

    Attributes:
        named: what a `Monitor` takes. None for a func whose trace has shown all that it does.
        taped: each call's graph stands alone, and ends in `leaves`.
        adaptive: the steps must end on the switches, which is possible only for those at `switch_times`.
        inputs: the user's tensors that require grad and that func has read, in order.
        leaves: for each of those, itself or the leaf that func is given in its place.
        constants: the other tensors that it has read, with their versions, by id.
        writes_arguments: it may, so it gets copies.
        for_values: no result is differentiated.
        listener: is shown each monitored call.
        unread: the ids of the inputs that it has not read since `look_again`.
        may_switch: func is known to branch on the time.
        has_kink, has_sharp_kink: as a `Monitor` found them in any call.
    """

    def __init__(
        self, functions: Functions, needs: Needs, named: Container[int] | None, taped: bool, adaptive: bool
    ) -> None:
        self.functions, self.needs, self.named, self.taped, self.adaptive = functions, needs, named, taped, adaptive
        self.inputs: list[Tensor] = []
        self.leaves: list[Tensor] = []
        self.constants: dict[int, tuple[Tensor, int]] = {}
        self.switch_times: set[float] = set()
        self.has_kink = self.has_sharp_kink = self.may_switch = False
        self._monitors = taped or named is not None or bool(needs)
        self._gives_history = Needs.HISTORY in needs and not torch.is_inference_mode_enabled()
        self.writes_arguments, self._needs_help = True, False
        self._history = PathHistory()
        self._paths: set[Hashable] = set()
        # The times at which each path is sure to be taken, and those of the last one.
        self._spans: dict[Hashable, _Span] = {}
        self._span = _NEVER
        self.listener: Callable[[Monitor], None] | None = None
        self.for_values = False
        self.unread: set[int] = set()
        self._known: set[int] = set()
        self._swaps: dict[int, Tensor] = {}
        self._work_space: list[Tensor] = []

    def __call__(self, t: Tensor, parts: Sequence[Tensor]) -> list[Tensor]:
        if self._monitors:
            return self._call_monitored(t, parts)
        if not self._paths or (self._span is not _NEVER and self._span.holds(t.item())):
            if self.for_values and not self._gives_history:
                with torch.no_grad():
                    return self._call(t, parts)
            if not (self._swaps or self._work_space):
                return self._call(t, parts)
        follower = _Follower(self._paths, self._all_swaps())
        try:
            results = self._call(t, parts, follower)
        except _NewPath:
            return self._call_monitored(t, parts)
        self._span = self._spans.get(follower.path, _NEVER)
        return follower.swap(results) if self._swaps or self._work_space else results

    def expect(self, inputs: Iterable[Tensor]) -> None:
        """For a traced func that needs nothing: take these for its inputs, in place of monitoring its first call."""
        self._add_inputs(inputs)
        self._monitors = False

    def look_again(self) -> None:
        """Monitor the next call, and each new path after it. Any new input is added to the others."""
        self._monitors = True
        self._paths.clear()
        self._spans.clear()
        self._span = _NEVER
        self.unread = set(self._known)

    def _call(self, t: Tensor, parts: Sequence[Tensor], mode: _Follower | None = None) -> list[Tensor]:
        if self._gives_history:
            with torch.enable_grad():
                t, parts = copies_with_history(self.functions, t, parts)
                return self.functions.call(0, t, parts, mode)
        # Hooks that follow the gradients of all modules, as FlopCounterMode's do, cannot take a leaf.
        if self.writes_arguments or private.has_global_module_hooks():
            t, parts = t.clone(), [part.clone() for part in parts]
        return self.functions.call(0, t, parts, mode)

    def _all_swaps(self) -> dict[int, Tensor]:
        # Autograd may save work space, which the next call would overwrite.
        return self._swaps | {id(x): x.clone() for x in self._work_space}

    def _call_monitored(self, t: Tensor, parts: Sequence[Tensor]) -> list[Tensor]:
        monitor = Monitor(self._all_swaps(), self.named)
        try:
            results = monitor.run_on_copies(self.functions, t, parts, self.needs)
        finally:
            monitor.release_buffers()
        if self.learn(monitor):
            return results
        return self._call_monitored(t, parts)

    def learn(self, monitor: Monitor) -> bool:
        """Take note of a call. Says whether it stands; if not, it must be made again with more swaps."""
        is_traced = self.named is None
        if self.listener is not None:
            self.listener(monitor)
        if monitor.may_cut and not is_traced:
            raise NotPlain
        if self.adaptive and (self._history.may_cross(monitor) or (is_traced and monitor.has_unplaced_branch)):
            raise NotPlain
        self.has_kink |= monitor.has_kink
        self.has_sharp_kink |= monitor.has_sharp_kink
        self.switch_times |= monitor.switch_times
        self.writes_arguments = monitor.writes_arguments or (bool(self._paths) and self.writes_arguments)
        written, swapped = monitor.written(), len(self._swaps)
        if written:
            storages = [private.storage_id(x) for x in (*monitor.buffers, *self._work_space)]
            if any(storages.count(private.storage_id(x)) > 1 for x in written):
                raise NotPlain  # Copies would not share their memory.
            self._work_space += written
        if self.taped:
            for x, version in zip(monitor.buffers, monitor.versions, strict=True):
                self.constants.setdefault(id(x), (x, version))
            self._add_inputs(monitor.inputs.values())
            self.unread.difference_update(monitor.inputs, monitor.swapped)
        if monitor.path and monitor.path_goes_by_time:
            self._span = self._spans[monitor.path] = _span_around(monitor.time, monitor.switch_times)
        if monitor.path:
            self._paths.update(monitor.path[: k + 1] for k in range(len(monitor.path)))
        self._needs_help |= bool(monitor.needs or monitor.attaches or monitor.path is None)
        # A tape notices a gradient that is not finite, and leaves it to the engines.
        self._needs_help |= monitor.has_root and not (self.taped and self.adaptive)
        self._monitors = self._needs_help
        return not written and len(self._swaps) == swapped

    def _add_inputs(self, inputs: Iterable[Tensor]) -> None:
        state = self.functions.state
        for x in inputs:
            key = id(x)
            if key in self._known or not x.requires_grad or self.functions.excludes(x):
                continue
            if x.dtype != state.real_dtype or x.device != state.device or x.layout != torch.strided:
                raise NotPlain
            # A gradient by it would go on to what it was computed from, or run its hooks once for each stage.
            if not x.is_leaf or private.has_hooks(x):
                self._swaps[key] = x.detach().requires_grad_()
            self._known.add(key)
            self.inputs.append(x)
            self.leaves.append(self._swaps.get(key, x))
