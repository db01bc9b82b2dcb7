"""Gives the reverse sweep its trajectory, in pieces if need be, within the memory budget.

Half of the budget is trajectory and half is checkpoints. A longer solve is run again from its checkpoints, one
trajectory's length at a time, last piece first. It repeats exactly, so the budget changes only the time taken.
"""

from collections.abc import Iterator

from ..solver.progress import RUNNING
from .workspace import Workspace

FIRST_BYTES, LEAST_FIRST_ENTRIES, GROWTH = 2**18, 16, 8


def _capacity(space: Workspace) -> int:
    return max(2, space.budget // 2 // space.entry_bytes)


def start_recording(space: Workspace, entries: int = 0) -> None:
    """With room for that many entries, or for a first few."""
    trajectory = space.forward.trajectory
    space.forward.for_reverse = trajectory.recording = True
    trajectory.first_entry = 0
    trajectory.last_entry = min(_capacity(space), max(entries, LEAST_FIRST_ENTRIES, FIRST_BYTES // space.entry_bytes))
    space.make_room(trajectory.last_entry)


def make_more_room(space: Workspace) -> None:
    """The trajectory is full. If it cannot grow, the solve goes on without recording."""
    trajectory = space.forward.trajectory
    if trajectory.last_entry < _capacity(space):
        start_recording(space, GROWTH * trajectory.last_entry)
    else:
        trajectory.recording, trajectory.last_entry = False, -1


def record(space: Workspace) -> None:
    """Solve the one member that is due, and store its steps if they fit."""
    start_recording(space)
    space.drive(space.forward)
    while space.forward.progress.status == RUNNING:
        make_more_room(space)
        space.drive(space.forward)


def pieces(space: Workspace) -> Iterator[int]:
    """Fill the trajectory with each piece of the solve that has just ended, last first, and give its length."""
    forward = space.forward
    end, capacity, member = forward.trajectory.entries, _capacity(space), forward.last_member - 1
    if forward.trajectory.recording:
        yield end
        return
    forward.batch.keeps_results = False
    slots = space.budget // 2 // space.backend.checkpoint_bytes
    stack: list[tuple[int, object]] = []
    while end > 0:
        if stack:
            at = stack[-1][0]
            space.backend.restore(stack[-1][1])
        else:
            at, forward.member, forward.progress.status = 0, member, 0
        while end - at > capacity:
            free = slots - len(stack)
            at += capacity * _pieces_to_skip(-(-(end - at) // capacity), free)
            _advance(space, -1, at)
            if free:
                stack.append((at, space.backend.checkpoint()))
        _advance(space, at, end)
        yield end - at
        end = at
        if stack and stack[-1][0] == at:
            stack.pop()


def _pieces_to_skip(left: int, free_slots: int) -> int:
    """Spend half of the free slots evenly; the rest serve the pieces in between."""
    if free_slots == 0:
        return left - 1
    if free_slots == 1:
        return left // 2
    return min(left - 1, -(-left // (free_slots // 2 + 1)))


def _advance(space: Workspace, record_from: int, until: int) -> None:
    trajectory = space.forward.trajectory
    trajectory.recording, trajectory.first_entry, trajectory.last_entry = record_from >= 0, record_from, until
    # Steps that are taken again are no progress for a bar to show.
    space.backend.drive(space.forward, space.cancel)
