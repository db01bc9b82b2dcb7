"""Fronts with MATLAB's order of arguments and its defaults."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ... import torch_private as private
from ...errors import Status
from ...solver.progress import OUTPUTS
from ..call import Call, Front, nested
from ..inputs import read_times
from ..options import Options
from ..running import own_steps, solution_of
from ..solution import Solution


def ode23(func: Callable[..., Any], ts: Any, y0: Any, *, args: Any = (), **options: Any) -> tuple[Any, ...]:
    """Solve y' = func(t, y, *args) by the Bogacki-Shampine 3(2) pair.

    Args:
        func: returns the slope, shaped like y.
        y0: the state at `ts[0]`, of any shape.
        args: further arguments for func.
        ts: two times are a span, and the solver's own steps are returned; derivatives hold those times
            fixed. More than two are the output times.
        **options: those of `solve`. The defaults are rtol = 1e-3, atol = 1e-6, and a `max_step` of a tenth
            of the span.

    Returns:
        `(t, y)`, with y of shape [len(t), *y0.shape]. With `events`, `(t, y, te, ye, ie)`: the events' times,
        states and indices from zero. A terminal event is the last row of t and y.

    Example:
        >>> from torch_odesens import ode23
        >>> t, y = ode23(lambda t, y: -y, [0, 1, 2], [1.0], rtol=1e-6)
        >>> print(list(y.shape), f"{y[-1, 0]:.4f}")
        [3, 1] 0.1353
    """
    return _front("ode23", func, ts, y0, args, options)


def ode45(func: Callable[..., Any], ts: Any, y0: Any, *, args: Any = (), **options: Any) -> tuple[Any, ...]:
    """Like `ode23`, by the Dormand-Prince 5(4) pair.

    Args:
        func: `func(t, y, *args)` returns the slope, shaped like y.
        ts: a span of two times, for the solver's own steps, or three or more output times.
        y0: the state at `ts[0]`, of any shape.
        **options: those of `solve`, with the defaults of `ode23`.

    Returns:
        `(t, y)`, with y of shape [len(t), *y0.shape]. With `events`, `(t, y, te, ye, ie)`.

    Example:
        >>> from torch_odesens import ode45
        >>> t, y = ode45(lambda t, y: [y[1], -y[0]], [0, 1], [0, 1])
        >>> print(f"{t[-1]:.0f} {y[-1, 0]:.3f}")
        1 0.841
    """
    return _front("ode45", func, ts, y0, args, options)


def ode15s(func: Callable[..., Any], ts: Any, y0: Any, *, args: Any = (), **options: Any) -> tuple[Any, ...]:
    """Like `ode23`, for stiff problems, by the numerical differentiation formulas of orders 1 to 5.

    Args:
        func: `func(t, y, *args)` returns the slope, shaped like y.
        ts: a span of two times, for the solver's own steps, or three or more output times.
        y0: the state at `ts[0]`, of any shape.
        **options: those of `solve`, with the defaults of `ode23`.

    Returns:
        `(t, y)`, with y of shape [len(t), *y0.shape]. With `events`, `(t, y, te, ye, ie)`.

    Example:
        >>> from torch_odesens import ode15s
        >>> t, y = ode15s(lambda t, y: 1e6 * (t.cos() - y), [0, 1], [0], rtol=1e-6)
        >>> print(f"{y[-1, 0]:.3f}")
        0.540
    """
    return _front("ode15s", func, ts, y0, args, options)


@private.never_compiled
def _front(
    method: str, func: Callable[..., Any], ts: Any, y0: Any, args: Any, given: dict[str, Any]
) -> tuple[Any, ...]:
    if "method" in given:
        raise TypeError(f"{method} takes no method. To choose one, use solve.")
    options = Options.named(method, args=args, method=method, **given)
    options.rtol = 1e-3 if options.rtol is None else options.rtol
    options.atol = 1e-6 if options.atol is None else options.atol
    if options.max_step is None:
        options.extra["max_step_share"] = 0.1
    with nested() as outer:
        call = Call(func, y0, ts, options, outer, Front(repeats_steps=len(read_times(ts)) == 2))
        span = len(call.t) == 2 and call.state.size > 0
        if span:
            call.t = own_steps(call)
        solution = solution_of(call)
        if solution.event_t is None:
            return solution.t, solution.y
        return *_with_events(solution, span), solution.event_t, solution.event_y, solution.event_index


def _with_events(solution: Solution, span: bool) -> tuple[Tensor, Any]:
    """The rows up to a terminal event, and that event; among the solver's own steps, every event."""
    report, event_t = solution._report, solution.event_t
    assert event_t is not None
    if private.is_batched(report) or solution.status < 0:
        return solution.t, solution.y
    reached = int(report[OUTPUTS])
    kept = list(range(len(event_t))) if span else []
    if solution.status == Status.STOPPED:
        # Other events may share the terminal one's instant, which gets one row.
        with private.outside_transforms():
            times = private.plain_values(event_t).tolist()
        kept = [k for k in kept if times[k] != times[-1]] + [len(times) - 1]
    t = torch.cat([solution.t[:reached], event_t[kept].to(solution.t)])
    order = t.detach().argsort(stable=True, descending=bool(solution.t[-1] < solution.t[0]))
    (parts, structure), states = private.tree_flatten(solution.y), private.tree_flatten(solution.event_y)[0]
    rows = [torch.cat([part[:reached], at[kept]])[order] for part, at in zip(parts, states, strict=True)]
    return t[order], private.tree_unflatten(rows, structure)
