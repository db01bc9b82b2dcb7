"""Derivatives by the start time and by the output times.

The main solve holds its times fixed. A state is carried between a fixed time and the variable one of
equal value by one more solve, of length zero, whose derivatives of every order the usual rules give.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..methods import DOP853
from ..model.shifts import output_shift, start_shift
from ..runtime.plan import Plan
from ..runtime.settings import Settings
from .forward_rule import Derivative
from .function import Quantity, compute
from .instance import Instance
from .reverse_rule import Jvp

# Up to this many, a shift is differentiated by the forward rule if the solve is.
MOST_SHIFTED_COLUMNS = 32
# A time is moved off a switch by this many roundings, but by no more than that share of the span.
NUDGE_ROUNDINGS, LARGEST_NUDGE = 4, 1e-5


def first_quantity(instance: Instance, batched: tuple[bool, ...]) -> Quantity:
    """The value of a solve, to be differentiated by the problem's rule."""
    return Derivative(instance, batched) if instance.problem.rule == "forward" else Jvp(instance, batched)


def _nudges(dtype: torch.dtype, t: Tensor) -> Tensor:
    """A few roundings of each time, in the direction of the solve, so that one on a switch sees the right side."""
    times = t.detach().double()
    finite = torch.where(times.isinf(), times[0], times)
    span = (finite - times[0]).abs().amax()
    sizes = torch.maximum(finite.abs(), span)
    nudges = (NUDGE_ROUNDINGS * torch.finfo(dtype).eps * sizes).minimum(LARGEST_NUDGE * span)
    nudges = nudges.maximum(NUDGE_ROUNDINGS * torch.finfo(torch.float64).eps * sizes)
    return torch.where(times[-1] < times[0], -nudges, nudges)


def shift_start(instance: Instance, y0: Tensor, t: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """The flat `y0`, with the dependence on t[0] of the state at a fixed time. The times are on the host."""
    problem, algebraic = instance.problem, instance.problem.settings.algebraic
    if algebraic:
        tensors = [x.detach() for x in (y0, *inputs, t[:1])]
        at_start = first_quantity(instance.changed(time_count=1), (False,) * len(tensors))
        y0 = y0 + (compute(at_start, tensors)[0] - y0.detach())
    plan = problem.plan.kept((start_shift, algebraic), lambda: Plan(start_shift(problem.model, algebraic)))
    return _shifted(instance, plan, y0[None], (t.double() + _nudges(problem.dtype, t))[:1], inputs)[0]


def shift_outputs(instance: Instance, states: Tensor, t: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """`states` [len(t), size], with their dependence on the times. An output on a switch is before it."""
    problem, settings = instance.problem, instance.problem.settings
    algebraic, nudges = settings.algebraic, _nudges(problem.dtype, t)
    plan = problem.plan.kept((output_shift, algebraic), lambda: Plan(output_shift(problem.model, algebraic)))
    times = t.double() + torch.where(t.detach() == t.detach()[0], nudges, -nudges)
    error = torch.finfo(problem.dtype).eps if settings.method.stiff else settings.rtol
    times = torch.where(t.detach().isinf(), t.detach()[0], times)
    return _shifted(instance, plan, states, times, inputs, error if settings.method.adaptive else 0.0)


def _shifted(
    instance: Instance, plan: Plan, states: Tensor, times: Tensor, inputs: Sequence[Tensor], error: float = 0.0
) -> Tensor:
    """`states` [n, size], unchanged in value, with the dependence on `times` [n] that the plan's model gives."""
    own = instance.problem.settings
    # In one step, which is exact up to the method's order.
    settings = Settings(DOP853, own.rtol, math.inf, first_step=1.0, raises=False, verifies=False)
    settings = settings._replace(max_memory=own.max_memory, state_error=error)
    few = states.shape[1] + sum(x.numel() for x in inputs if x.requires_grad) <= MOST_SHIFTED_COLUMNS
    rule = "forward" if few and instance.problem.rule == "forward" else "discrete"
    shift = instance.changed(plan=plan, settings=settings, time_count=2, rule=rule)
    span = torch.arange(2, dtype=torch.float64, device="cpu")
    quantity = first_quantity(shift, (True, *[False] * len(inputs), True, False))
    return compute(quantity, [states, *inputs, times, span])[0][:, states.shape[1] :]
