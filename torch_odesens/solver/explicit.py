"""Steps of an explicit Runge-Kutta method. Row BASE is the step's start, and the stages follow it."""

import math

from . import system, vectors
from .run import ARG, BASE, ERROR, EXTRA, NEW, NON_FINITE, SPARE, STIFF, Run

STIFFNESS_INTERVAL = 250


def begin(s: Run, limit: float) -> None:
    """Start afresh from NEW. A restart keeps the step size."""
    s.best_step = 0.0
    vectors.copy(s, s.rows, BASE, s.rows, NEW)
    system.slope(s, s.t, BASE, BASE + 1)
    if s.adaptive and s.h == 0:
        s.h = system.first_step(s, BASE + 1, s.order, limit)


def stage_time(s: Run, stage: int, start: float, h: float, end: float) -> float:
    return end if s.nodes[stage] == 1 else start + s.nodes[stage] * h


def evaluate_stages(s: Run, first: int, last: int, start: float, h: float, end: float) -> None:
    for stage in range(first, last):
        state = NEW if stage == s.stages - 1 else ARG
        vectors.stage_state(s, state, s.rows, BASE, stage, h)
        system.slope(s, stage_time(s, stage, start, h, end), state, BASE + 1 + stage)


def complete(s: Run) -> None:
    """Evaluate the stages that only the dense output needs."""
    evaluate_stages(s, s.stages, s.all_stages, s.start, s.span, s.start + s.span)


def error_norm(s: Run, h: float) -> float:
    vectors.weigh(s, BASE, NEW)
    error = 0.0
    for estimate in range(s.estimates - 1, -1, -1):
        vectors.scale_floats(s.weights, 0, s.error_weights, estimate * s.all_stages, s.stages, h)
        vectors.combine(s, ERROR, s.rows, BASE + 1, s.stages, s.tangents)
        crude, error = error, vectors.norm(s, ERROR)
        if crude > 0 and error > 0:
            error /= math.sqrt(1 + 0.01 * (crude / error) * (crude / error))
    return error


def grid_end(s: Run, limit: float) -> float:
    """The next multiple of the fixed step, or `limit`."""
    if s.step_size == math.inf:
        return limit
    end = (math.floor(s.t / s.step_size + 1e-7) + 1) * s.step_size
    return limit if end > limit - 1e-7 * s.step_size else end


def attempt(s: Run, limit: float) -> bool:
    """Try one step. If it is accepted, NEW is the state at the new `s.t`."""
    if s.pending:
        vectors.copy(s, s.rows, BASE, s.rows, NEW)
        vectors.copy(s, s.rows, BASE + 1, s.rows, BASE + s.stages)
        s.pending = 0
    end = system.step_end(s, limit) if s.adaptive else grid_end(s, limit)
    h = end - s.t
    evaluate_stages(s, 1, s.stages, s.t, h, end)
    error = error_norm(s, h) if s.adaptive else 0.0
    s.non_finite = 0 if error < math.inf and (s.adaptive or vectors.finite(s, NEW)) else 1
    if not s.adaptive and s.non_finite:
        s.status = NON_FINITE
        return False
    if s.adaptive and not control(s, error, h):
        return False
    s.start, s.span, s.t = s.t, h, end
    s.pending = 1
    if s.adaptive and s.steps % STIFFNESS_INTERVAL == STIFFNESS_INTERVAL - 1 and error > 0:
        check_stiffness(s)
    return True


def control(s: Run, error: float, h: float) -> bool:
    """Choose the next step size, and say whether this step stands."""
    factor = s.most_shrinkage
    if not s.non_finite:
        factor = s.safety * max(error, 1e-30) ** (-1.0 / s.order)
        if error <= 1:
            # If the step that would just pass is shrinking, expect it to go on (Gustafsson, ACM TOMS 20, 1994).
            best, earlier = h * factor, s.best_step
            s.best_step = best if error > 0.01 else 0.0
            if best < earlier:
                factor *= max(best / earlier, 0.5)
            factor = min(factor, 1.0 if s.failures else s.most_growth)
            # A step cut short to land somewhere says little about the next one.
            s.h = max(h * factor, s.h if h < 0.99 * s.h and factor >= 1 else 0.0)
            return True
    s.h = h * max(factor, s.most_shrinkage)
    return system.must_accept(s, h, error)


def check_stiffness(s: Run) -> None:
    """Give up early if stability, not accuracy, keeps the steps far too short to finish.

    The error estimate points along the fastest mode, so the slope's response to it measures that mode.
    """
    push = vectors.norm(s, ERROR)
    vectors.mix(s, ARG, 1.0, NEW, 1.0 / push, ERROR)
    system.slope(s, s.t, ARG, SPARE)
    vectors.mix(s, EXTRA, s.span, SPARE, -s.span, BASE + s.stages)
    if not vectors.norm(s, EXTRA) > 0.3 * (s.order + 1):
        s.stiff_checks = max(s.stiff_checks - 2, 0)
        return
    s.stiff_checks += 1
    remaining = (s.origin if s.backward else s.times[s.time_count - 1]) - s.t
    # The longer it has been stiff, the less benefit of the doubt it gets.
    if s.stiff_checks >= 8 and remaining * min(s.stiff_checks / 200, 0.5) > s.max_steps * s.span:
        s.status = STIFF
