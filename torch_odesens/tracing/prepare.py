"""Finds out how the user's functions can be run: from a trace, as a black box, or stage by stage.

A repeated func passes its guards, or is known by the outline of its first call. Any other is examined.
"""

import contextlib
from dataclasses import replace

import torch

from .. import torch_private as private
from ..runtime.plan import CACHE
from .blackbox.black_box import BlackBox
from .examination import UNREPEATABLE, Examination
from .functions import Functions
from .history import History, Prepared, Start
from .outlines import CHANGING_SHAPES, FirstCall, Outlines, Verdict
from .python_state import COUNTS_CALLS
from .stagewise import Stagewise


def prepare(functions: Functions, start: Start, allow_stagewise: bool, spares_compiling: bool = False) -> Prepared:
    """Without `allow_stagewise`, only a func that can be run in no other way comes back as `Stagewise`.

    With `spares_compiling`, a network whose shapes keep changing comes back as a black box. That depends on the calls
    before, so it is never done under `torch.use_deterministic_algorithms`.
    """
    code = functions.identity()
    key = code, functions.signature(), start.time_dtype
    history = CACHE.get(key) or History()
    if not history.sets_state:
        traced = history.check_guards(functions)
        if traced is not None:
            return Prepared(traced, traced.reason, history.needs)

    outlines, spares_compiling = Outlines(), spares_compiling and not torch.are_deterministic_algorithms_enabled()
    if _can_have_outline(functions):
        outlines_key = code, functions.bare, functions.autocast, allow_stagewise, spares_compiling
        outlines = CACHE.get(outlines_key) or outlines
        CACHE.put(outlines_key, outlines)
    first = None
    if outlines.falls_back:
        # It may need what the trial calls will find. A real error comes again in those.
        with contextlib.suppress(RuntimeError):
            t = start.times[0].to(functions.state.device, start.time_dtype)
            first = FirstCall(functions, t, start.parts, outlines.needs)
    if first is not None:
        verdict = outlines.verdicts.get(first.outline)
        if verdict is not None and verdict.reason == CHANGING_SHAPES and outlines.has_settled(first.shapes):
            spares_compiling = False
        elif verdict is not None:
            return _recognised(functions, start, first, verdict)
        first.release_buffers()

    CACHE.put(key, history)
    examination = Examination(functions, start, history, allow_stagewise, outlines if spares_compiling else None)
    prepared = examination.run(first)._replace(needs=history.needs)
    if first is not None and isinstance(prepared.form, Stagewise):
        first.restore_buffers()
    _remember(outlines, first, prepared)
    return prepared


def _can_have_outline(functions: Functions) -> bool:
    plain = not (private.transforms_active() or private.in_dual_level() or private.has_saved_tensor_hooks())
    return plain and len(functions.roles) == 1


def _recognised(functions: Functions, start: Start, first: FirstCall, verdict: Verdict) -> Prepared:
    if verdict.stagewise is not None:
        stagewise = replace(verdict.stagewise, first=first.results, captured=first.inputs)
        return Prepared(stagewise, verdict.reason, verdict.needs)
    first.release_buffers()
    t = start.times[0].detach().to(functions.state.device, start.time_dtype)
    black_box = BlackBox(functions, t, functions.state.flatten(start.parts).detach(), first.namespace)
    black_box.recognise(first.monitor, first.inputs, verdict.needs)
    return Prepared(black_box, verdict.reason, verdict.needs, first=first)


def _remember(outlines: Outlines, first: FirstCall | None, prepared: Prepared) -> None:
    """Keep the verdict, if the outline of the first call is all that it rests on."""
    form, reason = prepared.form, prepared.reason
    stagewise = None
    if isinstance(form, Stagewise):
        stagewise = replace(form, first=None, captured=[])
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
