"""Moves between an explicit and a stiff method, whichever the solution needs."""

from ... import methods
from ...errors import MemoryLimitError
from ..progress import RUNNING, STIFF
from ..vectors import ARG, SPARE
from .contract import RUNGE_KUTTA, Context, Step, Stepper
from .ndf import Ndf
from .runge_kutta import RungeKutta

# The steps between two looks at the stiffness, and how many looks in a row it takes to change the method.
EXPLICIT_INTERVAL, STIFF_INTERVAL, LOOKS = 6, 16, 3
# A step this long against the fastest mode may be held back by it, if that is so much faster than the solution.
LONG_STEP, SEPARATION = 0.3, 10.0
# The stiff method needs some steps to reach its order. It is not started for fewer than these of the explicit one.
LEAST_STEPS_LEFT, LEAST_STEPS_LEFT_IF_COSTLY = 60, 400
# The explicit method returns when c |lambda| / (1 + c |lambda|) is below these: at h |lambda| of about 0.6 and 7.
MILD, MILD_IF_COSTLY = 0.2, 0.75
POWER_ITERATIONS = 3


class Auto(Stepper):
    """Both steppers use the same vectors, since a change of method starts afresh from the state."""

    is_stiff: bool
    can_be_stiff: bool
    is_changing: bool
    steps: int  # by the present method
    longest: float  # of those since the last look
    looks: int  # in a row that favoured the other one
    patience: int  # how many of those it takes to leave the stiff method, which grows as that proves wrong

    current: Stepper
    explicit: RungeKutta
    stiff: Ndf

    def __init__(self, context: Context, method: methods.Auto) -> None:
        super().__init__(context, method)
        self.current = self.explicit = RungeKutta(context, method.explicit)
        self.most_stored = self.explicit.most_stored
        try:
            self.stiff = Ndf(context, method.implicit)
        except MemoryLimitError:
            if context.vectors.has_algebraic:
                raise
        else:
            self.can_be_stiff, self.most_stored = True, max(self.most_stored, self.stiff.most_stored)

    @staticmethod
    def vectors_needed(method: methods.Auto) -> int:
        return max(RungeKutta.vectors_needed(method.explicit), Ndf.vectors_needed(method.implicit))

    def use(self, stiff: bool) -> None:
        self.is_stiff, self.is_changing, self.steps, self.looks = stiff, False, 0, 0
        self.longest = 0.0
        if stiff:
            self.current = self.stiff
        else:
            self.current = self.explicit

    def begin(self) -> bool:
        if self.progress.steps == 0 and self.progress.rejected == 0:
            self.use(self.vectors.has_algebraic)
            self.patience = LOOKS
        elif self.is_changing:
            if self.is_stiff:
                self.patience *= 2
            self.use(not self.is_stiff)
        return self.current.begin()

    def attempt(self) -> bool:
        control = self.control
        if self.is_changing:
            if not self.is_stiff:
                control.h = 0.0
            control.best_step = 0.0
            if not self.begin():
                return False
        passed = self.current.attempt()
        if self.vectors.has_algebraic or not self.can_be_stiff:
            return passed
        if self.progress.status == STIFF:
            self.progress.status, self.is_changing = RUNNING, True
        elif control.must_damp:
            self.is_changing = not self.is_stiff
        elif passed:
            self.steps, self.longest = self.steps + 1, max(self.longest, self.step.span)
            if self.steps % (STIFF_INTERVAL if self.is_stiff else EXPLICIT_INTERVAL) == 0:
                favours_other = self.looks_mild() if self.is_stiff else self.looks_stiff()
                self.looks, self.longest = self.looks + 1 if favours_other else 0, 0.0
                self.is_changing = self.looks >= (self.patience if self.is_stiff else LOOKS)
        return passed

    def least_steps_left(self) -> int:
        return LEAST_STEPS_LEFT_IF_COSTLY if self.stiff.newton.solver.costly else LEAST_STEPS_LEFT

    def looks_stiff(self) -> bool:
        explicit = self.explicit
        if self.clock.end - self.clock.now() < self.least_steps_left() * self.step.span:
            return False
        # At the edge of stability, long steps may take turns with short ones.
        rate = explicit.fastest_rate()
        if rate * self.longest > explicit.stable_reach():
            return True
        return rate * self.step.span > max(LONG_STEP, SEPARATION * explicit.own_change())

    def looks_mild(self) -> bool:
        """By power iteration on x - (I - c J)^-1 x, whose eigenvalues are near one for stiff modes and else small."""
        vectors, solver = self.vectors, self.stiff.newton.solver
        vectors.clear(ARG)
        vectors.perturb(ARG, ARG, 0.0, 1.0)
        size = earlier = 1.0
        for _ in range(POWER_ITERATIONS):
            vectors.copy(SPARE, ARG)
            solver.solve(SPARE, vectors.rows)
            vectors.axpby(ARG, 1.0, ARG, -1.0, SPARE)
            earlier, size = size, vectors.norm(ARG)
        return size <= earlier * (MILD_IF_COSTLY if solver.costly else MILD)

    def complete(self) -> None:
        self.current.complete()

    def interpolate(self, step: Step, t: float, out: int, rows: int, slope: bool) -> None:
        if step.stepper == RUNGE_KUTTA:
            self.explicit.interpolate(step, t, out, rows, slope)
        else:
            self.stiff.interpolate(step, t, out, rows, slope)

    def damp(self, x: int) -> None:
        self.current.damp(x)
