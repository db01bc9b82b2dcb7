"""How far a solve has come: its time, its status and its counts."""

from ..errors import Status
from .records import Floats, Record

EPSILON = 2.0**-52

RUNNING = 2
SUCCESS = int(Status.SUCCESS)
STOPPED = int(Status.STOPPED)
NON_FINITE = int(Status.NON_FINITE)
STEP_TOO_SMALL = int(Status.STEP_TOO_SMALL)
TOO_MANY_STEPS = int(Status.TOO_MANY_STEPS)
STIFF = int(Status.STIFF)
CHATTERING = int(Status.CHATTERING)
INCONSISTENT = int(Status.INCONSISTENT)
UNSETTLED = int(Status.NO_STEADY_STATE)
# Finer causes, each of which the user sees as one of those above.
OVERFLOW = -101
GRAZING = -102
HIGH_INDEX = -103
UNSETTLED_FORCING = -104
SINGULAR = -105
UNSETTLED_ADJOINT = -106
AMPLIFIED = -107

# The entries of a summary. Pickled solutions hold them, so their places are fixed.
STATUS, REACHED, STEPS, REJECTED, EVALUATIONS, JACOBIANS, FACTORISATIONS, CROSSINGS, OUTPUTS, EVENTS = range(10)
SUMMARY_SIZE = 10
# The drivers write one more, which no solution holds: see `ForwardSolve.has_passed_front`.
FRONT, WRITTEN_SIZE = 10, 11


class Progress(Record):
    """The status of one member's solve, and the work done."""

    status: int
    steps: int
    rejected: int
    evaluations: int
    jacobians: int
    factorisations: int
    crossings: int
    outputs: int
    events: int

    def begin(self) -> None:
        self.status = RUNNING
        self.steps = self.rejected = self.evaluations = self.jacobians = self.factorisations = 0
        self.crossings = self.outputs = self.events = 0

    def summarise(self, summary: Floats, reached: float) -> None:
        summary[STATUS] = self.status
        summary[REACHED] = reached
        summary[STEPS] = self.steps
        summary[REJECTED] = self.rejected
        summary[EVALUATIONS] = self.evaluations
        summary[JACOBIANS] = self.jacobians
        summary[FACTORISATIONS] = self.factorisations
        summary[CROSSINGS] = self.crossings
        summary[OUTPUTS] = self.outputs
        summary[EVENTS] = self.events


class Clock(Record):
    """Time as the steppers see it, which always increases.

    The elapsed time is `base + t`. A restart moves `base` to the present, so that the steps after a late stimulus
    can be as short as those after an early one. A name like `t` is a local time, counted from `base`.
    """

    base: float
    t: float
    limit: float  # the elapsed time that no step may pass
    offset: float  # at most how far the model's own time is from zero when none has elapsed
    end: float  # the elapsed time at which the job ends

    def room(self) -> float:
        """`limit` as a local time."""
        return self.limit - self.base

    def elapsed(self, t: float) -> float:
        """Rounding neither passes the limit nor falls short of it."""
        if t >= self.limit - self.base:
            return self.limit
        return min(self.base + t, self.limit)

    def now(self) -> float:
        return self.elapsed(self.t)

    def rebase(self) -> None:
        self.base = self.now()
        self.t = 0.0

    def smallest_step(self) -> float:
        return max(4 * EPSILON * abs(self.t), 1e-200)
