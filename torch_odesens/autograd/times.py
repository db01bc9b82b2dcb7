"""Derivatives by the start time and by the output times.

The main solve holds its times fixed. A state is carried between a fixed time and the variable one of
equal value by one more solve, of length zero, whose derivatives of every order the usual rules give.
"""

import dataclasses
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..methods import DOP853
from ..model.model import Model
from ..runtime.plan import Plan
from ..runtime.problem import Problem
from ..runtime.settings import Settings
from .forward_rule import Derivative
from .function import Quantity, compute
from .reverse_rule import Jvp

MOST_COLUMNS = 32


def first_quantity(problem: Problem, batched: tuple[bool, ...]) -> Quantity:
    """The value of a solve, to be differentiated by the problem's rule."""
    return Derivative(problem, batched) if problem.rule == "forward" else Jvp(problem, batched)


def shifted(problem: Problem, model: Model, states: Tensor, times: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """`states` [n, size], unchanged in value, with the dependence on `times` [n] that the shift `model` gives."""
    own = problem.settings
    # In one step, which is exact up to the method's order.
    settings = Settings(
        DOP853, own.rtol, math.inf, first_step=1.0, raises=False, max_memory=own.max_memory, verifies=False
    )
    few = states.shape[1] + sum(x.numel() for x in inputs if x.requires_grad) <= MOST_COLUMNS
    rule = "forward" if few and problem.rule == "forward" else "discrete"
    shift = dataclasses.replace(
        problem,
        plan=problem.plan.kept(model, lambda: Plan(model)),
        settings=settings,
        time_count=2,
        rule=rule,
        keep_tape=False,
    )
    span = torch.arange(2, dtype=torch.float64, device="cpu")
    quantity = first_quantity(shift, (True, *[False] * len(inputs), True, False))
    return compute(quantity, [states, *inputs, times, span])[0][:, states.shape[1] :]
