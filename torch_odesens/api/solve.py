"""`solve`, on which the other fronts are built."""

from collections.abc import Callable, Sequence
from typing import Any

from .. import torch_private as private
from ..runtime.settings import MAX_MEMORY, MAX_STEPS, MEMORY_BUDGET
from .call import REPEATING, SOLVE, Call, nested
from .events import Event
from .options import Options
from .running import solution_by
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
    max_steps: int = MAX_STEPS,
    jump_t: Any = None,
    events: Event | Callable[..., Any] | Sequence[Event | Callable[..., Any]] | None = None,
    sensitivity: str = "auto",
    engine: str = "auto",
    on_failure: str = "raise",
    f_Y: Callable[..., Any] | None = None,
    f_P: Callable[..., Any] | None = None,
    memory_budget: int = MEMORY_BUDGET,
    max_memory: int = MAX_MEMORY,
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
        y0: the initial state: a tensor of any shape, or a tuple or dict of tensors. Or a function `y0(*args)` that
            gives one, which is compiled with func.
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

    Example:
        >>> import torch
        >>> from torch_odesens import solve
        >>> k = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
        >>> sol = solve(lambda t, y: -k * y, [1.0], [0, 1, 2], method="auto")
        >>> sol.y[-1, 0].backward()
        >>> print(list(sol.y.shape), f"{sol.y[-1, 0]:.4f} {k.grad:.4f}")
        [3, 1] 0.3679 -0.7358
    """
    options = Options(
        args, method, rtol, atol, step_size, first_step, max_step, max_steps, jump_t, events, sensitivity, engine,
        on_failure, f_Y, f_P, memory_budget, max_memory, mass, error_control, dense_output, progress, nonnegative,
    )  # fmt: skip
    return solve_with(func, y0, t, options)


@private.never_compiled
def solve_with(func: Callable[..., Any], y0: Any, t: Any, options: Options) -> Solution:
    with nested() as outer:
        make_call = lambda front: Call(func, y0, t, options, outer, front)
        return solution_by(make_call(REPEATING if options.repeats_steps else SOLVE), make_call)
