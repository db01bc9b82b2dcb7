"""A cheaper way to record a small func that does what it did last time.

Each call is compared with the trace's. Calls on the time or the state are not carried out, since only their
shapes can matter; those on parameters alone are. At the first difference the caller records in full.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import torch_private as private
from .entries import Entry, decode, slots_read
from .functions import Functions
from .observer import Kind, Observer, describe, plain_autograd, tensors_in, with_history
from .trace import Trace

# The stand-ins are kept for as long as the script.
MOST_ENTRIES = 2**15


class Departure(BaseException):
    """The functions left their script. Not an `Exception`, so that func cannot swallow it."""


class _Fixed(NamedTuple):
    """An input, or what was computed from inputs alone."""

    slot: int


class _Operand(NamedTuple):
    place: int


class _Step(NamedTuple):
    """`result` is None for a call that is carried out."""

    function: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    result: Any
    slots: tuple[int, ...]


def can_be_scripted(trace: Trace) -> bool:
    plain = all(describe(entry[0])[1] is Kind.PLAIN and entry[4] for entry in trace.entries)
    small = sum(x.numel() for x in trace.tensors) <= MOST_ENTRIES
    return plain and small and not (trace.fresh or trace.has_stand_ins or trace.draws)


class Script:
    """The calls of a trace, with stand-ins for the tensors that depend on the time or the state."""

    def __init__(self, trace: Trace, roots: int) -> None:
        self._stand_ins: dict[int, Tensor] = {}
        with plain_autograd():
            self.roots = [self._stand_in(trace, slot) for slot in range(roots)]
            self.steps = [
                self._step(trace, Entry(*entry), kind) for entry, kind in zip(trace.entries, trace.kinds, strict=True)
            ]
        self.outputs = [[self._pattern(slot) for slot in slots] for slots in trace.outputs]
        self.forms = {slot: (x.shape, x.dtype) for slot, x in trace.inputs.items()}
        self.stand_in_ids = set(map(id, self._stand_ins.values()))

    def _stand_in(self, trace: Trace, slot: int) -> Tensor:
        if slot not in self._stand_ins:
            x = trace.tensors[slot].detach().clone()
            self._stand_ins[slot] = with_history(x) if x.is_floating_point() or x.is_complex() else x
        return self._stand_ins[slot]

    def _pattern(self, slot: int) -> Any:
        return self._stand_ins[slot] if slot in self._stand_ins else _Fixed(slot)

    def _step(self, trace: Trace, entry: Entry, kind: Any) -> _Step:
        args = tuple(decode(code, self._pattern, _Operand) for code in entry.args)
        kwargs = {key: decode(code, self._pattern, _Operand) for key, code in entry.kwargs}
        result = None
        reads = set(slots_read(entry))
        # A cast may hand back a parameter as it is.
        if reads & self._stand_ins.keys() and (reads - self._stand_ins.keys()).isdisjoint(entry.results):
            parts = [self._stand_in(trace, slot) for slot in entry.results]
            result = parts[0] if Tensor in kind.__mro__ else kind(parts)
        return _Step(entry.function, args, kwargs, result, entry.results)


class Reading(Observer):
    """Runs the functions against a script.

    Attributes:
        tensors: this call's inputs, and what it computed from them alone, by slot.
        numbers: its operands, in the order of their places.
    """

    def __init__(self, script: Script, functions: Functions) -> None:
        super().__init__()
        self.tensors: dict[int, Tensor] = {}
        self.numbers: list[float] = []
        self._script, self._at = script, 0
        t, *parts = script.roots
        if functions.parameters is not None and not self._is_input(functions.parameters, len(script.roots)):
            raise Departure
        with plain_autograd(), self:
            results = [functions.call_apart(number, t, parts) for number in range(len(functions.roles))]
        if self._at != len(script.steps) or not self._fits(results, script.outputs):
            raise Departure

    def enter_solve(self) -> None:
        raise Departure

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        steps, at = self._script.steps, self._at
        if at == len(steps) or function != steps[at][0] or not torch.is_grad_enabled():
            name, kind = describe(function)
            # What func prints should be true.
            if kind is not Kind.METADATA or name in ("repr", "format"):
                raise Departure
            return function(*args, **kwargs or {})
        _, wanted, keywords, result, slots = steps[at]
        self._at, tensors = at + 1, self.tensors
        fits = len(args) == len(wanted)
        for x, want in zip(args, wanted, strict=False):
            if x is not want and not (type(want) is _Fixed and tensors.get(want.slot, want) is x):
                fits = fits and self._fits(x, want)
        if not fits or ((kwargs or keywords) and not self._fits(list((kwargs or {}).items()), list(keywords.items()))):
            raise Departure
        if result is not None:
            return list(result) if type(result) is list else result
        result = function(*args, **kwargs or {})
        for slot, x in zip(slots, tensors_in(result), strict=True):
            if tensors.setdefault(slot, x) is not x:
                raise Departure
        return result

    def _fits(self, x: Any, wanted: Any) -> bool:
        if x is wanted:
            return True
        kind = type(wanted)
        if kind is _Fixed:
            return self.tensors[wanted.slot] is x if wanted.slot in self.tensors else self._is_input(x, wanted.slot)
        if kind is _Operand:
            if not isinstance(x, (float, int)) or type(x) is bool:
                return False
            # The trace gave equal numbers one place, and others each their own.
            if x not in self.numbers:
                self.numbers.append(x)
            return self.numbers.index(x) == wanted.place
        if kind is list or kind is tuple:
            return isinstance(x, kind) and len(x) == len(wanted) and all(map(self._fits, x, wanted))
        if kind is slice:
            return type(x) is slice and self._fits((x.start, x.stop, x.step), (wanted.start, wanted.stop, wanted.step))
        return type(x) is kind and not isinstance(x, Tensor) and x == wanted

    def _is_input(self, x: Any, slot: int) -> bool:
        if not isinstance(x, Tensor) or id(x) in self._script.stand_in_ids or id(x) in map(id, self.tensors.values()):
            return False
        self.tensors[slot] = x
        plain = not (private.is_wrapped(x) or private.made_since(x, self.mark) or x.is_inference())
        return plain and x.layout == torch.strided and (x.shape, x.dtype) == self._script.forms.get(slot)
