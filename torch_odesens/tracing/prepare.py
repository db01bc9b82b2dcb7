"""Finds out how the user's functions can be run: from a trace, as a black box, or stage by stage.

A repeated func passes its guards, and that is all. Any other is given trial calls, whose side effects are taken
back. If there were some, it gets its real first call, as in torch, and is tried again: a func that only set
itself up is pure from then on.
"""

import contextlib
import gc
import types
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .. import torch_private as private
from ..runtime.plan import CACHE
from .audit import Audit
from .bindings import Namespace, names_in
from .blackbox.black_box import BlackBox
from .effects import DRAWS, LETS_TENSORS_OUT, Snapshot
from .functions import Functions
from .guards import Guards
from .observer import Needs, Untraceable, saving_detached
from .outlines import CHANGING_SHAPES, FirstCall, Outlines, Verdict
from .stagewise import Stagewise, call_for_real
from .trace import Trace
from .translation import Family, Obstacle, Traced, Translation, translate

# One piece of code may serve a few models in turn, as a module's class does.
MOST_GUARDS = 4
# The second trace is this far from the first, relatively: well above rounding in float32, and likely in func's domain.
NUDGE = 2.0**-10
# Keeps that nudge from vanishing at a state of zero, or at any round number.
NUDGE_OFFSET = 0.37

UNREPEATABLE = "it computes outside torch, or gives different results from call to call"


class NeedsComplexState(Exception):
    """func turns a real state complex."""


class Start(NamedTuple):
    """The user's times and the parts of y0, with their derivatives, and the dtype in which func gets a time."""

    times: Tensor
    parts: Sequence[Tensor]
    time_dtype: torch.dtype


class Prepared(NamedTuple):
    """How the functions are to be run.

    Attributes:
        reason: why the native engine cannot do it, or None.
        needs: what they need if they are called for real.
        ignored_effects: side effects that will not happen as they would in torch, or None.
        first: the real call by which a black box was recognised.
    """

    form: Traced | BlackBox | Stagewise
    reason: str | None
    needs: Needs = Needs.NOTHING
    ignored_effects: str | None = None
    first: FirstCall | None = None


@dataclass
class History:
    """What is known of one piece of code, with one form of state.

    Attributes:
        guards: those of its plans, the last used first.
        confirmed: the translations that a second trace has confirmed, each with its reason for the torch engine.
        unguardable: the families whose guards it failed without having changed.
        sets_state: it has had side effects, so each solve begins with a real call.
        stagewise: at the last solve it had them in every call.
        needs: what it has needed in any trial call.
    """

    guards: list[Guards] = field(default_factory=list)
    confirmed: weakref.WeakKeyDictionary[Translation, str | None] = field(default_factory=weakref.WeakKeyDictionary)
    unguardable: weakref.WeakSet[Family] = field(default_factory=weakref.WeakSet)
    sets_state: bool = False
    stagewise: bool = False
    needs: Needs = Needs.NOTHING

    def check_guards(self, functions: Functions) -> Traced | None:
        for guards in self.guards:
            traced = guards.check(functions)
            if traced is not None:
                if guards is not self.guards[0]:
                    self.guards = [guards, *(other for other in self.guards if other is not guards)]
                return traced
        return None


def prepare(functions: Functions, start: Start, allow_stagewise: bool, spares_compiling: bool = False) -> Prepared:
    """Without `allow_stagewise`, only a random func comes back as `Stagewise`.

    With `spares_compiling`, a network whose shapes keep changing comes back as a black box.
    """
    code = functions.identity()
    key = code, functions.signature(), start.time_dtype
    history = CACHE.get(key) or History()
    if not history.sets_state:
        traced = history.check_guards(functions)
        if traced is not None:
            return Prepared(traced, traced.reason, history.needs)

    outlines = Outlines()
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
    examination = _Examination(functions, start, history, allow_stagewise, outlines if spares_compiling else None)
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
        is_settled = form.reason != UNREPEATABLE and form.escape is None
    else:
        is_settled = isinstance(form, BlackBox) and form.findings.plain
    if reason is None or not is_settled or prepared.ignored_effects is not None:
        outlines.falls_back = bool(outlines.verdicts)
        return
    outlines.falls_back, outlines.needs = True, prepared.needs
    if first is None or first.monitor.may_cut or (first.has_effects and stagewise is None):
        return
    outlines.remember(first.outline, Verdict(reason, prepared.needs, stagewise))


class _UnseenEffect(Exception):
    """func stores tensors somewhere that a snapshot does not reach."""


class _Examination:
    """The trial calls for one solve. With `outlines`, shapes that keep changing are not compiled."""

    def __init__(
        self, functions: Functions, start: Start, history: History, allow_stagewise: bool, outlines: Outlines | None
    ) -> None:
        self.outlines = outlines
        self.functions, self.start, self.history, self.allow_stagewise = functions, start, history, allow_stagewise
        with private.outside_transforms():
            self.t = private.stand_in(start.times)[0].to(functions.state.device, start.time_dtype)
            self.parts = [private.stand_in(part) for part in start.parts]
        self.snapshot = Snapshot(functions)
        self.first: list[Tensor] | None = None

    def run(self, first: FirstCall | None) -> Prepared:
        if first is not None:
            self.first = first.results
            self.history.sets_state |= first.has_effects
        try:
            return self._examine()
        except BaseException:
            if self.snapshot.effects():
                self.snapshot.restore()
            raise

    def _examine(self) -> Prepared:
        history = self.history
        # A lazy module cannot be made lazy again, so it gets no trial before its real call.
        if self.first is None and not history.sets_state and not any(map(is_lazy, self.snapshot.namespace.tensors())):
            prepared = self._try()
            effects = self.snapshot.effects()
            if not effects:
                return self._conclude(prepared)
            is_constant = effects.lasting is None and all(map(private.is_constant, effects.kept))
            history.sets_state = not is_constant
            self.snapshot.restore()

        if self.first is None:
            self._call_first()
        if history.stagewise and self.allow_stagewise:
            black_box = self._black_box(hidden=False)
            lasting = self.snapshot.effects().lasting
            if lasting is not None:
                return self._stagewise(lasting, black_box)
            self.snapshot.restore()
        history.stagewise = False
        traced = history.check_guards(self.functions)
        if traced is not None:
            return Prepared(traced, traced.reason)
        self.snapshot.restore()

        prepared = self._try()
        lasting = self.snapshot.effects().lasting
        if lasting is None:
            return self._conclude(prepared)
        self.snapshot.restore()
        if lasting == DRAWS or self.allow_stagewise:
            history.stagewise = True
            black_box = prepared.form if isinstance(prepared.form, BlackBox) else self._black_box(hidden=False)
            return self._stagewise(lasting, black_box)
        return self._conclude(prepared._replace(ignored_effects=lasting))

    def _call_first(self) -> None:
        """Make the call that torch would make first, on the user's own tensors."""
        functions, start = self.functions, self.start
        t = start.times[0].to(functions.state.device, start.time_dtype)
        needs = self.history.needs | Needs.MENDING
        constants = list(filter(functions.excludes, self.snapshot.namespace.tensors()))
        self.first = call_for_real(functions, 0, t, start.parts, needs, constants)
        for index in range(1, len(functions.roles)):
            if functions.roles[index].name != "reset":
                call_for_real(functions, index, t, start.parts, needs)
        self.snapshot = Snapshot(functions)

    def _try(self) -> Prepared:
        """The functions as a trace or else as a black box, whatever their side effects."""
        try:
            traced = self._trace()
            return Prepared(traced, traced.reason)
        except _UnseenEffect:
            black_box = self._black_box(hidden=False)
            return Prepared(black_box, LETS_TENSORS_OUT, ignored_effects=LETS_TENSORS_OUT)
        except Untraceable as error:
            reason, hidden = error.what, error.hidden
        if self.snapshot.effects():
            self.snapshot.restore()
        if _interpolates(self.snapshot.namespace):
            reason += ". For a table of values, use torch_odesens.interpolant, which compiles"
        return Prepared(self._black_box(hidden), reason)

    def _conclude(self, prepared: Prepared) -> Prepared:
        """A black box must give the same result twice."""
        if isinstance(prepared.form, BlackBox):
            with private.outside_transforms():
                repeats = prepared.form.repeats(self.snapshot.audit_if_needed())
            if not repeats:
                return self._stagewise(UNREPEATABLE, prepared.form)
            if prepared.ignored_effects is not None:
                if self.allow_stagewise:
                    # The stages can be run in order, but the trial calls cannot be taken back.
                    stagewise = self._stagewise(prepared.ignored_effects, prepared.form)
                    return stagewise._replace(ignored_effects=prepared.ignored_effects)
                self.snapshot.restore()
        return prepared

    def _stagewise(self, reason: str, black_box: BlackBox) -> Prepared:
        self.snapshot.restore()
        findings, escape = black_box.findings, None
        if findings.escapes:
            with private.outside_transforms():
                escape = black_box.first_escape(self.snapshot)
        form = Stagewise(reason, self.first, black_box.captured, findings.switch, escape, findings.branches_on_time)
        return Prepared(form, reason)

    def _black_box(self, hidden: bool) -> BlackBox:
        state = self.functions.state
        with private.outside_transforms():
            black_box = BlackBox(self.functions, self.t, state.flatten(self.parts), self.snapshot.namespace)
            black_box.examine(self.snapshot, hidden)
        self.history.needs |= black_box.findings.needs
        if black_box.complex_result and not state.dtype.is_complex:
            raise NeedsComplexState
        return black_box

    def _trace(self) -> Traced:
        """Raises `Untraceable` if one trace is not all there is to the functions."""
        functions, history, audit = self.functions, self.history, self.snapshot.new_audit()
        trace = Trace(functions, self.t, self.parts, audit)
        history.needs |= trace.needs
        results = [trace.tensors[slot] for slots in trace.outputs for slot in slots]
        if not functions.state.dtype.is_complex and any(x.is_complex() for x in results):
            raise NeedsComplexState
        effects = self.snapshot.effects()
        if effects.lasting == DRAWS or (effects.lasting is not None and self.allow_stagewise):
            raise Untraceable(effects.lasting)  # No plan would be used, so none is built.

        if audit.has_written() and not effects:
            history.needs |= Needs.WORK_SPACE

        outlines, is_new = self.outlines, CACHE.get(trace.key) is None
        if outlines is not None and is_new and outlines.keeps_changing(trace):
            raise Untraceable(CHANGING_SHAPES)
        family, translation = translate(trace, functions)
        if outlines is not None and is_new and translation.plan is not None:
            outlines.count_compilation(trace, translation.plan.model)
        repeated = translation in history.confirmed
        if repeated:
            reason = history.confirmed[translation]
        else:
            if effects:
                self.snapshot.restore()
            reason = self._confirm(trace, audit, translation, has_effects=bool(effects))
        if translation.plan is None or (reason is not None and functions.autocast is not None):
            history.confirmed[translation] = reason
            raise Untraceable(reason or "")
        if translation.loses_derivative(trace.inputs):
            raise Untraceable("the value of a tensor that requires grad leaves torch, through item or float")
        if not effects:
            history.confirmed[translation] = reason
            if repeated:
                self._guard(trace, family, translation, reason)
        return translation.bind(trace.inputs, list(trace.numbers), reason)

    def _confirm(self, trace: Trace, audit: Audit, translation: Translation, has_effects: bool) -> str | None:
        """Trace again, to catch what one trace cannot show. Gives the reason for the torch engine."""
        obstacle, t, parts = translation.obstacle, self.t, self.parts
        # An audit takes side effects back, and finds the shapes that belong in the key. It keeps all tensors alive.
        audited = has_effects or trace.sized
        finds_leaks = not audited and private.allows_saved_tensor_hooks()

        def trace_at(t: Tensor, parts: list[Tensor]) -> Trace:
            again = self.snapshot.new_audit() if audited else None
            with saving_detached() if finds_leaks else contextlib.nullcontext():
                return Trace(self.functions, t, parts, again, with_lines=obstacle is not None)

        if translation.plan is None:
            return _reason(obstacle, trace_at(t, parts))
        with private.outside_transforms():
            try:
                second = trace_at(t + NUDGE * (1 + t.abs()), [x + NUDGE * (x + NUDGE_OFFSET) for x in parts])
            except Exception:
                second = trace_at(t, parts)  # The nudge left func's domain.
            if not _have_same_inputs(trace, second):
                raise Untraceable(UNREPEATABLE)
        reason = _reason(obstacle, second)
        if finds_leaks:
            varying = audit.varying.intersection(audit.made)
            computed = [
                weakref.ref(second.tensors[k]) for k, x in enumerate(trace.tensors) if private.storage_id(x) in varying
            ]
            del second
            if _any_survives(computed):
                raise _UnseenEffect
        return reason

    def _guard(self, trace: Trace, family: Family, translation: Translation, reason: str | None) -> None:
        history = self.history
        others = [guards for guards in history.guards if guards.family is not family]
        if len(others) < len(history.guards):
            if family.only is not None and not private.transforms_active():
                history.guards = others
                history.unguardable.add(family)
        elif family not in history.unguardable:
            guards = Guards(trace, family, translation, reason, roots=1 + len(self.parts))
            if guards.complete:
                history.guards = [guards, *others[: MOST_GUARDS - 1]]
            else:
                history.unguardable.add(family)


def _reason(obstacle: Obstacle | None, trace: Trace) -> str | None:
    """The obstacle, with the user's line."""
    if obstacle is None:
        return None
    if trace.lines and obstacle.entry is not None and obstacle.entry < len(trace.lines):
        return f"{obstacle.what} at {trace.lines[obstacle.entry]}"
    return obstacle.what


def _any_survives(references: list[weakref.ref[Tensor]]) -> bool:
    if all(reference() is None for reference in references):
        return False
    gc.collect()
    return any(reference() is not None for reference in references)


def _have_same_inputs(a: Trace, b: Trace) -> bool:
    if a.key != b.key or a.numbers != b.numbers:
        return False
    for slot, x in a.inputs.items():
        if x is not b.inputs[slot]:
            x, y = private.stand_in(x), private.stand_in(b.inputs[slot])
            if not ((x == y) | (x != x)).all():
                return False
    return True


def _interpolates(namespace: Namespace) -> bool:
    """Whether the functions seem to use `np.interp` or one of SciPy's interpolators."""
    for x in namespace.objects.values():
        if isinstance(x, types.FunctionType) and "interp" in (x.__name__, *names_in(x.__code__)):
            return True
        if type(x).__module__.startswith("scipy.interpolate"):
            return True
    return False
