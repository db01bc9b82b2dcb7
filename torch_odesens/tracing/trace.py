"""Runs the user's functions once and lists their torch calls. It happens on every solve, so it does no more."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import torch_private as private
from ..callers import user_line
from .functions import Functions
from .lowering.operations import CASTS, CONSTANTS, MOVEMENTS, RULES, TAKES_NUMBERS
from .observer import Kind, Observer, Untraceable, describe, map_tensors, plain_autograd, tensors_in, with_history
from .random_state import RandomState
from .state import State

MOST_CALLS = 100_000
_FRESH = {"full_like", "new_full", "new_tensor"}
_NEVER_RANDOM = {*RULES, *MOVEMENTS, *CASTS, *CONSTANTS, *_FRESH, "setitem", "tensor", "as_tensor"} - {"dropout"}
_POWERS = {"pow", "float_power"}


class Trace(Observer):
    """
    Attributes:
        kinds: the type of each entry's result.
        tensors: the tensor in each slot. The time and the state's parts come first.
        inputs: the user's own tensor for each slot that no call produced.
        fresh: those of the inputs that func made itself, from Python numbers.
        draws: the random generators before the first call that might have used them.
        outputs: the slots of each function's results.
        lines: the user's line for each entry, if asked for.
    """

    def __init__(self, functions: Functions, t: Tensor, parts: Sequence[Tensor], with_lines: bool = False) -> None:
        super().__init__()
        self.entries: list[tuple[Any, ...]] = []
        self.kinds: list[type] = []
        self.tensors: list[Tensor] = []
        self.inputs: dict[int, Tensor] = {}
        self.fresh: set[int] = set()
        self.batched: set[int] = set()
        self.draws: RandomState | None = None
        self.drawn_at = ""
        self.numbers: dict[float, int] = {}
        self.lines: list[str] | None = [] if with_lines else None
        self._slots: dict[int, int] = {}
        self._forms: list[Any] = []
        self.has_stand_ins = False
        self._state: State = functions.state
        self._duals = private.in_dual_level()
        with plain_autograd():
            # With history on them, work that bypasses this mode shows in its result.
            copy = Tensor.clone if functions.bare else with_history
            t, *parts = [self.tensors[self._place(copy(x.detach() if x.requires_grad else x))] for x in (t, *parts)]
            if functions.parameters is not None:
                self._slot(functions.parameters)
            try:
                self.outputs = tuple([self._run(functions, k, t, parts) for k in range(len(functions.roles))])
            finally:
                self.release_buffers()
        form = self._state.shapes, self._state.dtype, t.dtype, functions.signature()
        self.key = form, tuple(self._forms), tuple(self.entries), self.outputs

    def _run(self, functions: Functions, number: int, t: Tensor, parts: Sequence[Tensor]) -> tuple[int, ...]:
        with self:
            results = functions.call_apart(number, t, parts)
        return tuple([self._slot(result) for result in results])

    def enter_solve(self) -> None:
        raise Untraceable(f"it calls a solver itself at {user_line()}")

    def _slot(self, x: Tensor) -> int:
        slot = self._slots.get(id(x))
        if slot is not None:
            return slot
        wrapped = private.is_wrapped(x)
        if not wrapped and private.made_since(x, self.mark):
            raise Untraceable(f"it uses TorchScript, an extension or an autograd.Function before {user_line()}", True)
        if x.layout != torch.strided:
            raise Untraceable(f"it reads a sparse tensor at {user_line()}")
        slot = self._place(x)
        self.inputs[slot] = x
        if wrapped or self._duals or x.is_inference():
            self.has_stand_ins = True
            self.tensors[slot] = private.stand_in(x)
            self._slots[id(self.tensors[slot])] = slot
        elif not x.requires_grad:
            self.buffers.append(x)
        if wrapped and private.is_batched(x):
            self.batched.add(slot)
        self._forms.append((slot, x.shape, x.dtype, slot in self.batched))
        return slot

    def substitute(self, x: Tensor) -> Tensor:
        return self.tensors[self._slot(x)]

    def _encode(self, x: Any, arithmetic: bool) -> Any:
        kind = type(x)
        if kind is float or kind is int:
            # Equal numbers share a place, so that `y < 1` and `y >= 1` are seen to be one switch.
            x = x if x == x else math.nan
            return ~self.numbers.setdefault(x, len(self.numbers)) if arithmetic else (kind, x)
        if isinstance(x, Tensor):
            return self._slot(x)
        if isinstance(x, (list, tuple)):
            items = [self._slots.get(id(item)) or self._encode(item, False) for item in x]
            return list if kind is list else tuple, tuple(items)
        if kind is np.ndarray:
            return self._slot(torch.from_numpy(x.copy()))
        if kind is slice:
            return slice, (self._encode(x.start, False), self._encode(x.stop, False), self._encode(x.step, False))
        if isinstance(x, np.generic):
            return self._encode(x.item(), arithmetic)
        if kind is range:
            return self._encode(list(x), False)
        if (
            x is None
            or x is ...
            or isinstance(x, bool | str | complex | torch.dtype | torch.device | torch.layout | torch.memory_format)
        ):
            return kind, x
        raise Untraceable(f"it passes a {kind.__name__} to torch at {user_line()}")

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        arithmetic = _routine(function)
        if arithmetic is None or kwargs or not torch.is_grad_enabled() or private.transforms_active():
            return self._with_care(function, args, kwargs or {})
        slots = self._slots
        codes = []
        for x in args:
            codes.append(slots.get(id(x)) or self._encode(x, arithmetic))
        result = function(*(map_tensors(self.substitute, args) if self.has_stand_ins else args))
        return self._enter(function, codes, (), result, True)

    def _with_care(self, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name, kind = describe(function)
        if kind is Kind.METADATA:
            return function(*args, **kwargs)
        tracked = torch.is_grad_enabled()
        if not tracked and not private.forward_mode_enabled():
            raise Untraceable(f"it uses an autograd.Function at {user_line()}", True)
        if private.transforms_active():
            raise Untraceable(f"it uses a torch.func transform at {user_line()}", True)
        if kwargs or kind is Kind.SPECIAL:
            replaced, result = self.rewritten(function, name, args, kwargs)
            if replaced:
                return result
        if self.draws is None and name not in _NEVER_RANDOM:
            self.draws = RandomState(self._state.device)
        if self.lines is not None and self.draws is not None and not self.draws.happened():
            self.drawn_at = f"{name} at {user_line()}"
        if name not in CONSTANTS and (
            name in _FRESH or not ((args and isinstance(args[0], Tensor)) or tensors_in([*args, *kwargs.values()]))
        ):
            return self._make(function, args, kwargs)

        arithmetic = name in TAKES_NUMBERS
        if name in _POWERS:
            # Whole and half powers compile to products and roots.
            arithmetic = not any(
                isinstance(x, float | int) and float(2 * x).is_integer() for x in (*args[1:], *kwargs.values())
            )
        codes = [self._encode(x, arithmetic) for x in args]
        if name == "setitem":
            codes[2] = self._encode(args[2], True)
        keywords = tuple([(key, self._encode(x, arithmetic)) for key, x in kwargs.items()])
        if self.has_stand_ins:
            args, kwargs = map_tensors(self.substitute, (args, kwargs))
        return self._enter(function, codes, keywords, self._execute(function, name, kind, args, kwargs), tracked)

    def _enter(self, function: Any, codes: list[Any], keywords: tuple[Any, ...], result: Any, tracked: bool) -> Any:
        if len(self.entries) >= MOST_CALLS:
            raise Untraceable(f"it makes more than {MOST_CALLS} torch calls, which would take too long to compile")
        if isinstance(result, Tensor):
            results: tuple[int, ...] = (self._place(result),)
        else:
            results = tuple([self._place(x) for x in tensors_in(result)])
        self.entries.append((function, tuple(codes), keywords, results, tracked))
        self.kinds.append(type(result))
        if self.lines is not None:
            self.lines.append(user_line())
        return result

    def _place(self, x: Tensor) -> int:
        slot = self._slots.setdefault(id(x), len(self.tensors))
        if slot == len(self.tensors):
            self.tensors.append(x)
        return slot

    def _execute(self, function: Any, name: str, kind: Kind, args: Any, kwargs: dict[str, Any]) -> Any:
        if kind is Kind.ESCAPE:
            args = map_tensors(Tensor.detach, args)
        elif kind is Kind.IN_PLACE:
            for slot in self.fresh:
                if self.inputs[slot] is self.tensors[slot]:
                    self.inputs[slot] = self.tensors[slot].clone()
        elif name == "requires_grad_" and not args[0].is_leaf:
            return args[0]
        elif name == "backward":
            raise Untraceable(f"it calls backward at {user_line()}")
        return function(*args, **kwargs)

    def _make(self, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """A tensor made from Python numbers is an input like any other, so new numbers need no new code."""
        result = function(*map_tensors(self.substitute, args), **kwargs)
        for x in tensors_in(result):
            self.fresh.add(self._slot(x))
            self._forms.append("fresh")
        return result


@functools.lru_cache(maxsize=4096)
def _routine(function: Any) -> bool | None:
    """For the most common kind of call, whether its numbers are operands. None for any other."""
    name, kind = describe(function)
    common = kind is Kind.PLAIN and name in _NEVER_RANDOM and name not in _POWERS
    return name in TAKES_NUMBERS if common else None
