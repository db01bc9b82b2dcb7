"""The sensitivity tensors themselves."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import torch_private as private
from ..autograd.forward_rule import Derivative
from ..autograd.function import compute
from ..calling.black_box import BlackBox
from ..calling.stagewise import Stagewise
from ..devices import move
from ..functions.state import as_real, from_real
from ..tracing.translation import Traced
from .call import Call, nested
from .inputs import as_tensor, read_state
from .options import Options
from .route import Executor, Route, choose_route, instance_of
from .running import Computed, Report, compute_values, read_report, solution_of
from .solution import Sensitivities


@private.never_compiled
def sensitivities(
    func: Callable[..., Any], y0: Any, t: Any, p: Any, *, order: int = 1, **options: Any
) -> Sensitivities:
    """Solve y' = func(t, y, p) together with its derivatives by p and y0, all under error control.

    The results can be differentiated further. States and parameters count in flattened order. For complex
    ones, these are the derivatives along the real axis: the complex derivatives, if func is holomorphic.

    Args:
        y0: as for `solve`. If it is a function of p, then V and H include what p does through it.
        p: the parameters, a tensor of any shape.
        order: 1 for V and W, 2 for H as well.
        **options: those of `solve`. Any `args` follow p.

    Returns:
        `Sensitivities`, with y [T, *y0.shape], V [T, M, K], W [T, M, M] and H [T, M, M + K, M + K].

    Example:
        >>> from torch_odesens import sensitivities
        >>> s = sensitivities(lambda t, y, p: -p * y, [1.0], [0, 2], [0.5], order=2)
        >>> print(f"{s.V[-1, 0, 0]:.4f} {s.W[-1, 0, 0]:.4f} {s.H[-1, 0, 1, 1]:.4f}")
        -0.7358 0.3679 1.4715
    """
    if order not in (1, 2):
        raise ValueError(f"order must be 1 or 2, not {order!r}. For higher orders, differentiate the result.")
    chosen = Options.named("sensitivities", **options)
    if chosen.sensitivity not in ("auto", "forward"):
        raise ValueError(
            'sensitivities integrates V and W, which is sensitivity="forward". For another rule, use solve.'
        )
    with nested() as outer:
        parameters = as_tensor(p, "p")
        parameters = parameters if outer is None else outer.substitute(parameters)
        if not (parameters.is_floating_point() or parameters.is_complex()) or not isinstance(p, Tensor):
            parameters = _like_the_state(parameters, y0)
        chosen.args = (parameters, *(chosen.args if isinstance(chosen.args, tuple | list) else [chosen.args]))
        chosen.sensitivity, chosen.by_first_arg = "forward", True
        call = Call(func, y0, t, chosen, outer)
        if not call.state.size:
            raise ValueError("y0 has no entries, so it has no sensitivities.")
        route = choose_route(call, is_eager_allowed=False)
        if isinstance(call.form, Stagewise):
            raise ValueError(
                f"func is random, or must be called just once for each stage ({call.form.reason}), so it has no "
                'sensitivity equations. Use solve with sensitivity="discrete".'
            )
        starts_in_torch = callable(y0) and not (isinstance(call.form, Traced) and call.form.plan.model.start)
        if starts_in_torch or call.is_timed or (call.mass is not None and call.mass.basis is not None):
            return _by_nested_jvps(func, y0 if callable(y0) else None, call, route, order)
        with call.without_autocast():
            return _by_one_solve(call, route, order)


def _like_the_state(parameters: Tensor, y0: Any) -> Tensor:
    """Numbers and integers take its precision and its device."""
    leaves = [x for x in private.tree_flatten(y0)[0] if isinstance(x, Tensor)]
    typed = [x for x in leaves if x.is_floating_point() or x.is_complex()]
    dtype = typed[0].dtype.to_real() if typed and (isinstance(y0, Tensor) or not typed[0].is_cpu) else torch.float64
    device = leaves[0].device if leaves else parameters.device
    return move(parameters, device, dtype.to_complex() if parameters.is_complex() else dtype)


def _by_one_solve(call: Call, route: Route, order: int) -> Sensitivities:
    state, count = call.state, call.t.shape[0]
    # A black box is checked against its calls in the plain solve.
    if isinstance(call.form, BlackBox):
        instance, tensors, *_ = compute_values(call, route)
    else:
        instance, tensors = instance_of(call, route, ()), [call.y0, *call.inputs, call.fixed_times]
    problem, by = instance.problem, (0, 1)
    results = [
        compute(Derivative(instance, (False,) * len(tensors), (by,) * k, (order, by)), tensors)
        for k in range(order + 1)
    ]
    values = [result[0] for result in results]
    report = read_report(call, Computed(instance, tensors, *results[0]), values[0])
    if problem.model.events:
        values = [x[..., : count * state.size] for x in values]
    if problem.model.events or not problem.settings.raises:
        values = [x.masked_fill(values[0].detach().isnan(), torch.nan) for x in values]
    # The columns come first, and go last.
    y, *derivatives = (
        x.view(*x.shape[:k], count, state.size).permute(k, k + 1, *range(k)) for k, x in enumerate(values)
    )
    return _assemble(call, y.clone(), derivatives, route, report)


def _by_nested_jvps(
    func: Callable[..., Any], start: Callable[..., Any] | None, call: Call, route: Route, order: int
) -> Sensitivities:
    """Slower, but keeps the dependence on the times, a change of basis for a mass matrix, and a `start` in torch."""
    state, (p, *rest) = call.state, call.functions.args
    at = lambda *args: state.flatten(read_state(start(*args), func, args)[1]).reshape(-1) if start else 0

    def flat_states(x: Tensor) -> Tensor:
        y0, parameters = x.split([state.size, len(x) - state.size])
        args = from_real(parameters, p.shape, p.dtype), *rest
        y0 = y0 + at(*args)
        options = dataclasses.replace(call.options, args=args, dense_output=False)
        y = solution_of(Call(func, state.build(state.split(y0)), call.t, options, None)).y
        return torch.cat([as_real(part).reshape(len(call.t), -1) for part in private.tree_flatten(y)[0]], 1)

    y0 = call.to_user(call.y0.reshape(1, -1))[0]
    x = torch.cat([torch.zeros_like(y0) if start else y0, as_real(p).reshape(-1).to(call.y0)])
    first = torch.func.jacfwd(flat_states)
    derivatives = [first(x), *([torch.func.jacfwd(first)(x)] if order == 2 else [])]
    solution = solution_of(call)
    report = Report(solution._report, solution.error, solution._dense)
    return _assemble(call, flat_states(x), derivatives, route, report)


def _assemble(call: Call, y: Tensor, derivatives: list[Tensor], route: Route, report: Report) -> Sensitivities:
    """From derivatives [T, real entries of y, columns...] by the real entries of y0 and p."""
    state, size = call.state, call.state.size
    p = call.functions.args[0]
    if state.dtype.is_complex or p.is_complex():
        real_parts = [
            *range(0, size, 1 + state.dtype.is_complex),
            *range(size, derivatives[0].shape[2], 1 + p.is_complex()),
        ]
        derivatives = [
            x[:, :, real_parts] if x.dim() == 3 else x[:, :, real_parts][..., real_parts] for x in derivatives
        ]
    if state.dtype.is_complex:
        derivatives, size = [torch.complex(x[:, 0::2], x[:, 1::2]) for x in derivatives], size // 2
    W, V = derivatives[0].split_with_sizes([size, derivatives[0].shape[2] - size], 2)
    V, W, *H = (x.clone(memory_format=torch.contiguous_format) for x in (V, W, *derivatives[1:]))
    engine = "native" if route.executor is Executor.COMPILED else "torch"
    solved = move(call.t, state.device), state.unflatten(y), engine, report.outcome, V, W, H[0] if H else None
    return Sensitivities(*solved, route.reason, executor=route.executor.value, error=report.error, _dense=report.dense)
