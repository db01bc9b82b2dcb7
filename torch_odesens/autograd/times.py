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
from ..model.shifts import output_shift, start_shift
from ..runtime.plan import Plan
from ..runtime.problem import Problem
from ..runtime.settings import Settings
from .forward_rule import Derivative
from .function import Quantity, compute
from .reverse_rule import Jvp

MOST_COLUMNS = 32
# A time is moved off a switch by this many roundings, but by no more than that share of the span.
ROUNDINGS, LARGEST_NUDGE = 4, 1e-5


def first_quantity(problem: Problem, batched: tuple[bool, ...]) -> Quantity:
    """The value of a solve, to be differentiated by the problem's rule."""
    return Derivative(problem, batched) if problem.rule == "forward" else Jvp(problem, batched)


def _nudges(problem: Problem, t: Tensor) -> Tensor:
    """A few roundings of each time, in the direction of the solve, so that one on a switch sees the right side."""
    times = t.detach().double()
    finite = torch.where(times.isinf(), times[0], times)
    span = (finite - times[0]).abs().amax()
    sizes = torch.maximum(finite.abs(), span)
    nudges = (ROUNDINGS * torch.finfo(problem.dtype).eps * sizes).minimum(LARGEST_NUDGE * span)
    nudges = nudges.maximum(ROUNDINGS * torch.finfo(torch.float64).eps * sizes)
    return torch.where(times[-1] < times[0], -nudges, nudges)


def shift_start(problem: Problem, y0: Tensor, t: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """The flat `y0`, with the dependence on t[0] of the state at a fixed time."""
    algebraic = problem.settings.algebraic
    if algebraic:
        at_start = dataclasses.replace(problem, time_count=1, keeps_steps=False)
        tensors = [x.detach() for x in (y0, *inputs, t[:1])]
        y0 = y0 + (compute(first_quantity(at_start, (False,) * len(tensors)), tensors)[0] - y0.detach())
    plan = problem.plan.kept((start_shift, algebraic), lambda: Plan(start_shift(problem.model, algebraic)))
    return _shifted(problem, plan, y0[None], (t.double() + _nudges(problem, t))[:1], inputs)[0]


def shift_outputs(problem: Problem, states: Tensor, t: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """`states` [len(t), size], with their dependence on the times. An output on a switch is before it."""
    algebraic, nudges = problem.settings.algebraic, _nudges(problem, t)
    plan = problem.plan.kept((output_shift, algebraic), lambda: Plan(output_shift(problem.model, algebraic)))
    times = t.double() + torch.where(t.detach() == t.detach()[0], nudges, -nudges)
    error = torch.finfo(problem.dtype).eps if problem.settings.method.stiff else problem.settings.rtol
    times = torch.where(t.detach().isinf(), t.detach()[0], times)
    return _shifted(problem, plan, states, times, inputs, error if problem.settings.method.adaptive else 0.0)


def _shifted(
    problem: Problem, plan: Plan, states: Tensor, times: Tensor, inputs: Sequence[Tensor], error: float = 0.0
) -> Tensor:
    """`states` [n, size], unchanged in value, with the dependence on `times` [n] that the plan's model gives."""
    own = problem.settings
    # In one step, which is exact up to the method's order.
    settings = Settings(
        DOP853, own.rtol, math.inf, first_step=1.0, raises=False, max_memory=own.max_memory, verifies=False
    )
    settings.state_error = error
    few = states.shape[1] + sum(x.numel() for x in inputs if x.requires_grad) <= MOST_COLUMNS
    rule = "forward" if few and problem.rule == "forward" else "discrete"
    shift = dataclasses.replace(
        problem,
        plan=plan,
        settings=settings,
        time_count=2,
        rule=rule,
        keeps_steps=False,
    )
    span = torch.arange(2, dtype=torch.float64, device="cpu")
    quantity = first_quantity(shift, (True, *[False] * len(inputs), True, False))
    return compute(quantity, [states, *inputs, times, span])[0][:, states.shape[1] :]
