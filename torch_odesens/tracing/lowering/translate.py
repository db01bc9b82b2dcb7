"""Turns a trace into graphs. This runs once for each new trace."""

from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor

from ...functions.observer import Kind, Untraceable, describe
from ...functions.state import as_real
from ...graph.arrays import broadcast, concatenate, positions, split, table
from ...graph.calls import call
from ...graph.derive import vjp
from ...graph.elementwise import equal, less
from ...graph.kinks import is_kink, kink_as_switch
from ...graph.node import Node, apply, constant, rewrite
from ...model.model import FIRED_ENTRY, TIME, state_leaf
from ..entries import Entry, TorchCall, slots_in, slots_read
from . import precision, subscripts
from .complex import Complex, Value, interleaved, lift, paired
from .movement import is_basic, move, slice_of
from .operations import CASTS, CONSTANTS, JOINS, LOGICAL, MOVEMENTS, RULES, Smoothness, smoothness_of
from .operations.choices import truth
from .operations.rounding import truncate
from .operations.systems import times_inverse
from .slots import Results, Slots, detached, storage

# They keep running statistics, so they must run as often as func does.
_STATEFUL = {"batch_norm", "instance_norm"}
# The values decide the result's shape, so one torch call within the graph cannot stand for them.
_SHAPED_BY_VALUES = {"masked_select", "getitem", "repeat_interleave"}


class Translator(Slots):
    """Goes through the entries in order, and gives each slot its graph."""

    def translate(self) -> list[Node]:
        """The flat real result of each function."""
        self._define_arguments()
        self._define_inputs()
        for at, entry in enumerate(list(self.entries)):
            self.at = at
            self._entry(entry)
        self.at = None
        results = self._outputs()
        cells, trace = self.memory.cells, self.trace
        overwritten = {slot for slot in trace.inputs if slot not in trace.fresh and cells[slot].written}
        if (overwritten and overwritten & self.inputs_of(results)) or any(cells[k].written for k in self.relied_on):
            raise Untraceable("it reads a tensor that it also changes in place")
        return results

    def _define_arguments(self) -> None:
        state = self.functions.state
        pieces: Sequence[Value]
        if state.dtype.is_complex:
            pieces = [paired(x) for x in split(state_leaf(state.size), [(*shape, 2) for shape in state.shapes])]
        else:
            pieces = split(state_leaf(state.size), state.shapes)
        for slot, value in enumerate([TIME, *pieces]):
            self.define(slot, value)
        for slot in self.trace.masks.values():
            entries = table(positions(tuple(self.trace.tensors[slot].shape)))
            # The solver also evaluates a reset for other events' entries, and ignores the result.
            inside = less(-1, FIRED_ENTRY) * less(FIRED_ENTRY, entries.size)
            self.define(slot, equal(entries, inside * FIRED_ENTRY))

    def _define_inputs(self) -> None:
        addresses = {slot: storage(self.trace.tensors[slot]) for slot in self.trace.inputs}
        sharers = Counter(addresses.values())
        for slot, address in addresses.items():
            self.define(slot, self.leaf(slot))
            if sharers[address] > 1:
                self.memory.entangle(slot)

    def _outputs(self) -> list[Node]:
        results = []
        for role, slots in zip(self.functions.roles, self.trace.outputs, strict=True):
            values = [self.memory.read(slot) for slot in slots]
            if self.functions.state.dtype.is_complex and role.name != "event":
                values = [lift(x) for x in values]
            results.append(concatenate([interleaved(x) for x in values]))
        return results

    def _entry(self, entry: Entry) -> None:
        name, kind = describe(entry.function)
        reads = slots_read(entry)
        if name == "requires_grad_":
            # `y.detach().requires_grad_()` is how func differentiates by y, not a wish to cut the derivative.
            if reads[0] in self.attached:
                self.define(reads[0], self.attached[reads[0]])
        elif kind is Kind.IN_PLACE:
            try:
                self._write(entry, name, reads)
            except (TypeError, NotImplementedError):
                raise Untraceable(f"it uses the in-place operation {name}_") from None
        elif not entry.results:
            self._escape(name, reads)
        elif not set(entry.results) <= set(reads):  # Else it returned its argument.
            try:
                self._with_rule(entry, name, reads)
            except (TypeError, NotImplementedError):
                self._without_rule(entry, name, reads)
            for slot in entry.results:
                if slot not in reads:
                    self.producers[slot] = self.at or 0

    def _with_rule(self, entry: Entry, name: str, reads: list[int]) -> None:
        if name == "getitem" and is_basic(entry.args[1]):
            slice_of(self, entry)
        elif name in subscripts.READS:
            subscripts.read(self, entry, name)
        elif name in MOVEMENTS:
            move(self, entry, name, self._moved(name, reads))
        elif not self._precomputed_exactly(entry, name, reads):
            self.define_results(entry, self._compute(entry, name, reads, entry.results[0]), reads)

    @staticmethod
    def _moved(name: str, reads: list[int]) -> list[int]:
        """The slots whose entries a movement moves. Any other tensor stands for a number."""
        if name in JOINS:
            return reads
        return reads[:1]

    def _precomputed_exactly(self, entry: Entry, name: str, reads: list[int]) -> bool:
        if name in CONSTANTS or not precision.needs_torchs_arithmetic(self, entry, name, reads):
            return False
        if not self.precompute(entry, reads):
            return False
        if precision.is_step(entry, name):
            # Its derivative is zero, which torch does not implement for all of them.
            self.entries[self.at or 0] = entry._replace(tracked=False)
        return True

    def _escape(self, name: str, reads: list[int]) -> None:
        for slot in reads:
            if not self.bakeable(slot):
                if name == "__bool__":
                    name = "a Python `if` on a tensor (bool)"
                raise Untraceable(f"a value leaves torch through {name}")
            x = self.trace.tensors[slot]
            if (x.is_floating_point() or x.is_complex()) and slot not in self.attached:
                self.escaped |= self.origins(slot)

    def _compute(self, entry: Entry, name: str, reads: list[int], result: int) -> Results:
        tensors = self.trace.tensors
        dtype = tensors[result].dtype
        if name in CONSTANTS:
            return constant(CONSTANTS[name], tuple(tensors[result].shape))
        if name in CASTS:
            return _cast(self.memory.read(reads[0]), tensors[reads[0]].dtype, dtype)
        if name in subscripts.WRITES:
            return subscripts.written(subscripts.Subscript(self, entry, name))
        if precision.rounds_numbers(self, name, reads):
            args, kwargs = self.arguments(entry, lambda place: apply("single", self.number(place)))
        else:
            args, kwargs = self.arguments(entry)
        if self.at in self.trace.of_resets and precision.looks_up_time(self, name, reads):
            args = [apply("single", x) if isinstance(x, Node | float) else x for x in args]
        if name in ("detach", "data"):
            self.attached[result] = args[0]
            return detached(args[0])
        if name == "grad":
            return _gradients(*args, **kwargs)
        if name == "solve" and len(args) == 2 and not self.varies(reads[0]) and self.varies(reads[1]):
            return times_inverse(self.precompute_from(torch.linalg.inv, reads[0], result), args[1], **kwargs)
        if name == "where" and entry.function is Tensor.where and len(args) > 1:
            args[:2] = args[1::-1]
        if name == "norm" and entry.function is not torch.linalg.norm:
            name = "vector_norm"  # Only `linalg.norm` takes a matrix for a matrix.
        if dtype == torch.bool:
            name = LOGICAL.get(name, name)
        if name not in RULES or (kwargs.get("dtype") and not kwargs["dtype"].is_floating_point):
            raise NotImplementedError
        return RULES[name](*args, **kwargs)

    def _write(self, entry: Entry, name: str, reads: list[int]) -> None:
        if name in MOVEMENTS or (not entry.tracked and any(map(self.varies, reads))):
            raise NotImplementedError
        target, dtype = reads[0], self.trace.tensors[reads[0]].dtype
        if name == "setitem":
            subscript = subscripts.Subscript(self, entry, name)
            return subscripts.assign(subscript, self._stored(subscript.source(), slots_in(entry.args[2:]), dtype))
        value = self._compute(entry, name, reads, target)
        if isinstance(value, Sequence):
            raise NotImplementedError
        if name in ("copy", "fill"):
            self.memory.write(target, self._stored(value, reads[1:], dtype))
        else:
            self.memory.write(target, self._stored(value, reads[:1], dtype))

    def _stored(self, value: Value, source: Sequence[int], dtype: torch.dtype) -> Value:
        """`value`, from the slot in `source` or else from a Python number, as a tensor of `dtype` holds it."""
        if dtype.is_floating_point:
            return lift(value).real
        if source:
            return _cast(value, self.trace.tensors[source[0]].dtype, dtype)
        return _cast(value, torch.float64, dtype)

    def _without_rule(self, entry: Entry, name: str, reads: list[int]) -> None:
        """Torch computes it: before the solve if it can, else within the graph, where no jump or kink may hide."""
        if name not in _STATEFUL and self.precompute(entry, reads):
            return
        tensors = self.trace.tensors
        result = tensors[entry.results[0]]
        options = {key: code[1] for key, code in entry.kwargs if type(code) is not int}
        is_complex = any(tensors[slot].is_complex() for slot in (*reads, *entry.results))
        if (
            len(entry.results) > 1
            or smoothness_of(name, options, is_complex) is not Smoothness.SMOOTH
            or name in _STATEFUL | _SHAPED_BY_VALUES
            or not (result.is_floating_point() or result.is_complex())
            or any(storage(tensors[slot]) == storage(result) for slot in reads)
        ):
            raise Untraceable(f"it uses {name}, which does not compile")
        self.define_results(entry, self._torch_call(entry, reads), reads)
        self.called.append(self.at or 0)

    def _torch_call(self, entry: Entry, reads: list[int]) -> Value:
        tensors = self.trace.tensors
        forms = {slot: (tensors[slot].shape, tensors[slot].dtype) for slot in reads}
        args = [interleaved(self.memory.read(slot)) for slot in forms]
        for code in (*entry.args, *dict(entry.kwargs).values()):
            if type(code) is int and code not in forms:
                forms[code] = torch.Size(), torch.float64
                args.append(self.number(~code))
        result = tensors[entry.results[0]]
        value = call(TorchCall(entry, forms), args, tuple(as_real(result).shape))
        if result.is_complex():
            return paired(value)
        return value


def _cast(value: Value, old: torch.dtype, new: torch.dtype) -> Value:
    if new in (torch.float16, torch.bfloat16):
        raise NotImplementedError
    if new.is_complex:
        return lift(value)
    if new == torch.bool:
        return truth(value)
    if isinstance(value, Complex):
        value = value.real
    if (old.is_floating_point or old.is_complex) and not new.is_floating_point:
        return truncate(value)
    return value


def _gradients(
    outputs: Sequence[Node],
    inputs: Sequence[Node],
    grad_outputs: Sequence[Node | None] | Node | None = None,
    is_grads_batched: bool = False,
    **options: object,
) -> list[Node]:
    """`torch.autograd.grad` within func. A kink becomes a jump in the result, which must be located."""
    if is_grads_batched or options.get("allow_unused") or not all(isinstance(x, Node) for x in (*outputs, *inputs)):
        raise NotImplementedError
    if not isinstance(grad_outputs, Sequence):
        grad_outputs = [grad_outputs] * len(outputs)
    cotangents = [broadcast(c or constant(1), out.shape) for c, out in zip(grad_outputs, outputs, strict=True)]
    graphs = rewrite([*outputs, *inputs], _kink_located)
    return vjp(graphs[: len(outputs)], cotangents, graphs[len(outputs) :])


def _kink_located(old: Node, new: Node) -> Node:
    if is_kink(new):
        return kink_as_switch(new)
    return new
