"""Runs a large batch in the lanes of vector registers, with an ordinary workspace for each lane."""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..backends.contract import AdjointTask, Array, Task
from ..backends.llvm.emitter import host_width
from ..backends.llvm.kernel import code_size
from ..backends.llvm.lanes.kernel import FusedKernel
from ..backends.llvm.lanes.model import suits_lanes
from ..backends.llvm.lanes.step import Layout, Run
from ..backends.llvm.lanes.wiring import Wiring, share_batch, share_gradients
from ..backends.llvm.primitives import MOST_TERMS
from ..methods import Method, Tableau
from ..model.program import Program
from ..model.system import Job, System, Variant
from ..solver.reverse.sweep import WAITING, ReverseSweep
from .inputs import Inputs
from .outcome import Outcome
from .problem import Numbers
from .start import Start
from .workspace import Workspace

# Setting up the lanes takes about as long as they save on this many members.
FEWEST_MEMBERS = 128
# Compiling a fused kernel takes about as long as it saves on this many, in one batch or in several.
MEMBERS_TO_COMPILE = 2048
# Lanes fall idle at the end of each chunk, so it should fill them many times.
SHORTEST_CHUNK = 128
# The vectors of a larger system fill the registers by themselves, and those of all lanes would not fit the caches.
MOST_ENTRIES = 64
# A step with fewer stages, counting the slope at its end, is too little work to be worth handing over.
FEWEST_STAGES = 4
# Each lane has its own copy of the inputs, and its kernel is compiled with full effort.
MOST_INPUT_ENTRIES, MOST_INSTRUCTIONS = 2**14, 2000


class Adjoint(NamedTuple):
    """The adjoint rule's method, and the inputs whose gradient it gathers."""

    method: Method
    pulled: Numbers


@dataclass
class Demand:
    """The members that have been solved so far in batches that lanes could serve."""

    members: int = 0


def _fits(method: Method, entries: int) -> bool:
    if not isinstance(method, Tableau):
        return False
    return FEWEST_STAGES <= method.stages <= method.all_stages <= MOST_TERMS and 0 < entries <= MOST_ENTRIES


def _program(system: System, job: Job, variant: Variant) -> Program | None:
    """If it suits lanes."""

    def build() -> Program | None:
        program = system.program(job, variant)
        if code_size(list(program.stages)) > MOST_INSTRUCTIONS or not suits_lanes(program):
            return None
        if sum(node.size for node in program.inputs) > MOST_INPUT_ENTRIES:
            return None
        return program

    return system.kept((Program, job, variant), build)


def are_worth_it(inputs: Inputs, start: Start, order: int) -> bool:
    """Either way, each member gets the same result."""
    problem = inputs.problem
    if inputs.count < FEWEST_MEMBERS or not inputs.native or problem.settings.steady:
        return False
    if not _fits(problem.settings.method, start.tangents.count * inputs.size):
        return False
    demand = problem.plan.kept((Demand, start.variant, order, problem.settings.method), Demand)
    demand.members += inputs.count
    if demand.members < MEMBERS_TO_COMPILE:
        return False
    systems = [problem.system(sign, order) for sign in set(inputs.times.signs)]
    return all(_program(system, Job.SLOPE, start.variant) is not None for system in systems)


def ready(inputs: Inputs, start: Start, sign: int, order: int, cancel: threading.Event | None) -> list[Workspace]:
    """A workspace for each lane. They share the memory budget of one."""
    spaces = [Workspace.ready(inputs, start, sign, order) for _ in range(host_width())]
    for space in spaces:
        space.cancel, space.budget = cancel, space.budget // len(spaces)
    return spaces


def bind(
    spaces: list[Workspace], inputs: Inputs, start: Start, outcome: Outcome, out: Array | None, reports: Array | None
) -> None:
    spaces[0].bind(inputs, start, outcome, out, reports)
    share_batch(spaces[0].forward.batch, [space.forward.batch for space in spaces[1:]])


def bind_adjoint(spaces: list[Workspace], sweeps: Sequence[ReverseSweep], task: AdjointTask) -> None:
    leader, *followers = (sweep.position.gradients for sweep in sweeps)
    spaces[0].backend.bind_adjoint(leader, task)
    share_gradients(leader, followers)


class Crew:
    """The workspaces of the lanes, with their sweeps if they have any, joined to one driver."""

    def __init__(self, wiring: Wiring, spaces: list[Workspace], sweeps: Sequence[ReverseSweep], budget: int) -> None:
        self.spaces, self.sweeps, self._wiring, self._budget = spaces, sweeps, wiring, budget

    def _drivers(self, lane: int) -> tuple[Any, Any]:
        if self.sweeps:
            return self.spaces[lane].forward, self.sweeps[lane]
        return self.spaces[lane].forward, None

    def join(self, lane: int) -> None:
        forward, sweep = self._drivers(lane)
        forward.member = forward.last_member = 0
        if sweep is not None:
            sweep.member, sweep.last_member, sweep.phase = 0, 0, WAITING
        self._wiring.join(lane, forward, sweep)

    def part(self, lane: int) -> None:
        self._wiring.part(lane, *self._drivers(lane))

    @contextlib.contextmanager
    def alone(self, lane: int) -> Iterator[None]:
        """For finishing that lane's member without the others, with the whole budget. Its trajectory is then let go."""
        space = self.spaces[lane]
        share, space.budget = space.budget, self._budget
        self.part(lane)
        yield
        forward: Any = space.forward
        space.budget, forward.trajectory.headers, forward.vectors.storage = share, np.empty(0), np.empty(0)
        self.join(lane)

    def take(self, members: range) -> None:
        self._wiring.lockstep.member, self._wiring.lockstep.last_member = members.start, members.stop

    def drive(self) -> int | None:
        """Until the members are done, or the trajectory of the lane that is given back is full."""
        lockstep = self._wiring.lockstep
        self.spaces[0].drive(lockstep)
        if lockstep.stuck < 0:
            return None
        return int(lockstep.stuck)


def _run_of(method: Method, vectors: Any) -> Run:
    assert isinstance(method, Tableau)
    return Run(method, Layout(vectors.rows, vectors.size, vectors.width, vectors.stride, max(vectors.averaged, 1)))


def _kernel(space: Workspace, job: Job, variant: Variant, run: Run, forward: Run | None) -> FusedKernel | None:
    system, tangents, width = space.backend.system, space.backend.tangents, host_width()
    program = _program(system, job, variant)
    if program is None:
        return None
    key = FusedKernel, variant, tangents, run, forward, width
    return system.kept(key, lambda: FusedKernel(program, variant, tangents, run, forward, system.sign, width))


def _drop_task(leader: Workspace, sweeps: Sequence[ReverseSweep]) -> None:
    """Bind it to a tiny batch. With the arrays of a large one it would not be worth keeping."""
    floats, ints = np.zeros((2, 1)), np.zeros((2, 1), np.int64)
    task = Task._make([floats] * len(Task._fields))._replace(inputs=[floats], fired=ints)
    leader.backend.bind(leader.forward.batch, task)
    if sweeps:
        adjoint_task = AdjointTask._make([floats] * len(AdjointTask._fields))._replace(wanted=ints)
        leader.backend.bind_adjoint(sweeps[0].position.gradients, adjoint_task)


@contextlib.contextmanager
def in_lockstep(
    inputs: Inputs, spaces: list[Workspace], sweeps: Sequence[ReverseSweep] = (), adjoint: Adjoint | None = None
) -> Iterator[Crew]:
    """Afterwards the workspaces are released. After an exception they are dropped, since they are still joined."""
    leader, variant = spaces[0], spaces[0].backend.variant
    run = _run_of(inputs.problem.settings.method, leader.forward.vectors)
    onward, backward = _kernel(leader, Job.SLOPE, variant, run, None), None
    assert onward is not None
    if adjoint is not None and not leader.forward.has_switches:
        vectors = sweeps[0].position.vectors
        if _fits(adjoint.method, vectors.rows * vectors.width):
            pulling = variant._replace(pulled=adjoint.pulled)
            backward = _kernel(leader, Job.PULL_SLOPE, pulling, _run_of(adjoint.method, vectors), run)
    spares: list[Wiring] = inputs.problem.plan.kept((Wiring, onward, backward), list)
    try:
        wiring = spares.pop()
    except IndexError:
        controls: Any = leader.forward.system.programs.controls
        wiring = Wiring(onward, backward, len(controls))
    crew = Crew(wiring, spaces, sweeps, inputs.problem.settings.memory_budget)
    for lane in range(len(spaces)):
        crew.join(lane)
    yield crew
    _drop_task(leader, sweeps)
    for lane, space in enumerate(spaces):
        crew.part(lane)
        space.release()
    spares.append(wiring)
