"""The stages and the interpolant of an explicit method in all lanes, as `RungeKutta` has them."""

from ....solver.progress import EPSILON
from ....solver.records import Record
from ....solver.steppers.runge_kutta import CRUDE_WEIGHT, MOST_FINE_SHARE, STAGES, START, RungeKutta
from ....solver.vectors import ARG, BASES, ERROR, TRIAL
from ..primitives import moved
from .contract import LaneSystem
from .numbers import WIDTH, Lanes, choose, larger, smaller, spread, square_root, sums_of_shared_terms, write
from .vectors import LaneVectors


def smallest_step(t: Lanes) -> Lanes:
    return larger(4 * EPSILON * abs(t), 1e-200)


def stored_vectors(method: RungeKutta) -> int:
    """Of a step's interpolant."""
    return method.all_stages + 1 if method.terms > 1 else method.stages


class LaneInterpolant(Record):
    """Of a step whose vectors begin at START."""

    method: RungeKutta
    vectors: LaneVectors

    def __init__(self, method: RungeKutta, vectors: LaneVectors) -> None:
        self.method, self.vectors = method, vectors

    def evaluate(self, x: Lanes, span: Lanes, out: int, entries: int, slope: bool) -> None:
        """At the fraction x of the step."""
        method, weights, count = self.method, self.vectors.weights, stored_vectors(self.method)
        value, derivative = spread(1.0) if slope else span, spread(0.0)
        for term in range(method.terms):
            if term % 2:
                value, derivative = value * (1 - x), derivative * (1 - x) - value
            else:
                value, derivative = value * x, derivative * x + value
            write(weights, BASES + term, derivative if slope else value)
        write(weights, 0, 0.0 if slope else 1.0)
        table, stride, bases = method.interpolant, method.all_stages, moved(weights, BASES * WIDTH)
        size = (count - 1) * WIDTH
        sums_of_shared_terms(moved(weights, WIDTH), size, table, 0.0, table, stride, bases, 1.0, method.terms, 0)
        self.vectors.combine(out, START, count, entries)


class LaneStepper(Record):
    """The step from `t` to `end`. The state is in START, and its slope in the first stage."""

    base: Lanes  # as in `Clock`
    limit: Lanes
    t: Lanes
    end: Lanes
    span: Lanes
    evaluations: Lanes  # in this attempt
    completed: int  # the lanes that have needed the interpolant's own stages
    too_long: int  # see `Step.is_too_long`

    method: RungeKutta  # any lane's own
    vectors: LaneVectors
    interpolant: LaneInterpolant
    system: LaneSystem

    def __init__(self, method: RungeKutta, vectors: LaneVectors, system: LaneSystem) -> None:
        self.method, self.vectors, self.system = method, vectors, system
        self.interpolant = LaneInterpolant(method, vectors)

    def elapsed(self, t: Lanes) -> Lanes:
        return choose(t >= self.limit - self.base, self.limit, smaller(self.base + t, self.limit))

    def slope(self, t: Lanes, state: int, out: int, lanes: int) -> None:
        self.evaluations += choose(lanes, 1.0, 0.0)
        self.system.slope(t, state, out, lanes)

    def evaluate(self, first: int, last: int, lanes: int) -> None:
        method = self.method
        for stage in range(first, last):
            state, node = TRIAL if stage == method.stages - 1 else ARG, method.nodes[stage]
            self.vectors.advance(state, START, self.span, moved(method.matrix, stage * method.all_stages), stage)
            self.system.slope(self.end if node == 1 else self.t + node * self.span, state, STAGES + stage, lanes)

    def attempt(self, end: Lanes, lanes: int) -> None:
        self.end, self.span, self.completed = end, end - self.t, 0
        self.evaluations = spread(self.method.stages - 1)
        self.evaluate(1, self.method.stages, lanes)

    def estimate_error(self) -> Lanes:
        method, vectors, error = self.method, self.vectors, spread(0.0)
        vectors.weigh(START, TRIAL)
        for estimate in range(method.estimate_count - 1, -1, -1):
            for stage in range(method.stages):
                write(vectors.weights, stage, self.span * method.estimates[estimate * method.all_stages + stage])
            vectors.combine(ERROR, STAGES, method.stages, vectors.entries)
            crude, error = error, vectors.norm(ERROR)
            if estimate + 1 < method.estimate_count:
                self.too_long = (crude > 0) & (error > MOST_FINE_SHARE * crude)
                tempered = error / square_root(1 + CRUDE_WEIGHT * (crude / error) * (crude / error))
                error = choose((crude > 0) & (error > 0), tempered, error)
        return error

    def complete(self, lanes: int) -> None:
        method, new = self.method, lanes & ~self.completed
        if new and method.terms > 1 and method.all_stages > method.stages:
            self.completed |= new
            self.evaluations += choose(new, method.all_stages - method.stages, 0.0)
            self.evaluate(method.stages, method.all_stages, self.completed)

    def interpolate(self, t: Lanes, out: int, entries: int, slope: bool, lanes: int) -> None:
        self.complete(lanes)
        self.interpolant.evaluate((t - self.t) / self.span, self.span, out, entries, slope)
