"""The times of a solve as the drivers want them: elapsed since the start, so they increase either way."""

from functools import lru_cache

import numpy as np

# For this share of the span, a power's unbounded slope at zero counts as integrable.
EDGE_SHARE = 1e-6
MOST_TIMES_KEPT = 2000


class Times:
    """From rows of `count` output times, then any stops. The arrays have one row for each member, or for all.

    Attributes:
        clock: the start, and the end of the edge window.
    """

    def __init__(self, given: np.ndarray, count: int, finite: bool, stop_at_outputs: bool, edge: bool) -> None:
        origin = given[:, :1]
        signs = np.where(given[:, count - 1 : count] < origin, -1, 1)
        self.signs: list[int] = signs.ravel().tolist()
        with np.errstate(invalid="ignore"):
            elapsed = signs * (given - origin)
            # Rounding must not carry an output past a switch at the same time.
            late = signs * (origin + signs * elapsed - given) > 0
        elapsed[late] = np.nextafter(elapsed[late], -np.inf)
        self.outputs = np.ascontiguousarray(elapsed[:, :count])
        if not (self.outputs[:, 1:] >= self.outputs[:, :-1]).all() or not np.isfinite(origin).all():
            self.outputs[~check_times(given[:, :count], finite)] = np.nan
        self.stops = np.sort(elapsed if stop_at_outputs else elapsed[:, count:], axis=1)
        self.clock = np.empty((len(given), 2))
        self.clock[:, :1] = origin
        # On the way to a steady state, the finite times give the span.
        span = np.where(self.outputs < np.inf, self.outputs, 0).max(axis=1)
        self.clock[:, 1] = EDGE_SHARE * np.where(span > 0, span, 1) if edge else np.inf


@lru_cache(maxsize=32)
def _kept(content: bytes, *options: int) -> Times:
    return Times(np.frombuffer(content)[None], *options)  # type: ignore[arg-type]


def times_for(given: np.ndarray, count: int, finite: bool, stop_at_outputs: bool, edge: bool) -> Times:
    """A fit passes the same few times again and again, and reading them takes as long as a small solve."""
    if len(given) == 1 and given.size <= MOST_TIMES_KEPT:
        return _kept(given.tobytes(), count, finite, stop_at_outputs, edge)
    return Times(given, count, finite, stop_at_outputs, edge)


def check_times(times: np.ndarray, must_be_finite: bool) -> np.ndarray:
    """Which rows can be solved for. Infinity, for a steady state, can only come last."""
    finite = np.isfinite(times[:, 0]) & ~np.isnan(times).any(axis=1)
    if must_be_finite and not finite.all():
        raise ValueError("t contains non-finite values (NaN or infinity). Only the last may be infinite.")
    for row in times[finite]:
        with np.errstate(invalid="ignore"):
            steps = np.diff(row)
        if (steps > 0).any() and (steps < 0).any():
            k = max(np.argmax(steps > 0), np.argmax(steps < 0))
            raise ValueError(
                f"t must be monotonic, increasing or decreasing, but it turns round from t[{k}] = {row[k]:g} to "
                f"t[{k + 1}] = {row[k + 1]:g}. Sort the times in order; t[0] is the time of y0."
            )
    return finite
