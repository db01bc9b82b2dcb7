"""Gives a large batch to the vector loop, with a workspace for each of its lanes."""

from collections.abc import Iterable
from functools import partial

from ..backends.contract import Start
from ..backends.llvm.backend import NativeBackend
from ..backends.llvm.lanes.assembly import lane_solve, suits_lanes
from ..backends.llvm.lanes.numbers import WIDTH
from ..methods import Method
from ..model.lock import take_spare
from ..solver.reverse.sweep import WAITING
from .inputs import Inputs
from .problem import Indices, Problem
from .workspace import Onlooker, Workspace

# For fewer members, binding the lanes' workspaces takes about as long as the lanes save.
FEWEST_MEMBERS = 64
# At the end of each chunk the lanes run empty.
SHORTEST_CHUNK = 16 * WIDTH


def takes_lanes(inputs: Inputs, start: Start, order: int) -> bool:
    """For a derivative of that order in the end. It changes only the time taken."""
    problem, settings = inputs.problem, inputs.problem.settings
    if inputs.count < FEWEST_MEMBERS or not problem.native or settings.steady or settings.needs_slopes:
        return False
    systems = [problem.system(sign, order) for sign in set(inputs.times.signs)]
    return all(suits_lanes(system, start.variant, start.tangents, settings.method) for system in systems)


class Team:
    """The vector loop for forward solves, or with `sweep` for reverse sweeps: by those inputs and by that method.

    Attributes:
        spaces: one for each lane.
    """

    spaces: Iterable[Workspace] = ()

    def __init__(
        self, problem: Problem, start: Start, sign: int, order: int, sweep: tuple[Indices, Method | None] | None
    ):
        self.spaces = self._spaces = [problem.workspace(start, sign, order) for _ in range(WIDTH)]
        self._drivers = [space.forward if sweep is None else space.sweep(*sweep) for space in self.spaces]
        backends = [space.backend for space in self.spaces if isinstance(space.backend, NativeBackend)]
        self._backend, self._solve = lane_solve(backends, [x.original for x in self._drivers], *sweep or ())
        for driver in self._drivers:
            driver.member = driver.last_member = 0
            if sweep is not None:
                driver.phase = WAITING
        self._spares: list[Team] = []

    def __del__(self) -> None:
        for space in self.spaces:
            space.release()

    @classmethod
    def take(
        cls, problem: Problem, start: Start, sign: int, order: int, sweep: tuple[Indices, Method | None] | None = None
    ) -> "Team":
        spares: list[Team] = problem.kept(("team", start.variant, start.tangents, sign, order, sweep), list)
        team = take_spare(spares) or cls(problem, start, sign, order, sweep)
        team._spares = spares
        return team

    def run(self, chunks: Iterable[range], onlooker: Onlooker | None) -> list[range]:
        """Its workspaces must be bound. Gives the members whose steps need more than a lane's share of the memory."""
        solve, left = self._solve, []
        look = None if onlooker is None else partial(onlooker, solve)
        for chunk in chunks:
            solve.member, solve.last_member = chunk.start, chunk.stop
            self._backend.drive(solve, look)
            while solve.full_lane >= 0:
                space, sweep = self._spaces[solve.full_lane], self._drivers[solve.full_lane]
                if not space.grow_within(1 / WIDTH):
                    left.append(range(sweep.member, sweep.last_member))
                    sweep.member, sweep.phase, space.forward.progress.status = sweep.last_member, WAITING, 0
                self._backend.drive(solve, look)
            if onlooker is not None:
                onlooker(solve)
        return left

    def release(self) -> None:
        for space in self.spaces:
            space.backend.unbind()
        if all(space.backend.is_worth_keeping() for space in self.spaces):
            self._spares.append(self)
