"""Turns a tape into graphs. This runs once for each new tape."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..graph.arrays import broadcast, concatenate, positions, reshape, scatter, select, split
from ..graph.calls import call
from ..graph.derive import vjp
from ..graph.kinks import is_kink, kink_as_switch
from ..graph.node import LEAF, Node, ancestors, apply, constant, rewrite
from ..model.model import TIME, input_leaf, state_leaf
from .complex import Complex, Value, choose, gathered, interleaved, lift, linear, paired, parts
from .functions import Functions
from .indexing import look_up
from .memory import Memory
from .observer import Kind, Untraceable, describe, tensors_in
from .operations import CASTS, CONSTANTS, LOGICAL, MOVEMENTS, RULES
from .operations.arithmetic import truncate
from .state import as_real, from_real
from .tape import Entry, Tape, decode, slots_in
from .watcher import KINKS, SWITCHES

# One torch call cannot stand for these: they keep state, or the values decide the result's shape.
_NOT_A_FUNCTION = {"batch_norm", "instance_norm", "nonzero", "unique", "masked_select", "getitem", "_make_dual"}
_INDEXED = {
    "getitem",
    "index_select",
    "gather",
    "take",
    "take_along_dim",
    "index_copy",
    "masked_select",
    "repeat_interleave",
}


def _storage(x: Tensor) -> int:
    return x.untyped_storage().data_ptr() or id(x)


@dataclass(frozen=True, eq=False)
class TorchCall:
    """One recorded call that has no rule, as a function of real tensors."""

    entry: Entry
    forms: dict[int, tuple[torch.Size, torch.dtype]]

    def __call__(self, *args: Tensor) -> Tensor:
        values = {code: from_real(x, *form) for (code, form), x in zip(self.forms.items(), args, strict=True)}
        return as_real(replay(self.entry, values.__getitem__, lambda place: values[~place].item()))


def replay(entry: Entry, tensor: Any, number: Any) -> Any:
    args = [decode(code, tensor, number) for code in entry.args]
    kwargs = {key: decode(code, tensor, number) for key, code in entry.kwargs}
    with torch.set_grad_enabled(entry.tracked and torch.is_grad_enabled()):
        return entry.function(*args, **kwargs)


def slots_read(entry: Entry) -> list[int]:
    return slots_in([*entry.args, *(code for _, code in entry.kwargs)])


class Translator:
    """The leaf of an input is numbered by its slot, plus one.

    Attributes:
        recipes: for each slot that torch computes before the solve, the entries that do it.
        baked: the slots of the index tensors whose contents are compiled in.
        escaped: the input slots whose values reached Python.
        at: the entry being translated.
    """

    def __init__(self, tape: Tape, functions: Functions) -> None:
        self.tape, self.functions, self.memory = tape, functions, Memory()
        self.entries = [Entry(*entry) for entry in tape.entries]
        self.numbers = input_leaf((len(tape.numbers) + 1,), 0)
        self.recipes: dict[int, set[int]] = {}
        self.baked: list[int] = []
        self.escaped: set[int] = set()
        self.called: list[int] = []
        self.at: int | None = None
        self._producers: dict[int, int] = {}
        self._relied_on: set[int] = set()
        self._attached: dict[int, Value] = {}
        self._marked = {
            slot for e in self.entries if describe(e.function)[0] == "grad" for slot in slots_in(e.args[1:2])
        }

    def translate(self) -> list[Node]:
        """The flat real result of each function."""
        tape, state = self.tape, self.functions.state
        roots = split(
            state_leaf(state.size), [(*shape, 2) if state.dtype.is_complex else shape for shape in state.shapes]
        )
        for slot, value in enumerate([TIME, *(map(paired, roots) if state.dtype.is_complex else roots)]):
            self._define(slot, value)
        storages = [_storage(tape.tensors[slot]) for slot in tape.inputs]
        for slot, storage in zip(tape.inputs, storages, strict=True):
            self._define(slot, self.leaf(slot))
            if storages.count(storage) > 1:
                self.memory.entangle(slot)
        for self.at, entry in enumerate(self.entries):
            self._entry(entry)
        self.at = None

        results = []
        for role, slots in zip(self.functions.roles, tape.outputs, strict=True):
            values = [self.memory.read(slot) for slot in slots]
            as_complex = state.dtype.is_complex and role.name != "event"
            results.append(concatenate([interleaved(lift(x) if as_complex else x) for x in values]))
        overwritten = {slot for slot in tape.inputs if slot not in tape.fresh and self.memory.cells[slot].written}
        if overwritten & self.inputs_of(results) or any(self.memory.cells[slot].written for slot in self._relied_on):
            raise Untraceable("it reads a tensor that it also changes in place")
        return results

    def leaf(self, slot: int) -> Value:
        x = self.tape.tensors[slot]
        return paired(input_leaf((*x.shape, 2), slot + 1)) if x.is_complex() else input_leaf(tuple(x.shape), slot + 1)

    @staticmethod
    def inputs_of(nodes: Sequence[Node]) -> set[int]:
        return {node.attr[1] - 1 for node in ancestors(nodes) if node.op is LEAF and node.attr[0] == "data"} - {-1}

    def _origins(self, slot: int) -> set[int]:
        """The user's tensors that a slot is computed from."""
        direct = self.inputs_of(parts(self.memory.read(slot)))
        used = {read for k in direct for at in self.recipes.get(k, ()) for read in slots_read(self.entries[at])}
        return (direct | used) & self.tape.inputs.keys()

    def _varies(self, slot: int) -> bool:
        return any(node.varying for node in parts(self.memory.read(slot)))

    def _define(self, slot: int, value: Value) -> None:
        self.memory.create(
            slot, linear(lambda node: apply("mark", node, attr=slot), value) if slot in self._marked else value
        )

    def _decoded(self, entry: Entry, tensor: Any) -> tuple[list[Any], dict[str, Any]]:
        def decoded(code: Any) -> Any:
            value = decode(code, tensor, lambda place: select(self.numbers, place))
            return lift(value) if isinstance(value, complex) else value

        return [decoded(code) for code in entry.args], {key: decoded(code) for key, code in entry.kwargs}

    def _entry(self, entry: Entry) -> None:
        name, kind = describe(entry.function)
        reads = slots_read(entry)
        if name == "requires_grad_":
            # `y.detach().requires_grad_()` is how func differentiates by y, not a wish to cut the derivative.
            if reads[0] in self._attached:
                self._define(reads[0], self._attached[reads[0]])
            return
        if kind is not Kind.IN_PLACE and not entry.results:
            return self._escape(name, reads)
        if kind is not Kind.IN_PLACE and set(entry.results) <= set(reads):
            return  # It returned its argument.
        try:
            if kind is Kind.IN_PLACE:
                self._write(entry, name, reads[0])
            elif name in MOVEMENTS:
                self._move(entry, name, reads)
            else:
                self._results(entry, self._compute(entry, name, entry.results[0]), reads)
        except (TypeError, NotImplementedError):
            if kind is Kind.IN_PLACE:
                raise Untraceable(f"it uses the in-place operation {name}_") from None
            self._without_rule(entry, name, reads)
        self._producers.update({slot: self.at or 0 for slot in entry.results if slot not in reads})

    def _escape(self, name: str, reads: list[int]) -> None:
        for slot in reads:
            origins = self._origins(slot)
            if self._varies(slot) or origins & self.tape.batched:
                what = "a Python `if` on a tensor (bool)" if name == "__bool__" else name
                raise Untraceable(f"a value leaves torch through {what}")
            if self.tape.tensors[slot].is_floating_point() or self.tape.tensors[slot].is_complex():
                self.escaped |= set() if slot in self._attached else origins

    def _results(self, entry: Entry, values: Any, reads: list[int]) -> None:
        tensors = self.tape.tensors
        values = values if isinstance(values, list) else [values]
        pairs = [(slot, value) for slot, value in zip(entry.results, values, strict=True) if value is not None]
        if any(
            value.shape != tensors[slot].shape or (isinstance(value, Complex) and not tensors[slot].is_complex())
            for slot, value in pairs
        ):
            raise NotImplementedError
        for slot, value in pairs:
            value = lift(value) if tensors[slot].is_complex() else value
            self._define(slot, value if entry.tracked else _detached(value))
            for read in reads:
                if value.size and _storage(tensors[read]) == _storage(tensors[slot]):
                    self.memory.entangle(read, slot)

    def _compute(self, entry: Entry, name: str, result: int) -> Any:
        real = self.tape.tensors[result]
        if name in CONSTANTS:
            return constant(CONSTANTS[name], tuple(real.shape))
        if name in CASTS:
            return self._cast(self.memory.read(entry.args[0]), self.tape.tensors[entry.args[0]].dtype, real.dtype)
        if name in ("index_add", "scatter_add"):
            return self._add_at(entry, name)
        args, kwargs = self._decoded(entry, self.memory.read)
        if name in ("detach", "data"):
            self._attached[result] = args[0]
            return _detached(args[0])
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
        dtype = self.tape.tensors[target].dtype
        if not entry.tracked and any(map(self._varies, slots_read(entry))):
            raise NotImplementedError
        if name in MOVEMENTS:
            raise NotImplementedError
        value = self._assigned(entry) if name == "setitem" else self._compute(entry, name, target)
        if name in ("setitem", "copy", "fill") and not (dtype.is_floating_point or dtype.is_complex):
            value = self._cast(value, torch.float64, dtype)
        self.memory.write(target, lift(value) if dtype.is_complex else lift(value).real)

    def _assigned(self, entry: Entry) -> Value:
        target, key, source = entry.args
        old, new = self.memory.read(target), self._decoded(entry._replace(args=(source,)), self.memory.read)[0][0]
        new = new if isinstance(new, Node | Complex) else constant(new)
        if type(key) is int and self.tape.tensors[key].dtype == torch.bool and new.size == 1:
            mask: Any = self.memory.read(key)
            mask = reshape(mask, mask.shape + (1,) * (len(old.shape) - len(mask.shape)))
            return choose(mask, linear(lambda node: reshape(node, ()), new), old)
        index = torch.from_numpy(positions(old.shape))
        index[decode(key, self._bake, int)] = torch.from_numpy(np.asarray(old.size + positions(new.shape)))
        return gathered([old, new], index.numpy())

    def _add_at(self, entry: Entry, name: str) -> Value:
        if len(entry.args) != 4 or entry.kwargs:
            raise NotImplementedError
        x, source = self.memory.read(entry.args[0]), self.memory.read(entry.args[3])
        dim, index = (decode(code, self._bake, int) for code in entry.args[1:3])
        places = getattr(torch, "gather" if name == "scatter_add" else "index_select")(
            torch.from_numpy(positions(x.shape)), dim, index
        )
        if places.shape != source.shape:
            raise NotImplementedError
        return x + linear(lambda node: scatter(node, places.numpy(), x.shape), source)

    def _bakeable(self, slot: int) -> bool:
        return not self._varies(slot) and not self._origins(slot) & self.tape.batched

    def _bake(self, slot: int) -> Tensor:
        if not self._bakeable(slot):
            raise NotImplementedError
        if not self.memory.cells[slot].written:
            self._relied_on.add(slot)
        elif any(
            slot in slots_read(later) and describe(later.function)[1] is Kind.IN_PLACE
            for later in self.entries[self.at :]
        ):
            raise NotImplementedError
        self.baked.append(slot)
        return self.tape.tensors[slot].cpu()

    def _move(self, entry: Entry, name: str, reads: list[int]) -> None:
        tensors = self.tape.tensors
        data = reads[:1] + reads[2:3] * (name == "index_copy") if name in _INDEXED else reads
        data = reads[1:] if name == "embedding" else data
        indices = [slot for k, slot in enumerate(reads) if slot not in data]
        if name in _INDEXED and len(set(reads)) < len(reads) and reads.count(reads[0]) > 1:
            raise NotImplementedError
        if indices and not any(map(self._varies, reads)) and self._recipe(reads) is not None:
            raise NotImplementedError  # Torch does it before the solve, so that new indices need no new code.
        if not all(map(self._bakeable, indices)):
            return self._results(entry, self._look_up(entry, name), [])
        if (
            (
                name == "pad"
                and any(decode(code, id, int) for code in (*entry.args[3:], dict(entry.kwargs).get("value", (int, 0))))
            )
            or (name == "view" and tensors[entry.results[0]].dtype != tensors[reads[0]].dtype)
            or (
                name == "embedding"
                and any(
                    decode(dict(entry.kwargs).get(key, (int, None)), id, int) is not None
                    for key in ("max_norm", "padding_idx")
                )
            )
        ):
            raise NotImplementedError

        # Positions count from one, so that the zeros of padding become -1.
        data = list(dict.fromkeys(data))
        starts = dict(zip(data, np.cumsum([0] + [tensors[slot].numel() for slot in data]).tolist(), strict=False))

        def numbered(slot: int) -> Tensor:
            if slot not in starts:
                return self._bake(slot)
            return torch.from_numpy(np.asarray(positions(tensors[slot].shape) + (starts[slot] + 1.0)))

        moved = tensors_in(replay(entry, numbered, int))
        for slot, places in zip(entry.results, moved, strict=True):
            index = np.asarray(places.numpy().astype(np.int64) - 1)
            base = next((k for k in data if index.size and _storage(tensors[k]) == _storage(tensors[slot])), None)
            if slot in reads:
                continue
            if base is not None and entry.tracked and slot not in self._marked:
                self.memory.create_view(slot, base, np.asarray(index - starts[base]))
            else:
                self._results(
                    entry._replace(results=(slot,)), gathered([self.memory.read(k) for k in data], index), data
                )
            if name == "clone" and reads[0] in self._attached:
                self._attached[slot] = self._attached[reads[0]]

    def _look_up(self, entry: Entry, name: str) -> Value:
        def item(slot: int) -> Any:
            if self._bakeable(slot):
                return self._bake(slot)
            if self.tape.tensors[slot].dtype == torch.bool:
                raise NotImplementedError
            return self.memory.read(slot)

        source = self.memory.read(entry.args[0])
        args, _ = self._decoded(entry._replace(args=entry.args[1:]), item)
        if name == "take" or (name == "gather" and len(source.shape) == 1):
            return look_up(linear(lambda node: reshape(node, (-1,)), source), args[-1])
        if name == "index_select" and len(args) == 2:
            return look_up(source, (*[slice(None)] * (args[0] % len(source.shape)), reshape(args[1], (-1,))))
        if name != "getitem":
            raise NotImplementedError
        return look_up(source, args[0])

    def _recipe(self, slots: list[int]) -> set[int] | None:
        """The entries that compute these fixed slots from the inputs, unless one was changed in place."""
        recipe: set[int] = set()
        pending, seen = list(slots), set(slots)
        while pending:
            slot = pending.pop()
            if self.memory.cells[slot].written:
                return None
            if slot in self._producers and not self._varies(slot):
                recipe.add(self._producers[slot])
                pending += [read for read in slots_read(self.entries[self._producers[slot]]) if read not in seen]
                seen.update(pending)
        self._relied_on.update(slot for slot in seen if not self._varies(slot))
        return recipe

    def _without_rule(self, entry: Entry, name: str, reads: list[int]) -> None:
        tensors = self.tape.tensors
        recipe = (
            None
            if any(map(self._varies, reads)) or ("norm" in name and name in _NOT_A_FUNCTION)
            else self._recipe(reads)
        )
        if recipe is not None:
            for slot in entry.results:
                self.recipes[slot] = recipe | {self.at or 0}
            return self._results(entry, [self.leaf(slot) for slot in entry.results], reads)
        result = tensors[entry.results[0]]
        if (
            len(entry.results) > 1
            or name in _NOT_A_FUNCTION | SWITCHES | KINKS | {"grad"}
            or not (result.is_floating_point() or result.is_complex())
            or any(_storage(tensors[slot]) == _storage(result) for slot in reads)
        ):
            raise Untraceable(f"it uses {name}, which does not compile")
        codes = [code for code in (*entry.args, *dict(entry.kwargs).values()) if type(code) is int and code < 0]
        forms = {slot: (tensors[slot].shape, tensors[slot].dtype) for slot in reads}
        forms.update(dict.fromkeys(codes, (torch.Size(), torch.float64)))
        args = [interleaved(self.memory.read(code)) if code >= 0 else select(self.numbers, ~code) for code in forms]
        value = call(TorchCall(entry, forms), args, tuple(as_real(result).shape))
        self.called.append(self.at or 0)
        self._results(entry, paired(value) if result.is_complex() else value, reads)


def _detached(value: Value) -> Value:
    return linear(lambda node: apply("detach", node), value)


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
