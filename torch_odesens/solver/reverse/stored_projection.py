"""Projects the stored solution wherever the adjoint would amplify the error in its fast modes.

Mostly the cotangent is orthogonal to such an error. It is not if the direction of a fast flux depends on what is
differentiated, as on the volumes of two compartments in fast exchange.
"""

import math

from ..batch import ROUNDED
from ..integrator import Integrator
from ..progress import AMPLIFIED, EPSILON
from ..projection import Projector
from ..records import Record
from ..steppers.contract import RUNGE_KUTTA
from ..vectors import ARG, EXTRA, LAST_STEP, SPARE, STATE, WINDOW_START
from .rule import Position

# The amplification is measured this often, and whenever the step has grown by this factor.
PROBE_INTERVAL, PROBE_GROWTH = 16, 3.0
# Projecting begins above the first amplification, and ends below the second.
BEGINS_AT, ENDS_AT = 30.0, 3.0
# Each takes a digit or more off what is left of a steady state's slowest mode.
STEADY_PROJECTIONS = 4
# No gradient is given if one rounding of the states changes it by more than this share, and this many tolerances.
MOST_ROUNDING, MOST_ROUNDING_TOLERANCES = 1e-3, 100.0
# Where one rounding of the cotangent moves it by this share within a step, Newton's matrix has lost the slow rates.
MOST_MATRIX_ROUNDING = 0.01

# The sums of such changes, and of those by the cotangent's own rounding. The adjoint has left any steady state before
# it comes to a step.
ROUNDING_ERROR, OWN_ROUNDING_ERROR = WINDOW_START, LAST_STEP


class StoredProjection(Record):
    """It measures the amplification now and then, and is active while that is large."""

    active: bool
    has_rounding: bool  # the sums of rounding errors are in use
    is_too_stiff: bool  # for float32
    amplification: float  # the adjoint's tolerances that a step is off by, for one tolerance in the stored solution
    probed_span: float
    unprobed_steps: int

    position: Position
    projector: Projector

    def __init__(self, position: Position, projector: Projector) -> None:
        self.position, self.projector = position, projector

    def begin(self) -> None:
        self.active = self.has_rounding = self.is_too_stiff = False
        self.probed_span, self.unprobed_steps, self.projector.factored = 0.0, 0, 0.0

    def probe(self, integrator: Integrator) -> None:
        """After a step of the adjoint."""
        span, forward, vectors = integrator.step.span, self.position.forward.vectors, integrator.vectors
        self.probed_span, self.unprobed_steps = min(self.probed_span, span), self.unprobed_steps + 1
        if self.position.step.stepper == RUNGE_KUTTA:
            return
        if self.unprobed_steps < PROBE_INTERVAL and span < PROBE_GROWTH * self.probed_span:
            return
        self.probed_span, self.unprobed_steps = span, 0
        if not self.has_rounding:
            self.has_rounding = True
            vectors.clear(ROUNDING_ERROR)
            vectors.clear(OWN_ROUNDING_ERROR)
        integrator.system.slope(integrator.clock.t, STATE, EXTRA)
        # An integral's cotangent grows along a conserved total, until its differences round away.
        vectors.perturb(ARG, STATE, vectors.resolution, 0.0)
        if vectors.resolution > EPSILON:
            integrator.system.slope(integrator.clock.t, ARG, SPARE)
            vectors.axpby(SPARE, span, SPARE, -span, EXTRA)
            vectors.weigh(STATE, STATE)
            self.is_too_stiff = self.is_too_stiff or vectors.rtol * vectors.state_norm(SPARE) > MOST_MATRIX_ROUNDING
        self.effect_on_step(integrator, ARG)
        vectors.axpby(OWN_ROUNDING_ERROR, 1.0, OWN_ROUNDING_ERROR, 1.0, SPARE)
        integrator.system.blur = forward.rtol
        self.effect_on_step(integrator, STATE)
        integrator.system.blur = 0.0
        vectors.weigh(STATE, STATE)
        self.amplification = vectors.norm(SPARE)
        self.active = (ENDS_AT if self.active else BEGINS_AT) < self.amplification < math.inf
        if self.active:
            vectors.axpby(ROUNDING_ERROR, 1.0, ROUNDING_ERROR, forward.resolution / forward.rtol, SPARE)

    def judge_rounding(self, integrator: Integrator) -> None:
        """At the end: whether rounding, which no projection removes, is above the tolerance, or has left few digits."""
        if not self.has_rounding:
            return
        vectors = integrator.vectors
        if self.rounding_exceeds(vectors.rtol * vectors.push_size(), True):
            self.position.doubts |= ROUNDED
        # A higher derivative comes after the gradient, by which the cotangent's own rounding has been judged.
        share = max(MOST_ROUNDING, MOST_ROUNDING_TOLERANCES * vectors.rtol)
        if self.is_too_stiff or self.rounding_exceeds(share, vectors.rows == 1):
            self.position.progress.status = AMPLIFIED

    def rounding_exceeds(self, share: float, with_own: bool) -> bool:
        gradients, vectors = self.position.gradients, self.position.vectors
        # The cotangent forgets its own rounding, but the gradient by the inputs sums it up. Where that is zero in
        # truth, it may be off by that share of the size that its tolerance stands for.
        own = gradients.share(OWN_ROUNDING_ERROR, vectors.size, share / vectors.rtol) if with_own else 0.0
        return max(gradients.share(ROUNDING_ERROR, 0, 1.0), own) > share

    def effect_on_step(self, integrator: Integrator, cotangent: int) -> None:
        """SPARE becomes what its slope, in place of that in EXTRA, would have done to the last step."""
        integrator.system.slope(integrator.clock.t, cotangent, SPARE)
        integrator.vectors.axpby(SPARE, 1.0, SPARE, -1.0, EXTRA)
        integrator.stepper.damp(SPARE)

    def project(self, t: float) -> None:
        """The forward run's ARG, which is the interpolant at `t`."""
        position, forward, step = self.position, self.position.forward, self.position.step
        if step.stepper != RUNGE_KUTTA:
            forward.integrator.stepper.interpolate(step, t, EXTRA, forward.vectors.rows, True)
            if not self.projector.project(position.time_at(t), step.span, self.amplification):
                forward.integrator.stepper.interpolate(step, t, ARG, forward.vectors.rows, False)

    def project_steady_state(self, t: float, span: float) -> None:
        """The same, in place, for a state that took that span to settle. It lasts for ever, so any error counts."""
        self.projector.factored = 0.0
        vectors, stored = self.position.forward.vectors, self.position.trajectory.first_vector(self.position.entry)
        for _ in range(STEADY_PROJECTIONS):
            vectors.clear(EXTRA)
            if not self.projector.project(self.position.time_at(t), span, 1 / vectors.resolution):
                return
            vectors.copy(stored, ARG)
