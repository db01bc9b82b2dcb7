"""Gives the reverse sweep its tape, in pieces if need be, within the memory budget.

Half of the budget is tape and half is checkpoints. A longer solve is run again from its checkpoints, one
tape's length at a time, last piece first. It repeats exactly, so the budget changes only the time taken.
"""

from collections.abc import Iterator
from typing import Any

from ..solver import forward
from ..solver.run import RUNNING
from .workspace import Workspace

FIRST_TAPE_BYTES = 2**18


def _capacity(space: Workspace) -> int:
    return max(2, space.members.problem.settings.memory_budget // 2 // space.entry_bytes)


def record(space: Workspace) -> None:
    """Solve one member, and tape the steps if they fit."""
    s, capacity = space.s, _capacity(space)
    s.taping, s.last_entry = 1, min(capacity, max(16, FIRST_TAPE_BYTES // space.entry_bytes))
    while True:
        space.make_tape(s.last_entry)
        space.drive(forward.solve_members)
        if s.status != RUNNING:
            return
        if s.last_entry == capacity:
            break
        s.last_entry = min(capacity, 8 * s.last_entry)
    s.taping, s.last_entry = 0, -1
    space.drive(forward.solve_members)


def pieces(space: Workspace) -> Iterator[int]:
    """Fill the tape with each piece of a recorded solve, from the end, and give its number of entries."""
    s = space.s
    end, capacity = s.entries, _capacity(space)
    if s.taping:
        yield end
        return
    slots = space.members.problem.settings.memory_budget // 2 // space.checkpoint_bytes
    stack: list[tuple[int, Any]] = []
    while end > 0:
        if stack:
            at = stack[-1][0]
            space.restore(stack[-1][1])
        else:
            at, s.member, s.status = 0, 0, 0
        while end - at > capacity:
            free, left = slots - len(stack), -(-(end - at) // capacity)
            # Spend half of the free slots evenly; the rest serve the pieces in between.
            at += capacity * (
                min(left - 1, -(-left // (free // 2 + 1)) if free > 1 else left // 2) if free else left - 1
            )
            _advance(space, -1, at)
            if free:
                stack.append((at, space.checkpoint()))
        _advance(space, at, end)
        yield end - at
        end = at
        if stack and stack[-1][0] == at:
            stack.pop()


def _advance(space: Workspace, tape_from: int, until: int) -> None:
    space.s.taping, space.s.first_entry, space.s.last_entry = tape_from >= 0, tape_from, until
    space.drive(forward.solve_members)
