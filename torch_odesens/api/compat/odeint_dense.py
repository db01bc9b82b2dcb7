"""torchdiffeq's `odeint_dense`: the solution as a function of time."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ... import torch_private as private
from ...devices import move, to_host
from ...functions.state import leaves_of
from ..call import Call, Front, nested
from ..inputs import as_tensor
from ..running import own_steps, solution_of
from .odeint_options import Request, options_for

# That of DOP853's interpolant, the highest of any method, so it is accurate over a whole step of each.
DEGREE = 7
# Chebyshev's points of the second kind on [0, 1], between which interpolation is well conditioned.
_NODES = [(1 - math.cos(math.pi * k / DEGREE)) / 2 for k in range(DEGREE + 1)]


@private.never_compiled
def odeint_dense(
    func: Callable[..., Any],
    y0: Any,
    t0: Any,
    t1: Any,
    *,
    rtol: Any = 1e-7,
    atol: Any = 1e-9,
    method: str | None = None,
    options: dict[str, Any] | None = None,
) -> Callable[[Any], Any]:
    """Solve y' = func(t, y) from `t0` to `t1`, as `torchdiffeq.odeint_dense` does. The other arguments are `odeint`'s.

    Returns:
        A function from a time in the span, or a tensor of such times, to the state there, [*t.shape, *y0.shape].
        It is differentiable by the time, by `y0` and by what func reads, and does not call func again.

    Example:
        >>> import torch
        >>> from torch_odesens import odeint_dense
        >>> at = odeint_dense(lambda t, y: -y, torch.ones(1), torch.tensor(0.0), torch.tensor(2.0))
        >>> print(f"{at(torch.tensor(1.0))[0]:.4f}")
        0.3679
    """
    request = Request(func, y0, rtol, atol, method, options)
    if request.lacking:
        if request.changes_the_answer:
            raise ValueError("These options need torchdiffeq's steppers, which lack mass and error_control.")
        import torchdiffeq

        given = {"rtol": rtol, "atol": atol, "method": method, "options": request.their_options()}
        return torchdiffeq.odeint_dense(func, y0, t0, t1, **given)
    span = torch.stack([to_host(as_tensor(t0, "t0").reshape(())), to_host(as_tensor(t1, "t1").reshape(()))])
    if span[0] == span[1]:
        raise ValueError("t0 and t1 are equal, so there is no span to interpolate in.")
    with nested() as outer:
        call = Call(func, y0, span.detach(), options_for(request), outer, Front(repeats_steps=True))
        knots = own_steps(call)
        inner = knots[:-1, None] + knots.diff()[:, None] * knots.new_tensor(_NODES[:-1])
        call.t = torch.cat([span[:1], inner.reshape(-1)[1:], knots[-1:]])
        if request.adaptive:
            # The method's own interpolant has a slope that is an order less accurate than its values.
            call.settings = call.settings._replace(step_outputs=True)
        return _PiecewisePolynomial(knots, solution_of(call).y)


class _PiecewisePolynomial:
    """Interpolates the `states`, which are those at `_NODES` within each step between the `knots`."""

    def __init__(self, knots: Tensor, states: Any) -> None:
        self._knots = knots
        self._parts, self._structure = leaves_of(states)

    def __call__(self, t: Any) -> Any:
        knots = self._knots
        times = move(as_tensor(t, "t"), knots.device, knots.dtype)
        sign = (knots[-1] - knots[0]).sign()
        # A time in float32 may miss an end by its rounding.
        slack = torch.finfo(torch.float32).eps * knots[[0, -1]].abs().max()
        outside = ~((sign * (times - knots[0]) >= -slack) & (sign * (knots[-1] - times) >= -slack))
        with private.outside_transforms():
            if private.plain_values(outside).any():
                raise ValueError(f"The solution is known only from t = {knots[0]:g} to {knots[-1]:g}.")
        step = (torch.searchsorted(sign * knots, sign * times.detach()) - 1).clamp(0, len(knots) - 2)[..., None]
        weights = _lagrange_weights((times[..., None] - knots[step]) / (knots[step + 1] - knots[step]))
        rows = DEGREE * step + torch.arange(DEGREE + 1, device=step.device)
        states = []
        for part in self._parts:
            shaped = move(weights, part.device, part.dtype).reshape(*weights.shape, *[1] * (part.dim() - 1))
            states.append((shaped * part[rows.to(part.device)]).sum(times.dim()))
        return states[0] if self._structure is None else private.tree_unflatten(states, self._structure)


def _lagrange_weights(x: Tensor) -> Tensor:
    """The weight of each node at `x` [..., 1], as [..., DEGREE + 1]."""
    weights = []
    for node in _NODES:
        weight = torch.ones_like(x)
        for other in _NODES:
            if other != node:
                weight = weight * (x - other) / (node - other)
        weights.append(weight)
    return torch.cat(weights, -1)
