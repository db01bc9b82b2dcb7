"""Turns a trace into graphs. This runs once for each new trace."""

from typing import Any

import torch
from torch import Tensor

from ...graph.arrays import broadcast, concatenate, select, split
from ...graph.calls import call
from ...graph.derive import vjp
from ...graph.kinks import is_kink, kink_as_switch
from ...graph.node import Node, constant, rewrite
from ...model.model import TIME, state_leaf
from ..blackbox.branches import KINKS, SWITCHES
from ..entries import Entry, TorchCall, slots_read
from ..observer import Kind, Untraceable, describe
from ..state import as_real
from .complex import Value, interleaved, lift, paired
from .movement import added_at, assigned, move
from .operations import CASTS, CONSTANTS, LOGICAL, MOVEMENTS, RULES
from .operations.arithmetic import truncate
from .slots import Slots, detached, storage

# One torch call cannot stand for these: they keep state, or the values decide the result's shape.
_NOT_A_FUNCTION = {"batch_norm", "instance_norm", "nonzero", "unique", "masked_select", "getitem", "_make_dual"}


class Translator(Slots):
    def translate(self) -> list[Node]:
        """The flat real result of each function."""
        trace, state = self.trace, self.functions.state
        roots = split(
            state_leaf(state.size), [(*shape, 2) if state.dtype.is_complex else shape for shape in state.shapes]
        )
        for slot, value in enumerate([TIME, *(map(paired, roots) if state.dtype.is_complex else roots)]):
            self.define(slot, value)
        storages = [storage(trace.tensors[slot]) for slot in trace.inputs]
        for slot, address in zip(trace.inputs, storages, strict=True):
            self.define(slot, self.leaf(slot))
            if storages.count(address) > 1:
                self.memory.entangle(slot)
        for at, entry in enumerate(self.entries):
            self.at = at
            self._entry(entry)
        self.at = None

        results = []
        for role, slots in zip(self.functions.roles, trace.outputs, strict=True):
            values = [self.memory.read(slot) for slot in slots]
            as_complex = state.dtype.is_complex and role.name != "event"
            results.append(concatenate([interleaved(lift(x) if as_complex else x) for x in values]))
        overwritten = {slot for slot in trace.inputs if slot not in trace.fresh and self.memory.cells[slot].written}
        if overwritten & self.inputs_of(results) or any(self.memory.cells[slot].written for slot in self.relied_on):
            raise Untraceable("it reads a tensor that it also changes in place")
        return results

    def _entry(self, entry: Entry) -> None:
        name, kind = describe(entry.function)
        reads = slots_read(entry)
        if name == "requires_grad_":
            # `y.detach().requires_grad_()` is how func differentiates by y, not a wish to cut the derivative.
            if reads[0] in self.attached:
                self.define(reads[0], self.attached[reads[0]])
            return
        if kind is not Kind.IN_PLACE and not entry.results:
            return self._escape(name, reads)
        if kind is not Kind.IN_PLACE and set(entry.results) <= set(reads):
            return  # It returned its argument.
        try:
            if kind is Kind.IN_PLACE:
                self._write(entry, name, reads[0])
            elif name in MOVEMENTS:
                move(self, entry, name, reads)
            else:
                self.results(entry, self._compute(entry, name, entry.results[0]), reads)
        except (TypeError, NotImplementedError):
            if kind is Kind.IN_PLACE:
                raise Untraceable(f"it uses the in-place operation {name}_") from None
            self._without_rule(entry, name, reads)
        self.producers.update({slot: self.at or 0 for slot in entry.results if slot not in reads})

    def _escape(self, name: str, reads: list[int]) -> None:
        for slot in reads:
            origins = self.origins(slot)
            if self.varies(slot) or origins & self.trace.batched:
                what = "a Python `if` on a tensor (bool)" if name == "__bool__" else name
                raise Untraceable(f"a value leaves torch through {what}")
            if self.trace.tensors[slot].is_floating_point() or self.trace.tensors[slot].is_complex():
                self.escaped |= set() if slot in self.attached else origins

    def _compute(self, entry: Entry, name: str, result: int) -> Any:
        real = self.trace.tensors[result]
        if name in CONSTANTS:
            return constant(CONSTANTS[name], tuple(real.shape))
        if name in CASTS:
            return self._cast(self.memory.read(entry.args[0]), self.trace.tensors[entry.args[0]].dtype, real.dtype)
        if name in ("index_add", "scatter_add"):
            return added_at(self, entry, name)
        args, kwargs = self.decoded(entry, self.memory.read)
        if name in ("detach", "data"):
            self.attached[result] = args[0]
            return detached(args[0])
        if name == "grad":
            return _gradients(*args, **kwargs)
        if name == "where" and entry.function is Tensor.where and len(args) > 1:
            args[:2] = args[1::-1]
        name = LOGICAL.get(name, name) if real.dtype == torch.bool else name
        if name not in RULES or ("dtype" in kwargs and kwargs["dtype"] and not kwargs["dtype"].is_floating_point):
            raise NotImplementedError
        return RULES[name](*args, **kwargs)

    @staticmethod
    def _cast(value: Any, old: torch.dtype, new: torch.dtype) -> Value:
        if new in (torch.float16, torch.bfloat16):
            raise NotImplementedError
        if new.is_complex:
            return lift(value)
        value = lift(value).real
        if new == torch.bool:
            return RULES["ne"](value, 0)
        return truncate(value) if old.is_floating_point and not new.is_floating_point else value

    def _write(self, entry: Entry, name: str, target: int) -> None:
        dtype = self.trace.tensors[target].dtype
        if not entry.tracked and any(map(self.varies, slots_read(entry))):
            raise NotImplementedError
        if name in MOVEMENTS:
            raise NotImplementedError
        value = assigned(self, entry) if name == "setitem" else self._compute(entry, name, target)
        if name in ("setitem", "copy", "fill") and not (dtype.is_floating_point or dtype.is_complex):
            value = self._cast(value, torch.float64, dtype)
        self.memory.write(target, lift(value) if dtype.is_complex else lift(value).real)

    def _without_rule(self, entry: Entry, name: str, reads: list[int]) -> None:
        tensors = self.trace.tensors
        recipe = (
            None if any(map(self.varies, reads)) or ("norm" in name and name in _NOT_A_FUNCTION) else self.recipe(reads)
        )
        if recipe is not None:
            for slot in entry.results:
                self.recipes[slot] = recipe | {self.at or 0}
            return self.results(entry, [self.leaf(slot) for slot in entry.results], reads)
        result = tensors[entry.results[0]]
        if (
            len(entry.results) > 1
            or name in _NOT_A_FUNCTION | SWITCHES | KINKS | {"grad"}
            or not (result.is_floating_point() or result.is_complex())
            or any(storage(tensors[slot]) == storage(result) for slot in reads)
        ):
            raise Untraceable(f"it uses {name}, which does not compile")
        codes = [code for code in (*entry.args, *dict(entry.kwargs).values()) if type(code) is int and code < 0]
        forms = {slot: (tensors[slot].shape, tensors[slot].dtype) for slot in reads}
        forms.update(dict.fromkeys(codes, (torch.Size(), torch.float64)))
        args = [interleaved(self.memory.read(code)) if code >= 0 else select(self.numbers, ~code) for code in forms]
        value = call(TorchCall(entry, forms), args, tuple(as_real(result).shape))
        self.called.append(self.at or 0)
        self.results(entry, paired(value) if result.is_complex() else value, reads)


def _gradients(
    outputs: Any, inputs: Any, grad_outputs: Any = None, is_grads_batched: bool = False, **options: Any
) -> list[Node]:
    """`torch.autograd.grad` within func. A kink becomes a jump in the result, which must be located."""
    if is_grads_batched or options.get("allow_unused") or not all(isinstance(x, Node) for x in (*outputs, *inputs)):
        raise NotImplementedError
    given = grad_outputs if isinstance(grad_outputs, list | tuple) else [grad_outputs] * len(outputs)
    cotangents = [broadcast(c or constant(1), out.shape) for c, out in zip(given, outputs, strict=True)]
    graphs = rewrite([*outputs, *inputs], lambda _, node: kink_as_switch(node) if is_kink(node) else node)
    return vjp(graphs[: len(outputs)], cotangents, graphs[len(outputs) :])
