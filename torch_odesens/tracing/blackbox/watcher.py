"""Watches one call of a func that could not be recorded.

It swaps the tensors that func captured for the ones that the solver holds, and notes what could make a
derivative wrong. A tensor's sources are bits: time, state, then each captured tensor.
"""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ... import torch_private as private
from ...callers import user_line
from ..observer import Kind, Observer, describe, map_tensors, tensors_in
from .branches import KINKS, SWITCHES

TIME_BIT, STATE_BIT, FIRST_INPUT_BIT = 1, 2, 4


@dataclass
class Findings:
    """What all the calls of one solve have shown.

    Attributes:
        late: tensors that matter and were not yet captured, with their stand-ins, by id.
        read: the versions of the other tensors that func reads by name.
        switches, kinks: the sources of each one that was crossed, by the user's line.
        cut: func cuts or replaces a derivative on purpose.
    """

    named: set[int]
    late: dict[int, tuple[Tensor, Tensor]] = field(default_factory=dict)
    read: dict[int, tuple[Tensor, int]] = field(default_factory=dict)
    outcomes: dict[Any, Tensor] = field(default_factory=dict)
    switches: dict[str, int] = field(default_factory=dict)
    kinks: dict[str, int] = field(default_factory=dict)
    escape: str | None = None
    escaped: int = 0
    hidden: bool = False
    cut: bool = False


def matters(x: Tensor) -> bool:
    return private.is_wrapped(x) or private.is_differentiated(x)


def _outcome(name: str, args: Any, result: Any) -> Tensor:
    """Something that changes exactly when the operation changes branch."""
    x, first = args[0], (tensors_in(result) or [torch.tensor(result)])[-1].detach()
    if name in ("mod", "remainder", "fmod", "frac"):
        return ((x - first) / (args[1] if len(args) > 1 else 1)).round().detach()
    if name in ("copysign", "hardshrink", "_threshold", "threshold") or (name in KINKS and first.is_floating_point()):
        if not isinstance(x, Tensor) or x.is_complex():
            return first.new_zeros(())
        return torch.isin(x.detach(), first) if first.numel() < x.numel() else first == x
    return first.clone()


class Watcher(Observer):
    def __init__(
        self, findings: Findings, swaps: dict[int, Tensor], roots: list[tuple[Tensor, int]], judge: bool
    ) -> None:
        super().__init__()
        self.findings, self.swaps, self.judge = findings, swaps, judge
        # Holding each tensor keeps its id from being used again.
        self.sources = {id(x): (x, bits) for x, bits in roots}
        self._detached: dict[int, Tensor] = {}
        self._seen: dict[str, int] = {}
        self._nested = False

    def enter_solve(self) -> None:
        """Its inputs pass through `substitute`, and its result has history, so nothing is hidden."""
        self._nested = True

    def substitute(self, x: Tensor) -> Tensor:
        key, findings = id(x), self.findings
        if key in self.swaps:
            return self.swaps[key]
        if key in self.sources:
            return x
        wrapped = private.is_wrapped(x)
        if (wrapped and private.transforms_active()) or (not wrapped and private.made_since(x, self.mark)):
            findings.hidden = findings.hidden or not self._nested
            self.sources[key] = x, -1
        elif matters(x):
            if key not in findings.late:
                findings.late[key] = x, private.stand_in(x)
            self.swaps[key] = stand_in = findings.late[key][1]
            self.sources[id(stand_in)] = stand_in, 0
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

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kind = describe(function)
        kwargs, findings = kwargs or {}, self.findings
        if kind is Kind.METADATA:
            return function(*(self.swaps.get(id(x), x) for x in args), **kwargs)
        if not torch.is_grad_enabled():
            findings.cut = True
            findings.hidden = findings.hidden or not private.forward_mode_enabled()
        if kwargs or kind is Kind.SPECIAL:
            replaced, result = self.rewritten(function, name, args, kwargs)
            if replaced:
                return result
        args, kwargs = map_tensors(self.substitute, (args, kwargs))
        bits = 0
        for x in tensors_in([*args, *kwargs.values()]):
            bits |= self.sources.get(id(x), (x, 0))[1]
        result = self._execute(function, name, kind, args, kwargs, bits)
        if bits and self.judge and (name in SWITCHES or name in KINKS) and not private.transforms_active():
            self._note_branch(name, _outcome(name, args, result), bits)
        if name in ("detach", "data"):
            findings.cut = True
            self._detached[id(result)] = args[0]
            bits &= TIME_BIT | STATE_BIT
        elif name == "clone" and id(args[0]) in self._detached:
            self._detached[id(result)] = self._detached[id(args[0])]
        for x in tensors_in(args[0] if kind is Kind.IN_PLACE and args else result):
            self.sources[id(x)] = x, bits if x.is_floating_point() or x.is_complex() or name not in SWITCHES else 0
        return result

    def _execute(self, function: Any, name: str, kind: Kind, args: Any, kwargs: dict[str, Any], bits: int) -> Any:
        if kind is Kind.ESCAPE:
            if bits and name != "__bool__":
                self.findings.escaped |= bits
                self.findings.escape = self.findings.escape or f"{name} at {user_line()}"
            return function(*map_tensors(Tensor.detach, args), **kwargs)
        if name == "requires_grad_" and not private.transforms_active():
            source = self._detached.get(id(args[0]))
            if source is not None and source.requires_grad:
                # This is how func differentiates by a tensor, not a wish to cut the derivative.
                self.swaps[id(args[0])] = attached = source.view_as(source)
                return attached
            if not args[0].is_leaf:
                return args[0]
        if name in ("sqrt", "pow") and kind is Kind.PLAIN and bits and not kwargs and not private.transforms_active():
            return _power(function, *args)
        return function(*args, **kwargs)

    def _note_branch(self, name: str, outcome: Tensor, bits: int) -> None:
        findings, line = self.findings, user_line()
        self._seen[line] = self._seen.get(line, 0) + 1
        first = findings.outcomes.setdefault((line, name, self._seen[line]), outcome)
        if not torch.equal(first, outcome):
            crossed = findings.switches if name in SWITCHES else findings.kinks
            crossed[f"{name} at {line}"] = crossed.get(f"{name} at {line}", 0) | bits


def _power(function: Any, x: Any, *exponent: Any) -> Tensor:
    """A root or a power whose slope at a base of zero is taken as zero, where torch would give NaN."""
    result, e = function(x, *exponent), exponent[0] if exponent else 0.5
    if not isinstance(x, Tensor) or x.is_complex() or (not isinstance(e, Tensor) and float(e).is_integer()) or x.all():
        return result
    at_zero = (x == 0) & (e > 0)
    limit = torch.where(torch.as_tensor(e == 1), x, torch.where(torch.as_tensor(e == 2), x * x, 0))
    return torch.where(at_zero, limit, function(torch.where(at_zero, 1, x), *exponent))
