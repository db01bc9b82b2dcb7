"""The second half of a public function: it runs a prepared call, through the autograd Function or step by step."""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import torch_private as private
from ..autograd.function import compute
from ..autograd.times import first_quantity
from ..autograd.unrolled import solve_unrolled
from ..callers import warn
from ..errors import DerivativeError
from ..runtime.availability import build_failure
from ..runtime.problem import Problem
from ..tracing.blackbox.black_box import BlackBox
from ..tracing.blackbox.supervision import cut_derivative
from ..tracing.stagewise import Stagewise, call_for_real
from ..tracing.state import as_real
from ..tracing.translation import Traced
from .call import Call, warn_of_side_effects
from .choices import cheapest_rule

_NO_AUTOCAST = contextlib.nullcontext()


class Posed(NamedTuple):
    """A problem, and its model's inputs from number 1 on."""

    problem: Problem
    inputs: list[Tensor]


def without_autocast(call: Call) -> contextlib.AbstractContextManager[object]:
    """The context in which to run a call. Its functions turn autocast on again for themselves."""
    autocast = call.functions.autocast
    return _NO_AUTOCAST if autocast is None else autocast.suspended()


def tensors_read(call: Call) -> Sequence[Tensor]:
    """The user's tensors that the functions are known to read."""
    if call.form is None:
        return ()
    return call.form.inputs if isinstance(call.form, Traced) else call.form.captured


def pose(call: Call) -> Posed:
    state, inputs = call.state, model_inputs(call)
    wanted = [x for x in (call.y0, *inputs) if private.is_differentiated(x)]
    rule = _rule(call, inputs, wanted)
    numbers = call.form.numbers if isinstance(call.form, Traced) else np.zeros(1)
    if call.reason is None and call.options.engine != "torch":
        call.reason = build_failure()
    native = call.reason is None and call.options.engine != "torch"
    keeps_steps = rule != "forward" and torch.is_grad_enabled() and any(x.requires_grad for x in wanted)
    problem = Problem(
        call.plan, call.settings, numbers, call.t.shape[0], state.real_dtype, state.device, native, rule, keeps_steps
    )
    return Posed(problem, inputs)


def model_inputs(call: Call) -> list[Tensor]:
    inputs = tensors_read(call)
    if call.swap is not None:
        inputs = [call.swap(x) for x in inputs]
    if call.options.only is not None:
        inputs = [x.detach() if call.functions.excludes(x) else x for x in inputs]
    real = [as_real(x) for x in inputs]
    if call.jumps is not None and isinstance(call.form, BlackBox):
        real.append(call.jumps)
    return real


def _rule(call: Call, inputs: list[Tensor], wanted: list[Tensor]) -> str:
    if call.options.sensitivity != "auto":
        return call.options.sensitivity
    if call.front.preferred_rule is not None:
        return call.front.preferred_rule
    columns, members = sum([x.numel() for x in wanted]), 1
    if private.is_differentiated(call.t) and not private.is_differentiated(call.y0):
        # The first time acts through y0.
        columns += call.state.size
    if private.transforms_active():
        members = max(map(private.batch_size, (call.y0, call.t, *inputs)))
    return cheapest_rule(call.settings, columns, call.state.size, members * call.t.shape[0])


def problem_tensors(call: Call, y0: Tensor, inputs: list[Tensor]) -> list[Tensor]:
    """The tensors that go with a `Problem`. The times are constants here: `shifted` supplies their derivatives."""
    times = call.t
    if private.is_wrapped(times) or private.is_differentiated(times):
        times = times.detach()
    if call.jumps is not None:
        times = torch.cat([times.cpu().double(), call.jumps.detach()])
    return [y0, *inputs, times]


def run(call: Call, start: Callable[[Posed], Tensor] | None = None) -> tuple[Posed, Tensor, Tensor]:
    """What was solved, its results and its report. `start` gives another initial state."""

    def attempt(detached: bool = False) -> tuple[Posed, Tensor, Tensor]:
        posed = pose(call)
        tensors = problem_tensors(call, call.y0 if start is None or detached else start(posed), posed.inputs)
        if detached:
            tensors = [x.detach() for x in tensors]
        results, report = compute(first_quantity(posed.problem, (False,) * len(tensors)), tensors)
        return posed, results, report

    black_box = call.form
    if not isinstance(black_box, BlackBox):
        return attempt()
    # A tensor first read late in the solve must be an input too, so the solve is repeated with it. Forward mode
    # differentiates at once, so it has to wait until all are known.
    rehearsal = private.in_dual_level()
    if call.swap is None and not (rehearsal or private.transforms_active()):
        black_box.expect_own_tensors()
    outcome = attempt(rehearsal)
    while not black_box.finish():
        outcome = attempt(rehearsal)
    effects = black_box.late_effects()
    if effects is not None:
        warn_of_side_effects(effects)
    return attempt() if rehearsal else outcome


def backpropagate(call: Call) -> tuple[Tensor, Tensor]:
    """The flat states and the report, by plain autograd through the steps."""
    if not call.can_backpropagate():
        raise ValueError(
            f"func is random, or must be called just once for each stage ({call.reason}). So it needs an explicit "
            "method, best a fixed-step one, and no events, Jacobians, jump_t, nonnegative or mapped times. Make it a "
            "function of t, y and tensors that are drawn or chosen before the solve."
        )
    slope = flat_slope(call)

    def signed_slope(time: Tensor | float, y: Tensor, sign: int) -> Tensor:
        flat = slope(torch.as_tensor(time, dtype=torch.float64, device="cpu"), y)
        return flat if sign > 0 else -flat

    outputs, report = solve_unrolled(signed_slope, call.y0.reshape(-1), call.t, call.settings)
    check_backpropagation(call, outputs)
    return outputs, report


def flat_slope(call: Call) -> Callable[[Tensor, Tensor], Tensor]:
    """func on the flat real state, for one solve that calls it once for each stage, starting at the first time."""
    state, functions, form, needs = call.state, call.functions, call.form, call.needs
    # The first stage's call may have been made already.
    pending = [form.first] if isinstance(form, Stagewise) and form.first is not None else []
    constants = [x for x in tensors_read(call) if functions.excludes(x)]

    def slope(t: Tensor, y: Tensor) -> Tensor:
        if pending:
            parts = pending.pop()
        else:
            parts = call_for_real(functions, 0, t.to(state.device, state.real_dtype), state.split(y), needs, constants)
        # func may hand back the same buffer each time.
        return state.flatten(parts).reshape(-1).clone()

    return slope


def check_backpropagation(call: Call, outputs: Tensor) -> None:
    """Say what plain autograd gets wrong, once the derivative is taken."""
    form, rule = call.form, call.options.sensitivity
    if not (isinstance(form, Stagewise) and private.is_differentiated(outputs)):
        return
    if rule in ("forward", "adjoint"):
        raise DerivativeError(
            f'func is random, or cannot be called again ({form.reason}), so sensitivity="{rule}" would differentiate '
            'other calls than those of the value. Use sensitivity="discrete" or "auto".'
        )
    escape, reason = form.escape, form.reason
    switch = form.switch if call.front.locates_switches else None

    def object_to(_: Tensor | None) -> None:
        if escape is not None:
            raise cut_derivative(escape)
        warn(
            f"func has a switch ({switch}), but {reason}, so it is differentiated through its steps, without the "
            "jump at any crossing. For that derivative, write func without side effects."
        )

    if escape is None and switch is None:
        return
    if outputs.requires_grad and not private.in_dual_level():
        outputs.register_hook(object_to)
    else:
        object_to(None)
