"""Explicit Runge-Kutta methods, from any tableau."""

import math

from ...methods import Tableau
from ..control import LEAST_ERROR
from ..progress import NON_FINITE, STIFF
from ..records import Floats
from ..vectors import ARG, BASES, ERROR, OWN, SPARE, STATE, TRIAL
from .contract import RUNGE_KUTTA, Context, Step, Stepper

START, STAGES = OWN, OWN + 1

# The weight of DOP853's cruder estimate (Hairer, Norsett and Wanner, II.10).
CRUDE_WEIGHT = 0.01
# The finer one is this share of it at h lambda = -2.5. From -5 on, the true error is up to 100 times the estimate.
MOST_FINE_SHARE = 0.06

STIFFNESS_INTERVAL = 250
# The stability region of a method of order p reaches about 0.6 (p + 1) along the negative axis. Half of it counts.
STIFF_REACH = 0.3
# After this many stiff checks the solve may give up. Until the second number, it gets the benefit of the doubt.
LEAST_STIFF_CHECKS, SURE_STIFF_CHECKS = 8, 100


class RungeKutta(Stepper):
    """It keeps the state at the step's start, and the slope of each stage. `Tableau` describes the fields."""

    order: int
    stages: int
    all_stages: int
    estimate_count: int
    terms: int
    matrix: Floats
    nodes: Floats
    estimates: Floats
    interpolant: Floats

    estimates_agree: bool  # they differ as they do for short steps
    moved: bool  # the last step passed, so its end is the next start
    stiff_checks: int  # those that found stiffness, less twice those that did not

    def __init__(self, context: Context, tableau: Tableau) -> None:
        super().__init__(context, tableau)
        self.order, self.stages, self.all_stages = tableau.order, tableau.stages, tableau.all_stages
        self.estimate_count, self.terms = len(tableau.error), len(tableau.interpolant)
        self.matrix, self.nodes, self.estimates, _ = tableau.flat
        # A back end may read whole blocks of the last row.
        self.interpolant = [*tableau.flat[3], *[0.0] * tableau.all_stages * 2]
        self.most_stored = tableau.all_stages + 1

    @staticmethod
    def vectors_needed(method: Tableau) -> int:
        return method.all_stages + 1

    def begin(self) -> bool:
        control = self.control
        if self.progress.steps == 0:
            self.stiff_checks = 0
        self.moved = False
        self.vectors.copy(START, STATE)
        self.system.slope(self.clock.t, START, STAGES)
        if control.checks_finite and not self.vectors.largest(STAGES) < math.inf:
            return False
        if control.adaptive and control.h == 0:
            control.h = control.kept if control.kept > 0 else self.first_step(STAGES, self.order)
        return True

    def stage_time(self, stage: int, start: float, end: float) -> float:
        if self.nodes[stage] == 1:
            return end
        return start + self.nodes[stage] * (end - start)

    def stage_state(self, out: int, first: int, stage: int, h: float) -> None:
        """y + h sum_j a_ij k_j, where y is the vector `first` and the k_j follow it."""
        self.vectors.advance(out, first, h, self.matrix, stage * self.all_stages, stage)

    def evaluate(self, first: int, last: int, start: float, end: float) -> None:
        for stage in range(first, last):
            self.stage_state(ARG, START, stage, end - start)
            self.system.slope(self.stage_time(stage, start, end), ARG, STAGES + stage)

    def move_on(self) -> None:
        """The slope at the last step's end is the next one's first stage. Fixed steps have it only if it was needed."""
        if self.moved:
            self.moved = False
            self.vectors.copy(START, STATE)
            if self.control.adaptive or (self.step.complete and self.terms > 1):
                self.vectors.copy(STAGES, STAGES + self.stages - 1)
            else:
                self.system.slope(self.clock.t, START, STAGES)

    def attempt(self) -> bool:
        vectors, control, last = self.vectors, self.control, self.stages - 1
        start, end = self.clock.t, control.step_end()
        self.move_on()
        self.evaluate(1, last, start, end)
        self.stage_state(TRIAL, START, last, end - start)
        error = 0.0
        if control.adaptive:
            self.system.slope(end, TRIAL, STAGES + last)
            error = self.estimate_error(end - start)
            control.non_finite = not error < math.inf
            if not control.judge(error, end - start, self.order):
                return False
        elif control.checks_finite and not vectors.largest(TRIAL) < math.inf:
            control.non_finite = True
            self.progress.status = NON_FINITE
            return False
        self.describe(end, RUNGE_KUTTA, self.order, self.all_stages + 1 if self.terms > 1 else self.stages, error)
        self.moved, self.step.is_too_long = True, control.adaptive and not self.estimates_agree
        if error > 0 and self.progress.steps % STIFFNESS_INTERVAL == STIFFNESS_INTERVAL - 1:
            self.give_up_if_stiff()
        return True

    def estimate_error(self, h: float) -> float:
        """The norm of ERROR = h sum_i e_i k_i."""
        vectors = self.vectors
        vectors.weigh(START, TRIAL)
        error, self.estimates_agree = 0.0, True
        for estimate in range(self.estimate_count - 1, -1, -1):
            for stage in range(self.stages):
                vectors.weights[stage] = h * self.estimates[estimate * self.all_stages + stage]
            vectors.combine(ERROR, STAGES, self.stages, vectors.rows)
            crude, error = error, vectors.norm(ERROR)
            if crude > 0 and error > 0:
                self.estimates_agree = error <= MOST_FINE_SHARE * crude
                error /= math.sqrt(1 + CRUDE_WEIGHT * (crude / error) * (crude / error))
        return error

    def complete(self) -> None:
        if self.terms > 1:
            first = self.stages if self.control.adaptive else self.stages - 1
            self.evaluate(first, self.all_stages, self.step.start, self.step.end)

    def set_weights(self, x: float, factor: float, slope: bool, count: int) -> None:
        """From `weights[1]` on, `factor` times each stage's weight at the fraction x of a step, or its derivative."""
        # The terms have the factors x, x (1 - x), x^2 (1 - x), x^2 (1 - x)^2, ...
        value, derivative = factor, 0.0
        for term in range(self.terms):
            if term % 2:
                value, derivative = value * (1 - x), derivative * (1 - x) - value
            else:
                value, derivative = value * x, derivative * x + value
            self.vectors.weights[BASES + term] = derivative if slope else value
        self.vectors.blend_weights(self.interpolant, self.all_stages, self.terms, count)

    def interpolate(self, step: Step, t: float, out: int, rows: int, slope: bool) -> None:
        self.vectors.weights[0] = 0.0 if slope else 1.0
        self.set_weights((t - step.start) / step.span, 1.0 if slope else step.span, slope, step.count - 1)
        self.vectors.combine(out, step.first, step.count, rows)

    def damp(self, x: int) -> None:
        self.vectors.axpby(x, self.step.span, x, 0.0, x)

    def fastest_rate(self) -> float:
        """In the step that has just passed. Its error points along the fastest mode, whose rate the slope shows."""
        vectors = self.vectors
        push = vectors.norm(ERROR)
        if not push > 0:
            return 0.0
        vectors.axpby(ARG, 1.0, TRIAL, 1.0 / push, ERROR)
        self.system.slope(self.step.end, ARG, SPARE)
        vectors.axpby(SPARE, 1.0, SPARE, -1.0, STAGES + self.stages - 1)
        return vectors.norm(SPARE)

    def own_change(self) -> float:
        """By what share the slope changed in that step."""
        vectors, last = self.vectors, STAGES + self.stages - 1
        vectors.axpby(SPARE, 1.0, last, -1.0, STAGES)
        return vectors.norm(SPARE) / max(vectors.norm(STAGES), vectors.norm(last), LEAST_ERROR)

    def stable_reach(self) -> float:
        """A step times a rate above this is held back by stability."""
        return STIFF_REACH * (self.order + 1)

    def give_up_if_stiff(self) -> None:
        """End the solve early if stability, not accuracy, keeps the steps far too short to finish."""
        if not self.step.span * self.fastest_rate() > self.stable_reach():
            self.stiff_checks = max(self.stiff_checks - 2, 0)
            return
        self.stiff_checks += 1
        steps, most = self.progress.steps, self.control.max_steps
        needed = (self.clock.end - self.clock.now()) / self.step.span
        confidence = 0.5 * min(self.stiff_checks / SURE_STIFF_CHECKS, 1.0)
        hopeless = self.stiff_checks >= LEAST_STIFF_CHECKS and confidence * needed > most
        if hopeless or (self.stiff_checks >= 2 and steps + STIFFNESS_INTERVAL >= most and needed > most - steps + 1):
            self.progress.status = STIFF
