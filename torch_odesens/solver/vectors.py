"""The drivers' vector operations in torch. A row is a [tangents, width] tensor that is never changed in place."""

import math
from typing import Any

import numpy as np
import torch

from .run import ATOL, SCALE, Bank, Floats, Kernel, Run


def primal(s: Run) -> Run:
    """The forward run that a reverse sweep follows."""
    linked: Any = s.primal
    return linked


def next_member(s: Run) -> None:
    """The torch engine takes a batch one run at a time."""


def copy(s: Run, to: Bank, row: int, source: Bank, source_row: int) -> None:
    to[row] = source[source_row]


def load(s: Run, row: int, source: Bank) -> None:
    s.rows[row] = source


def store(s: Run, output: int, row: int) -> None:
    s.out[output] = s.rows[row]


def clear(s: Run, row: int) -> None:
    s.rows[row] = s.initial.new_zeros(s.tangents, s.width)


def mix(s: Run, row: int, a: float, x: int, b: float, y: int) -> None:
    """row = a x + b y."""
    s.rows[row] = torch.add(s.rows[x] if a == 1 else a * s.rows[x], s.rows[y], alpha=b)


def combine(s: Run, row: int, source: Bank, first: int, count: int, tangents: int) -> None:
    """The sum of `count` rows with `s.weights`, right in at least the first `tangents` tangents."""
    total = None
    # The largest term comes first, and is added last.
    for k, weight in reversed(list(enumerate(s.weights[:count].tolist()))):
        if weight:
            total = weight * source[first + k] if total is None else total.add_(source[first + k], alpha=weight)
    s.rows[row] = torch.zeros_like(source[first]) if total is None else total


def stage_state(s: Run, row: int, source: Bank, first: int, stage: int, h: float) -> None:
    """The state of a stage, from the step's start in row `first` and the slopes that follow it."""
    s.weights[0] = 1.0
    scale_floats(s.weights, 1, s.matrix, stage * s.all_stages, stage, h)
    combine(s, row, source, first, stage + 1, s.tangents)


def absorb(s: Run, row: int, output: int, weight: float) -> None:
    """Add a multiple of an output's cotangent to the state part of the first tangent."""
    s.rows[row] = s.rows[row].clone()
    s.rows[row][0, : s.size].add_(s.cotangents[output], alpha=weight)


def replace_states(s: Run, row: int, source: int) -> None:
    """Take the state part of each tangent from `source`, and add its parameter part."""
    total = s.rows[source].clone()
    total[:, s.size :] += s.rows[row][:, s.size :]
    s.rows[row] = total


def weigh(s: Run, a: int, b: int) -> None:
    """Set SCALE to the inverse of each entry's tolerance.

    A tangent that is larger than the state gets a larger absolute tolerance in proportion, so that the
    units of a parameter do not matter.
    """
    size = torch.maximum(s.rows[a].abs(), s.rows[b].abs())
    atol = s.rows[ATOL]
    if s.backward:
        parts = [part for part in (size / atol).split([s.size, s.width - s.size], 1) if part.numel()]
        atol = atol * torch.cat([(s.pooling * x.amax(1, True)).clamp_(min=1).expand_as(x) for x in parts], 1)
    elif s.tangents > 1:
        largest = (size / atol).amax(1, keepdim=True)
        atol = atol * (largest / largest[0].clamp(min=1 / s.rtol)).clamp_(min=1)
    s.rows[SCALE] = torch.add(atol, size, alpha=s.rtol).reciprocal_()


def norm(s: Run, row: int) -> float:
    """The largest entry in units of its tolerance; NaN if any entry is.

    With `s.averaged`, a tangent's states and its parameters may each count by their root mean square instead,
    taken as if over no more than that many entries.
    """
    x = (s.rows[row] * s.rows[SCALE]).abs_()
    largest = x.amax().item()
    if s.averaged < 2 or not largest < math.inf:
        return largest
    parts = [part for part in x.split([s.size, s.width - s.size], 1) if part.numel()]
    return min(largest, max(x.norm(dim=1).amax().item() / math.sqrt(min(s.averaged, x.shape[1])) for x in parts))


def finite(s: Run, row: int) -> bool:
    return math.isfinite(s.rows[row].abs().amax().item())


def call(kernel: Kernel, t: float, f: Run, state: int, s: Run, cotangent: int, row: int) -> None:
    """Run a program on a row of `f`, and on one of `s` if it takes a cotangent, into a row of `s`."""
    s.rows[row] = kernel(t, f.rows[state], s.rows.get(cotangent))


def report(s: Run, t: float, state: int) -> None:
    s.reports[s.events] = s.report(t, s.rows[state], None)


def read_guards(s: Run, t: float, state: int, reading: Floats) -> None:
    reading[:] = s.guards(t, s.rows[state], None)[0].cpu().numpy()


def copy_floats(to: Floats, at: int, source: Floats, first: int, count: int) -> None:
    to[at : at + count] = source[first : first + count]


def scale_floats(to: Floats, at: int, source: Floats, first: int, count: int, factor: float) -> None:
    to[at : at + count] = factor * source[first : first + count]


def add_floats(to: Floats, at: int, source: Floats, first: int, count: int, factor: float) -> None:
    to[at : at + count] += factor * source[first : first + count]


def earliest(s: Run, a: Floats, b: Floats) -> float:
    """The secant's fraction of the way from reading `a` to `b` at which a margin first runs out, or -1."""
    over = b[: s.switches] < 0
    if not over.any():
        return -1.0
    before, after = np.maximum(a[: s.switches][over], 0), b[: s.switches][over]
    with np.errstate(invalid="ignore"):
        return float(np.nan_to_num(before / (before - after), nan=0.5).min())


def resolved(s: Run) -> bool:
    """Whether the three readings bend too little to hide a crossing and a return."""
    low, middle, high = (reading[: s.switches] for reading in (s.low, s.middle, s.high))
    with np.errstate(invalid="ignore"):
        room = (np.sqrt(abs(low)) + np.sqrt(abs(high))) ** 2
        return not (64 * abs(middle - (low + high) / 2) > room).any()


def first_spent(s: Run, reading: Floats) -> int:
    """The first switch whose margin has run out, or -1."""
    over = np.flatnonzero(reading[: s.switches] < 0)
    return int(over[0]) if len(over) else -1


def adopt_changes(s: Run, modes: int, old: Floats, new: Floats) -> bool:
    """Take over each mode that `new` asks for and `old` did not. Says whether there was one."""
    was, asked = old[s.switches :], new[s.switches :]
    changed = (was != asked) & ~np.isnan(asked)
    s.controls[modes : modes + s.switches][changed] = asked[changed]
    return bool(changed.any())
