"""The record of a forward solve that the reverse sweep reads: rows, and a header, for each entry."""

from ..model.controls import LIVE, MODES
from . import dense, vectors
from .run import ARG, BASE, NEW, Run

# An entry is a step, a crossing, or an output that lies in no step.
STEP, JUMP, POINT = range(3)

# The header. DETAIL is a step's order or a crossing's event; the control array follows.
KIND, START, SPAN, END, DETAIL, FIRST_OUTPUT, SMOOTH_SINCE, CONTROLS = range(8)


def write(s: Run, kind: int, detail: int, first_output: int) -> None:
    """Count an entry, and keep it if the solve is taped. A crossing keeps the state before it."""
    if s.taping:
        slot = s.entries - s.first_entry
        at = slot * s.header_size
        s.headers[at + KIND] = kind
        s.headers[at + START] = s.start
        s.headers[at + SPAN] = s.span
        s.headers[at + END] = s.t
        s.headers[at + DETAIL] = detail
        s.headers[at + FIRST_OUTPUT] = first_output
        s.headers[at + SMOOTH_SINCE] = max(s.smooth_since - s.first_entry, 0)
        vectors.copy_floats(s.headers, at + CONTROLS, s.controls, LIVE, s.header_size - CONTROLS)
        if kind == JUMP:
            vectors.copy(s, s.tape, slot * s.tape_rows, s.rows, NEW)
        elif kind == STEP:
            for row in range(detail + 1 if s.stiff else s.tape_rows):
                vectors.copy(s, s.tape, slot * s.tape_rows + row, s.rows, BASE + row)
    s.entries += 1
    if kind != STEP:
        s.smooth_since = s.entries


def read(f: Run, slot: int, field: int) -> float:
    return f.headers[slot * f.header_size + field]


def restore_controls(f: Run, slot: int) -> None:
    if f.switches:
        vectors.copy_floats(f.controls, LIVE, f.headers, slot * f.header_size + CONTROLS, MODES - LIVE + 2 * f.switches)


def interpolate(s: Run, f: Run, t: float) -> None:
    """Put the forward solution at `t` in the ARG row of `f`, staying within the sweep's smooth stretch."""
    slot = min(max(s.cursor, s.bottom), s.entry)
    while slot > s.bottom and t < read(f, slot, START):
        slot -= 1
    while slot < s.entry and t > read(f, slot, END):
        slot += 1
    s.cursor = slot
    restore_controls(f, slot)
    span = read(f, slot, SPAN)
    count = dense.set_weights(f, (t - read(f, slot, START)) / span, span, int(read(f, slot, DETAIL)))
    vectors.combine(f, ARG, f.tape, slot * f.tape_rows, count, f.tangents)
