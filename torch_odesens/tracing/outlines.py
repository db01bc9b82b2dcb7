"""Recognises a func that has no plan by the outline of its first call, so that it needs no trial calls.

What guards are to a trace, an outline is to a black box or a func with side effects. It holds no shapes.
"""

from collections import Counter, deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from ..model.model import Model
from .bindings import Namespace
from .functions import Functions
from .monitor import Monitor
from .observer import Needs
from .random_state import RandomState
from .stagewise import Stagewise
from .trace import Trace

CHANGING_SHAPES = "its shapes keep changing, and each would have to be compiled"

# This many shapes are compiled at first sight: those of training and of validation, say.
FREE_SHAPES = 2
# Any other must make up three of the last eight solves that had no plan.
LEAST_VISITS, RECENT_SOLVES = 3, 8
# A model that is differentiated by fewer entries than this gains so much from compiling that it pays at once.
FEWEST_WEIGHTS = 100
MOST_VERDICTS = 16


class Verdict(NamedTuple):
    """What the trial calls found after a first call with some outline. Without `stagewise` it is a black box."""

    reason: str
    needs: Needs
    stagewise: Stagewise | None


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


@dataclass
class Outlines:
    """What is known of one piece of code, whatever the shapes.

    Attributes:
        falls_back: its last examination gave no plan.
        needs: what it needed then.
        compiled: how many shapes were compiled for each sequence of calls that could do without.
    """

    falls_back: bool = False
    needs: Needs = Needs.NOTHING
    verdicts: dict[Hashable, Verdict] = field(default_factory=dict)
    compiled: Counter[Hashable] = field(default_factory=Counter)
    recent_shapes: deque[Hashable] = field(default_factory=lambda: deque(maxlen=RECENT_SOLVES))

    def remember(self, outline: Hashable, verdict: Verdict) -> None:
        if len(self.verdicts) >= MOST_VERDICTS:
            self.verdicts.clear()
        self.verdicts[outline] = verdict

    def has_settled(self, shapes: Hashable) -> bool:
        """Count a solve with these shapes. Says whether they are worth compiling."""
        self.recent_shapes.append(shapes)
        return self.recent_shapes.count(shapes) >= LEAST_VISITS

    def count_compilation(self, trace: Trace, model: Model) -> None:
        """Only a plan can locate switches, so a model that has any is always compiled."""
        weights = sum(x.numel() for x in trace.inputs.values() if x.requires_grad)
        if weights >= FEWEST_WEIGHTS and not (model.has_switches or model.sharp_kinks):
            self.compiled[_calls(trace)] += 1

    def keeps_changing(self, trace: Trace) -> bool:
        return self.compiled[_calls(trace)] >= FREE_SHAPES


def _calls(trace: Trace) -> Hashable:
    return tuple([entry.function for entry in trace.entries])
