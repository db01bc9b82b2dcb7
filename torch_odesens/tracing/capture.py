"""From the user's functions to a model and its inputs, through a cache that is keyed on what they did."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from .. import torch_private as private
from ..graph.node import substitute
from ..model.model import input_leaf
from ..model.system import building
from ..runtime.plan import CACHE, Plan
from .entries import Entry, replay
from .functions import Functions
from .habits import note_habit
from .lowering.complex import interleaved
from .lowering.translate import Translator
from .observer import Untraceable, describe, tensors_in
from .trace import Trace

MOST_VERDICTS = 64


@dataclass
class Recorded:
    """`reason` says why the model needs the torch engine, if it does."""

    plan: Plan
    numbers: np.ndarray
    inputs: list[Tensor]
    reason: str | None = None


class NeedsComplexState(Exception):
    """func turns a real state complex."""


@dataclass
class _Translation:
    """What came of one trace.

    Attributes:
        trouble: what keeps it off the native engine, and at which entry.
        slots: the slot of each of the model's inputs from number 1 on.
        prelude: the entries that torch runs before each solve.
        fixed: it holds for any contents of the tensors.
        verdicts: for each function that gave this trace, the trouble with its line, or None.
    """

    plan: Plan | None = None
    trouble: tuple[str, int | None] | None = None
    slots: Sequence[int] = ()
    prelude: Sequence[Entry] = ()
    escaped: Sequence[int] = ()
    fixed: bool = False
    verdicts: dict[Hashable, tuple[str | None, bool]] = field(default_factory=dict)


def _contents(trace: Trace, baked: Sequence[int], shaped: Sequence[int]) -> Hashable:
    """What a translation depends on beyond the trace's key."""
    with private.outside_transforms():
        indices = [trace.tensors[slot].cpu().numpy().tobytes() for slot in baked]
    return *indices, *[trace.tensors[slot].shape for slot in (*baked, *shaped)]


def _translation(trace: Trace, functions: Functions) -> _Translation:
    found = CACHE.get(trace.key)
    if isinstance(found, tuple):
        found = CACHE.get((trace.key, _contents(trace, *found)))
    if found is not None:
        return found
    with building(), private.outside_transforms():
        translator = Translator(trace, functions)
        try:
            found = _assemble(translator)
        except Untraceable as error:
            found = _Translation(trouble=(error.what, translator.at))
        if translator.baked or translator.recipes:
            variable = translator.baked, list(translator.recipes)
            CACHE.put(trace.key, variable)
            CACHE.put((trace.key, _contents(trace, *variable)), found)
        else:
            found.fixed = not found.escaped
            CACHE.put(trace.key, found)
    return found


def _assemble(translator: Translator) -> _Translation:
    trace, functions = translator.trace, translator.functions
    results = translator.translate()
    # The tensor of f_P was read before any other.
    first = [next(iter(trace.inputs))] if functions.parameters is not None else []
    slots = sorted(translator.inputs_of(results).union(first))
    old = [interleaved(translator.leaf(slot)) for slot in slots]
    new = [input_leaf(leaf.shape, k) for k, leaf in enumerate(old, 1)]
    results = substitute(results, dict(zip(old, new, strict=True)))
    model = functions.assemble(results, [translator.numbers, *new], new[0] if first else None)
    steps = sorted(set().union(*(translator.recipes.get(slot, ()) for slot in slots)))
    trouble = None
    if model.calls:
        at = translator.called[0]
        trouble = f"it uses {describe(translator.entries[at].function)[0]}, which does not compile", at
    return _Translation(
        Plan(model), trouble, slots, [translator.entries[at] for at in steps], sorted(translator.escaped)
    )


def _equal(a: Tensor, b: Tensor) -> bool:
    return a.shape == b.shape and bool(((a == b) | (a != a)).all())


def _same_inputs(a: Trace, b: Trace) -> bool:
    if a.key != b.key or a.numbers != b.numbers:
        return False
    pairs = [(a.inputs[slot], b.inputs[slot]) for slot in a.inputs]
    return all(x is y or _equal(private.stand_in(x), private.stand_in(y)) for x, y in pairs)


def _vet(
    trace: Trace, found: _Translation, functions: Functions, t: Tensor, parts: Sequence[Tensor]
) -> tuple[str | None, bool]:
    """Record again, here and nearby, to catch what one recording cannot show. Gives a reason, and if it is fatal."""
    again = Trace(functions, t, parts, with_lines=True)
    assert again.lines is not None
    if again.draws is not None and again.draws.happened():
        return f"it draws random numbers ({again.drawn_at})", True
    reason = None
    if found.trouble is not None:
        what, at = found.trouble
        reason = f"{what} at {again.lines[at]}" if at is not None and at < len(again.lines) else what
    if found.plan is None:
        return reason, True
    try:
        nudge = 2.0**-10
        nearby = Trace(functions, t + nudge * (1 + t.abs()), [x + nudge * (x + 0.37) for x in parts])
    except Exception:
        nearby = Trace(functions, t, parts)
    if not _same_inputs(again, nearby):
        return "it computes outside torch, or gives different results from call to call", True
    return reason, False


def record(functions: Functions, t: Tensor, parts: Sequence[Tensor]) -> Recorded:
    """The model that one call at plain `t` and `parts` shows. Raises `Untraceable` if that is not all of it."""
    trace = Trace(functions, t, parts)
    if not functions.state.dtype.is_complex and any(
        trace.tensors[slot].is_complex() for slots in trace.outputs for slot in slots
    ):
        raise NeedsComplexState
    found, identity = _translation(trace, functions), functions.identity()
    verdict = found.verdicts.get(identity)
    if verdict is None:
        with private.outside_transforms():
            verdict = _vet(trace, found, functions, t, parts)
        if len(found.verdicts) >= MOST_VERDICTS:
            found.verdicts.clear()
        found.verdicts[identity] = verdict
    reason, fatal = verdict
    if fatal or found.plan is None:
        if trace.draws is not None:
            trace.draws.undo()
        raise Untraceable(reason or "")
    if any(private.is_differentiated(trace.inputs[slot]) for slot in found.escaped):
        raise Untraceable("the value of a tensor that requires grad leaves torch, through item or float")
    if reason is None and found.fixed:
        note_habit(trace, functions, found.plan, found.slots)
    numbers = list(trace.numbers)
    values = _run_prelude(trace, found.prelude, numbers) if found.prelude else trace.inputs
    packed = np.array([*numbers, 0.0], np.float64)
    return Recorded(found.plan, packed, [values[slot] for slot in found.slots], reason)


def _run_prelude(trace: Trace, prelude: Sequence[Entry], numbers: list[float]) -> dict[int, Tensor]:
    """Operations on the parameters alone need no rule: torch runs and differentiates them."""
    values = dict(trace.inputs)
    for entry in prelude:
        # A tensor that is not among the values lends only its shape or type.
        result = replay(
            entry, lambda slot: values[slot] if slot in values else trace.tensors[slot].detach(), numbers.__getitem__
        )
        values.update(zip(entry.results, tensors_in(result), strict=True))
    return values
