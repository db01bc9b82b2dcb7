"""Runs torchdiffeq's own steppers, for the methods, options and callbacks that we lack."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ... import torch_private as private
from ...calling.stagewise import Stagewise
from ...devices import move
from ...errors import DerivativeError
from ..backpropagation import check_backpropagation, flat_slope
from ..call import Call, Front, nested
from ..inputs import read_state, read_times
from ..options import Options
from ..running import LOG
from .odeint_options import Request

# Multiples of this, up to LARGEST_EXACT_TIME, and the midpoints between them fit float32's 24 bits.
EXACT_SPACING = 2.0**-10
LARGEST_EXACT_TIME = 2.0**12

_THEIR_NAMES = {
    "ode23": "bosh3",
    "rk23": "bosh3",
    "ode45": "dopri5",
    "rk45": "dopri5",
    "dop853": "dopri8",
    "heun": "heun2",
}


def _run(name: str, request: Request, t: Any, event_fn: Any, **more: Any) -> Any:
    import torchdiffeq

    LOG.debug("executor torchdiffeq, by its %s", name)
    if request.changes_the_answer:
        raise ValueError(
            f"Only torchdiffeq's steppers can do all that {request.method!r} is asked to, with the options "
            f"{list(request.options)} and func's callbacks, and they have no mass matrix, no "
            "nonnegative states and no global error control. Leave out one or the other."
        )
    if request.method in ("tsit5", "ode15s", "bdf", "radau", "auto", "lsoda"):
        raise ValueError(
            f"torchdiffeq has no {request.method!r}, and only its steppers have callbacks, norms and the like. "
            f"Choose one of its methods, or leave out what {request.method!r} lacks among {list(request.options)}."
        )
    state, parts, _ = read_state(request.y0, request.func, ())
    method, times = _THEIR_NAMES.get(request.method, request.method), move(read_times(t), state.device)
    more.update(rtol=request.rtol, atol=request.atol, method=method, options=request.their_options() or None)
    interface = getattr(torchdiffeq, name)
    if event_fn is None:
        return interface(request.func, state.build(parts), times, **more)
    backwards = bool(times[1] < times[0])
    return torchdiffeq.odeint_event(
        request.func,
        state.build(parts),
        times[0],
        event_fn=event_fn,
        reverse_time=backwards,
        odeint_interface=interface,
        **more,
    )


def rounding_decides(call: Call) -> bool:
    """Whether fixed steps may land on a switch in time, so that they should, and can, be torchdiffeq's own.

    Our engines count time in float64, and torchdiffeq in the dtype of `t`. With a step of 0.1 and `t > 0.7` in func, a
    whole step would differ.
    """
    options = call.options
    if (
        not (call.state.size and call.form.switches_in_time)
        or options.engine != "auto"
        or options.sensitivity != "auto"
    ):
        return False
    if call.front.preferred_rule == "adjoint" or private.transforms_active() or private.in_dual_level():
        return False
    times = call.t.tolist()
    # It refuses times that repeat.
    if times != sorted(set(times), reverse=times[-1] < times[0]):
        return False
    if options.step_size is not None:
        times = [times[0], times[-1], call.settings.step_size]
    return not all(abs(time) <= LARGEST_EXACT_TIME and time % EXACT_SPACING == 0 for time in times)


def take_their_steps(request: Request, call: Call) -> Any:
    """The states of a prepared call, by backpropagation through torchdiffeq's fixed steps."""
    import torchdiffeq

    state, method = call.state, _THEIR_NAMES.get(request.method, request.method)
    LOG.debug("executor torchdiffeq, since the last bit of a time may decide a switch")
    with call.without_autocast():
        slope, y0 = flat_slope(call), call.y0.reshape(-1)
        outputs = torchdiffeq.odeint(slope, y0, move(call.t, y0.device), method=method, options=request.their_options())
    check_backpropagation(call, outputs)
    return state.unflatten(outputs)


def _each(function: Callable[..., Tensor], first: Any, *others: Any) -> Any:
    leaves, structure = private.tree_flatten(first)
    return private.tree_unflatten(map(function, leaves, *(private.tree_flatten(x)[0] for x in others)), structure)


class _FirstOrderOnly(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            raise DerivativeError(
                "This call runs on torchdiffeq's adjoint or its event handling, whose second derivatives are wrong. "
                "Leave out the adjoint callbacks, norm or method that need it; for an event, use an adaptive method."
            )
        return cotangent


def odeint(request: Request, t: Any, event_fn: Any) -> Any:
    """Backpropagation through fixed steps is their exact derivative."""
    result = _run("odeint", request, t, event_fn)
    return result if event_fn is None or request.adaptive else _each(_FirstOrderOnly.apply, result)


def odeint_adjoint(request: Request, t: Any, event_fn: Any, parameters: Any, **adjoint: Any) -> Any:
    return _each(
        _FirstOrderOnly.apply, _run("odeint_adjoint", request, t, event_fn, adjoint_params=parameters, **adjoint)
    )


class _Resumed:
    """func, whose first call has been made already. It keeps func's callbacks."""

    def __init__(self, func: Callable[..., Any], first: Any) -> None:
        self._func, self._pending = func, [first]

    def __call__(self, t: Tensor, y: Any) -> Any:
        return self._pending.pop() if self._pending else self._func(t, y)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._func, name)


@private.never_compiled
def with_our_derivatives(request: Request, t: Any, event_fn: Any, ours: Callable[[], Any]) -> Any:
    """Their values with our derivatives: backpropagation through adaptive steps has no error control.

    That takes two solves, so a func with side effects gets their derivatives too.
    """
    if not (torch.is_grad_enabled() or private.transforms_active() or private.in_dual_level()):
        return odeint(request, t, event_fn)
    # SciPy's solvers have no derivatives of their own.
    by_scipy = request.method == "scipy_solver"
    with nested() as outer:
        call = Call(request.func, request.y0, t, Options(), outer, Front(repeats_steps=by_scipy))
    if call.state.size and isinstance(call.form, Stagewise):
        if by_scipy:
            raise DerivativeError(
                'func is random, so "scipy_solver" has no derivative. Use another method, or no_grad.'
            )
        if call.form.first is not None:
            request = dataclasses.replace(request, func=_Resumed(request.func, call.state.build(call.form.first)))
        return odeint(request, t, event_fn)
    with torch.no_grad():
        values = odeint(request, t, event_fn)
    return _each(lambda value, own: value.detach() + (own - own.detach()), values, ours())
