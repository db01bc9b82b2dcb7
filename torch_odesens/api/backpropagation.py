"""Runs a call on the eager executor: func itself is called, and autograd keeps each call's graph.

That is the only way for a func that must be called once for each stage. For `odeint` it is also the fastest where the
native engine is no faster, and there it steps aside if it might give a wrong derivative.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .. import torch_private as private
from ..autograd.function import compute
from ..autograd.times import first_quantity
from ..callers import warn
from ..calling.black_box import BlackBox
from ..calling.plain import NotPlain, PlainFunc
from ..calling.stagewise import Stagewise, call_for_real
from ..calling.supervision import MOST_PROBES, cut_derivative
from ..devices import move
from ..eager.checked import checked_outputs
from ..eager.fixed_steps import can_take_fixed_steps, take_fixed_steps
from ..eager.tape import Tape
from ..eager.unrolled import solve_unrolled
from ..errors import DerivativeError, SolveError
from ..graph.node import CONSTANT, Node
from ..methods.explicit import DORMAND_PRINCE
from ..model.model import Model
from ..solver.progress import SUMMARY_SIZE
from ..tracing.translation import Traced
from .call import Call, warn_of_side_effects
from .route import Route, choose_route, instance_of

# torchdiffeq has the error estimate of Shampine, Math. Comp. 46 (1986), which is two thirds of Dormand and Prince's.
_THEIR_DORMAND_PRINCE = dataclasses.replace(DORMAND_PRINCE, error=[[2 / 3 * x for x in DORMAND_PRINCE.error[0]]])
# Only `odeint` takes the optional routes, and it shows no counts.
_NO_COUNTS = torch.zeros(SUMMARY_SIZE, device="cpu")


def backpropagate(call: Call, route: Route) -> tuple[Tensor, Tensor] | None:
    """The states [len(t), ...] and the report, or None if an optional route has stepped aside."""
    if not route.is_optional:
        return _in_order(call, route)
    is_taped, named = route.rule == "checked", call.form.namespace.objects if isinstance(call.form, BlackBox) else None
    func = PlainFunc(call.functions, call.needs, named, is_taped, call.settings.method.adaptive)
    func.writes_arguments = not isinstance(call.form, Traced) or call.form.writes
    try:
        return _taped_steps(call, func) if is_taped else _fixed_steps(call, func), _NO_COUNTS
    except (NotPlain, SolveError):
        return None  # The engines may recover, or else they name the cause.


def _in_order(call: Call, route: Route) -> tuple[Tensor, Tensor]:
    if call.options.repeats_steps:
        raise ValueError(
            f"func is random, or has side effects ({route.reason}), so its steps cannot be taken twice, as "
            'dense_output=True and error_control="global" need. Draw the numbers outside func, and put modules in '
            "eval mode."
        )
    if not call.can_backpropagate():
        raise ValueError(
            f"func is random, or must be called just once for each stage ({route.reason}). So it needs an explicit "
            "method, best a fixed-step one, and no events, Jacobians, jump_t, nonnegative or mapped times. Make it a "
            "function of t, y and tensors that are drawn or chosen before the solve."
        )
    slope = flat_slope(call)

    def signed_slope(time: Tensor | float, y: Tensor, sign: int) -> Tensor:
        flat = slope(time, y)
        return flat if sign > 0 else -flat

    outputs, report = solve_unrolled(signed_slope, call.y0.reshape(-1), call.t, call.settings)
    check_backpropagation(call, outputs)
    return outputs, report


def flat_slope(call: Call) -> Callable[[Tensor | float, Tensor], Tensor]:
    """func on the flat real state, for one solve that calls it once for each stage, starting at the first time."""
    state, functions, form, needs = call.state, call.functions, call.form, call.needs
    # The first stage's call may have been made already.
    pending = [form.first] if isinstance(form, Stagewise) and form.first is not None else []
    constants = [x for x in form.inputs if functions.excludes(x)]

    def slope(t: Tensor | float, y: Tensor) -> Tensor:
        if pending:
            parts = pending.pop()
        else:
            if isinstance(t, Tensor):
                time = move(t, state.device, state.real_dtype)
            else:
                time = torch.scalar_tensor(t, dtype=state.real_dtype, device=state.device)
            parts = call_for_real(functions, 0, time, state.split(y), needs, constants)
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


def _has_roots(model: Model) -> bool:
    """At zero, autograd needs help with their slopes."""
    return any(node.op.name == "power" and not _is_harmless(node.args[1]) for node in model.nodes)


def _is_harmless(exponent: Node) -> bool:
    return exponent.op is CONSTANT and (exponent.attr < 0 or exponent.attr.is_integer())


def _fixed_steps(call: Call, func: PlainFunc) -> Tensor:
    state, form, times = call.state, call.form, call.t.tolist()
    if not can_take_fixed_steps(times, call.settings):
        raise NotPlain
    pending = []
    if isinstance(form, Traced) and form.plan.kept(_has_roots, lambda: _has_roots(form.plan.model)):
        func.look_again()
    elif isinstance(form, BlackBox) and form.first_call is not None and func.learn(form.first_call[0]):
        pending.append(form.first_call[1])

    def slope(time: float, y: Tensor) -> Tensor:
        if pending:
            return state.flatten(pending.pop()).reshape(y.shape)
        t = torch.scalar_tensor(time, dtype=call.time_dtype, device=state.device)
        flat = state.flatten(func(t, [y] if state.is_one_real_tensor else state.split(y)))
        return flat if flat.shape == y.shape else flat.reshape(y.shape)

    y0 = call.y0 if state.is_one_real_tensor else call.y0.reshape(-1)
    return take_fixed_steps(slope, y0, times, call.settings)


def _taped_steps(call: Call, func: PlainFunc) -> Tensor:
    form, rule = call.form, call.front.preferred_rule
    func.may_switch = func.adaptive and form.switches_in_time
    if isinstance(form, Traced) and not (func.adaptive or call.needs or form.has_prelude):
        # The sweep looks for itself, and finds out if these are not all.
        func.expect(form.inputs)
    settings, rtol_at_kinks = call.settings, call.settings.rtol
    if call.front.default_rtol is not None:
        # Across kinks the gradient is far less accurate than rounding, and gains from steps that the value cannot use.
        rtol_at_kinks = call.front.default_rtol if rule is None else settings.rtol
    elif settings.method is DORMAND_PRINCE:
        settings = settings._replace(method=_THEIR_DORMAND_PRINCE)
    tape = Tape(func, settings, call.time_dtype, keeps_graphs=rule is None)
    tape.record(call.y0.reshape(-1), call.t, rtol_at_kinks)
    if not tape.steps:
        raise NotPlain
    if isinstance(form, BlackBox):
        form.adopt(func)
        form.finish()
        if (effects := form.late_effects()) is not None:
            warn_of_side_effects(effects)
    return checked_outputs(tape, call.y0, functools.partial(_controlled_gradients, call, tape), call.inputs)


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
    tensors = [*tensors, call.fixed_times]
    with torch.enable_grad():
        route = choose_route(call, is_eager_allowed=False)._replace(rule=call.front.preferred_rule or "adjoint")
        quantity = first_quantity(instance_of(call, route, tensors), (False,) * len(tensors))
    with torch.no_grad(), context:
        compute(quantity, tensors)
    with torch.set_grad_enabled(differentiable):
        return quantity.backward(tensors, cotangent.reshape(-1), [*wanted, False])[:-1]
