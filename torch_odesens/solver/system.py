"""The system that a stepper sees: the model going forward, or its adjoint along the tape."""

import math

from ..model.controls import EDGE
from . import linear, tape, vectors
from .run import ARG, EPSILON, NEW, NON_FINITE, SPARE, STEP_TOO_SMALL, Run


def model_time(f: Run, t: float) -> float:
    """The model's own time at the elapsed time `t`, with the controls that depend on it set."""
    f.controls[EDGE] = 0.0 if t <= f.edge_window else math.inf
    return f.origin + f.sign * t


def slope(s: Run, t: float, state: int, row: int) -> None:
    s.evaluations += 1
    if s.backward:
        f = vectors.primal(s)
        tape.interpolate(s, f, s.origin - t)
        vectors.call(s.slope, model_time(f, s.origin - t), f, ARG, s, state, row)
    else:
        vectors.call(s.slope, model_time(s, t), s, state, s, state, row)


def linearise(s: Run, t: float, state: int) -> None:
    s.jacobians += 1
    if s.backward:
        f = vectors.primal(s)
        tape.interpolate(s, f, s.origin - t)
        linear.linearise(s, model_time(f, s.origin - t), f, ARG)
    else:
        linear.linearise(s, model_time(s, t), s, state)


def smallest_step(s: Run) -> float:
    return max(4 * EPSILON * abs(s.t), 1e-200)


def first_step(s: Run, start_slope: int, order: int, limit: float) -> float:
    """A step from NEW for an error of that order, after Hairer, Norsett and Wanner, section II.4."""
    vectors.weigh(s, NEW, NEW)
    size, speed = vectors.norm(s, NEW), vectors.norm(s, start_slope)
    room = min(limit - s.t, s.max_step)
    trial = min(0.01 * size / speed if size > 1e-5 and 1e-5 < speed < math.inf else 1e-6, room)
    trial = max(trial, smallest_step(s))
    vectors.mix(s, ARG, 1.0, NEW, trial, start_slope)
    slope(s, s.t + trial, ARG, SPARE)
    vectors.mix(s, SPARE, 1.0, SPARE, -1.0, start_slope)
    change = vectors.norm(s, SPARE) / trial
    h = trial
    if change < math.inf and max(speed, change) > 1e-15:
        h = min(100 * trial, (0.01 / max(speed, change)) ** (1.0 / order))
    return max(h, 100 * smallest_step(s))


def step_end(s: Run, limit: float) -> float:
    """Where a step of about `s.h` ends: on `limit`, if it would come close."""
    h = min(s.h, s.reach) if s.reach > 0 else s.h
    h = min(max(h, s.min_step, smallest_step(s)), s.max_step)
    room = limit - s.t
    return limit if room <= min(1.01 * h, s.max_step * (1 + 1e-12)) else s.t + h


def must_accept(s: Run, h: float, error: float) -> bool:
    """Whether a step that failed its error test stands, as none can be shorter. If not, that may end the solve."""
    if h <= s.min_step * (1 + 1e-9) and error < math.inf:
        return True
    if h > 2 * smallest_step(s):
        return False
    # A jump in func that the graph does not show may need a shorter step than time can resolve.
    s.forced += 1
    if s.forced <= 100 and error * s.rtol < 1e-6:
        return True
    s.status = NON_FINITE if s.non_finite else STEP_TOO_SMALL
    return False
