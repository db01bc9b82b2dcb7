"""One call of the solver: its model, its settings, and what has been computed for it so far."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..callers import warn
from ..errors import MemoryLimitError
from ..methods import Method
from ..model.model import Model
from ..model.switches import Kinks
from ..model.system import System
from .plan import Plan

# Up to this many kinks are located at any order: a step from rest could pass over all that lies between two.
FEW_KINKS = 64
# Second derivatives jump at kinks, and each crossing costs a restart.
MOST_KINKS = 20_000
# A steep ramp acts on first derivatives like a switch, and a step could pass over it whole.
MOST_RAMPS = 256


@dataclass(eq=False)
class Settings:
    """`solve` documents most of these. The rest serve the torchdiffeq front.

    Attributes:
        step_outputs: end a step on each output time.
        steps_per_output: `max_steps` is for each output time, on average.
        max_step_share: the longest step, as a share of the span.
        averaged: measure errors by their root mean square over this many entries, not by the largest.
        seminorm: leave the parameters' gradient out of the adjoint's error control.
        adjoint: other settings for the reverse sweep.
    """

    method: Method
    rtol: float
    atol: float | Tensor
    step_size: float = math.inf
    first_step: float = 0.0
    min_step: float = 0.0
    max_step: float = math.inf
    max_step_share: float = math.inf
    max_steps: int = 1_000_000
    safety: float = 0.9
    most_growth: float = 10.0
    most_shrinkage: float = 0.2
    step_outputs: bool = False
    steps_per_output: bool = False
    raises: bool = True
    memory_budget: int = 2**29
    max_memory: int = 2**32
    averaged: int = 1
    seminorm: bool = False
    adjoint: Settings | None = None


@dataclass(eq=False)
class Problem:
    """The tensors that go with it are y0, the model's inputs from number 1 on, and the times, then any stops.

    Attributes:
        numbers: the model's input 0.
        rule: "forward", "adjoint" or "discrete".
        keep_tape: a gradient is likely, so the solve for the value keeps its steps.
        results: what later derivatives can reuse.
    """

    plan: Plan
    settings: Settings
    numbers: np.ndarray
    time_count: int
    dtype: torch.dtype
    device: torch.device
    native: bool
    rule: str
    keep_tape: bool = False
    results: dict[Any, Any] = field(default_factory=dict)

    @property
    def model(self) -> Model:
        return self.plan.model

    def check_memory(self, entries: int, what: str, way_out: str) -> None:
        needed, limit = 8 * entries, self.settings.max_memory
        if needed > limit:
            raise MemoryLimitError(
                f"{what} would take {needed / 2**30:.3g} GiB of memory, more than max_memory = {limit / 2**30:.3g} "
                f"GiB. {way_out}, or raise max_memory."
            )

    def system(self, sign: int, order: int) -> System:
        return System.of(self.model, sign, self.locates_kinks(order))

    def may_release(self, order: int) -> bool:
        """Whether the solve may stop locating kinks, as it must if the state hovers on one.

        Only second derivatives jump at kinks, and the discrete rule must take the steps of the value.
        """
        return order < 2 or self.rule == "discrete"

    def locates_kinks(self, order: int) -> Kinks:
        model = self.model
        if not (model.kinks and self.settings.method.adaptive):
            return Kinks.NONE
        if model.kinks <= (FEW_KINKS if self.may_release(order) else MOST_KINKS):
            return Kinks.ALL
        return Kinks.RAMPS if 0 < sum(node.size for node in model.ramps) <= MOST_RAMPS else Kinks.NONE

    def differentiating(self, order: int, numbers: tuple[int, ...]) -> AbstractContextManager[None]:
        """The context in which to solve for a derivative of that order, by y0 and those inputs."""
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
