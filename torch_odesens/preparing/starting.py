"""A y0 that is a function of `args`. It is traced by itself, as if it were a slope, and then joined to func's model."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import torch_private as private
from ..callers import user_line
from ..calling.stagewise import CallAdapter
from ..calling.watcher import VALUE_ESCAPES
from ..devices import HOST, move
from ..errors import DerivativeError
from ..functions.effects import Surroundings, obstacle_to_trials
from ..functions.functions import Functions, Role, code_of
from ..functions.observer import Kind, OnlyForReal, map_tensors, tensors_in
from ..functions.state import State
from ..runtime.plan import CACHE
from ..tracing.translation import Traced
from .history import Origin
from .prepare import prepare_by_guards, trace_if_pure


class _StartAdapter(CallAdapter):
    """Keeps the derivative of a y0 that is called in torch, or refuses to lose it."""

    def execute(self, function: Any, name: str, kind: Kind, args: Any, kwargs: dict[str, Any]) -> Any:
        if name in VALUE_ESCAPES and torch.is_grad_enabled() and private.is_differentiated(args[0]):
            raise DerivativeError(
                f"The derivative of y0 is cut: a value leaves torch at {user_line()}. Write y0 with torch operations "
                "(torch.exp for math.exp). If no derivative is wanted there, detach the tensor first."
            )
        return super().execute(function, name, kind, args, kwargs)


class _Shield(_StartAdapter):
    """Lets a gradient reach what the function reads only from the members that are `sound`."""

    def __init__(self, sound: Tensor) -> None:
        super().__init__({})
        self._sound, self._made = sound, dict[int, Tensor]()

    def substitute(self, x: Tensor) -> Tensor:
        if id(x) in self._made or not private.is_differentiated(x):
            return x
        return x.where(move(self._sound, x.device), x.detach())

    def execute(self, function: Any, name: str, kind: Kind, args: Any, kwargs: dict[str, Any]) -> Any:
        result = super().execute(function, name, kind, args, kwargs)
        self._made.update({id(x): x for x in tensors_in(result)})
        return result


class StartFunction:
    """`function(*args)`, which gives the initial state.

    Attributes:
        state: the form of its result in the last call that had such args, if there was one.
    """

    _before_guards: Surroundings | None = None

    def __init__(self, function: Callable[..., Any], args: list[Any]) -> None:
        self._function, self._args = function, args
        self._key = code_of(function), *[(x.shape, x.dtype, x.device) for x in args if isinstance(x, Tensor)]
        self.state: State | None = CACHE.get(self._key)

    def call(self) -> Any:
        """In torch, but with the meaning that it has when it is compiled."""
        if self._before_guards is not None:
            self._before_guards.restore()
        with _StartAdapter({}):
            y0 = self._function(*self._args)
        parts = [x for x in tensors_in(y0) if private.is_batched(x) and private.is_differentiated(x)]
        if parts:
            sound = torch.stack([move(x.isfinite().all(), HOST) for x in parts]).all()
            with private.outside_transforms():
                is_sound = bool(private.plain_values(sound).all())
            if not is_sound:
                # Such a member will fail, but zero times its infinite slope would spoil a gradient that all share.
                # The first result stands if the function cannot take tensors that differ between the members.
                with contextlib.suppress(RuntimeError):
                    with _Shield(sound):
                        shielded = self._function(*self._args)
                    return map_tensors(_Shield(sound).substitute, shielded)
        return y0

    def by_guards(self) -> Traced | None:
        """If it does what it did before."""
        if self.state is None:
            return None
        functions = self._functions(self.state)

        def before_call() -> None:
            # It may draw the next subject's dose, so just one call must count.
            if self._before_guards is None:
                self._before_guards = Surroundings(functions)
                if (obstacle := obstacle_to_trials(self._before_guards.namespace)) is not None:
                    raise OnlyForReal(obstacle)
            else:
                self._before_guards.restore()

        try:
            prepared = prepare_by_guards(functions, self.state.real_dtype, False, before_call)
        except OnlyForReal:
            return None
        return prepared and _if_compilable(prepared.form)

    def by_trial(self, state: State) -> Traced | None:
        """Now that its result is known to have that form. None if it has side effects, or does not compile."""
        CACHE.put(self._key, state)
        parts = [torch.zeros(shape, dtype=state.dtype, device=state.device) for shape in state.shapes]
        return _if_compilable(trace_if_pure(self._functions(state), Origin(torch.zeros(1), parts, state.real_dtype)))

    def _functions(self, state: State) -> Functions:
        as_slope = functools.partial(_without_time_and_state, self._function)
        as_slope.__wrapped__ = self._function  # type: ignore[attr-defined]
        return Functions([Role("func", as_slope)], self._args, state, False)


def _without_time_and_state(function: Callable[..., Any], t: Tensor, y: Any, *args: Any) -> Any:
    return function(*args)


def _if_compilable(form: object) -> Traced | None:
    is_compilable = isinstance(form, Traced) and form.reason is None and form.plan.costs.obstacle is None
    return form if isinstance(form, Traced) and is_compilable else None
