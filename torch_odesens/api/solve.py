"""`solve`, on which the other fronts are built."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import torch_private as private
from ..autograd.times import shifted
from ..autograd.unrolled import solve_unrolled
from ..errors import DerivativeError
from ..runtime.problem import Problem, Settings
from ..solver.run import SUMMARY_SIZE
from .call import Call, nested
from .events import Event
from .options import Options
from .solution import Solution


def solve(
    func: Callable[..., Any],
    y0: Any,
    t: Any,
    *,
    args: Any = (),
    method: str = "ode23",
    rtol: float | None = None,
    atol: Any = None,
    step_size: float | None = None,
    first_step: float | None = None,
    max_step: float | None = None,
    max_steps: int = Settings.max_steps,
    jump_t: Any = None,
    events: Event | Callable[..., Any] | Sequence[Event | Callable[..., Any]] | None = None,
    sensitivity: str = "auto",
    engine: str = "auto",
    on_failure: str = "raise",
    f_Y: Callable[..., Any] | None = None,
    f_P: Callable[..., Any] | None = None,
    memory_budget: int = Settings.memory_budget,
    max_memory: int = Settings.max_memory,
) -> Solution:
    """Solve y' = func(t, y, *args) from y(t[0]) = y0, differentiably to any order.

    Every tensor that func reads gets its derivative, whether it comes through `args`, a closure or a
    module, and so do `y0` and `t`. For a batch of independent problems use `torch.func.vmap`.

    Args:
        func: ordinary torch code that returns the slope, shaped like y.
        y0: the initial state: a tensor of any shape, or a tuple or dict of tensors.
        t: the output times, increasing or decreasing.
        args: further arguments for func, the events and the Jacobians.
        method: "ode23" (Bogacki-Shampine), "ode45" (Dormand-Prince), "tsit5", "dop853", the stiff
            "ode15s" (NDF), or with `step_size` "euler", "midpoint", "heun" or "rk4".
        rtol, atol: each step's error in each component stays below atol + rtol |y|. The defaults are
            1e-6 and 1e-9 in float64, 1e-5 and 1e-7 in float32. `atol` may be shaped like y0.
        step_size: the step of a fixed-step method.
        first_step, max_step: the first and the longest step of an adaptive method.
        max_steps: the most steps that one solve may take.
        jump_t: times at which func jumps. Steps end on them.
        events: an `Event`, or several.
        sensitivity: the derivative rule. "forward" integrates the sensitivities with the state, "adjoint"
            integrates the adjoint back along the stored solution, and "discrete" differentiates the steps
            taken. "auto" is "forward" for up to 32 differentiated entries.
        engine: "native" compiles func, "torch" runs torch operations, and "auto" prefers the first.
        on_failure: "raise", or "nan" for NaN states and a negative `status`.
        f_Y, f_P: func's Jacobians by y and by `args[0]`, called like func, in place of automatic ones.
        memory_budget: the bytes in which the adjoint and discrete rules keep one forward solution.
        max_memory: the bytes above which a solution or a sensitivity tensor is refused.

    Returns:
        A `Solution`, whose `y` has shape [len(t), *y0.shape].

    Raises:
        SolveError: the solve failed. The message and the attribute `t` give the time reached.
        NotCompilableError: `engine="native"` cannot run func.
    """
    options = Options(
        args, method, rtol, atol, step_size, first_step, max_step, max_steps, jump_t, events, sensitivity, engine,
        on_failure, f_Y, f_P, memory_budget, max_memory,
    )  # fmt: skip
    return solve_with(func, y0, t, options)


@private.never_compiled
def solve_with(func: Callable[..., Any], y0: Any, t: Any, options: Options) -> Solution:
    with nested() as swap:
        return solution_of(Call(func, y0, t, options, swap))


def solution_of(call: Call) -> Solution:
    state, t = call.state, call.t
    if not state.size:
        y = state.build(state.split(call.y0.reshape(1, 0).expand(len(t), 0)))
        return Solution(t, y, "torch", torch.zeros(SUMMARY_SIZE), "forward", "the state is empty")
    timed = private.is_differentiated(t)
    if (call.black_box is not None and call.black_box.random) or (timed and _steps_move_with_times(call)):
        return _unrolled(call)

    def start(problem: Problem, inputs: list[Tensor]) -> Tensor:
        return shifted(problem, problem.model.start_shift, call.y0.reshape(1, -1), t[:1], inputs)[0]

    problem, inputs, results, report = call.solve(start if timed else None)
    events = bool(problem.model.events)
    if events or not problem.settings.raises:
        # What does not exist takes no cotangent, not even the NaN that a masked loss sends back.
        results = results.masked_fill(results.detach().isnan(), math.nan)
    outputs, event_t, event_y = results, None, None
    if events:
        outputs, occurred = results.split([len(t) * state.size, len(results) - len(t) * state.size])
        occurred = occurred.view(len(occurred) // (state.size + 1), state.size + 1)
        event_t, event_y = occurred[:, 0], state.build(state.split(occurred[:, 1:]))
    if timed:
        outputs = outputs.view(len(t), state.size)
        missing = outputs.detach().isnan()
        present = torch.where(missing, call.y0.detach().reshape(-1), outputs)
        outputs = shifted(problem, problem.model.output_shift, present, t, inputs).masked_fill(missing, math.nan)
    if state.structure is None and not state.dtype.is_complex:
        y = outputs.view(t.shape[0], *state.shapes[0])
    else:
        y = state.build(state.split(outputs.view(len(t), state.size)))
    return Solution(t, y, "native" if problem.native else "torch", report, problem.rule, call.reason, event_t, event_y)


def _steps_move_with_times(call: Call) -> bool:
    options, settings = call.options, call.settings
    if settings.method.adaptive or options.engine == "native" or options.sensitivity == "adjoint":
        return False
    plain = len(call.functions.roles) == 1 and call.jumps is None and options.only is None
    return plain and not private.is_batched(call.t) and not (call.recorded and call.recorded.plan.model.has_switches)


def _unrolled(call: Call) -> Solution:
    state, options = call.state, call.options
    random = call.black_box is not None and call.black_box.random
    if (
        call.settings.method.stiff
        or len(call.functions.roles) > 1
        or call.jumps is not None
        or private.is_batched(call.t)
    ):
        raise ValueError(
            "func is random, or gives different results from call to call, so it needs an explicit method, best a "
            "fixed-step one, and no events, Jacobians, jump_t or mapped times. Draw the numbers outside func."
        )

    def slope(t: Tensor, y: Tensor) -> Tensor:
        parts = [part.clone() for part in state.split(y)]
        return state.flatten(call.functions.call(0, t.to(state.device, state.real_dtype), parts)).reshape(-1).clone()

    outputs, report = solve_unrolled(slope, call.y0.reshape(-1), call.t, call.settings)
    if random and options.sensitivity in ("forward", "adjoint") and private.is_differentiated(outputs):
        raise DerivativeError(
            f'func is random, so sensitivity="{options.sensitivity}" would differentiate other draws than those of '
            'the value. Use sensitivity="discrete" or "auto".'
        )
    reason = call.reason or "the times of a fixed-step method are differentiated"
    return Solution(call.t, state.build(state.split(outputs)), "torch", report, "discrete", reason)
