"""The errors and the warning that the library raises, and the status of a solve."""

from enum import IntEnum


class Status(IntEnum):
    """How a solve ended. Failures are negative."""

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
    """A solve failed. `t` is the time it reached."""

    def __init__(self, message: str, t: float = float("nan")) -> None:
        super().__init__(message)
        self.t = t


class NonFiniteError(SolveError, ValueError):
    """An input, the state, or what func returned, is NaN or infinite."""


class StepSizeError(SolveError):
    """The step shrank to the spacing of floating-point numbers, as it does at a blow-up."""


class MaxStepsError(SolveError):
    """The solve needs more than `max_steps` steps."""


class StiffnessError(MaxStepsError):
    """An explicit method needs too many steps because the problem is stiff."""


class EventError(SolveError):
    """A switch or an event chatters or slides, or a required event never comes."""


class DerivativeError(RuntimeError):
    """The derivative that was asked for could not be trusted."""


class NotCompilableError(RuntimeError):
    """`engine="native"` was given a func that only the torch engine can run."""


class MemoryLimitError(MemoryError):
    """A sensitivity tensor would be larger than `max_memory`."""


class AccuracyWarning(UserWarning):
    """A result or a derivative may be less accurate than the tolerance asks."""
