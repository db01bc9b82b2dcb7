"""Functions that must be called as plain torch would call them: once for each stage, in order, and never again."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .. import torch_private as private
from ..functions.functions import Functions
from ..functions.observer import Kind, Needs, Observer, describe, map_tensors, with_history


class CallAdapter(Observer):
    """Gives a real call the meaning that a traced one has, where plain torch would fail or lose a derivative.

    Attributes:
        swaps: the tensors to use in place of others, by id.
    """

    def __init__(self, swaps: dict[int, Tensor]) -> None:
        super().__init__()
        self.swaps = swaps
        # Holding each detached tensor keeps its id from being used again.
        self._sources: dict[int, tuple[Tensor, Tensor]] = {}

    def substitute(self, x: Tensor) -> Tensor:
        return self.swaps.get(id(x), x)

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kind = describe(function)
        kwargs = kwargs or {}
        if kind is Kind.METADATA:
            return function(*(self.swaps.get(id(x), x) for x in args), **kwargs)
        if kwargs or kind is Kind.SPECIAL:
            rewritten = self.rewrite(function, name, args, kwargs)
            if rewritten is not None:
                return rewritten
        args, kwargs = map_tensors(self.substitute, (args, kwargs))
        return self.execute(function, name, kind, args, kwargs)

    def execute(self, function: Any, name: str, kind: Kind, args: Any, kwargs: dict[str, Any]) -> Any:
        if kind is Kind.ESCAPE:
            if name in ("numpy", "__array__"):
                self.needs |= Needs.ADAPTING
            return function(*map_tensors(Tensor.detach, args), **kwargs)
        if name == "requires_grad_" and not private.transforms_active():
            _, source = self._sources.get(id(args[0]), (None, None))
            if source is not None and source.requires_grad:
                # This is how func differentiates by a tensor, not a wish to cut the derivative.
                self.swaps[id(args[0])] = attached = source.view_as(source)
                return attached
            if not args[0].is_leaf:
                return args[0]
        result = function(*args, **kwargs)
        if name in ("detach", "data") and args:
            self._sources[id(result)] = result, args[0]
        elif name == "clone" and args and id(args[0]) in self._sources:
            self._sources[id(result)] = result, self._sources[id(args[0])][1]
        return result


def call_for_real(
    functions: Functions, index: int, t: Tensor, parts: Sequence[Tensor], needs: Needs, constants: Iterable[Tensor] = ()
) -> list[Tensor]:
    """A call whose side effects stay. The `constants` get no gradient from it. Most calls need no mode at all."""
    swaps = {id(x): x.detach() for x in constants}
    if not (needs or swaps):
        return functions.call(index, t.clone(), [part.clone() for part in parts])
    with contextlib.ExitStack() as stack:
        copy: Callable[[Tensor], Tensor] = Tensor.clone
        if Needs.HISTORY in needs and not (private.transforms_active() or torch.is_inference_mode_enabled()):
            stack.enter_context(torch.enable_grad())
            copy = with_history
        t, parts = t.clone() if functions.bare else copy(t), [copy(part) for part in parts]
        stack.enter_context(CallAdapter(swaps))
        return functions.call(index, t, parts)


@dataclass
class Stagewise:
    """A func with side effects, or whose results differ from call to call.

    Attributes:
        reason: what it does.
        first: its result at the first time and y0, if that call has been made.
        inputs: the differentiated tensors that it reads.
        switch: an operation in it that may jump, if any.
        escape: where a value that needs a derivative leaves torch, if one does.
        switches_in_time: it may jump at some time.
    """

    reason: str
    first: list[Tensor] | None = None
    inputs: list[Tensor] = field(default_factory=list)
    switch: str | None = None
    escape: str | None = None
    switches_in_time: bool = False
