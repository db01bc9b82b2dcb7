"""`odeint` at the cost of backpropagation: func itself is called, and autograd keeps each call's graph.

This is for what the native engine does not run faster. Wherever it might give a wrong derivative, it steps aside.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ... import torch_private as private
from ...autograd.checked import checked_outputs
from ...autograd.fixed_steps import can_take_fixed_steps, take_fixed_steps
from ...autograd.function import compute
from ...autograd.tape import Tape
from ...autograd.times import first_quantity
from ...errors import SolveError
from ...graph.kinks import is_switch
from ...graph.node import CONSTANT, Node
from ...methods.explicit import DORMAND_PRINCE
from ...model.model import Model
from ...tracing.blackbox.black_box import BlackBox
from ...tracing.blackbox.supervision import MOST_PROBES
from ...tracing.plain import NotPlain, PlainFunc
from ...tracing.translation import Traced
from ..call import Call, warn_of_side_effects
from ..choices import cheapest_rule, prefers_backpropagation
from ..running import model_inputs, pose, problem_tensors, tensors_read, without_autocast
from .odeint_options import DEFAULT_RTOL
from .ties import switches_in_time

# torchdiffeq has the error estimate of Shampine, Math. Comp. 46 (1986), which is two thirds of Dormand and Prince's.
_THEIR_DORMAND_PRINCE = dataclasses.replace(DORMAND_PRINCE, error=[[2 / 3 * x for x in DORMAND_PRINCE.error[0]]])


def direct_states(call: Call, asked_rtol: Any) -> Any | None:
    """The states, or None if the call is to be solved as `solve` would. Its rtol may exceed the one asked."""
    if not _is_suitable(call):
        return None
    adaptive = call.settings.method.adaptive
    taped = adaptive or call.front.preferred_rule is not None
    if taped and not _suits_a_tape(call):
        return None
    named = call.form.namespace.objects if isinstance(call.form, BlackBox) else None
    func = PlainFunc(call.functions, call.needs, named, taped, adaptive)
    try:
        with without_autocast(call):
            outputs = _taped_steps(call, func, asked_rtol) if taped else _fixed_steps(call, func)
    except (NotPlain, SolveError):
        return None  # The engines may recover, or else they name the cause.
    state = call.state
    if state.is_one_real_tensor and outputs.shape[1:] == state.shapes[0]:
        return state.build([outputs])
    return state.build(state.split(outputs))


def _is_suitable(call: Call) -> bool:
    form, options, settings = call.form, call.options, call.settings
    if not (isinstance(form, Traced) or (isinstance(form, BlackBox) and form.findings.plain)):
        return False
    if options.engine == "native" or options.sensitivity != "auto" or not call.front.may_backpropagate:
        return False
    if call.swap is not None or private.transforms_active() or private.in_dual_level():
        return False
    if call.t.requires_grad or not call.can_backpropagate():
        return False
    if isinstance(form, Traced) and call.reason is None and options.engine == "auto":
        return prefers_backpropagation(form.plan, settings, call.t)
    return True


def _suits_a_tape(call: Call) -> bool:
    if not torch.is_grad_enabled() or private.has_saved_tensor_hooks() or call.functions.autocast is not None:
        return False
    columns = sum([x.numel() for x in (call.y0, *tensors_read(call)) if x.requires_grad])
    if cheapest_rule(call.settings, columns, call.state.size, len(call.t)) == "forward":
        return False
    if isinstance(call.form, Traced) and call.settings.method.adaptive:
        return not call.form.plan.kept("needs locating", lambda: _needs_locating(call.plan.model))
    return True


def _needs_locating(model: Model) -> bool:
    """Whether the state decides a jump, or a ramp that may be steep enough to act like one."""
    return any(node.from_state for node in (*filter(is_switch, model.nodes), *model.sharp_kinks))


def _has_roots(model: Model) -> bool:
    """At zero, autograd needs help with their slopes."""
    return any(node.op.name == "power" and not _is_harmless(node.args[1]) for node in model.nodes)


def _is_harmless(exponent: Node) -> bool:
    return exponent.op is CONSTANT and (exponent.attr < 0 or exponent.attr.is_integer())


def _fixed_steps(call: Call, func: PlainFunc) -> Tensor:
    state, times = call.state, call.t.tolist()
    if not can_take_fixed_steps(times, call.settings):
        raise NotPlain
    if isinstance(call.form, Traced) and call.plan.kept("has roots", lambda: _has_roots(call.plan.model)):
        func.look_again()
    pending = []
    if call.first is not None and func.learn(call.first.monitor):
        pending.append(call.first.results)

    def slope(time: float, y: Tensor) -> Tensor:
        if pending:
            return state.flatten(pending.pop()).reshape(y.shape)
        t = torch.scalar_tensor(time, dtype=call.time_dtype, device=state.device)
        flat = state.flatten(func(t, [y] if state.is_one_real_tensor else state.split(y)))
        return flat if flat.shape == y.shape else flat.reshape(y.shape)

    y0 = call.y0 if state.is_one_real_tensor else call.y0.reshape(-1)
    return take_fixed_steps(slope, y0, times, call.settings)


def _taped_steps(call: Call, func: PlainFunc, asked_rtol: Any) -> Tensor:
    form, rule = call.form, call.front.preferred_rule
    func.may_switch = func.adaptive and switches_in_time(call)
    if isinstance(form, Traced) and not (func.adaptive or call.needs or form.has_prelude):
        # The sweep looks for itself, and finds out if these are not all.
        func.expect(form.inputs)
    settings, rtol_at_kinks = call.settings, call.settings.rtol
    is_default = isinstance(asked_rtol, float) and asked_rtol == DEFAULT_RTOL
    if is_default and settings.rtol > DEFAULT_RTOL:
        # Across kinks the gradient is far less accurate than rounding, and gains from steps that the value cannot use.
        rtol_at_kinks = DEFAULT_RTOL if rule is None else settings.rtol
    elif settings.method is DORMAND_PRINCE:
        settings = dataclasses.replace(settings, method=_THEIR_DORMAND_PRINCE)
    tape = Tape(func, settings, call.time_dtype, keeps_graphs=rule is None)
    tape.record(call.y0.reshape(-1), call.t, rtol_at_kinks)
    if not tape.steps:
        raise NotPlain
    if isinstance(form, BlackBox):
        form.adopt(func)
        form.finish()
        if (effects := form.late_effects()) is not None:
            warn_of_side_effects(effects)
    return checked_outputs(tape, call.y0, functools.partial(_controlled_gradients, call, tape), model_inputs(call))


def _controlled_gradients(
    call: Call, tape: Tape, cotangent: Tensor, tensors: Sequence[Tensor], wanted: Sequence[bool]
) -> list[Tensor | None]:
    """Solve again, and sweep back on an engine. `tensors` are y0 and the model's inputs."""
    differentiable = torch.is_grad_enabled()
    context: contextlib.AbstractContextManager[None] = contextlib.nullcontext()
    if isinstance(call.form, BlackBox):
        call.form.supervisor.forget_probes()
        for stage in tape.witnesses(MOST_PROBES):
            call.form.must_repeat(*stage)
        context = call.form.supervisor.as_during_the_solve()
    with torch.enable_grad():
        problem = dataclasses.replace(pose(call).problem, rule=call.front.preferred_rule or "adjoint")
        tensors = problem_tensors(call, tensors[0], list(tensors[1:]))
    quantity = first_quantity(problem, (False,) * len(tensors))
    with torch.no_grad(), context:
        compute(quantity, tensors)
    with torch.set_grad_enabled(differentiable):
        return quantity.backward(tensors, cotangent.reshape(-1), [*wanted, False])[:-1]
