"""One call of the solver: its plan, its settings, and what has been computed for it so far."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backends.contract import Array
from ..callers import warn
from ..model.model import MOST_KINKS, Model
from ..model.switches import Located
from ..model.system import System
from ..model.tangents import Tangents
from .outcome import Outcome
from .plan import Plan
from .progress_bar import ProgressBar
from .settings import Settings

if TYPE_CHECKING:
    from .global_control.refinement import Trial
    from .global_control.values import Values
    from .inputs import Inputs
    from .stored_steps import StoredSteps
    from .workspace import Workspace

# Up to this many kinks are located at any order: a step from rest could pass over all that lies between two.
FEW_KINKS = 64

# Which of a problem's tensors: 0 is y0, and the others are the model's inputs of those numbers.
Numbers = tuple[int, ...]


class Solved(NamedTuple):
    """The results of one forward solve, as [members, rows, results]."""

    tangents: Tangents
    values: Array
    report: np.ndarray


@dataclass
class Memo:
    """What later derivatives can reuse.

    Attributes:
        value: how the solve for the value went.
        recorded: the run that solved for it, if that kept its steps.
        solved: whole derivative tensors, by their order and what they are by.
        matrices: blocks of those, as the forward rule contracts them.
        grazed: the time of some event has no derivative, which is NaN in the results.
        swollen: the members in whose last reverse sweep the cotangent grew and cancelled between two crossings.
        insists: a derivative that is lost raises its error, whatever `on_failure` says.
        controlled, trials: under global control, the values, and the whole derivative tensors of each effort.
        stored: the steps, for dense output.
    """

    inputs: Inputs | None = None
    value: Outcome | None = None
    recorded: Workspace | None = None
    solved: dict[tuple[int, Numbers], Solved] = field(default_factory=dict)
    matrices: dict[tuple[Numbers, ...], Tensor] = field(default_factory=dict)
    grazed: bool = False
    swollen: np.ndarray | None = None
    insists: bool = False
    controlled: Values | None = None
    trials: dict[Hashable, Trial] = field(default_factory=dict)
    stored: StoredSteps | None = None


@dataclass(eq=False)
class Problem:
    """The tensors that go with it are y0, the model's inputs from number 1 on, and the times, then any stops.

    Attributes:
        numbers: the model's input 0.
        rule: "forward", "adjoint" or "discrete".
        keeps_steps: a gradient is likely, so the solve for the value keeps its steps.
        bar: shows the progress of each pass, if the settings ask for that.
    """

    plan: Plan
    settings: Settings
    numbers: np.ndarray
    time_count: int
    dtype: torch.dtype
    device: torch.device
    native: bool
    rule: str
    keeps_steps: bool = False
    bar: ProgressBar | None = None
    memo: Memo = field(default_factory=Memo, init=False)

    def __post_init__(self) -> None:
        self.bar = (self.bar or ProgressBar()) if self.settings.progress else None

    @property
    def model(self) -> Model:
        return self.plan.model

    def with_settings(self, settings: Settings) -> Problem:
        """The same, to be solved afresh. Unlike `dataclasses.replace`, this works on the proxy that `Inputs` holds."""
        return replace(self, settings=settings)

    def system(self, sign: int, order: int) -> System:
        """For derivatives up to that order."""
        form = sign, self.located(order), self.settings.algebraic
        return self.plan.kept(form, lambda: System(self.model, *form))

    def allows_slack(self, order: int) -> bool:
        """Whether a kink may be crossed late, as it must if the state hovers on it.

        Only second derivatives jump at kinks, and the discrete rule must take the steps of the value.
        """
        return order < 2 or self.rule == "discrete"

    def located(self, order: int) -> Located:
        kinks = self.model.kinks
        if not self.settings.locate:
            return Located.NOTHING
        if not (kinks and self.settings.method.adaptive):
            return Located.SWITCHES
        if kinks <= (FEW_KINKS if self.allows_slack(order) else MOST_KINKS):
            return Located.ALL_KINKS
        return Located.SHARP_KINKS

    def differentiating(self, order: int, numbers: Numbers) -> AbstractContextManager[None]:
        """The context in which to solve for a derivative of that order, by y0 and those inputs."""
        if self.bar is not None:
            return self.bar.showing(order, self._supervised(order, numbers))
        return self._supervised(order, numbers)

    def _supervised(self, order: int, numbers: Numbers) -> AbstractContextManager[None]:
        model = self.model
        if order > 1 and model.kinks > MOST_KINKS and self.rule != "discrete" and self.settings.method.adaptive:
            warn(
                f"func has {model.kinks} kinks (relu, abs, clamp), too many to locate, so this derivative lacks "
                "the jumps of second order at them. Use a smooth activation, such as tanh or softplus."
            )
        if not order or model.supervisor is None:
            return nullcontext()
        by_time = bool(model.events) or (order > 1 and (model.has_switches or not model.locate))
        return model.supervisor(order, numbers, by_time)
