"""Takes the error in the fast modes out of the stored solution, where the adjoint would amplify it.

An implicit method's interpolant misses the slow manifold by about the tolerance, and f there is off by that times the
fastest rate. Mostly the cotangent is orthogonal to such an error. It is not if the direction of a fast flux depends on
what is differentiated, as on the volumes of two compartments in fast exchange.
"""

import math

from ..integrator import Integrator
from ..linear import LinearSolver
from ..newton import ROUNDINGS
from ..records import Record
from ..steppers.contract import RUNGE_KUTTA
from ..vectors import ARG, ERROR, EXTRA, SPARE, STATE, WINDOW_START
from .rule import Position

# The amplification is measured this often, and whenever the step has grown by this factor.
PROBE_INTERVAL, PROBE_GROWTH = 16, 3.0
# Polishing begins above the first amplification, and ends below the second.
BEGINS_AT, ENDS_AT = 30.0, 3.0
# The last correction, once amplified, is within this share of the adjoint's tolerance.
LAST_CORRECTION = 0.3
# A correction of more tolerances than this is none of the interpolant's error.
LARGEST_CORRECTION = 1000.0
# A factorisation serves while the corrections shrink by this factor, and c is within that one of the stored step.
SLOWEST_RATE, MOST_DRIFT = 0.03, 4.0
MOST_ITERATIONS = 6
# Each takes a digit or more off what is left of a steady state's slowest mode.
STEADY_PROJECTIONS = 4
# No gradient is given if one rounding of the states changes it by more than this share, and this many tolerances.
MOST_ROUNDING, MOST_ROUNDING_TOLERANCES = 1e-3, 100.0

# The sum of such changes. The adjoint has left any steady state before it comes to a step.
ROUNDING_ERROR = WINDOW_START


class Polisher(Record):
    """It borrows the forward solve's linear solver, which the sweep leaves idle."""

    active: bool
    has_rounding: bool  # ROUNDING_ERROR is in use
    amplification: float  # the adjoint's tolerances that a step is off by, for one tolerance in the stored solution
    probed_span: float
    unprobed_steps: int
    factored: float  # the c of the factorisation, or zero

    position: Position
    solver: LinearSolver

    def __init__(self, position: Position, solver: LinearSolver) -> None:
        self.position, self.solver = position, solver

    def begin(self) -> None:
        self.active = self.has_rounding = False
        self.probed_span, self.unprobed_steps, self.factored = 0.0, 0, 0.0

    def probe(self, integrator: Integrator) -> None:
        """After a step of the adjoint."""
        span, forward, vectors = integrator.step.span, self.position.forward.vectors, integrator.vectors
        self.probed_span, self.unprobed_steps = min(self.probed_span, span), self.unprobed_steps + 1
        if self.position.step.stepper == RUNGE_KUTTA:
            return
        if self.unprobed_steps < PROBE_INTERVAL and span < PROBE_GROWTH * self.probed_span:
            return
        self.probed_span, self.unprobed_steps = span, 0
        self.amplification = self.measure(integrator)
        self.active = (ENDS_AT if self.active else BEGINS_AT) < self.amplification < math.inf
        if self.active:
            if not self.has_rounding:
                self.has_rounding = True
                vectors.clear(ROUNDING_ERROR)
            vectors.axpby(ROUNDING_ERROR, 1.0, ROUNDING_ERROR, forward.resolution / forward.rtol, SPARE)

    def is_spoilt(self, integrator: Integrator) -> bool:
        """At the end: whether the rounding of the stored solution, which no polish removes, has left few digits."""
        vectors = integrator.vectors
        if not self.has_rounding:
            return False
        # An entry that is negligible beside the others may be all rounding.
        gradients = self.position.gradients
        pools = gradients.pools_states, gradients.pools_parameters
        gradients.pools_states, gradients.pools_parameters = True, vectors.width > vectors.size
        gradients.pool()
        gradients.pools_states, gradients.pools_parameters = pools
        vectors.set_floor(STATE, 0.0, integrator.first_derived_row)
        vectors.weigh(STATE, STATE)
        return vectors.norm(ROUNDING_ERROR) > max(MOST_ROUNDING_TOLERANCES, MOST_ROUNDING / vectors.rtol)

    def measure(self, integrator: Integrator) -> float:
        """Leaves in SPARE what one tolerance in the stored solution would have done to the last step."""
        vectors, system, t = integrator.vectors, integrator.system, integrator.clock.t
        system.slope(t, STATE, EXTRA)
        system.blur = self.position.forward.vectors.rtol
        system.slope(t, STATE, SPARE)
        system.blur = 0.0
        vectors.axpby(SPARE, 1.0, SPARE, -1.0, EXTRA)
        integrator.stepper.damp(SPARE)
        vectors.weigh(STATE, STATE)
        return vectors.norm(SPARE)

    def polish(self, t: float) -> None:
        """The forward run's ARG, which is the interpolant at `t`."""
        position, forward, step = self.position, self.position.forward, self.position.step
        if step.stepper != RUNGE_KUTTA:
            forward.integrator.stepper.interpolate(step, t, EXTRA, forward.vectors.rows, True)
            self.project(position.time_at(t), step.span, self.amplification)

    def polish_steady_state(self, t: float, span: float) -> None:
        """The same for a state that took that span to settle. It lasts for ever, so no error is small enough."""
        self.factored = 0.0
        vectors = self.position.forward.vectors
        for _ in range(STEADY_PROJECTIONS):
            vectors.clear(EXTRA)
            self.project(self.position.time_at(t), span, 1 / vectors.resolution)

    def project(self, time: float, span: float, amplification: float) -> None:
        """Move u in ARG, whose slope u' is in EXTRA, to the y with D (y - u) = c (f(y) - D u'). c is near span."""
        forward, vectors = self.position.forward, self.position.forward.vectors
        is_new = not span / MOST_DRIFT < self.factored < span * MOST_DRIFT
        if is_new:
            self.factor(time, span)
        # A tangent lags one iteration behind what it depends on, whose error it amplifies meanwhile.
        c, previous, lag = self.factored, math.inf, forward.system.depth
        rounding = ROUNDINGS * vectors.resolution / vectors.rtol
        vectors.axpby(EXTRA, 1.0, ARG, -c, EXTRA)
        vectors.weigh(ARG, ARG)
        for iteration in range(MOST_ITERATIONS + lag):
            forward.system.programs.slope(time, ARG, SPARE)
            vectors.axpby(ERROR, 1.0, ARG, -1.0, EXTRA)
            vectors.residual(SPARE, c, 1.0, ERROR, vectors.rows)
            self.solver.solve(SPARE, vectors.rows)
            size = vectors.norm(SPARE)
            is_sound = size < LARGEST_CORRECTION * amplification**lag
            if is_sound:
                vectors.axpby(ARG, 1.0, ARG, 1.0, SPARE)
                if iteration >= lag and (size * amplification < LAST_CORRECTION or size < rounding):
                    return
            if not is_sound or (iteration > lag and size > SLOWEST_RATE * previous):
                if is_new:
                    return
                self.factor(time, c)
                is_new, size = True, math.inf
            previous = size

    def factor(self, time: float, c: float) -> None:
        self.solver.linearise(time, ARG)
        self.solver.factor(c)
        self.factored = c
