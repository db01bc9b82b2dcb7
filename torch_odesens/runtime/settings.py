"""The checked options of a solve."""

import math
from typing import NamedTuple

from torch import Tensor

from ..methods import Method
from ..solver.control import Controller

MAX_STEPS, MEMORY_BUDGET, MAX_MEMORY = 1_000_000, 2**29, 2**32


class Settings(NamedTuple):
    """`solve` documents most of these. The rest serve the other fronts.

    Attributes:
        step_outputs: end a step on each output time.
        steps_per_output: `max_steps` is for each output time, on average.
        max_step_share: the longest step, as a share of the span.
        averaged: measure errors by their root mean square over this many entries, not by the largest.
        seminorm: leave the parameters' gradient out of the adjoint's error control.
        adjoint: other settings for the reverse sweep.
        locate: hold func's switches within a step, and locate them. If not, they are evaluated as written.
        checks_finite: NaN and infinity end the solve. Only fixed steps can do without.
        verifies: doubtful steps get a second test, which calls func between the stages.
        algebraic: the entries of the state whose equations are algebraic.
        steady: a last time may be infinite.
        state_error: in a solve that shifts outputs, the relative error in their fast modes.
        needs_slopes: the outputs will be differentiated by their times.
        crosses_late: make each crossing at a fractional power some roundings late, to show what rounding does to it.
        global_control: `error_control` is "global".
    """

    method: Method
    rtol: float
    atol: float | Tensor
    step_size: float = math.inf
    first_step: float = 0.0
    min_step: float = 0.0
    max_step: float = math.inf
    max_step_share: float = math.inf
    max_steps: int = MAX_STEPS
    safety: float = 0.9
    most_growth: float = 10.0
    most_shrinkage: float = 0.2
    step_outputs: bool = False
    steps_per_output: bool = False
    raises: bool = True
    memory_budget: int = MEMORY_BUDGET
    max_memory: int = MAX_MEMORY
    averaged: int = 1
    seminorm: bool = False
    adjoint: "Settings | None" = None
    locate: bool = True
    checks_finite: bool = True
    verifies: bool = True
    algebraic: tuple[int, ...] = ()
    steady: bool = False
    needs_slopes: bool = False
    state_error: float = 0.0
    crosses_late: bool = False
    global_control: bool = False
    dense_output: bool = False
    progress: bool = False

    def configure(self, control: Controller, time_count: int) -> None:
        control.safety, control.most_growth, control.most_shrinkage = self.safety, self.most_growth, self.most_shrinkage
        control.first_step, control.min_step, control.max_step = self.first_step, self.min_step, self.max_step
        control.max_step_share, control.step_size = self.max_step_share, self.step_size
        control.checks_finite, control.verifies, control.max_steps = self.checks_finite, self.verifies, self.max_steps
        if self.steps_per_output:
            control.max_steps = min(self.max_steps * max(time_count - 1, 1), 2**60)
