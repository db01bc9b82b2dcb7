"""The drivers of one run, with their memory. A plan keeps small ones, so that a fit lays each out only once.

For the reverse sweep, half of the memory budget is trajectory and half is checkpoints. A longer solve is run again
from its checkpoints, one trajectory's length at a time, last piece first. It repeats exactly, so the budget changes
only the time taken.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..backends.contract import Backend, Task, grown
from ..methods import Method
from ..solver.progress import RUNNING
from ..solver.records import Driver
from ..solver.reverse.sweep import ReverseSweep
from ..solver.sampler import Sampler
from .assembly import forward_solve, reverse_sweep
from .settings import Settings

# A trajectory starts with this much room, and then grows by that factor.
FIRST_BYTES, LEAST_FIRST_ENTRIES, GROWTH = 2**18, 16, 8

# Is shown a driver before and after it runs, and now and then in between. It may raise to end the work.
Onlooker = Callable[[Driver], None]


class Workspace:
    """A forward solve, and the reverse sweeps that follow it.

    Attributes:
        forward: the active forward solve.
        entry_bytes: the size of one entry of the trajectory.
    """

    def __init__(self, backend: Backend, settings: Settings, largest_result: float) -> None:
        self.backend, self._built = backend, forward_solve(backend, settings.method, settings.steady)
        self._built.batch.largest_result = largest_result
        self.forward: Any = backend.activate(self._built)
        trajectory = self.forward.trajectory
        trajectory.headers = np.empty(0)
        self.entry_bytes = trajectory.entry_vectors * backend.vector_bytes + 8 * trajectory.header_size
        self.onlooker: Onlooker | None = None
        self._budget = self._room = 0
        self._configured: tuple[object, ...] = (None,)
        self._spares: list[Workspace] | None = None
        self._sweeps: dict[tuple[tuple[int, ...], Method | None], ReverseSweep] = {}
        self._sampler: Sampler | None = None

    def prepare(self, spares: list["Workspace"], settings: Settings, time_count: int, allows_slack: bool) -> None:
        """For a new owner. When that releases it, it joins the `spares`."""
        forward, self._spares = self.forward, spares
        if self._configured[0] is not settings or self._configured[1:] != (time_count, allows_slack):
            self._configured, self._budget = (settings, time_count, allows_slack), settings.memory_budget
            settings.configure(forward.integrator.control, time_count)
            forward.vectors.rtol, forward.vectors.averaged = settings.rtol, settings.averaged
            forward.needs_slopes = settings.needs_slopes
            if forward.has_switches:
                forward.switching.allows_slack = allows_slack
                forward.switching.locator.is_late = settings.crosses_late and self.backend.system.has_powers
        forward.progress.status = 0
        forward.for_reverse = forward.trajectory.recording = False
        forward.trajectory.last_entry = -1
        if forward.has_events:
            forward.switching.missed_event = 0

    def release(self) -> None:
        """Its owner is done with it."""
        spares, self._spares, self.onlooker = self._spares, None, None
        if spares is not None and self.backend.is_worth_keeping():
            self.backend.unbind()
            spares.append(self)

    def bind(self, task: Task) -> None:
        times, batch = task.times, self.forward.batch
        batch.time_count, batch.stop_count = times.outputs.shape[1], times.stops.shape[1]
        batch.event_capacity, batch.keeps_results = task.fired.shape[1], task.out is not None
        self.backend.bind(batch, task)

    def sweep(self, pulled: tuple[int, ...], method: Method | None) -> Any:
        """The active `ReverseSweep`; see `reverse_sweep`."""
        if (pulled, method) not in self._sweeps:
            sweep = reverse_sweep(self.backend, self._built, pulled, method)
            self._sweeps[pulled, method] = self.backend.activate(sweep)
        return self._sweeps[pulled, method]

    def sampler(self) -> Any:
        """The active `Sampler`."""
        if self._sampler is None:
            self._sampler = self.backend.activate(Sampler(self._built))
        return self._sampler

    def drive(self, driver: Driver) -> None:
        onlooker = self.onlooker
        if onlooker is None:
            self.backend.drive(driver, None)
        else:
            self.backend.drive(driver, lambda: onlooker(driver))
            onlooker(driver)

    def make_room(self, entries: int) -> None:
        """For that many entries of the trajectory, keeping those that are there."""
        if entries > self._room:
            trajectory, self._room = self.forward.trajectory, entries
            trajectory.headers = grown(trajectory.headers, entries * trajectory.header_size)
            self.backend.grow_storage(self.forward.vectors, entries * trajectory.entry_vectors)

    @property
    def _capacity(self) -> int:
        return max(2, self._budget // 2 // self.entry_bytes)

    def start_recording(self, entries: int = 0) -> None:
        """With room for that many entries, or for a first few."""
        trajectory = self.forward.trajectory
        self.forward.for_reverse = trajectory.recording = True
        entries = min(self._capacity, max(entries, LEAST_FIRST_ENTRIES, FIRST_BYTES // self.entry_bytes))
        trajectory.first_entry, trajectory.last_entry = 0, entries
        self.make_room(entries)

    def grow_within(self, share: float) -> bool:
        """Make more room in a full trajectory, unless it has that share of its capacity already."""
        entries = self.forward.trajectory.last_entry
        if entries < share * self._capacity:
            self.start_recording(GROWTH * entries)
        return entries < share * self._capacity

    def make_more_room(self) -> None:
        """The trajectory is full. If it cannot grow, the solve goes on without recording."""
        if not self.grow_within(1):
            self.forward.trajectory.recording, self.forward.trajectory.last_entry = False, -1

    def record(self) -> None:
        """Solve the one member that is due, and store its steps if they fit."""
        self.start_recording()
        self.drive(self.forward)
        while self.forward.progress.status == RUNNING:
            self.make_more_room()
            self.drive(self.forward)

    def pieces(self) -> Iterator[int]:
        """Fill the trajectory with each piece of the solve that has just ended, last first, and give its length."""
        forward, backend = self.forward, self.backend
        end, capacity, member = forward.trajectory.entries, self._capacity, forward.last_member - 1
        if forward.trajectory.recording:
            yield end
            return
        forward.batch.keeps_results = False
        slots = self._budget // 2 // backend.checkpoint_bytes
        stack: list[tuple[int, object]] = []
        while end > 0:
            if stack:
                at = stack[-1][0]
                backend.restore(stack[-1][1])
            else:
                at, forward.member, forward.progress.status = 0, member, 0
            while end - at > capacity:
                free = slots - len(stack)
                at += capacity * _pieces_to_skip(-(-(end - at) // capacity), free)
                self._repeat(-1, at)
                if free:
                    stack.append((at, backend.checkpoint()))
            self._repeat(at, end)
            yield end - at
            end = at
            if stack and stack[-1][0] == at:
                stack.pop()

    def _repeat(self, record_from: int, until: int) -> None:
        trajectory = self.forward.trajectory
        trajectory.recording, trajectory.first_entry, trajectory.last_entry = record_from >= 0, record_from, until
        # Steps that are taken again are no progress for a bar to show.
        self.backend.drive(self.forward, None)


def _pieces_to_skip(left: int, free_slots: int) -> int:
    """Spend half of the free slots evenly; the rest serve the pieces in between."""
    if free_slots == 0:
        return left - 1
    if free_slots == 1:
        return left // 2
    return min(left - 1, -(-left // (free_slots // 2 + 1)))
