"""`solve`, on which the other fronts are built."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import torch_private as private
from ..autograd.times import shift_outputs, shift_start
from ..errors import MaxStepsError
from ..runtime.settings import Settings
from ..solver.progress import SUMMARY_SIZE
from ..tracing.stagewise import Stagewise
from ..tracing.translation import Traced
from .call import SOLVE, Call, Front, nested
from .dense import NoSteps
from .events import Event
from .options import Options
from .reports import read_report
from .running import Posed, backpropagate, problem_tensors, run, without_autocast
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
    mass: Any = None,
    error_control: str = "step",
    dense_output: bool = False,
    progress: bool = False,
    nonnegative: Any = False,
) -> Solution:
    """Solve y' = func(t, y, *args) from y(t[0]) = y0, differentiably to any order.

    Every tensor that func reads gets its derivative, whether it comes through `args`, a closure or a
    module, and so do `y0` and `t`. For a batch of independent problems use `torch.func.vmap`.

    Args:
        func: ordinary torch code that returns the slope, shaped like y.
        y0: the initial state: a tensor of any shape, or a tuple or dict of tensors.
        t: the output times, increasing or decreasing. A last time of infinity gives the steady state.
        args: further arguments for func, the events and the Jacobians.
        method: "ode23" (Bogacki-Shampine), "ode45" (Dormand-Prince), "tsit5", "dop853", the stiff
            "ode15s" (NDF) or "radau", "auto" to move between explicit and stiff as needed, or with
            `step_size` "euler", "midpoint", "heun" or "rk4".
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
        mass: a constant matrix M, or its diagonal, for M y' = func. A singular one makes a DAE of index 1.
        error_control: "step" holds each step's error to the tolerance. "global" holds the true error of the results
            and of each derivative to it, by checking against an independent solve, or gives an `AccuracyWarning`.
        dense_output: keep the steps, so that `Solution.at` can give the states at any times in the span.
        progress: show a bar for a long solve, and for its backward pass.
        nonnegative: True, or a mask shaped like y0. A marked state that reaches zero stays there while its slope is
            negative, and func never sees it below zero.

    Returns:
        A `Solution`, whose `y` has shape [len(t), *y0.shape].

    Raises:
        SolveError: the solve failed. The message and the attribute `t` give the time reached.
        NotCompilableError: `engine="native"` cannot run func.
    """
    options = Options(
        args, method, rtol, atol, step_size, first_step, max_step, max_steps, jump_t, events, sensitivity, engine,
        on_failure, f_Y, f_P, memory_budget, max_memory, mass, error_control, dense_output, progress, nonnegative,
    )  # fmt: skip
    return solve_with(func, y0, t, options)


@private.never_compiled
def solve_with(func: Callable[..., Any], y0: Any, t: Any, options: Options) -> Solution:
    with nested() as swap:
        front = SOLVE._replace(repeats_steps=True) if options.repeats_steps else SOLVE
        return solution_by(lambda front: Call(func, y0, t, options, swap, front), front)


def solution_by(make_call: Callable[[Front], Call], front: Front, call: Call | None = None) -> Solution:
    """If a func with side effects has kept "auto" explicit and proves stiff, they are given up, with a warning."""
    call = call or make_call(front)
    try:
        return solution_of(call)
    except MaxStepsError:
        if not call.stays_explicit:
            raise
        again = make_call(front._replace(repeats_steps=True))
        if isinstance(again.form, Stagewise):
            raise
    return solution_of(again)


def solution_of(call: Call) -> Solution:
    state, t = call.state, call.t
    if not state.size:
        y = state.build(state.split(call.y0.reshape(1, 0).expand(len(t), 0)))
        error = y if call.settings.global_control else None
        dense = NoSteps("The state is empty, so there are no steps to read.") if call.settings.dense_output else None
        report = torch.zeros(SUMMARY_SIZE)
        return Solution(t, y, "torch", report, "forward", "the state is empty", error=error, _dense=dense)
    timed = private.is_differentiated(t)
    with without_autocast(call):
        if isinstance(call.form, Stagewise) or (timed and _steps_move_with_times(call)):
            if call.options.repeats_steps:
                raise ValueError(
                    "func is random, or has side effects, so its steps cannot be taken twice, as dense_output=True "
                    'and error_control="global" need. Draw the numbers outside func, and put modules in eval mode.'
                )
            outputs, report = backpropagate(call)
            reason = call.reason or "the times of a fixed-step method are differentiated"
            return Solution(t, state.build(state.split(outputs)), "torch", report, "discrete", reason)
        return _by_the_function(call, timed)


def _by_the_function(call: Call, timed: bool) -> Solution:
    state, t, count = call.state, call.t, call.t.shape[0]

    def start(posed: Posed) -> Tensor:
        y0 = call.y0.reshape(-1)
        if call.settings.checks_finite:
            return shift_start(posed.problem, y0, t, posed.inputs)
        # A NaN that is let through must not spoil the other entries.
        missing = y0.detach().isnan()
        return shift_start(posed.problem, y0.masked_fill(missing, 0.0), t, posed.inputs).masked_fill(missing, math.nan)

    (problem, inputs), results, report = run(call, start if timed else None)
    events = bool(problem.model.events)
    if events or not problem.settings.raises:
        # What does not exist takes no cotangent, not even the NaN that a masked loss sends back.
        results = results.masked_fill(results.detach().isnan(), math.nan)

    def tensors() -> list[Tensor]:
        return problem_tensors(call, start(Posed(problem, inputs)) if timed else call.y0, inputs)

    report, error, dense = read_report(call, problem, report, results, tensors)
    outputs, event_t, event_y = results, None, None
    if events:
        outputs, occurred = results.split([count * state.size, len(results) - count * state.size])
        occurred = occurred.view(len(occurred) // (state.size + 1), state.size + 1)
        event_t, event_y = occurred[:, 0], state.build(state.split(call.to_user(occurred[:, 1:])))
    if timed:
        outputs = outputs.view(count, state.size)
        missing = outputs.detach().isnan()
        present = torch.where(missing, call.y0.detach().reshape(-1).nan_to_num(), outputs)
        outputs = shift_outputs(problem, present, t, inputs).masked_fill(missing, math.nan)
    if call.mass is not None:
        outputs = call.to_user(outputs.view(count, state.size))
    if state.structure is None and not state.dtype.is_complex:
        y = outputs.view(count, *state.shapes[0])
    else:
        y = state.build(state.split(outputs.view(count, state.size)))
    engine = "native" if problem.native else "torch"
    return Solution(t, y, engine, report, problem.rule, call.reason, event_t, event_y, error=error, _dense=dense)


def _steps_move_with_times(call: Call) -> bool:
    options, front = call.options, call.front
    if call.settings.method.adaptive or options.engine == "native" or options.only is not None:
        return False
    if options.repeats_steps:
        return False
    if options.sensitivity == "adjoint" or (options.sensitivity == "auto" and front.preferred_rule == "adjoint"):
        return False
    has_switches = front.locates_switches and isinstance(call.form, Traced) and call.form.plan.model.has_switches
    return call.can_backpropagate() and not has_switches
