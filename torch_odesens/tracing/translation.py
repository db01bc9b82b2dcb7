"""From a trace to a plan, through the cache: traces that differ only in their values share one plan."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import torch_private as private
from ..functions.functions import Functions
from ..functions.observer import Kind, Untraceable, describe, tensors_in
from ..graph.node import substitute
from ..model.lock import building
from ..model.model import input_leaf
from ..runtime.plan import CACHE, Plan
from ..runtime.problem import Problem
from .entries import Entry, replay, slots_read
from .lowering.complex import interleaved
from .lowering.translate import Translator
from .trace import Trace

# For one translation: a fit or a network has one or two, and a sweep over the options leaves the others behind.
MOST_PROBLEMS = 16

Tensors = Sequence[Tensor] | Mapping[int, Tensor]


class Obstacle(NamedTuple):
    """What keeps a trace off the native engine, and at which entry, if at one."""

    what: str
    entry: int | None


class Traced(NamedTuple):
    """A plan with the values for one solve.

    Attributes:
        numbers: the model's input 0, which holds func's Python numbers.
        inputs: its other inputs.
        reason: why the model needs the torch engine, if it does.
        has_prelude: some of the inputs are not the user's own tensors, but computed from them.
        writes: some call changes a tensor in place, which may be an argument.
        problems: those that have been posed for its translation, by their arguments.
    """

    plan: Plan
    numbers: list[float]
    inputs: list[Tensor]
    reason: str | None
    has_prelude: bool
    writes: bool
    problems: dict[Hashable, Problem]

    @property
    def switches_in_time(self) -> bool:
        return self.plan.model.switches_in_time

    def problem(self, *choices: Any) -> Problem:
        """For `Problem`'s other arguments. It is kept for the next call."""
        problem = self.problems.get((self.plan, choices))
        if problem is None:
            if len(self.problems) >= MOST_PROBLEMS:
                self.problems.clear()
            problem = self.problems[self.plan, choices] = Problem(self.plan, *choices)
        return problem

    def with_start(self, start: "Traced") -> "Traced":
        """Starting from the result of `start`. A tensor that both read is one input."""
        places = {id(x): k for k, x in enumerate(self.inputs, 1)}
        numbers = _as_input(*start.numbers, 0.0)
        new = [x for x in (numbers, *start.inputs) if id(x) not in places]
        places |= {id(x): k for k, x in enumerate(new, 1 + len(self.inputs))}
        indices = tuple([places[id(x)] for x in (numbers, *start.inputs)])
        plan = self.plan.kept(
            (start.plan, indices), lambda: Plan(self.plan.model.with_start(start.plan.model, indices))
        )
        return self._replace(plan=plan, inputs=[*self.inputs, *new])


@functools.lru_cache(maxsize=64)
def _as_input(*numbers: float) -> Tensor:
    with private.outside_transforms(), torch.inference_mode(False):
        return torch.tensor(numbers, dtype=torch.float64, device="cpu")


@dataclass(eq=False)
class Translation:
    """What came of lowering a trace. There is no plan if that failed.

    Attributes:
        slots: the slot of each of the model's inputs from number 1 on.
        prelude: the entries on parameters alone that have no rule. Torch runs and differentiates them.
        lenders: for the slots that lend the prelude only a shape or a dtype, a tensor that has them.
        escaped: the input slots whose values reached Python.
    """

    plan: Plan | None
    obstacle: Obstacle | None
    slots: Sequence[int] = ()
    prelude: Sequence[Entry] = ()
    lenders: Mapping[int, Tensor] | None = None
    escaped: Sequence[int] = ()
    writes: bool = True
    problems: dict[Hashable, Problem] = field(default_factory=dict)

    def loses_derivative(self, inputs: Mapping[int, Tensor]) -> bool:
        return any(private.is_differentiated(inputs[slot]) for slot in self.escaped)

    def bind(self, inputs: Mapping[int, Tensor], numbers: list[float], reason: str | None) -> Traced:
        assert self.plan is not None
        if self.prelude:
            inputs = values = {**(self.lenders or {}), **inputs}
            for entry in self.prelude:
                result = replay(entry, values.__getitem__, numbers.__getitem__)
                values.update(zip(entry.results, tensors_in(result), strict=True))
        tensors = [inputs[k] for k in self.slots]
        return Traced(self.plan, numbers, tensors, reason, bool(self.prelude), self.writes, self.problems)


@dataclass(eq=False)
class Family:
    """The translations of the traces that have one key.

    Attributes:
        baked: the slots whose values are compiled in.
        shaped: the slots whose shapes may depend on values.
        only: the one translation, if there are no such slots.
    """

    baked: Sequence[int]
    shaped: Sequence[int]
    only: Translation | None = None

    def _key(self, tensors: Tensors) -> Hashable:
        with private.outside_transforms():
            values = [tensors[slot].detach().cpu().numpy().tobytes() for slot in self.baked]
        return self, *values, *[tensors[slot].shape for slot in (*self.baked, *self.shaped)]

    def find(self, tensors: Tensors) -> Translation | None:
        return self.only or CACHE.get(self._key(tensors))

    def add(self, tensors: Tensors, translation: Translation) -> None:
        if self.baked or self.shaped:
            CACHE.put(self._key(tensors), translation)
        else:
            self.only = translation


def translate(trace: Trace, functions: Functions) -> tuple[Family, Translation]:
    family = CACHE.get(trace.key)
    translation = None if family is None else family.find(trace.tensors)
    if translation is not None:
        return family, translation
    with building(), private.outside_transforms():
        translator = Translator(trace, functions)
        try:
            translation = _assemble(translator, trace, functions)
        except Untraceable as error:
            translation = Translation(None, Obstacle(error.what, translator.at))
        baked, shaped = list(translator.baked), list(translator.recipes)
        if family is None or (family.baked, family.shaped) != (baked, shaped):
            family = Family(baked, shaped)
            CACHE.put(trace.key, family)
        family.add(trace.tensors, translation)
    return family, translation


def _assemble(translator: Translator, trace: Trace, functions: Functions) -> Translation:
    results = translator.translate()
    # The tensor of f_P was read before any other.
    first = [next(iter(trace.inputs))] if functions.parameters is not None else []
    slots = sorted(translator.inputs_of(results).union(first))
    old = [interleaved(translator.leaf(slot)) for slot in slots]
    new = [input_leaf(leaf.shape, k) for k, leaf in enumerate(old, 1)]
    results = substitute(results, dict(zip(old, new, strict=True)))
    model = functions.assemble(results, [translator.numbers, *new], new[0] if first else None)

    steps = sorted(set().union(*(translator.recipes.get(slot, ()) for slot in slots)))
    prelude = [trace.entries[at] for at in steps]
    known = {slot for entry in prelude for slot in entry.results}.union(trace.inputs)
    lenders = {k: trace.tensors[k].detach() for entry in prelude for k in slots_read(entry) if k not in known}
    obstacle = None
    if model.calls:
        at = translator.called[0]
        obstacle = Obstacle(f"it uses {describe(trace.entries[at].function)[0]}, which does not compile", at)
    writes = any(describe(entry.function)[1] in (Kind.IN_PLACE, Kind.SPECIAL) for entry in trace.entries)
    return Translation(Plan(model), obstacle, slots, prelude, lenders, sorted(translator.escaped), writes)
