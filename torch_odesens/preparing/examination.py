"""The trial calls of a func that has passed no guards. Their side effects are taken back.

If there were some, it gets its real first call, as in torch, and is tried again: a func that only set itself up is pure
from then on.
"""

import contextlib
import gc
import types
import weakref

from torch import Tensor
from torch.nn.parameter import is_lazy

from .. import torch_private as private
from ..calling.black_box import BlackBox
from ..calling.stagewise import Stagewise, call_for_real
from ..devices import move
from ..functions.audit import Audit
from ..functions.bindings import Namespace, names_in
from ..functions.effects import (
    COUNTS_CALLS,
    DRAWS,
    LETS_TENSORS_OUT,
    Surroundings,
    counters_of,
    depends_on_counters,
    obstacle_to_trials,
)
from ..functions.functions import Functions
from ..functions.observer import Needs, OnlyForReal, Untraceable, saving_detached
from ..functions.ranks import COMMUNICATES, MAY_COMMUNICATE, has_ranks, holds_shards, reaches_ranks
from ..tracing.guards import Guards
from ..tracing.trace import Trace
from ..tracing.translation import Family, Obstacle, Traced, Translation, translate
from .history import CHANGING_SHAPES, FirstCall, History, NeedsComplexState, Origin, Prepared, ShapeHistory

# One piece of code may serve a few models in turn, as a module's class does.
MOST_GUARDS = 4
# The second trace is this far from the first, relatively: well above rounding in float32, and likely in func's domain.
NUDGE = 2.0**-10
# Keeps that nudge from vanishing at a state of zero, or at any round number.
NUDGE_OFFSET = 0.37

UNREPEATABLE = "it computes outside torch, or gives different results from call to call"
CLIPS = "its backward pass is not linear, as when a hook clips the gradient"
REENTRANT = "it uses checkpoint with use_reentrant=True"


class _UnseenEffect(Exception):
    """func stores tensors somewhere that `Surroundings` do not reach."""


class Examination:
    """The trial calls for one solve.

    Attributes:
        shapes, has_settled: if shapes that keep changing are not to be compiled, their history, and what it has said.
    """

    shapes: ShapeHistory | None = None
    has_settled = False

    def __init__(self, functions: Functions, origin: Origin, history: History, allow_stagewise: bool) -> None:
        self.functions, self.origin, self.history, self.allow_stagewise = functions, origin, history, allow_stagewise
        with private.outside_transforms():
            self.t = move(private.stand_in(origin.times)[0], functions.state.device, origin.time_dtype)
            self.parts = [private.stand_in(part) for part in origin.parts]
        self.surroundings = Surroundings(functions)
        self.first: list[Tensor] | None = None

    def run(self, first: FirstCall | None) -> Prepared:
        if first is not None:
            self.first = first.results
            self.history.sets_state |= first.has_effects
        try:
            return self._examine()
        except OnlyForReal as error:
            self.surroundings.restore()
            return self._only_for_real(error.what)
        except BaseException:
            if self.surroundings.effects():
                self.surroundings.restore()
            raise

    def trace_if_pure(self) -> Traced | None:
        try:
            traced = None if obstacle_to_trials(self.surroundings.namespace) else self._trace()
            return None if self.surroundings.effects() else traced
        except (Untraceable, OnlyForReal, _UnseenEffect, NeedsComplexState, RuntimeError, TypeError, ValueError):
            return None
        finally:
            self.surroundings.restore()

    def _examine(self) -> Prepared:
        history = self.history
        if (obstacle := obstacle_to_trials(self.surroundings.namespace)) is not None:
            return self._only_for_real(obstacle)
        if self.allow_stagewise and has_ranks() and holds_shards(self.surroundings.namespace):
            return self._only_for_real(COMMUNICATES)
        # A lazy module cannot be made lazy again, so it gets no trial before its real call.
        if (
            self.first is None
            and not history.sets_state
            and not any(map(is_lazy, self.surroundings.namespace.tensors()))
        ):
            prepared = self._try()
            effects = self.surroundings.effects()
            if not effects:
                return self._conclude(prepared)
            is_constant = effects.lasting is None and all(map(private.is_constant, effects.kept))
            history.sets_state = not is_constant
            self.surroundings.restore()

        if self.first is None:
            self._call_first()
        if history.stagewise and self.allow_stagewise:
            black_box = self._black_box(LETS_TENSORS_OUT)
            lasting = self.surroundings.effects().lasting
            if lasting is not None:
                return self._stagewise(lasting, black_box)
            self.surroundings.restore()
        history.stagewise = False
        traced = history.check_guards(self.functions)
        if traced is not None:
            return Prepared(traced)
        self.surroundings.restore()

        prepared = self._try()
        lasting = self.surroundings.effects().lasting
        if lasting is None:
            return self._conclude(prepared)
        self.surroundings.restore()
        if lasting == DRAWS or self.allow_stagewise:
            history.stagewise = True
            black_box = prepared.form if isinstance(prepared.form, BlackBox) else self._black_box(lasting)
            return self._stagewise(lasting, black_box)
        return self._conclude(prepared._replace(ignored_effects=lasting))

    def _only_for_real(self, reason: str) -> Prepared:
        """With no trial calls, which would have shown what it reads and whether it switches."""
        captured = [x for x in self.surroundings.namespace.tensors() if x.requires_grad]
        return Prepared(Stagewise(reason, self.first, captured))

    def _call_first(self) -> None:
        """Make the call that torch would make first, on the user's own tensors."""
        functions, t, parts = self.functions, self.origin.t, self.origin.parts
        needs = self.history.needs | Needs.ADAPTING
        constants = list(filter(functions.excludes, self.surroundings.namespace.tensors()))
        self.first = call_for_real(functions, 0, t, parts, needs, constants)
        for index in range(1, len(functions.roles)):
            if functions.roles[index].name != "reset":
                call_for_real(functions, index, t, parts, needs)
        self.surroundings = Surroundings(functions)

    def _try(self) -> Prepared:
        """The functions as a trace or else as a black box, whatever their side effects."""
        try:
            return Prepared(self._trace())
        except _UnseenEffect:
            return Prepared(self._black_box(LETS_TENSORS_OUT), ignored_effects=LETS_TENSORS_OUT)
        except Untraceable as error:
            reason, hidden = error.what, error.hidden
        if self.surroundings.effects() or counters_of(self.surroundings.namespace):
            self.surroundings.restore()
        if _interpolates(self.surroundings.namespace):
            reason += ". For a table of values, use torch_odesens.interpolant, which compiles"
        return Prepared(self._black_box(reason, hidden))

    def _conclude(self, prepared: Prepared) -> Prepared:
        """A black box must give the same result twice."""
        if isinstance(prepared.form, BlackBox):
            black_box = prepared.form
            if self._may_communicate(black_box):
                return self._stagewise(MAY_COMMUNICATE, black_box)
            with private.outside_transforms():
                again = lambda: black_box.repeats(self.surroundings.audit_if_needed())
                repeats = again()
                counts = repeats and depends_on_counters(self.surroundings.namespace, again)
            if counts or not repeats:
                # A check of the guards would count as a call.
                self.history.guards = []
            if not repeats:
                return self._stagewise(UNREPEATABLE, prepared.form)
            if counts:
                return self._stagewise(COUNTS_CALLS, prepared.form)
            if self.allow_stagewise and prepared.form.reenters_autograd():
                return self._stagewise(REENTRANT, prepared.form)
            if self._clips_gradients(black_box):
                if self.allow_stagewise:
                    return self._stagewise(CLIPS, black_box)
                prepared = prepared._replace(ignored_effects=CLIPS)
            if prepared.ignored_effects is not None:
                if self.allow_stagewise:
                    # The stages can be run in order, but the trial calls cannot be taken back.
                    stagewise = self._stagewise(prepared.ignored_effects, black_box)
                    return stagewise._replace(ignored_effects=prepared.ignored_effects)
                self.surroundings.restore()
        return prepared

    def _clips_gradients(self, black_box: BlackBox) -> bool:
        if black_box.reason == CHANGING_SHAPES or (has_ranks() and reaches_ranks(self.surroundings.namespace)):
            return False
        with private.outside_transforms():
            clips = black_box.clips_gradients()
        if self.surroundings.effects():  # Its hooks may have some.
            self.surroundings.restore()
        return clips

    def _may_communicate(self, black_box: BlackBox) -> bool:
        """In another branch, or in the backward pass."""
        is_open = self.allow_stagewise and black_box.reason != CHANGING_SHAPES
        return is_open and has_ranks() and reaches_ranks(self.surroundings.namespace)

    def _stagewise(self, reason: str, black_box: BlackBox) -> Prepared:
        self.surroundings.restore()
        findings, escape = black_box.findings, None
        if findings.escapes:
            with private.outside_transforms():
                escape = black_box.first_escape(self.surroundings)
        form = Stagewise(reason, self.first, black_box.captured, findings.switch, escape, findings.branches_on_time)
        return Prepared(form)

    def _black_box(self, reason: str, hidden: bool = False) -> BlackBox:
        state = self.functions.state
        with private.outside_transforms():
            black_box = BlackBox(self.functions, self.t, state.flatten(self.parts), self.surroundings.namespace, reason)
            black_box.examine(self.surroundings, hidden)
        self.history.needs |= black_box.findings.needs
        if black_box.complex_result and not state.dtype.is_complex:
            raise NeedsComplexState
        return black_box

    def _trace(self) -> Traced:
        """Raises `Untraceable` if one trace is not all there is to the functions."""
        functions, history, audit = self.functions, self.history, self.surroundings.new_audit()
        trace = Trace(functions, self.t, self.parts, audit)
        history.needs |= trace.needs
        results = [trace.tensors[slot] for slots in trace.outputs for slot in slots]
        if not functions.state.dtype.is_complex and any(x.is_complex() for x in results):
            raise NeedsComplexState
        effects = self.surroundings.effects()
        if effects.lasting == DRAWS or (effects.lasting is not None and self.allow_stagewise):
            raise Untraceable(effects.lasting)  # No plan would be used, so none is built.

        if audit.has_written() and not effects:
            history.needs |= Needs.WORK_SPACE

        if self.shapes is not None and not self.shapes.is_worth_compiling(trace, self.has_settled):
            raise Untraceable(CHANGING_SHAPES)
        family, translation = translate(trace, functions)
        if self.shapes is not None:
            self.shapes.note_compiled(trace, translation)
        bound = lambda reason: translation.bind(trace.inputs, list(trace.numbers), reason)
        repeated = translation in history.confirmed
        if repeated and history.counted is not None and translation.plan is not None:
            repeated = history.vouches_for(bound(None))
        if repeated:
            reason = history.confirmed[translation]
        else:
            if effects:
                self.surroundings.restore()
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
        traced = bound(reason)
        if counters_of(self.surroundings.namespace):
            history.counted = traced.numbers
        return traced

    def _confirm(self, trace: Trace, audit: Audit, translation: Translation, has_effects: bool) -> str | None:
        """Trace again, to catch what one trace cannot show. Gives the reason for the torch engine."""
        obstacle, t, parts = translation.obstacle, self.t, self.parts
        # An audit takes side effects back, and finds the shapes that belong in the key. It keeps all tensors alive.
        audited = has_effects or trace.sized
        finds_leaks = not audited and private.allows_saved_tensor_hooks()

        def trace_at(t: Tensor, parts: list[Tensor]) -> Trace:
            again = self.surroundings.new_audit() if audited else None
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
            if depends_on_counters(self.surroundings.namespace, lambda: _have_same_inputs(trace, trace_at(t, parts))):
                raise Untraceable(COUNTS_CALLS)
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
