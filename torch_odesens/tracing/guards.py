"""The guards of a plan: the cheap proof that the functions still do what they did when they were traced.

The functions run on placeholders, which have shapes but no values, and each torch call is compared with the
trace's instead of being carried out. So the check costs the same for a large network as for a small one, and
anything that computes out of sight fails at once. What it yields is this solve's inputs and numbers.
A sealed function that has passed is not run again while all that it can read stays the same.
"""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import torch_private as private
from ..functions.bindings import Namespace
from ..functions.functions import Functions
from ..functions.observer import Kind, OnlyForReal, Untraceable, describe, plain_autograd, tensors_in
from ..functions.ranks import Silence, has_ranks
from .entries import Code, Entry, slots_in, slots_read
from .sealed import CREATORS, Reach, reach_of
from .trace import FRESH, Encoder, Trace, makes_input, takes_numbers
from .translation import Family, Traced, Translation


class GuardFailure(BaseException):
    """The functions depart from their trace. Not an `Exception`, so that func cannot swallow it."""


@dataclass(slots=True)
class _ExpectedCall:
    """A call that the functions must make.

    Attributes:
        entry: None if the call makes an input from Python numbers.
        kind: the type of the result.
        carried_out: the call is on inputs alone, and its values are needed.
        plain_function: the function, if it is enough to compare the arguments with `codes` and hand back `result`.
        operands: see `takes_numbers`.
    """

    function: Any
    entry: Entry | None = None
    kind: Any = None
    carried_out: bool = False
    plain_function: Any = None
    operands: bool = False
    codes: list[Code] | None = None
    result: Tensor | None = None


_END, _UNCHANGED = _ExpectedCall(None), contextlib.nullcontext()
_is_grad_enabled, _transforms_active = torch.is_grad_enabled, private.transforms_active
_has_mode = functools.partial(torch.overrides.has_torch_function, (None,))


class _InputForm(NamedTuple):
    """What an input must be like."""

    slot: int
    shape: torch.Size
    dtype: torch.dtype
    device: torch.device
    batched: bool


class _Seal(NamedTuple):
    """A check that has passed. The input in each slot is at some place in the reach, or is one that func made."""

    reach: Reach
    inputs: dict[int, int | Tensor]
    numbers: list[float]


class Guards:
    """What the functions must do for the translations of `family` to hold.

    Attributes:
        needs_values: Python or the translation reads values that are computed from the inputs.
        placeholders: the tensor for each slot that is not computed.
        complete: the check can find all that the translation needs.
    """

    def __init__(self, trace: Trace, family: Family, translation: Translation, reason: str | None, roots: int) -> None:
        self.family, self.translation, self.reason = family, translation, reason
        kinds = [describe(entry.function)[1] for entry in trace.entries]
        self.needs_values = family.only is None or Kind.ESCAPE in kinds
        self.placeholders: dict[int, Tensor] = {}
        self.steps: list[_ExpectedCall] = []
        self.outputs = trace.outputs
        self.forms = [_InputForm(k, x.shape, x.dtype, x.device, k in trace.batched) for k, x in trace.inputs.items()]
        self.complete = not trace.sized
        # No write is carried out, so what shares memory with a target has no values to offer.
        writes = [entry for entry, kind in zip(trace.entries, kinds, strict=True) if kind is Kind.IN_PLACE]
        written = {private.storage_id(trace.tensors[k]) for entry in writes for k in slots_in(entry.args[:1])}
        self._written = {k for k, x in enumerate(trace.tensors) if written and private.storage_id(x) in written}
        with plain_autograd():
            self.roots = [self._placeholder(trace, slot) for slot in range(roots)]
            self.masks = {index: self._placeholder(trace, slot) for index, slot in trace.masks.items()}
            creations = trace.creations[::-1]
            for position in range(len(trace.entries) + 1):
                while creations and creations[-1].position == position:
                    self.steps.append(_ExpectedCall(creations.pop().function))
                if position < len(trace.entries):
                    self.steps.append(self._step(trace, trace.entries[position], trace.kinds[position]))
        self.steps.append(_END)
        if not self._have_values([*family.baked, *family.shaped]):
            self.complete = False
        self.slots = {id(x): slot for slot, x in self.placeholders.items()}
        self._lock = threading.Lock()
        made = {describe(creation.function)[0] for creation in trace.creations}
        self._can_seal = made <= CREATORS | FRESH and not (self.needs_values or translation.prelude or self.masks)
        self._seal: _Seal | None = None

    def _placeholder(self, trace: Trace, slot: int) -> Tensor:
        if slot not in self.placeholders:
            self.placeholders[slot] = private.Placeholder.like(trace.tensors[slot])
        return self.placeholders[slot]

    def _have_values(self, slots: list[int]) -> bool:
        return self.placeholders.keys().isdisjoint(slots) and self._written.isdisjoint(slots)

    def _step(self, trace: Trace, entry: Entry, kind: type) -> _ExpectedCall:
        operands = takes_numbers(entry.function) if entry.tracked and not entry.kwargs else None
        reads = slots_read(entry)
        if self.needs_values and self._have_values([*reads, *entry.results]):
            return _ExpectedCall(entry.function, entry, kind, carried_out=True)
        if describe(entry.function)[1] is Kind.ESCAPE:
            self.complete = False
        # A cast or an in-place call hands back its argument, which may be an input.
        made = [self._placeholder(trace, k) for k in entry.results if k in self.placeholders or k not in reads]
        if operands is None or not (made and issubclass(kind, Tensor)):
            return _ExpectedCall(entry.function, entry, kind)
        return _ExpectedCall(entry.function, entry, kind, False, entry.function, operands, [*entry.args], made[0])

    def check(self, functions: Functions, before_call: Callable[[], None] | None = None) -> Traced | None:
        """The plan with this solve's values, or None if the functions must be traced."""
        if self.needs_values and (private.transforms_active() or private.in_dual_level()):
            return None
        roots, seal = self._sealable_roots(functions), self._seal
        if roots is not None and seal is not None and (values := seal.reach.follow(roots)) is not None:
            return self._bound_by_seal(seal, values)
        # Another thread's use of the placeholders would look like func keeping them.
        if not self._lock.acquire(blocking=False):
            return None
        try:
            if before_call is not None:
                before_call()
            references = self._references()
            check = _Check(self)
            passed = check.run(functions)
            if self._references() > references:
                # func has begun to store what it computes, and placeholders are of no use to it.
                Namespace(functions.roots()).discard(private.Placeholder)
                return None
        finally:
            self._lock.release()
        if not passed:
            return None
        if roots is not None:
            self._make_seal(roots, check)
        return self._bound(check.tensors, list(check.numbers))

    def _sealable_roots(self, functions: Functions) -> tuple[Any, ...] | None:
        # An event's call leaves notes in `functions`, a state's own class has methods, and a mode sees each call.
        if not self._can_seal or len(functions.roles) > 1 or functions.state.structure is not None or _has_mode():
            return None
        return functions.roles[0].function, functions.broadcasts, torch.get_default_dtype(), *functions.args

    def _make_seal(self, roots: tuple[Any, ...], check: "_Check") -> None:
        found = reach_of(roots)
        self._can_seal = found is not None or self._seal is not None
        if found is not None:
            inputs = {slot: found[1].get(id(x), x) for slot, x in check.tensors.items()}
            self._seal = _Seal(found[0], inputs, list(check.numbers))

    def _bound_by_seal(self, seal: _Seal, values: list[Any]) -> Traced | None:
        """The reach has vouched for the inputs' shapes."""
        tensors = {slot: values[x] if isinstance(x, int) else x for slot, x in seal.inputs.items()}
        for form, x in zip(self.forms, tensors.values(), strict=True):
            if private.is_batched(x) != form.batched or x.layout is not torch.strided:
                return None
        return self._bound(tensors, list(seal.numbers))

    def _bound(self, tensors: dict[int, Tensor], numbers: list[float]) -> Traced | None:
        translation = self.family.find(tensors)
        if translation is None or translation.plan is None or translation.obstacle != self.translation.obstacle:
            return None
        if translation.escaped and translation.loses_derivative(tensors):
            return None
        return translation.bind(tensors, numbers, self.reason)

    def _references(self) -> int:
        return sum(map(sys.getrefcount, self.placeholders.values()))


class _Check(Encoder):
    """One run of the functions against their guards.

    Attributes:
        tensors: this run's inputs, and what it computed from them, by slot.
    """

    def __init__(self, guards: Guards) -> None:
        super().__init__()
        self.slots = guards.slots.copy()
        self.tensors: dict[int, Tensor] = {}
        self._guards, self._steps, self._forms = guards, iter(guards.steps), iter(guards.forms)
        self._next = next(self._steps)

    def run(self, functions: Functions) -> bool:
        t, *parts = self._guards.roots
        try:
            with plain_autograd(), Silence() if has_ranks() else _UNCHANGED:
                if functions.parameters is not None:
                    self.slot(functions.parameters)
                for index, slots in enumerate(self._guards.outputs):
                    with self:
                        results = functions.call_apart(index, t, parts, self._guards.masks.get(index))
                    if tuple([self.slot(x) for x in results]) != slots:
                        return False
        except (GuardFailure, Untraceable, OnlyForReal, Exception):
            return False  # A real error comes again in the trace.
        return self._next is _END

    def enter_solve(self) -> None:
        raise GuardFailure

    def add_input(self, x: Tensor) -> int:
        form = next(self._forms, None)
        if form is None or x.shape != form.shape or x.dtype != form.dtype or x.device != form.device:
            raise GuardFailure
        if private.is_wrapped(x):
            fits = private.is_batched(x) == form.batched and not self._guards.needs_values
        else:
            fits = not (form.batched or private.made_since(x, self.mark) or type(x) is private.Placeholder)
        if not fits or x.layout != torch.strided:
            raise GuardFailure
        self.slots[id(x)], self.tensors[form.slot] = form.slot, x
        return form.slot

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        step = self._next
        if kwargs or function is not step.plain_function or not _is_grad_enabled() or _transforms_active():
            return self._check_any_call(function, args, kwargs or {})
        # Most calls come this way, which is much of the cost of a small solve.
        self._next, slots, codes = next(self._steps), self.slots, []
        for x in args:
            codes.append(slots.get(id(x)) or self.encode(x, step.operands))
        if codes != step.codes:
            raise GuardFailure
        return step.result

    def _check_any_call(self, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name, kind = describe(function)
        if kind is Kind.METADATA:
            # What func prints should be true, and a hook on a node would be lost.
            if name in ("repr", "format", "grad_fn"):
                raise GuardFailure
            return function(*args, **kwargs)
        if private.transforms_active() or not private.forward_mode_enabled():
            raise GuardFailure
        rewritten = self.rewrite(function, name, args, kwargs)
        if rewritten is not None:
            return rewritten
        step = self._next
        if function != step.function:
            raise GuardFailure
        self._next, entry = next(self._steps), step.entry
        if entry is None:
            return self._create(function, args, kwargs)
        if self.encode_call(name, args, kwargs) != (entry.args, entry.kwargs):
            raise GuardFailure
        if torch.is_grad_enabled() != entry.tracked:
            raise GuardFailure
        return self._result(step, entry, args, kwargs)

    def _create(self, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name = describe(function)[0]
        if not makes_input(name, args, kwargs):
            raise GuardFailure
        if name in FRESH and args:
            like = args[0]
            self.slot(like)
            args = (torch.empty(like.shape, dtype=like.dtype, device=like.device), *args[1:])
        result = function(*args, **kwargs)
        for x in tensors_in(result):
            self.slot(x)
        return result

    def _result(self, step: _ExpectedCall, entry: Entry, args: Any, kwargs: dict[str, Any]) -> Any:
        if step.carried_out:
            result = step.function(*args, **kwargs)
            for slot, x in zip(entry.results, tensors_in(result), strict=True):
                if self.slots.setdefault(id(x), slot) != slot:
                    raise GuardFailure
                self.tensors[slot] = x
            return result
        placeholders = self._guards.placeholders
        results = [placeholders[k] if k in placeholders else self.tensors[k] for k in entry.results]
        if step.kind is type(None):
            return None
        return results[0] if issubclass(step.kind, Tensor) else step.kind(results)
