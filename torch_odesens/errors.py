"""The errors and the warning that the library raises, and the status of a solve."""

from enum import IntEnum


class Status(IntEnum):
    """How a solve ended. Failures are negative.

    Example:
        >>> from torch_odesens import Status, solve
        >>> Status(int(solve(lambda t, y: -y, 1.0, [0, 1], max_steps=2, on_failure="nan").status)).name
        'TOO_MANY_STEPS'
    """

    SUCCESS = 0
    STOPPED = 1
    NON_FINITE = -1
    STEP_TOO_SMALL = -2
    TOO_MANY_STEPS = -3
    STIFF = -4
    CHATTERING = -5
    INCONSISTENT = -6
    NO_STEADY_STATE = -7


class SolveError(RuntimeError):
    """A solve failed. `t` is the time it reached.

    Its subclasses name the usual causes. With `on_failure="nan"`, a solve returns NaN and a `Status` instead.

    Example:
        >>> from torch_odesens import SolveError, solve
        >>> try:
        ...     solve(lambda t, y: y * y, 1.0, [0, 2])
        ... except SolveError as error:
        ...     print(f"{error.t:.2f}")
        1.00
    """

    def __init__(self, message: str, t: float = float("nan")) -> None:
        super().__init__(message)
        self.t = t


class NonFiniteError(SolveError, ValueError):
    """An input, the state, or what func returned, is NaN or infinite.

    For an amount under a root or a logarithm, pass `nonnegative=True`.

    Example:
        >>> from torch_odesens import solve
        >>> solve(lambda t, y: y.log(), -1.0, [0, 1])
        Traceback (most recent call last):
        torch_odesens.errors.NonFiniteError: ...
    """


class StepSizeError(SolveError):
    """The step shrank to the spacing of floating-point numbers, as it does at a blow-up.

    Look at the solution up to the time `t`.

    Example:
        >>> from torch_odesens import solve
        >>> solve(lambda t, y: y * y, 1.0, [0, 2])
        Traceback (most recent call last):
        torch_odesens.errors.StepSizeError: ...
    """


class MaxStepsError(SolveError):
    """The solve needs more than `max_steps` steps.

    Raise `max_steps`, loosen the tolerances, or use `method="auto"`.

    Example:
        >>> from torch_odesens import solve
        >>> solve(lambda t, y: t.cos(), 0.0, [0, 1000], max_steps=100)
        Traceback (most recent call last):
        torch_odesens.errors.MaxStepsError: ...
    """


class StiffnessError(MaxStepsError):
    """An explicit method needs too many steps because the problem is stiff.

    Use `method="auto"`. If it is the adjoint that fails, use `sensitivity="forward"`.

    Example:
        >>> from torch_odesens import solve
        >>> solve(lambda t, y: 1e9 * (t.cos() - y), 0.0, [0, 1])
        Traceback (most recent call last):
        torch_odesens.errors.StiffnessError: ...
    """


class EventError(SolveError):
    """A switch or an event chatters or slides, or a required event never comes.

    Smooth the switch, or stop with a terminal event.

    Example:
        >>> from torch_odesens import solve
        >>> solve(lambda t, y: -y.sign(), 1.0, [0, 2])
        Traceback (most recent call last):
        torch_odesens.errors.EventError: ...
    """


class DerivativeError(RuntimeError):
    """The derivative that was asked for could not be trusted.

    The message gives the cause. Here `math.exp` takes k out of torch.

    Example:
        >>> import math
        >>> import torch
        >>> from torch_odesens import solve
        >>> k = torch.tensor(1.0, requires_grad=True)
        >>> solve(lambda t, y: -math.exp(k.item()) * k * y, 1.0, [0, 1]).y[-1].backward()
        Traceback (most recent call last):
        torch_odesens.errors.DerivativeError: ...
    """


class NotCompilableError(RuntimeError):
    """`engine="native"` was given a func that only the torch engine can run.

    The message names the operation and its line. Rewrite that, or use `engine="auto"`.

    Example:
        >>> from torch_odesens import solve
        >>> solve(lambda t, y: -y if t < 1 else y, 1.0, [0, 2], engine="native")
        Traceback (most recent call last):
        torch_odesens.errors.NotCompilableError: ...
    """


class MemoryLimitError(MemoryError):
    """A sensitivity tensor would be larger than `max_memory`.

    Ask for fewer output times or derivatives, or raise `max_memory`.

    Example:
        >>> from torch_odesens import sensitivities
        >>> sensitivities(lambda t, y, p: -p * y, [1.0] * 100, [0, 1], [1.0], max_memory=10_000)
        Traceback (most recent call last):
        torch_odesens.errors.MemoryLimitError: ...
    """


class AccuracyWarning(UserWarning):
    """A result or a derivative may be less accurate than the tolerance asks.

    Example:
        >>> import warnings
        >>> from torch_odesens import AccuracyWarning, solve
        >>> with warnings.catch_warnings(action="error", category=AccuracyWarning):
        ...     solve(lambda t, y: -y, 1.0, [0, 1], rtol=1e-20)
        Traceback (most recent call last):
        torch_odesens.errors.AccuracyWarning: rtol = 1e-20 is below what torch.float64 can reach...
    """
