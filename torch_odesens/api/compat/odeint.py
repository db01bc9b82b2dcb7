"""torchdiffeq's functions, with its signatures and defaults. `docs/migrating.md` lists the differences."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ... import torch_private as private
from ...devices import move, widest_dtype
from ...errors import EventError, SolveError, Status
from ...functions.bindings import Namespace
from ...functions.functions import Role
from ...functions.ranks import has_ranks, reaches_ranks
from ...model.model import EventRule
from ..call import Call, Front, nested
from ..inputs import read_state, read_times
from ..options import Options
from ..running import solution_by, solution_of
from . import delegation
from .odeint_options import DEFAULT_RTOL, Request, adjoint_settings, options_for

# How far and for how many steps to look for an event, as there is no end time.
HORIZON = 1e30
MOST_STEPS_TO_AN_EVENT = 100_000
# torchdiffeq's fixed steps evaluate switches as they are written, and let NaN through.
_PLAIN_STEPS = {"locate": False, "checks_finite": False}


def odeint(
    func: Callable[..., Any],
    y0: Any,
    t: Any,
    *,
    rtol: Any = 1e-7,
    atol: Any = 1e-9,
    method: str | None = None,
    options: dict[str, Any] | None = None,
    event_fn: Callable[..., Any] | None = None,
) -> Any:
    """Solve y' = func(t, y) at the times `t`, as `torchdiffeq.odeint` does.

    Args:
        func: returns the slope, in the form of y.
        y0: a tensor, or a tuple of tensors.
        t: the output times, of which the first is that of y0.
        rtol, atol: the tolerances of each step.
        method: one of torchdiffeq's, by default "dopri5", or one of `solve`'s.
        options: torchdiffeq's for that method, and `solve`'s `sensitivity`, `engine`, `mass`, `error_control`,
            `nonnegative`, `dense_output`, `progress`, `memory_budget` and `max_memory`.
        event_fn: solve from t[0] towards t[1] until an entry of `event_fn(t, y)` is zero.

    Returns:
        The states, [len(t), *y0.shape]. With `event_fn`, the event's time and the first and last state.

    Example:
        >>> import torch
        >>> from torch_odesens import odeint
        >>> y = odeint(lambda t, y: -y, torch.ones(4, 2), torch.tensor([0.0, 1.0]))
        >>> print(list(y.shape), f"{y[-1, 0, 0]:.4f}")
        [2, 4, 2] 0.3679
    """
    request = Request(func, y0, rtol, atol, method, options)
    if not request.lacking:
        return _solve(request, t, options_for(request), event_fn)
    if not request.adaptive:
        return delegation.odeint(request, t, event_fn)
    ours = lambda: _solve(request, t, options_for(request.nearest()), event_fn)
    return delegation.with_our_derivatives(request, t, event_fn, ours)


def odeint_adjoint(
    func: Callable[..., Any],
    y0: Any,
    t: Any,
    *,
    rtol: Any = 1e-7,
    atol: Any = 1e-9,
    method: str | None = None,
    options: dict[str, Any] | None = None,
    event_fn: Callable[..., Any] | None = None,
    adjoint_rtol: Any = None,
    adjoint_atol: Any = None,
    adjoint_method: str | None = None,
    adjoint_options: dict[str, Any] | None = None,
    adjoint_params: Any = None,
) -> Any:
    """`odeint` with the gradient by a reverse sweep in bounded memory, as `torchdiffeq.odeint_adjoint` has it.

    The `adjoint_*` arguments default to the forward ones. If `adjoint_params` is given, other leaf tensors
    that func reads get no gradient.

    Returns:
        The states, [len(t), *y0.shape].

    Example:
        >>> import torch
        >>> from torch_odesens import odeint_adjoint
        >>> k = torch.tensor(1.0, requires_grad=True)
        >>> odeint_adjoint(lambda t, y: -k * y, torch.ones(1), torch.tensor([0.0, 1.0]))[-1, 0].backward()
        >>> print(f"{k.grad:.4f}")
        -0.3679
    """
    request = Request(func, y0, rtol, atol, method, options)
    same_method = adjoint_method is None or adjoint_method == method
    if not same_method and options is not None and adjoint_options is None:
        raise ValueError("adjoint_method differs from method, so options cannot serve both: pass adjoint_options too.")
    inherited = {name: x for name, x in (options or {}).items() if name not in ("norm", "jump_t", "step_t")}
    backward = Request(
        func,
        y0,
        rtol if adjoint_rtol is None else adjoint_rtol,
        atol if adjoint_atol is None else adjoint_atol,
        adjoint_method or method,
        inherited if adjoint_options is None else adjoint_options,
        adjoint=True,
    )
    parameters = None if adjoint_params is None else tuple(adjoint_params)
    same_steps = same_method and (adjoint_options is None or (request.adaptive and list(adjoint_options) == ["norm"]))
    exact = same_steps and not request.adaptive
    own_backward = adjoint_options is not None or not same_method or backward.callbacks
    if backward.lacking and own_backward:
        given = {"adjoint_rtol": adjoint_rtol, "adjoint_atol": adjoint_atol, "adjoint_method": adjoint_method}
        return delegation.odeint_adjoint(request, t, event_fn, parameters, adjoint_options=adjoint_options, **given)
    if request.lacking and not request.adaptive:
        return delegation.odeint(request, t, event_fn)

    def ours() -> Any:
        chosen = options_for(request.nearest())
        chosen.only = None if parameters is None else set(map(id, parameters))
        chosen.extra["adjoint"] = adjoint_settings(backward.nearest(), read_state(y0, func, ())[0])
        wanted = parameters
        if wanted is None:
            wanted = tuple(func.parameters()) if isinstance(func, torch.nn.Module) else ()
        return _solve(request, t, chosen, event_fn, "discrete" if exact else "adjoint", wanted, same_steps)

    if not request.lacking:
        return ours()
    return delegation.with_our_derivatives(request, t, event_fn, ours)


def odeint_event(
    func: Callable[..., Any],
    y0: Any,
    t0: Any,
    *,
    event_fn: Callable[..., Any],
    reverse_time: bool = False,
    odeint_interface: Callable[..., Any] = odeint,
    **kwargs: Any,
) -> tuple[Tensor, Any]:
    """Solve from `t0` until an entry of `event_fn(t, y)` is zero, as `torchdiffeq.odeint_event` does.

    Args:
        reverse_time: solve backwards in time.
        odeint_interface: `odeint` or `odeint_adjoint`, which gets the other arguments.

    Returns:
        The event's time, and the first and last state. Both are differentiable, also by what `event_fn` reads.

    Raises:
        EventError: the event never comes.

    Example:
        >>> import torch
        >>> from torch_odesens import odeint_event
        >>> half = lambda t, y: y - 0.5
        >>> when, y = odeint_event(lambda t, y: -y, torch.ones(1), torch.tensor(0.0), event_fn=half)
        >>> print(f"{when:.4f}", list(y.shape))
        0.6931 [2, 1]
    """
    start = read_times(t0, "t0")
    if len(start) != 1:
        raise ValueError(f"t0 must be a single time, but it has {len(start)} entries.")
    if getattr(odeint_interface, "__module__", "").startswith("torchdiffeq"):
        # Theirs would leave the event's time without a derivative.
        odeint_interface = odeint_adjoint if odeint_interface.__name__ == "odeint_adjoint" else odeint
    ahead = start.detach() + (-1 if reverse_time else 1) * (1 + start.detach().abs())
    return odeint_interface(func, y0, torch.cat([start, ahead]), event_fn=event_fn, **kwargs)


@private.never_compiled
def _solve(
    request: Request,
    t: Any,
    options: Options,
    event_fn: Callable[..., Any] | None,
    rule: str | None = None,
    parameters: Sequence[Tensor] = (),
    same_steps: bool = True,
) -> Any:
    """Each of the `parameters` gets a gradient, which is zero if func does not read it.

    With `same_steps`, the gradient may be taken on the steps of the value.
    """
    plain_steps = not request.adaptive and event_fn is None and not request.has_floors
    if plain_steps:
        options.extra.update(_PLAIN_STEPS)
    front = Front(
        broadcasts=not request.adaptive,
        preferred_rule=rule,
        repeats_steps=options.repeats_steps,
        locates_switches=not plain_steps,
        may_backpropagate=same_steps and event_fn is None and not request.needs_an_engine,
        default_rtol=DEFAULT_RTOL if request.has_default_rtol and options.rtol > DEFAULT_RTOL else None,
    )
    if event_fn is not None:
        return _until_event(request, read_times(t), options, front, parameters, event_fn)
    with nested() as outer:
        make_call = lambda front: Call(request.func, request.y0, t, options, outer, front)
        call = make_call(front)
        if not call.state.size and has_ranks() and reaches_ranks(Namespace([request.func])):
            # The other ranks wait for its calls.
            return delegation.odeint(request, t, None)
        if plain_steps and outer is None and delegation.rounding_decides(call):
            states = delegation.take_their_steps(request, call)
        else:
            states = solution_by(call, make_call).y
    return _as_torchdiffeq_returns(states, request, call, parameters)


def _as_torchdiffeq_returns(states: Any, request: Request, call: Call, parameters: Sequence[Tensor]) -> Any:
    """The states in y0's own precision, and tied to the parameters that func does not read."""
    if not parameters and call.functions.autocast is None:
        return states
    parts, structure = private.tree_flatten(states)
    read = set(map(id, call.form.inputs if call.state.size else ()))
    unread = [x for x in parameters if x.requires_grad and id(x) not in read]
    if unread:
        zero = torch.stack([x.reshape(-1)[:0].sum().real.to(parts[0].dtype).to(parts[0].device) for x in unread]).sum()
        parts = [part + zero for part in parts]
    if isinstance(request.y0, Tensor) and request.y0.dtype in (torch.float16, torch.bfloat16):
        parts = [part.to(request.y0.dtype) for part in parts]
    return private.tree_unflatten(parts, structure)


def _until_event(
    request: Request,
    times: Tensor,
    options: Options,
    front: Front,
    parameters: Sequence[Tensor],
    event_fn: Callable[..., Any],
) -> tuple[Tensor, Any]:
    if len(times) != 2:
        raise ValueError(
            f"With event_fn, t must be two times, the start and one that gives the direction; it has {len(times)}."
        )
    if options.step_size is None and options.extra.get("step_outputs"):
        raise ValueError('A fixed-step method needs options={"step_size": ...} to look for an event.')
    start, towards = times.double().unbind()
    options.events = [Role("event", event_fn, EventRule(direction=0, terminal=True, fires_at_start=True))]
    if options.max_steps == Options.max_steps:
        options.max_steps = MOST_STEPS_TO_AN_EVENT
    never = "The event never came: event_fn did not cross zero"
    try:
        with nested() as outer:
            span = torch.stack([start, HORIZON * (towards - start).detach().sign()])
            call = Call(request.func, request.y0, span, options, outer, front)
            solution = solution_of(call)
    except SolveError as error:
        if isinstance(error, EventError) or error.t == start:
            raise
        raise EventError(f"{never}. {error}", error.t) from error
    status = solution.status
    with private.outside_transforms():
        if (private.plain_values(status) != Status.STOPPED).any():
            raise EventError(
                f"{never} within a time of {HORIZON:g}. Check its sign and the direction of time.", HORIZON
            )
    (parts, structure), ends = private.tree_flatten(solution.y), private.tree_flatten(solution.event_y)[0]
    # Several entries may fire at once, all with the same state.
    states = [torch.cat([part[:1], end[:1]]) for part, end in zip(parts, ends, strict=True)]
    assert solution.event_t is not None
    dtype = min(times.dtype, widest_dtype(call.state.device), key=lambda kind: kind.itemsize)
    y = _as_torchdiffeq_returns(private.tree_unflatten(states, structure), request, call, parameters)
    return move(solution.event_t[0], call.state.device, dtype), y
