"""The steps of a solve, kept for dense output, and the times at which they end."""

import itertools
import threading

import numpy as np

from ..backends.contract import Array, Start, check_memory
from ..errors import Status
from ..solver.progress import REACHED, RUNNING, STATUS
from ..solver.trajectory import BASE, CONTROLS, JUMP, KIND, OCCURRENCE, STEP
from ..solver.trajectory import REACHED as STEP_REACHED
from . import failures
from .inputs import Inputs
from .outcome import Outcome
from .workspace import LEAST_FIRST_ENTRIES, Workspace

# Each solve numbers its members from another multiple of this, within the integers that a float holds.
MOST_MEMBERS = 2**32
_first_members = itertools.cycle(range(0, 2**48, MOST_MEMBERS))


class StoredSteps:
    """Members that were solved alike share a workspace, in whose trajectory their entries lie end to end.

    Args:
        results: [members, results], as the solve returned them.
    """

    def __init__(self, inputs: Inputs, results: Array, outcome: Outcome) -> None:
        count, size, times = inputs.count, inputs.size, inputs.times
        self.first_member = next(_first_members)
        self._inputs = inputs.part(np.zeros(1, np.int64))
        self._spaces: list[Workspace] = []
        self._space_of, self._first_slots, self._last_slots = np.full((3, count), -1)
        self._bytes = 0
        self._lock = threading.Lock()

        last = (inputs.problem.time_count - 1) * size
        self._initial, self._final = results[:, :size] + 0, results[:, last : last + size] + 0
        self._origins = np.zeros(count) + times.clock[:, 0]
        self._signs = np.zeros(count, np.int64) + times.signs
        self._ends = np.zeros(count) + inputs.given_times[:, inputs.problem.time_count - 1]
        self._alive = outcome.status >= 0
        self._stopped = outcome.summary[:, STATUS] == Status.STOPPED
        self._ends[self._stopped] = outcome.summary[self._stopped, REACHED]

    def adopt(self, space: Workspace) -> None:
        """The steps that a single member's solve has kept."""
        self._check_memory(space, space.forward.trajectory.entries)
        self._space_of[0], self._first_slots[0], self._last_slots[0] = 0, 0, space.forward.trajectory.entries - 1
        self._spaces.append(space)

    def record(self, inputs: Inputs, start: Start, members: np.ndarray) -> None:
        """Take the steps of `inputs` again, whose members have those numbers here."""
        with inputs.differentiating(0, ()):
            for sign in np.unique(self._signs[members]).tolist():
                space = inputs.problem.workspace(start, sign, 0)
                space.bind(inputs.task(start, Outcome.empty(inputs.count, 0)))
                space.onlooker = inputs.memo.onlooker()
                space.forward.for_reverse = space.forward.trajectory.recording = True
                used = room = 0
                for place in np.flatnonzero((self._signs[members] == sign) & self._alive[members]).tolist():
                    room = self._record_member(space, place, used, room)
                    member = members[place]
                    self._space_of[member], self._first_slots[member] = len(self._spaces), used
                    used += space.forward.trajectory.entries
                    self._last_slots[member] = used - 1
                self._spaces.append(space)
                self._bytes += room * space.entry_bytes

    def _record_member(self, space: Workspace, member: int, used: int, room: int) -> int:
        """After the `used` slots. Gives the new room."""
        forward, entries = space.forward, 0
        forward.member, forward.last_member = member, member + 1
        while True:
            needed = used + entries + LEAST_FIRST_ENTRIES
            if room < needed:
                self._check_memory(space, needed)
                most = (self._inputs.problem.settings.max_memory - self._bytes) // space.entry_bytes
                room = max(min(2 * needed, most), needed)
                space.make_room(room)
            forward.trajectory.first_entry, forward.trajectory.last_entry = -used, room - used
            space.drive(forward)
            if forward.progress.status != RUNNING:
                return room
            entries = forward.trajectory.entries

    def _check_memory(self, space: Workspace, entries: int) -> None:
        check_memory(
            (self._bytes + entries * space.entry_bytes) // 8,
            self._inputs.problem.settings.max_memory,
            "The steps stored for dense output",
            "Give the times to solve instead, or take fewer steps by a method of higher order",
        )

    def states(self, members: np.ndarray, times: np.ndarray) -> Array:
        """[len(times), size], for a member and a time each. They are NaN for a member that failed."""
        members = members - self.first_member
        if ((members < 0) | (members >= len(self._origins))).any():
            raise ValueError(
                "This solution was put together from several solves, as by vmap with a chunk_size, and has only the "
                "steps of the first. Call sol.at inside the mapped function, or leave out chunk_size."
            )
        origins, signs = self._origins[members], self._signs[members]
        self._check_times(members, times)
        elapsed = signs * (times - origins)
        # Rounding must not carry a time past a switch at the same time.
        late = signs * (origins + signs * elapsed - times) > 0
        elapsed[late] = np.nextafter(elapsed[late], -np.inf)
        index = self._inputs.index
        states = self._initial[index(members)]
        for number, space in enumerate(self._spaces):
            chosen = np.flatnonzero((self._space_of[members] == number) & (elapsed > 0))
            if len(chosen):
                states[index(chosen)] = self._sample(space, members[chosen], elapsed[chosen], states[index(chosen)])
        at_end = np.flatnonzero((times == self._ends[members]) & ~self._stopped[members])
        states[index(at_end)] = self._final[index(members[at_end])]
        self._inputs.raise_to_floors(states)
        return states

    def _check_times(self, members: np.ndarray, times: np.ndarray) -> None:
        origins, ends, signs = self._origins[members], self._ends[members], self._signs[members]
        outside = ~((signs * times >= signs * origins) & (signs * times <= signs * ends))
        outside &= self._alive[members] | np.isnan(times)
        if outside.any():
            k = outside.argmax()
            why = ", where a terminal event ended it" if self._stopped[members[k]] else ""
            raise ValueError(
                f"The time {times[k]:.9g} is outside the span of the solution, which runs from {origins[k]:.9g} to "
                f"{ends[k]:.9g}{why}. sol.at does not extrapolate: ask for times within the span."
            )

    def _sample(self, space: Workspace, members: np.ndarray, elapsed: np.ndarray, out: Array) -> Array:
        """`out` stays as it is where a member took no step."""
        with self._lock:
            space.bind(self._inputs.task(self._inputs.value_start(), Outcome.empty(1, 0), out[None, None]))
            sampler = space.sampler()
            sampler.times, sampler.count, sampler.done = elapsed, len(elapsed), 0
            sampler.first_slots, sampler.last_slots = self._first_slots[members], self._last_slots[members]
            space.backend.drive(sampler, None)
        return out


def step_times(inputs: Inputs) -> np.ndarray:
    """The ends of all steps but those that end the solve or an event, for a single member."""
    start, outcome, times = inputs.value_start(), Outcome.empty(1, 0), inputs.times
    space = inputs.problem.workspace(start, times.signs[0], 0)
    space.bind(inputs.task(start, outcome))
    space.forward.member, space.forward.last_member = 0, 1
    space.record()
    if outcome.summary[0, STATUS] < 0:
        if inputs.problem.settings.raises:
            raise failures.failure(inputs, 0, outcome.summary[0], 0)
        return np.empty(0)
    trajectory, blocks = space.forward.trajectory, []
    for count in space.pieces():
        blocks.append(trajectory.headers[: count * trajectory.header_size].reshape(count, -1)[:, :CONTROLS].copy())
    space.release()
    headers = np.concatenate(blocks)
    kind, end = headers[:, KIND], headers[:, BASE] + headers[:, STEP_REACHED]
    events = end[(kind == JUMP) & (headers[:, OCCURRENCE] >= 0)]
    ends = np.setdiff1d(end[kind == STEP], events)
    # The last step ends on the span's end, but for rounding.
    return times.clock[0, 0] + times.signs[0] * ends[ends < np.nextafter(times.outputs[0, -1], 0)]
