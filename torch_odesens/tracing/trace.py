"""Writes the torch calls of the user's functions as entries. A trace keeps them, and a guard check compares them."""

import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import torch_private as private
from ..callers import user_line
from ..functions.audit import Audit
from ..functions.functions import Functions
from ..functions.observer import (
    Kind,
    Observer,
    OnlyForReal,
    Untraceable,
    describe,
    map_tensors,
    tensors_in,
    trial_call,
    with_history,
)
from .entries import Code, Entry
from .lowering.operations import CONSTANTS, TAKES_NUMBERS

# These take only a shape or a dtype from their tensor.
FRESH = {"full_like", "new_full", "new_tensor"}
_POWERS = {"pow", "float_power"}
_LITERALS = (bool, str, complex, torch.dtype, torch.device, torch.layout, torch.memory_format)

# A func with more calls is probably a Python loop over entries, and would take minutes to compile.
MOST_CALLS = 100_000
# These may read a tensor as a number without any harm: their rules take it as an index or an operand.
_READS_NUMBERS = {"getitem", "setitem", "masked_fill", "fill", "index_fill"}


@functools.lru_cache(maxsize=4096)
def takes_numbers(function: Any) -> bool | None:
    """For a plain function whose arguments can be encoded one by one, whether its numbers are operands. Else None."""
    name, kind = describe(function)
    if kind is not Kind.PLAIN or name in _POWERS or name in FRESH:
        return None
    return name in TAKES_NUMBERS


def makes_input(name: str, args: Any, kwargs: dict[str, Any]) -> bool:
    """Whether a call makes a tensor from Python numbers. That is an input, so new numbers need no new code."""
    if name in CONSTANTS:
        return False
    return name in FRESH or not ((args and isinstance(args[0], Tensor)) or tensors_in([*args, *kwargs.values()]))


class Encoder(Observer):
    """An observer that gives each tensor a slot and each operand a place.

    Attributes:
        slots: the slot of each tensor met so far, by id.
        numbers: the place of each Python number that only enters arithmetic. Equal numbers share one, so that
            `y < 1` and `y >= 1` are seen to be one switch.
    """

    def __init__(self) -> None:
        super().__init__()
        self.slots: dict[int, int] = {}
        self.numbers: dict[float, int] = {}

    def add_input(self, x: Tensor) -> int:
        """Give a slot to a tensor that no call produced."""
        raise NotImplementedError

    def slot(self, x: Tensor) -> int:
        slot = self.slots.get(id(x))
        return self.add_input(x) if slot is None else slot

    def encode_call(
        self, name: str, args: Any, kwargs: dict[str, Any]
    ) -> tuple[tuple[Code, ...], tuple[tuple[str, Code], ...]]:
        operands = name in TAKES_NUMBERS
        if name in _POWERS:
            # Whole and half powers compile to products and roots.
            exponents = [x for x in (*args[1:], *kwargs.values()) if isinstance(x, float | int)]
            operands = not any(float(2 * x).is_integer() for x in exponents)
        codes = [self.encode(x, operands or (name == "setitem" and k == 2)) for k, x in enumerate(args)]
        return tuple(codes), tuple([(key, self.encode(x, operands)) for key, x in kwargs.items()])

    def encode(self, x: Any, operand: bool) -> Code:
        kind = type(x)
        if kind is float or kind is int:
            if x != x:
                x = math.nan  # One object, which a dict finds again.
            if operand:
                return ~self.numbers.setdefault(x, len(self.numbers))
            return kind, x
        if isinstance(x, Tensor):
            return self.slot(x)
        if isinstance(x, (list, tuple)):
            items = tuple([self.slots.get(id(item)) or self.encode(item, False) for item in x])
            return (list if kind is list else tuple), items
        if kind is slice:
            return slice, (self.encode(x.start, False), self.encode(x.stop, False), self.encode(x.step, False))
        if x is None or x is ...:
            return kind, x
        if kind is np.ndarray:
            return self.slot(torch.from_numpy(x.copy()))
        if isinstance(x, np.generic):
            return self.encode(x.item(), operand)
        if kind is range:
            return self.encode(list(x), False)
        if isinstance(x, _LITERALS):
            return kind, x
        raise Untraceable(f"it passes a {kind.__name__} to torch at {user_line()}")


class Creation(NamedTuple):
    """A call that made inputs from Python numbers, after `position` entries."""

    position: int
    function: Any


class Trace(Encoder):
    """The torch calls of one run of the functions. With an `audit`, it raises if it has missed anything.

    Attributes:
        kinds: the type of each entry's result.
        tensors: the tensor in each slot. The time and the state's parts come first.
        inputs: the user's own tensor for each slot that no call produced.
        fresh: those of the inputs that func made itself, from Python numbers.
        batched: those of the inputs that `vmap` maps over.
        sized: the value of some input has decided a shape.
        masks: the slot of the mask `fired`, by the index of the reset that takes it.
        outputs: the slots of each function's results.
        of_resets: the numbers of the entries that resets made.
        lines: the user's line for each entry, if asked for.
        key: equal for two traces that differ only in the values of their inputs and numbers.
    """

    def __init__(
        self,
        functions: Functions,
        t: Tensor,
        parts: Sequence[Tensor],
        audit: Audit | None = None,
        with_lines: bool = False,
    ) -> None:
        super().__init__()
        self.entries: list[Entry] = []
        self.kinds: list[type] = []
        self.creations: list[Creation] = []
        self.tensors: list[Tensor] = []
        self.inputs: dict[int, Tensor] = {}
        self.fresh: set[int] = set()
        self.masks: dict[int, int] = {}
        self.batched: set[int] = set()
        self.of_resets: set[int] = set()
        self.sized = self.has_stand_ins = False
        self.lines: list[str] | None = [] if with_lines else None
        self._forms: list[Hashable] = []
        self._uncopied: list[int] = []
        self._with_history: set[int] = set()
        self._audit, self._accounted = audit, 0
        self._duals = private.in_dual_level()
        with trial_call():
            copy = Tensor.clone if functions.bare else with_history
            roots = [copy(x.detach()) for x in (t, *parts)]
            for x in roots:
                self._place(x)
            if functions.parameters is not None:
                self.slot(functions.parameters)
            try:
                self.outputs = tuple([self._run(functions, k, roots) for k in range(len(functions.roles))])
            finally:
                self.release_buffers()
        self.key = functions.signature(), t.dtype, tuple(self._forms), tuple(self.entries), self.outputs

    def _run(self, functions: Functions, index: int, roots: list[Tensor]) -> tuple[int, ...]:
        fired, arguments, first = None, roots, len(self.entries)
        if functions.roles[index].takes_fired:
            fired = functions.fired_mask(index, 0)
            self.masks[index], arguments = self._place(fired), [*roots, fired]
        if self._audit is None:
            with self:
                results = functions.call_apart(index, roots[0], roots[1:], fired)
        else:
            for x in arguments:
                self._audit.add_argument(x)
            with self._audit, self:
                results = functions.call_apart(index, roots[0], roots[1:], fired)
            self._check_nothing_hidden(self._audit)
            for x in results:
                self._audit.add_result(x)
        if functions.roles[index].name == "reset":
            self.of_resets.update(range(first, len(self.entries)))
        return tuple([self.slot(x) for x in results])

    def enter_solve(self) -> None:
        raise Untraceable(f"it calls a solver itself at {user_line()}")

    def substitute(self, x: Tensor) -> Tensor:
        return self.tensors[self.slot(x)]

    def add_input(self, x: Tensor) -> int:
        wrapped, audit = private.is_wrapped(x), self._audit
        if not wrapped and private.made_since(x, self.mark):
            raise _hidden_work()
        if audit is not None and private.storage_id(x) in audit.varying and private.storage_id(x) in audit.made:
            raise _hidden_work()
        if x.layout != torch.strided:
            raise Untraceable(f"it reads a sparse tensor at {user_line()}")
        slot = self._place(x)
        self.inputs[slot] = x
        if wrapped or self._duals or x.is_inference():
            self.has_stand_ins = True
            self.tensors[slot] = stand_in = private.stand_in(x)
            self.slots[id(stand_in)] = slot
            if audit is not None:
                audit.add_stand_in(stand_in)
        elif x.requires_grad:
            self._with_history.add(private.storage_id(x))
        else:
            self.buffers.append(x)
        if wrapped and private.is_batched(x):
            self.batched.add(slot)
        self._forms.append((slot, x.shape, x.dtype, slot in self.batched))
        return slot

    def _place(self, x: Tensor) -> int:
        slot = self.slots.setdefault(id(x), len(self.tensors))
        if slot == len(self.tensors):
            self.tensors.append(x)
        return slot

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        audit = self._audit
        if audit is None:
            return self._trace(function, args, kwargs or {})
        self._check_nothing_hidden(audit)
        audit.sizes.clear()
        try:
            return self._trace(function, args, kwargs or {})
        finally:
            self._accounted = audit.live_operators

    def _check_nothing_hidden(self, audit: Audit) -> None:
        if audit.live_operators != self._accounted:
            raise _hidden_work()

    def _trace(self, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name, kind = describe(function)
        if name == "grad_fn":
            raise Untraceable(f"it reads a grad_fn, as a backward hook does, at {user_line()}")
        if kind is Kind.METADATA:
            return function(*args, **kwargs)
        tracked = torch.is_grad_enabled()
        if not tracked and not private.forward_mode_enabled():
            raise Untraceable(f"it uses an autograd.Function at {user_line()}", hidden=True)
        if private.transforms_active():
            raise Untraceable(f"it uses a torch.func transform at {user_line()}", hidden=True)
        if kwargs or kind is Kind.SPECIAL:
            rewritten = self.rewrite(function, name, args, kwargs)
            if rewritten is not None:
                return rewritten
        if makes_input(name, args, kwargs):
            return self._create(function, args, kwargs)
        if len(self.entries) >= MOST_CALLS:
            raise Untraceable(f"it makes more than {MOST_CALLS} torch calls, which would take too long to compile")

        codes, keywords = self.encode_call(name, args, kwargs)
        if self.has_stand_ins:
            args, kwargs = map_tensors(self.substitute, (args, kwargs))
        result = self._execute(function, name, kind, args, kwargs)
        results = tensors_in(result)
        if any(x.layout != torch.strided for x in results):
            raise Untraceable(f"it makes a sparse tensor at {user_line()}")
        if self._audit is not None and self._audit.sizes and results and name not in _READS_NUMBERS:
            self._check_sizes(self._audit, name, tensors_in([*args, *kwargs.values()]), results)
        self.entries.append(Entry(function, codes, keywords, tuple([self._place(x) for x in results]), tracked))
        self.kinds.append(type(result))
        if self.lines is not None:
            self.lines.append(user_line())
        return result

    def _execute(self, function: Any, name: str, kind: Kind, args: Any, kwargs: dict[str, Any]) -> Any:
        if kind is Kind.ESCAPE:
            args = map_tensors(Tensor.detach, args)
        elif kind is Kind.IN_PLACE:
            self._before_write(name, tensors_in(args[:1]))
        elif name == "requires_grad_" and False in (*args[1:], *kwargs.values()) and self._is_live_input(args[0]):
            raise OnlyForReal(f"it turns off a tensor's requires_grad at {user_line()}")
        elif name == "requires_grad_" and not args[0].is_leaf:
            return args[0]
        elif name == "backward":
            raise Untraceable(f"it calls backward at {user_line()}")
        return function(*args, **kwargs)

    def _is_live_input(self, x: Tensor) -> bool:
        return x.requires_grad and self.slots[id(x)] in self.inputs.keys() - self.fresh

    def _before_write(self, name: str, targets: list[Tensor]) -> None:
        if name == "set_data":
            raise Untraceable(f"it assigns to a tensor's data at {user_line()}")
        if torch.is_grad_enabled() and any(private.storage_id(x) in self._with_history for x in targets):
            # The trial call would stay in that tensor's autograd history.
            raise Untraceable(f"it changes a tensor that requires grad in place at {user_line()}")
        while self._uncopied:
            slot = self._uncopied.pop()
            self.inputs[slot] = self.inputs[slot].clone()

    def _check_sizes(self, audit: Audit, name: str, arguments: list[Tensor], results: list[Tensor]) -> None:
        """Torch has read a tensor as a number, as in `torch.ones(n)`, and a graph would hold that number fixed."""
        read = set(audit.sizes).intersection(map(private.storage_id, arguments))
        if read & audit.live:
            raise Untraceable(f"{name} takes a size or a plain number from a tensor that varies, at {user_line()}")
        if read:
            self.sized = True
            self._forms.append(tuple([x.shape for x in results]))

    def _create(self, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        result = function(*map_tensors(self.substitute, args), **kwargs)
        self.creations.append(Creation(len(self.entries), function))
        for x in tensors_in(result):
            if self._audit is not None:
                # `full_like(y, 2)` takes nothing but a shape from y.
                self._audit.varying.discard(private.storage_id(x))
                self._audit.live.discard(private.storage_id(x))
            slot = self.slot(x)
            self.fresh.add(slot)
            self._uncopied.append(slot)
            self._forms.append("fresh")
        return result


def _hidden_work() -> Untraceable:
    what = "TorchScript, an extension, an autograd.Function, Variable or torch.Tensor(x)"
    return Untraceable(f"it uses {what} before {user_line()}", hidden=True)
