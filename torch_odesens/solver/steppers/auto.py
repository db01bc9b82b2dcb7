"""Moves between an explicit method, the NDFs and Radau, whichever the solution needs."""

import contextlib

from ... import methods
from ...errors import MemoryLimitError
from ..progress import RUNNING, STIFF
from ..vectors import ARG, ERROR, EXTRA, SPARE, TRIAL
from .contract import NDF, RUNGE_KUTTA, Context, Step, Stepper
from .ndf import Ndf
from .radau import Radau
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
# An oscillation holds the steps back if s^2 / (1 + s^2), with s = c |lambda|, is between these: from h |lambda| of 0.2.
SLOWEST_RINGING, FASTEST_RINGING = 0.01, 0.8
# The misfit of a mode that is 20 degrees off the imaginary axis, where the NDFs of order four turn unstable.
MOST_MISFIT = 0.7
# At the edge of an explicit method's stability, this share of its step is a c that such a mode is slow against.
PROBING_SHARE = 0.1
# Radau takes some hundred short steps, which look mild, to damp what the other methods have amplified.
PATIENCE_IF_RINGING = 16


class Auto(Stepper):
    """The steppers use the same vectors, since a change of method starts afresh from the state.

    Above order two the NDFs do not damp fast oscillations, and must resolve them for ever. Once those have been seen,
    the stiff method is Radau.
    """

    is_stiff: bool
    can_be_stiff: bool
    has_radau: bool
    rings: bool  # fast oscillations were seen
    ringing_looks: int  # in a row
    is_changing: bool
    will_be_stiff: bool  # after that change
    steps: int  # by the present method
    longest: float  # of those since the last look
    looks: int  # in a row that favoured the other one
    patience: int  # how many of those it takes to leave the stiff method, which grows as that proves wrong

    current: Stepper
    explicit: RungeKutta
    ndf: Ndf
    radau: Radau

    def __init__(self, context: Context, method: methods.Auto) -> None:
        super().__init__(context, method)
        self.current = self.explicit = RungeKutta(context, method.explicit)
        self.most_stored = self.explicit.most_stored
        # It comes first, so that the linear solver that they share takes complex numbers.
        with contextlib.suppress(MemoryLimitError):
            self.radau, self.has_radau = Radau(context, methods.Radau()), True
        try:
            self.ndf = Ndf(context, method.implicit)
        except MemoryLimitError:
            if context.vectors.has_algebraic:
                raise
        else:
            self.can_be_stiff, self.most_stored = True, max(self.most_stored, self.ndf.most_stored)

    @staticmethod
    def vectors_needed(method: methods.Auto) -> int:
        implicit = max(Ndf.vectors_needed(method.implicit), Radau.vectors_needed(methods.Radau()))
        return max(RungeKutta.vectors_needed(method.explicit), implicit)

    def use(self, stiff: bool) -> None:
        self.is_stiff, self.is_changing, self.steps, self.looks = stiff, False, 0, 0
        self.longest, self.ringing_looks, self.will_be_stiff = 0.0, 0, not stiff
        if not stiff:
            self.current = self.explicit
        elif self.rings:
            self.current = self.radau
        else:
            self.current = self.ndf

    def begin(self) -> bool:
        if self.progress.steps == 0 and self.progress.rejected == 0:
            self.patience, self.rings = LOOKS, False
            self.use(self.vectors.has_algebraic)
        elif self.is_changing:
            if not self.will_be_stiff:
                self.patience *= 2
            self.use(self.will_be_stiff)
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
        if not self.can_be_stiff:
            return passed
        if self.progress.status == STIFF:
            self.progress.status, self.is_changing = RUNNING, True
        elif control.must_damp:
            self.is_changing = not self.is_stiff
        elif passed:
            self.steps, self.longest = self.steps + 1, max(self.longest, self.step.span)
            if self.is_stiff and self.steps % STIFF_INTERVAL == 0:
                self.look_from_stiff()
            elif not self.is_stiff and self.steps % EXPLICIT_INTERVAL == 0:
                self.look_from_explicit()
        return passed

    def look_from_explicit(self) -> None:
        self.looks, self.longest = self.looks + 1 if self.looks_stiff() else 0, 0.0
        self.is_changing = self.looks >= LOOKS
        # The NDFs would soon amplify an oscillation beyond what Radau may step over.
        if self.is_changing and self.has_radau and not self.rings:
            self.ndf.newton.forget()
            self.ndf.newton.prepare(self.step.end, TRIAL, PROBING_SHARE * self.step.span, False)
            self.rings = self.error_rings()

    def look_from_stiff(self) -> None:
        if not self.vectors.has_algebraic:
            self.looks = self.looks + 1 if self.looks_mild() else 0
            self.is_changing = self.looks >= self.patience * (PATIENCE_IF_RINGING if self.rings else 1)
        if self.has_radau and not self.rings and not self.is_changing:
            self.ringing_looks = self.ringing_looks + 1 if self.error_rings() else 0
            if self.ringing_looks >= LOOKS:
                self.rings = self.is_changing = self.will_be_stiff = True

    def least_steps_left(self) -> int:
        return LEAST_STEPS_LEFT_IF_COSTLY if self.ndf.newton.solver.costly else LEAST_STEPS_LEFT

    def looks_stiff(self) -> bool:
        explicit = self.explicit
        if self.clock.end - self.clock.now() < self.least_steps_left() * self.step.span:
            return False
        # At the edge of stability, long steps may take turns with short ones.
        rate = explicit.fastest_rate()
        if rate * self.longest > explicit.stable_reach():
            return True
        return rate * self.step.span > max(LONG_STEP, SEPARATION * explicit.own_change())

    def resolve(self, out: int, x: int) -> None:
        """out = R x in the first row, for R = (D - c J)^-1 D."""
        self.vectors.copy(out, x)
        if self.vectors.has_algebraic:
            self.vectors.keep_differential(out)
        self.ndf.newton.solver.solve(out, 1)

    def looks_mild(self) -> bool:
        """By power iteration on x - R x, whose eigenvalues are near one for stiff modes and else small."""
        vectors = self.vectors
        vectors.clear(ARG)
        vectors.perturb(ARG, ARG, 0.0, 1.0)
        size = earlier = 1.0
        for _ in range(POWER_ITERATIONS):
            self.resolve(SPARE, ARG)
            vectors.residual(ARG, 1.0, 1.0, SPARE, 1)
            earlier, size = size, vectors.state_norm(ARG)
        return size <= earlier * (MILD_IF_COSTLY if self.ndf.newton.solver.costly else MILD)

    def error_rings(self) -> bool:
        """Whether the last step's error is a fast oscillation, once its stiffest modes are gone.

        For c lambda = +-i s, whatever the phase and the states' units, (I - R)^2 x = -s^2 / (1 + s^2) (2 R - I) x.
        """
        vectors = self.vectors
        self.resolve(ARG, ERROR)
        self.resolve(SPARE, ARG)
        self.resolve(EXTRA, SPARE)
        vectors.axpby(ARG, 2.0, SPARE, -1.0, ARG)
        vectors.axpby(EXTRA, 1.0, EXTRA, -1.0, ARG)
        right, left = vectors.state_norm(ARG), vectors.state_norm(EXTRA)
        if not SLOWEST_RINGING * right < left < FASTEST_RINGING * right:
            return False
        vectors.axpby(ARG, 1.0, ARG, right / left, EXTRA)
        return vectors.state_norm(ARG) < MOST_MISFIT * right

    def complete(self) -> None:
        self.current.complete()

    def interpolate(self, step: Step, t: float, out: int, rows: int, slope: bool) -> None:
        if step.stepper == RUNGE_KUTTA:
            self.explicit.interpolate(step, t, out, rows, slope)
        elif step.stepper == NDF:
            self.ndf.interpolate(step, t, out, rows, slope)
        else:
            self.radau.interpolate(step, t, out, rows, slope)

    def damp(self, x: int) -> None:
        self.current.damp(x)
