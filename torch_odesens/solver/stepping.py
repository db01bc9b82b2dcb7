"""One step by either family of methods, and the state inside it."""

from ..model.controls import LIVE
from . import dense, explicit, ndf, vectors
from .run import BASE, NEW, NON_FINITE, RUNNING, STIFF, TOO_MANY_STEPS, Run


def step(s: Run, limit: float) -> bool:
    """Try a step that ends no later than `limit`. Says whether it was accepted."""
    if s.steps >= s.max_steps:
        s.status = STIFF if s.stiff_checks >= 2 else TOO_MANY_STEPS
        return False
    if s.fresh:
        s.fresh = 0
        s.pending = 0
        if s.stiff:
            ndf.begin(s, limit)
        else:
            explicit.begin(s, limit)
        if not vectors.finite(s, BASE + 1):
            s.status = NON_FINITE
            return False
    accepted = ndf.attempt(s, limit) if s.stiff else explicit.attempt(s, limit)
    if accepted:
        s.steps += 1
        s.failures = 0
        s.dense = 0
    else:
        s.rejected += 1
        s.failures += 1
        if s.non_finite and s.releasable and not s.controls[LIVE]:
            s.controls[LIVE] = 1.0
            s.status = RUNNING
    return accepted


def complete(s: Run) -> None:
    """Make the last step's interpolant ready."""
    if not s.dense and not s.stiff:
        explicit.complete(s)
    s.dense = 1


def interpolate(s: Run, t: float, row: int, tangents: int) -> None:
    if t == s.t:
        vectors.copy(s, s.rows, row, s.rows, NEW)
    else:
        complete(s)
        count = dense.set_weights(s, (t - s.start) / s.span, s.span, s.order)
        vectors.combine(s, row, s.rows, BASE, count, tangents)
