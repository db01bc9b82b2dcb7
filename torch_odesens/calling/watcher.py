"""Watches one call of a func that could not be traced.

It swaps the tensors that func captured for the ones that the solver holds, and notes what could make a
derivative wrong. A tensor's sources are bits: time, state, then each captured tensor.
"""

from collections.abc import Callable, Container
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import torch_private as private
from ..callers import user_line
from ..functions.audit import Audit
from ..functions.observer import Kind, Needs, tensors_in
from .branches import (
    COPIES,
    compared_with_time,
    is_real,
    kink_branch,
    may_branch,
    numbers_in,
    safe_power,
    switch_branch,
)
from .stagewise import CallAdapter

TIME_BIT, STATE_BIT, FIRST_INPUT_BIT = 1, 2, 4
ALL_BITS = -1

# These hand Python the values themselves, not a fact about them.
VALUE_ESCAPES = {"item", "tolist", "numpy", "__float__", "__complex__", "__array__"}


class Visit(NamedTuple):
    """The branch that an operation took in the latest call, and the time of that call."""

    branch: Tensor
    time: float


@dataclass
class BranchChanges:
    """The changes of branch of one operation. `spans` has the two times around each change."""

    sources: int = 0
    spans: set[tuple[float, float]] = field(default_factory=set)


class Tampering(NamedTuple):
    """Change the values with these sources as they leave torch, to see whether they matter.

    With a `visit`, only the value that leaves at that key of `Findings.ranges`, even if it is detached.
    """

    sources: int
    change: Callable[[Tensor], Tensor]
    visit: tuple[int, str, int] | None = None


@dataclass
class Findings:
    """What all the calls of one solve have shown. A place is an operation and the user's line.

    Attributes:
        named: the ids of the objects that func can reach by name.
        late: tensors that matter and were not yet captured, with their stand-ins, by id.
        read: the other tensors that func reads by name, with their versions.
        visits: for each operation that can branch, the branch that it took last.
        switches, kinks: those that were crossed, by place.
        switch: the place of some switch on the state or an input, crossed or not.
        branches_on_time: func has a switch in time, or hands the time to Python, which may have one.
        switch_times: the constants that the time itself was compared with.
        escapes: for each place where a value that needs a derivative leaves torch, its sources.
        escape, escaped: the first place where any value leaves torch, detached or not, and the sources of all.
        hidden: some of func's operations are out of sight.
        cut: func cuts or replaces a derivative on purpose.
        reads_time: some operation of func took the time.
        has_branches: Python has seen a value.
        plain: so far a `Monitor` has been enough for the solver's calls, so their kinks have not been noted.
        catches_up: the calls for a derivative note them instead.
        ranges: the least and the greatest of the values from the state that left torch at each visit of a place.
        needs: what func would need in a real call.
    """

    named: Container[int]
    late: dict[int, tuple[Tensor, Tensor]] = field(default_factory=dict)
    read: dict[int, tuple[Tensor, int]] = field(default_factory=dict)
    visits: dict[tuple[int, str, int], Visit] = field(default_factory=dict)
    switches: dict[str, BranchChanges] = field(default_factory=dict)
    kinks: dict[str, BranchChanges] = field(default_factory=dict)
    switch: str | None = None
    branches_on_time: bool = False
    switch_times: set[float] = field(default_factory=set)
    escapes: dict[str, int] = field(default_factory=dict)
    escape: str | None = None
    escaped: int = 0
    hidden: bool = False
    cut: bool = False
    reads_time: bool = False
    has_branches: bool = False
    plain: bool = False
    catches_up: bool = False
    ranges: dict[tuple[int, str, int], tuple[Tensor, Tensor]] = field(default_factory=dict)
    needs: Needs = Needs.NOTHING


def matters(x: Tensor) -> bool:
    return private.is_wrapped(x) or private.is_differentiated(x)


class Watcher(CallAdapter):
    """The observer of one call of a black box.

    Attributes:
        role: which of the functions is called.
        time: that of the call, if its branches are to be noted.
        shared: the sources that are constants, and the same for all members of a batch.
        escape_places: where values that need a derivative have left torch in this call.
        sources: each tensor met so far with its sources, by id. Holding it keeps its id from being used again.
    """

    shared = 0

    def __init__(
        self,
        findings: Findings,
        swaps: dict[int, Tensor],
        roots: list[tuple[Tensor, int]],
        role: int,
        time: float | None,
        audit: Audit | None,
        tampering: Tampering | None,
    ) -> None:
        super().__init__(swaps)
        self.findings, self.role, self.time = findings, role, time
        self.sources = {id(x): (x, bits) for x, bits in roots}
        self._times = {id(x) for x, bits in roots if bits == TIME_BIT}
        self._first_late_bit = FIRST_INPUT_BIT << len(swaps)
        self._audit, self._tampering = audit, tampering
        self.escape_places: set[str] = set()
        self._counts: dict[str, int] = {}
        # The indices that come with a maximum or a sort jump, but that matters only if they are used.
        self._unused_indices: dict[int, tuple[str, int]] = {}
        self._nested = False

    def enter_solve(self) -> None:
        """Its inputs pass through `substitute`, and its result has history, so nothing is hidden."""
        self._nested = True

    def substitute(self, x: Tensor) -> Tensor:
        key, findings = id(x), self.findings
        if key in self.swaps:
            return self.swaps[key]
        if key in self.sources:
            if key in self._unused_indices:
                name, bits = self._unused_indices.pop(key)
                self._note_switch(f"the indices of {name}", x.clone(), bits)
            return x
        wrapped = private.is_wrapped(x)
        if (wrapped and private.transforms_active()) or (not wrapped and private.made_since(x, self.mark)):
            findings.hidden = findings.hidden or not self._nested
            self.sources[key] = x, ALL_BITS
        elif matters(x):
            if key not in findings.late:
                findings.late[key] = x, private.stand_in(x)
            self.swaps[key] = stand_in = findings.late[key][1]
            # It will be captured in this order.
            self.sources[id(stand_in)] = stand_in, self._first_late_bit << list(findings.late).index(key)
            if self._audit is not None:
                self._audit.add_stand_in(stand_in)
            return stand_in
        else:
            self.sources[key] = x, 0
            self.buffers.append(x)
            if key in findings.named:
                findings.read.setdefault(key, (x, private.version(x)))
            if x.is_inference():
                self.swaps[key] = x.clone()
                return self.swaps[key]
        return x

    def execute(self, function: Any, name: str, kind: Kind, args: Any, kwargs: dict[str, Any]) -> Any:
        findings = self.findings
        if not torch.is_grad_enabled():
            findings.cut = True
            findings.hidden = findings.hidden or not private.forward_mode_enabled()
        bits = 0
        for x in tensors_in([*args, *kwargs.values()]):
            bits |= self.sources.get(id(x), (x, 0))[1]
        findings.reads_time |= bool(bits & TIME_BIT) and not self.role
        findings.has_branches |= kind is Kind.ESCAPE and bool(bits)
        plain = not private.transforms_active()
        judged = bool(bits) and plain and self.time is not None
        before = args
        if kind is Kind.ESCAPE and bits and name != "__bool__":
            args = self._note_escape(name, args, bits)
        elif name == "set_data" and self._audit is not None:
            self._audit.note_new_data(args[0])
        elif kind is Kind.IN_PLACE and judged and may_branch(name):
            before = (args[0].detach().clone(), *args[1:])

        if name in ("sqrt", "pow") and kind is Kind.PLAIN and bits and plain and not kwargs:
            result = safe_power(function, *args)
        else:
            result = super().execute(function, name, kind, args, kwargs)

        if judged:
            self._note_branches(name, before, kwargs, result, bits)
            self._note_time(name, kind, args, result)
        findings.cut |= name == "register_hook"
        if name in ("detach", "data"):
            findings.cut = True
            bits &= TIME_BIT | STATE_BIT
        for x in tensors_in(args[0] if kind is Kind.IN_PLACE and args else result):
            # What is computed from an integer changes only where the integer does, and that has been noted.
            self.sources[id(x)] = x, bits if is_real(x) else 0
        return result

    def _note_time(self, name: str, kind: Kind, args: Any, result: Any) -> None:
        is_constant = lambda x: not self.sources.get(id(x), (x, 0))[1] & ~self.shared
        if kind is Kind.IN_PLACE and args and id(args[0]) in self._times:
            self._times.clear()
        elif name in COPIES and args and id(args[0]) in self._times and is_real(result):
            self._times.add(id(result))
        elif not (self.role or self.findings.escaped & STATE_BIT):
            other = compared_with_time(name, args, self._times, is_constant)
            self.findings.switch_times.update(() if other is None else numbers_in(other))

    def _note_escape(self, name: str, args: Any, bits: int) -> Any:
        findings, place = self.findings, f"{name} at {user_line()}"
        findings.escaped |= bits
        findings.branches_on_time |= bits & (TIME_BIT | STATE_BIT) == TIME_BIT
        findings.escape = findings.escape or place
        if name in VALUE_ESCAPES and bits & STATE_BIT and args[0].is_floating_point():
            self._counts[place] = count = self._counts.get(place, 0) + 1
            visit = self.role, place, count
            if self._tampering is not None and self._tampering.visit == visit:
                return (self._tampering.change(args[0].detach()), *args[1:])
            if self.time is not None and not private.transforms_active():
                self._widen_range(visit, args[0].detach())
        if name not in VALUE_ESCAPES or not torch.is_grad_enabled():
            return args
        # Detaching clears the inputs' bits. The state's stays, for its switches.
        bits &= ~TIME_BIT if args[0].requires_grad else ~(TIME_BIT | STATE_BIT)
        if bits:
            self.escape_places.add(place)
            findings.escapes[place] = findings.escapes.get(place, 0) | bits
        if self._tampering is not None and bits & self._tampering.sources:
            return (self._tampering.change(args[0].detach()), *args[1:])
        return args

    def _widen_range(self, visit: tuple[int, str, int], x: Tensor) -> None:
        low, high = self.findings.ranges.get(visit, (x, x))
        if low.shape == x.shape:
            self.findings.ranges[visit] = torch.fmin(low, x), torch.fmax(high, x)

    def _note_branches(self, name: str, args: Any, kwargs: dict[str, Any], result: Any, bits: int) -> None:
        if not (may_branch(name) or kwargs) and isinstance(result, Tensor) and result.is_floating_point():
            return
        branch = switch_branch(name, args, kwargs, result)
        if branch is not None:
            self._note_switch(name, branch, bits)
            return
        if may_branch(name):
            branch = kink_branch(name, args, kwargs, result)
            if branch is not None:
                self._note_visit(self.findings.kinks, name, branch, bits)
        if isinstance(result, tuple):
            self._unused_indices.update({id(x): (name, bits) for x in tensors_in(result) if not is_real(x)})

    def _note_switch(self, name: str, branch: Tensor, bits: int) -> None:
        place = self._note_visit(self.findings.switches, name, branch, bits)
        self.findings.branches_on_time |= bits & (TIME_BIT | STATE_BIT) == TIME_BIT
        if bits & ~TIME_BIT and name not in ("isnan", "isinf", "isfinite"):
            self.findings.switch = place

    def _note_visit(self, crossed: dict[str, BranchChanges], name: str, branch: Tensor, bits: int) -> str:
        assert self.time is not None
        place = f"{name} at {user_line()}"
        self._counts[place] = count = self._counts.get(place, 0) + 1
        key = self.role, place, count
        last = self.findings.visits.get(key)
        self.findings.visits[key] = Visit(branch, self.time)
        if last is not None and _differ(last.branch, branch):
            crossing = crossed.setdefault(place, BranchChanges())
            crossing.sources |= bits
            crossing.spans.add((min(last.time, self.time), max(last.time, self.time)))
        return place


def _differ(a: Tensor, b: Tensor) -> bool:
    if torch.equal(a, b):
        return False
    return a.shape != b.shape or bool(((a != b) & (a == a) & (b == b)).any())


def has_jump_within(crossing: BranchChanges, jumps: np.ndarray) -> bool:
    """Whether each change of branch came with one of these times."""
    return all(((low <= jumps) & (jumps <= high)).any() for low, high in crossing.spans)
