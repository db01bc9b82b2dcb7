"""The sensitivity tensors themselves."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import torch_private as private
from ..autograd.forward_rule import Derivative
from ..autograd.function import compute
from ..tracing.blackbox.black_box import BlackBox
from ..tracing.stagewise import Stagewise
from ..tracing.state import as_real, from_real
from .call import Call, nested
from .inputs import as_tensor
from .options import Options
from .reports import Report, read_report
from .running import pose, problem_tensors, run, without_autocast
from .solution import Sensitivities
from .solve import solution_of


@private.never_compiled
def sensitivities(
    func: Callable[..., Any], y0: Any, t: Any, p: Any, *, order: int = 1, **options: Any
) -> Sensitivities:
    """Solve y' = func(t, y, p) together with its derivatives by p and y0, all under error control.

    The results can be differentiated further. States and parameters count in flattened order. For complex
    ones, these are the derivatives along the real axis: the complex derivatives, if func is holomorphic.

    Args:
        p: the parameters, a tensor of any shape.
        order: 1 for V and W, 2 for H as well.
        **options: those of `solve`. Any `args` follow p.

    Returns:
        `Sensitivities`, with y [T, *y0.shape], V [T, M, K], W [T, M, M] and H [T, M, M + K, M + K].
    """
    if order not in (1, 2):
        raise ValueError(f"order must be 1 or 2, not {order!r}. For higher orders, differentiate the result.")
    chosen = Options.named("sensitivities", **options)
    if chosen.sensitivity not in ("auto", "forward"):
        raise ValueError(
            'sensitivities integrates V and W, which is sensitivity="forward". For another rule, use solve.'
        )
    with nested() as swap:
        parameters = as_tensor(p, "p")
        parameters = parameters if swap is None else swap(parameters)
        if not (parameters.is_floating_point() or parameters.is_complex()) or not isinstance(p, Tensor):
            like = (
                y0.dtype.to_real()
                if isinstance(y0, Tensor) and (y0.is_floating_point() or y0.is_complex())
                else torch.float64
            )
            parameters = parameters.to(like.to_complex() if parameters.is_complex() else like)
        chosen.args = (parameters, *(chosen.args if isinstance(chosen.args, tuple | list) else [chosen.args]))
        chosen.sensitivity, chosen.by_first_arg = "forward", True
        call = Call(func, y0, t, chosen, swap)
        if isinstance(call.form, Stagewise):
            raise ValueError(
                'func is random, so it has no sensitivity equations. Use solve with sensitivity="discrete".'
            )
        if not call.state.size:
            raise ValueError("y0 has no entries, so it has no sensitivities.")
        if private.is_differentiated(call.t) or (call.mass is not None and call.mass.basis is not None):
            return _by_nested_jvps(func, call, order)
        with without_autocast(call):
            return _by_one_solve(call, order)


def _by_one_solve(call: Call, order: int) -> Sensitivities:
    state, count = call.state, call.t.shape[0]
    # A black box is checked against its calls in the plain solve.
    problem, inputs = run(call)[0] if isinstance(call.form, BlackBox) else pose(call)
    tensors = problem_tensors(call, call.y0, inputs)
    by = (0, 1)
    results = [
        compute(Derivative(problem, (False,) * len(tensors), (by,) * k, (order, by)), tensors) for k in range(order + 1)
    ]
    values = [result[0] for result in results]
    report = read_report(call, problem, results[0][1], values[0], lambda: tensors)
    if problem.model.events:
        values = [x[..., : count * state.size] for x in values]
    if problem.model.events or not problem.settings.raises:
        values = [x.masked_fill(values[0].detach().isnan(), torch.nan) for x in values]
    # The columns come first, and go last.
    y, *derivatives = (
        x.view(*x.shape[:k], count, state.size).permute(k, k + 1, *range(k)) for k, x in enumerate(values)
    )
    return _assemble(call, y.clone(), derivatives, "native" if problem.native else "torch", report)


def _by_nested_jvps(func: Callable[..., Any], call: Call, order: int) -> Sensitivities:
    """Slower, but keeps the dependence on the times, and a change of basis for a mass matrix."""
    state, (p, *rest) = call.state, call.functions.args

    def flat_states(x: Tensor) -> Tensor:
        y0, parameters = x.split([state.size, len(x) - state.size])
        args = from_real(parameters, p.shape, p.dtype), *rest
        options = dataclasses.replace(call.options, args=args, dense_output=False)
        y = solution_of(Call(func, state.build(state.split(y0)), call.t, options, None)).y
        return torch.cat([as_real(part).reshape(len(call.t), -1) for part in private.tree_flatten(y)[0]], 1)

    x = torch.cat([call.to_user(call.y0.reshape(1, -1))[0], as_real(p).reshape(-1).to(call.y0)])
    first = torch.func.jacfwd(flat_states)
    derivatives = [first(x), *([torch.func.jacfwd(first)(x)] if order == 2 else [])]
    solution = solution_of(call)
    report = Report(solution._report, solution.error, solution._dense)
    return _assemble(call, flat_states(x), derivatives, solution.engine, report)


def _assemble(call: Call, y: Tensor, derivatives: list[Tensor], engine: str, report: Report) -> Sensitivities:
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
    solved = call.t, state.build(state.split(y)), engine, report.outcome
    return Sensitivities(*solved, V, W, H[0] if H else None, call.reason, error=report.error, _dense=report.dense)
