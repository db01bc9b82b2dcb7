"""What preparing a func starts from, what it finds, and what is kept for the next solve.

A traced func is known again by its guards. Any other is known by the outline of its first call, which holds no shapes.
Neither changes a result. The one choice that earlier calls decide is in `ShapeHistory`.
"""

import weakref
from collections import Counter, deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .. import torch_private as private
from ..calling.black_box import BlackBox
from ..calling.monitor import Monitor
from ..calling.stagewise import Stagewise
from ..devices import move
from ..functions.audit import RandomState
from ..functions.bindings import Namespace
from ..functions.functions import Functions
from ..functions.observer import Needs
from ..model.landmarks import has_narrow_features
from ..tracing.guards import Guards
from ..tracing.trace import Trace
from ..tracing.translation import Family, Traced, Translation

CHANGING_SHAPES = "its shapes keep changing, and each would have to be compiled"

# This many shapes are compiled at first sight: those of training and of validation, say.
FREE_SHAPES = 2
# Any other must make up three of the last eight solves that had no plan.
LEAST_VISITS, RECENT_SOLVES = 3, 8
MOST_VERDICTS = 16

# Each has a `reason` why it does not compile, the `inputs` that it reads, and whether it `switches_in_time`.
Form = Traced | BlackBox | Stagewise


class NeedsComplexState(Exception):
    """func turns a real state complex."""


class Origin(NamedTuple):
    """The user's times and the parts of y0, with their derivatives, and the dtype in which func gets a time."""

    times: Tensor
    parts: Sequence[Tensor]
    time_dtype: torch.dtype

    @property
    def t(self) -> Tensor:
        return move(self.times[0], self.parts[0].device, self.time_dtype)


class Prepared(NamedTuple):
    """How the functions can be run.

    Attributes:
        needs: what they need if they are called for real.
        ignored_effects: side effects that will not happen as they would in torch, or None.
        sets_state: they may have kept something from a real first call.
    """

    form: Form
    needs: Needs = Needs.NOTHING
    ignored_effects: str | None = None
    sets_state: bool = False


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
        counted: if it counts its calls, the Python numbers with which that was found to have no bearing.
    """

    guards: list[Guards] = field(default_factory=list)
    confirmed: weakref.WeakKeyDictionary[Translation, str | None] = field(default_factory=weakref.WeakKeyDictionary)
    unguardable: weakref.WeakSet[Family] = field(default_factory=weakref.WeakSet)
    sets_state: bool = False
    stagewise: bool = False
    needs: Needs = Needs.NOTHING
    counted: list[float] | None = None

    def vouches_for(self, traced: Traced) -> bool:
        return self.counted is None or self.counted == traced.numbers

    def check_guards(self, functions: Functions, before_call: Callable[[], None] | None = None) -> Traced | None:
        for guards in self.guards:
            traced = guards.check(functions, before_call)
            if traced is not None and self.vouches_for(traced):
                if self.guards[:1] != [guards]:  # Another thread may have emptied the list.
                    self.guards = [guards, *(other for other in self.guards if other is not guards)]
                return traced
        return None


class ShapeHistory:
    """Decides whether a new shape of one piece of code is worth compiling, where calling func itself would do.

    `checkpoint` repeats a solve, which must then save the same tensors. So it has a history of its own, in which the
    answer for a shape never changes.
    """

    def __init__(self) -> None:
        self._is_checkpointed = private.has_saved_tensor_hooks()
        self._compiled: set[Hashable] = set()
        self._counts: Counter[Hashable] = Counter()
        self._recent: deque[Hashable] = deque(maxlen=RECENT_SOLVES)

    def has_settled(self, shapes: Hashable) -> bool:
        """Count a solve with shapes that were passed over. Says whether they have come often enough."""
        self._recent.append(shapes)
        return self._recent.count(shapes) >= LEAST_VISITS and not self._is_checkpointed

    def is_worth_compiling(self, trace: Trace, has_settled: bool) -> bool:
        return has_settled or hash(trace.key) in self._compiled or self._counts[_calls(trace)] < FREE_SHAPES

    def note_compiled(self, trace: Trace, translation: Translation) -> None:
        """Only a plan can locate switches and pulses, so a model that has any is always compiled."""
        model = translation.plan and translation.plan.model
        if not model or hash(trace.key) in self._compiled:
            return
        if not (model.has_switches or model.sharp_kinks or has_narrow_features(model.rhs)):
            self._compiled.add(hash(trace.key))
            self._counts[_calls(trace)] += 1


def _calls(trace: Trace) -> Hashable:
    return tuple([entry.function for entry in trace.entries])


class Verdict(NamedTuple):
    """What the trial calls found after a first call with some outline. Without `stagewise` it is a black box."""

    reason: str
    needs: Needs
    stagewise: Stagewise | None


@dataclass
class Outlines:
    """What is known of one piece of code, whatever the shapes.

    Attributes:
        falls_back: its last examination gave no plan.
        needs: what it needed then.
    """

    falls_back: bool = False
    needs: Needs = Needs.NOTHING
    verdicts: dict[Hashable, Verdict] = field(default_factory=dict)
    shapes: ShapeHistory = field(default_factory=ShapeHistory)

    def remember(self, outline: Hashable, verdict: Verdict) -> None:
        if len(self.verdicts) >= MOST_VERDICTS:
            self.verdicts.clear()
        self.verdicts[outline] = verdict


class FirstCall:
    """The call that torch would make first, on the user's own tensors. Its side effects stay.

    Attributes:
        namespace: as it was before the call.
        inputs: the user's tensors that require grad and that it may have read.
        has_effects: it drew random numbers or stored tensors.
        outline: equal for two calls that did the same, whatever the shapes.
    """

    def __init__(self, functions: Functions, t: Tensor, parts: Sequence[Tensor], needs: Needs) -> None:
        self.namespace, random_state = Namespace(functions.roots()), RandomState(functions.state.device)
        if any(map(is_lazy, self.namespace.tensors())):
            raise RuntimeError("A lazy module must set itself up unwatched.")
        excluded = []
        if functions.only is not None:
            excluded = list(filter(functions.excludes, self.namespace.tensors()))
        self.monitor = monitor = Monitor({id(x): x.detach() for x in excluded}, self.namespace.objects)
        try:
            self.results = monitor.run_on_copies(functions, t, parts, needs)
        except RuntimeError:
            monitor.release_buffers()
            self.namespace.restore()
            random_state.restore()
            raise
        self.has_effects = random_state.has_changed() or self.namespace.has_new_tensors()
        self.inputs = [*monitor.inputs.values(), *excluded]
        flags = monitor.may_cut, monitor.has_switch, self.has_effects
        self.outline = *monitor.outline, *flags, functions.state.dtype, *[x.dtype for x in self.results]
        self.shapes = functions.state.shapes, *[x.shape for x in (*monitor.inputs.values(), *monitor.buffers)]
        self._released: list[tuple[Tensor, Tensor]] = []

    def release_buffers(self) -> None:
        """Take the history off the tensors that func wrote into, which may be mere work space."""
        self._released = [(x, x.clone()) for x in self.monitor.buffers if x.requires_grad]
        if self._released:
            self.results = [x.clone() for x in self.results]
            self.monitor.release_buffers()

    def restore_buffers(self) -> None:
        """They carry something from call to call, and need that history."""
        for x, with_history in self._released:
            x.copy_(with_history)
