"""Finds out how the user's functions can be run: from a trace, as a black box, or stage by stage.

A repeated func passes its guards, or is known by the outline of its first call. Any other is examined.
"""

import contextlib
from collections.abc import Callable, Hashable
from dataclasses import replace

import torch

from .. import torch_private as private
from ..calling.black_box import BlackBox
from ..calling.stagewise import Stagewise
from ..functions.bindings import Namespace
from ..functions.effects import COUNTS_CALLS
from ..functions.functions import Functions
from ..functions.ranks import has_ranks, holds_shards, reaches_ranks
from ..runtime.plan import CACHE
from ..tracing.translation import Traced
from .examination import UNREPEATABLE, Examination
from .history import CHANGING_SHAPES, FirstCall, History, Origin, Outlines, Prepared, Verdict


def _key(functions: Functions, time_dtype: torch.dtype, spares_compiling: bool) -> Hashable:
    """Of its `History`. A shape that is passed over under `checkpoint` must not find the guards of another call."""
    return (
        functions.identity(),
        functions.signature(),
        time_dtype,
        spares_compiling and private.has_saved_tensor_hooks(),
    )


def prepare_by_guards(
    functions: Functions, time_dtype: torch.dtype, spares_compiling: bool, before_call: Callable[[], None] | None = None
) -> Prepared | None:
    """The warm path: if the functions make the calls of an earlier trace, only their tensors and numbers are new."""
    history = CACHE.get(_key(functions, time_dtype, spares_compiling))
    if history is None or history.sets_state or (has_ranks() and holds_shards(Namespace(functions.roots()))):
        return None
    traced = history.check_guards(functions, before_call)
    return traced and Prepared(traced, history.needs)


def prepare(functions: Functions, origin: Origin, allow_stagewise: bool, spares_compiling: bool) -> Prepared:
    """Without `allow_stagewise`, only a func that can be run in no other way comes back as `Stagewise`.

    With `spares_compiling`, a func whose shapes keep changing comes back as a black box. That depends on the calls
    before, so it is never done under `torch.use_deterministic_algorithms`.
    """
    key = _key(functions, origin.time_dtype, spares_compiling)
    spares_compiling = spares_compiling and not torch.are_deterministic_algorithms_enabled()
    outlines, is_checkpointed = Outlines(), private.has_saved_tensor_hooks()
    if _can_have_outline(functions):
        context = functions.bare, functions.autocast, allow_stagewise, spares_compiling, is_checkpointed
        outlines = CACHE.get((functions.identity(), context)) or outlines
        CACHE.put((functions.identity(), context), outlines)
    first, has_settled = None, False
    if outlines.falls_back and not is_checkpointed:
        # It may need what the trial calls will find. A real error comes again in those.
        with contextlib.suppress(RuntimeError):
            first = FirstCall(functions, origin.t, origin.parts, outlines.needs)
    if first is not None:
        verdict = outlines.verdicts.get(first.outline)
        has_settled = (
            verdict is not None and verdict.reason == CHANGING_SHAPES and outlines.shapes.has_settled(first.shapes)
        )
        if verdict is not None and not has_settled:
            return _recognised(functions, origin, first, verdict)
        first.release_buffers()

    history = CACHE.get(key) or History()
    CACHE.put(key, history)
    examination = Examination(functions, origin, history, allow_stagewise)
    if spares_compiling:
        examination.shapes, examination.has_settled = outlines.shapes, has_settled
    prepared = examination.run(first)._replace(needs=history.needs, sets_state=history.sets_state)
    if first is not None and isinstance(prepared.form, Stagewise):
        first.restore_buffers()
    _remember(outlines, first, prepared)
    return prepared


def trace_if_pure(functions: Functions, origin: Origin) -> Traced | None:
    """By trial calls alone, which leave no trace."""
    key = _key(functions, origin.time_dtype, False)
    history = CACHE.get(key) or History()
    CACHE.put(key, history)
    return Examination(functions, origin, history, True).trace_if_pure()


def _can_have_outline(functions: Functions) -> bool:
    if has_ranks() and (holds_shards(namespace := Namespace(functions.roots())) or reaches_ranks(namespace)):
        return False
    return len(functions.roles) == 1 and not (private.transforms_active() or private.in_dual_level())


def _recognised(functions: Functions, origin: Origin, first: FirstCall, verdict: Verdict) -> Prepared:
    if verdict.stagewise is not None:
        stagewise = replace(verdict.stagewise, first=first.results, inputs=first.inputs)
        return Prepared(stagewise, verdict.needs)
    first.release_buffers()
    y0 = functions.state.flatten(origin.parts).detach()
    black_box = BlackBox(functions, origin.t.detach(), y0, first.namespace, verdict.reason)
    black_box.recognise(first.monitor, first.results, first.inputs, verdict.needs)
    return Prepared(black_box, verdict.needs)


def _remember(outlines: Outlines, first: FirstCall | None, prepared: Prepared) -> None:
    """Keep the verdict, if the outline of the first call is all that it rests on."""
    form, reason = prepared.form, prepared.form.reason
    stagewise = None
    if isinstance(form, Stagewise):
        stagewise = replace(form, first=None, inputs=[])
        is_settled = form.reason not in (UNREPEATABLE, COUNTS_CALLS) and form.escape is None
    else:
        is_settled = isinstance(form, BlackBox) and form.findings.plain
    if reason is None or not is_settled or prepared.ignored_effects is not None:
        outlines.falls_back = bool(outlines.verdicts)
        return
    outlines.falls_back, outlines.needs = True, prepared.needs
    if first is None or first.monitor.may_cut or (first.has_effects and stagewise is None):
        return
    outlines.remember(first.outline, Verdict(reason, prepared.needs, stagewise))
