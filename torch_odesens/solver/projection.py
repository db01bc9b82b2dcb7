"""Takes the error in the fast modes out of an interpolated state.

An implicit method's interpolant misses the slow manifold by about the tolerance, and f there is off by that times the
fastest rate. That spoils whatever needs the slope itself: the time of a crossing, and any derivative by a time.
"""

import math

from .newton import ROUNDINGS, Newton
from .records import Record
from .steppers.contract import RUNGE_KUTTA, Step, Stepper
from .system import ForwardSystem
from .vectors import ARG, ERROR, EXTRA, SPARE, Vectors

# The slope needs no help unless one tolerance in the state changes it by this many over the step.
LEAST_AMPLIFICATION = 100.0
# The last correction, once amplified, is within this share of the tolerance.
LAST_CORRECTION = 0.3
# A correction of more tolerances than this is none of the interpolant's error.
LARGEST_CORRECTION = 1000.0
# A factorisation serves while the corrections shrink by this factor, and c is within that one of the step.
SLOWEST_RATE, MOST_CHANGE_OF_SPAN = 0.03, 4.0
MOST_ITERATIONS = 6


class Projector(Record):
    """It works on ARG, with the stepper's linear solver. A `time` is the model's own, and a `t` the step's."""

    factored: float  # the c of its factorisation; zero if there is none, or the stepper may have made another

    newton: Newton
    stepper: Stepper
    system: ForwardSystem
    vectors: Vectors

    def __init__(self, newton: Newton, stepper: Stepper, system: ForwardSystem) -> None:
        self.newton, self.stepper, self.system, self.vectors = newton, stepper, system, system.vectors

    def is_needed(self, step: Step, t: float) -> bool:
        """In the step that has just been taken."""
        vectors, self.factored = self.vectors, 0.0
        if step.stepper == RUNGE_KUTTA:
            return False
        self.stepper.interpolate(step, t, ARG, vectors.rows, False)
        self.system.slope(t, ARG, EXTRA)
        vectors.weigh(ARG, ARG)
        vectors.perturb(ARG, ARG, vectors.rtol, 0.0)
        self.system.slope(t, ARG, SPARE)
        vectors.axpby(SPARE, step.span, SPARE, -step.span, EXTRA)
        if vectors.has_algebraic:
            vectors.keep_differential(SPARE)
        return LEAST_AMPLIFICATION < vectors.norm(SPARE) < math.inf

    def interpolate(self, step: Step, t: float, out: int) -> None:
        """To rounding, in the step for which it is needed."""
        self.stepper.interpolate(step, t, ARG, self.vectors.rows, False)
        self.stepper.interpolate(step, t, EXTRA, self.vectors.rows, True)
        if self.project(self.system.time_at(t), step.span, 1 / self.vectors.resolution):
            self.vectors.copy(out, ARG)
        else:
            self.stepper.interpolate(step, t, out, self.vectors.rows, False)

    def project(self, time: float, span: float, amplification: float) -> bool:
        """Move u in ARG, whose slope u' is in EXTRA, to the y with D (y - u) = c (f(y) - D u'). c is near span.

        Says whether ARG is now no worse than u. It is worse if the iteration ran away, as it does where func has no
        Jacobian.
        """
        vectors = self.vectors
        is_new = not span / MOST_CHANGE_OF_SPAN < self.factored < span * MOST_CHANGE_OF_SPAN
        if is_new:
            self.factor(time, span)
        # A tangent lags one iteration behind what it depends on, whose error it amplifies meanwhile.
        c, previous, lag = self.factored, math.inf, self.system.depth
        first = last = 0.0
        rounding = ROUNDINGS * vectors.resolution / vectors.rtol
        vectors.axpby(EXTRA, 1.0, ARG, -c, EXTRA)
        vectors.weigh(ARG, ARG)
        for iteration in range(MOST_ITERATIONS + lag):
            self.system.programs.slope(time, ARG, SPARE)
            vectors.axpby(ERROR, 1.0, ARG, -1.0, EXTRA)
            vectors.residual(SPARE, c, 1.0, ERROR, vectors.rows)
            self.newton.solver.solve(SPARE, vectors.rows)
            size = vectors.norm(SPARE)
            is_sound = size < LARGEST_CORRECTION * amplification**lag
            if is_sound:
                vectors.axpby(ARG, 1.0, ARG, 1.0, SPARE)
                if iteration >= lag and (size * amplification < LAST_CORRECTION or size < rounding):
                    return True
            first, last = max(first, size) if iteration <= lag else first, size
            if not is_sound or (iteration > lag and size > SLOWEST_RATE * previous):
                if is_new:
                    break
                self.factor(time, c)
                is_new, size = True, math.inf
            previous = size
        return last <= first

    def factor(self, time: float, c: float) -> None:
        self.newton.forget()
        self.newton.solver.linearise(time, ARG)
        self.newton.solver.factor(c)
        self.factored = c
