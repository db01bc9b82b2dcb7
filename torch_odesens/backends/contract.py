"""The contract for back ends: they make the records that touch whole vectors, and hold a run's memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from ..errors import MemoryLimitError
from ..model.directed import QUESTIONS, DirectedModel, Job, Variant
from ..model.tangents import Tangents, tangents_for
from ..solver.batch import Batch, BatchGradients
from ..solver.linear import LinearSolver
from ..solver.margins import Margins
from ..solver.programs import AdjointPrograms, Programs
from ..solver.records import Driver
from ..solver.times import Times
from ..solver.vectors import Vectors

# NumPy's for the native engine, and torch's for the other. The first axis is the members', or of length one.
Array = Any
D = TypeVar("D", bound=Driver)


class PackedInputs(NamedTuple):
    """The native engine's inputs.

    Attributes:
        shared: [1, entries]: the model's inputs end to end, then y0, then anything.
        varying: [members, entries]: those that differ between the members, or None.
        segments: [inputs, 2]: the place of each of those in `shared`, and its size.
    """

    shared: np.ndarray
    varying: np.ndarray | None = None
    segments: np.ndarray | None = None


class Start(NamedTuple):
    """Which tangents a solve carries beside the state, where they start, and the absolute tolerances.

    Attributes:
        atol: [members or 1, size], of the state.
        initial: [members or 1, columns, size], the part of each column's direction that lies in y0.
        seeds: [members or 1, columns, entries], the part that lies among the inputs.
        units: [members or 1, columns]. A tangent's tolerance is `atol` times those of its columns, so it owes nothing
            to the other states, however large their tangents are.
    """

    variant: Variant
    tangents: Tangents
    atol: Array
    initial: Array = None
    seeds: Array = None
    units: Array = None


class Task(NamedTuple):
    """What the members of a batch start from, and where their results go.

    Attributes:
        inputs: for the torch engine, the model's inputs and then y0, each as [members or 1, entries].
        summary, fired: as in `Outcome`.
        out: [members, rows, times, size], or None if the results are not wanted.
        reports: [members, events, rows, 1 + size], or None.
    """

    inputs: PackedInputs | list[Tensor]
    times: Times
    start: Start
    summary: np.ndarray
    fired: np.ndarray
    out: Array = None
    reports: Array = None


class AdjointTask(NamedTuple):
    """The same for the reverse sweep.

    Attributes:
        cotangents: of the outputs, then of each event's time and state.
        atol, least_sizes: of each state, shared by all members.
        sizes, units: of each parameter: its size, and the inverse of a size that is safely large.
        wanted: for each member, whether it has a value and a cotangent.
        doubts: as in `BatchGradients`.
    """

    cotangents: Array
    atol: Array
    least_sizes: Array
    sizes: Array
    units: Array
    wanted: np.ndarray
    doubts: np.ndarray
    summary: np.ndarray
    out: Array


class Backend(ABC):
    """Serves one forward run, and the reverse sweeps that follow it.

    First it makes the parts. Once a driver has been built from them, `activate` gives the copy that runs.
    """

    # The cost of a step grows with its rows, so that it pays to solve for the state before the tangents.
    staggers = False

    def __init__(self, system: DirectedModel, variant: Variant, tangents: Tangents, max_memory: int) -> None:
        self.system, self.variant, self.tangents, self.max_memory = system, variant, tangents, max_memory

    def carried(self, job: Job) -> tuple[Variant, Tangents]:
        """The derivatives that the program for that job has."""
        if job in (Job.PLAIN_SLOPE, Job.GUARDS, Job.SURVEY, Job.ATOL_FACTORS, *QUESTIONS):
            return Variant(), tangents_for(0, 0)
        return self.variant, self.tangents

    @abstractmethod
    def vectors(self, count: int, width: int) -> Vectors: ...

    @abstractmethod
    def batch(self, vectors: Any) -> Batch: ...

    @abstractmethod
    def programs(self, batch: Any, control_count: int, jobs: list[Job]) -> Programs: ...

    @abstractmethod
    def margins(self) -> Margins: ...

    @abstractmethod
    def linear_solver(self, programs: Any, vectors: Any, transposed: bool, complex_too: bool) -> LinearSolver: ...

    @abstractmethod
    def adjoint_programs(
        self, programs: Any, vectors: Any, pulled: tuple[int, ...], jobs: list[Job]
    ) -> AdjointPrograms: ...

    @abstractmethod
    def gradients(self, batch: Any, vectors: Any) -> BatchGradients: ...

    @abstractmethod
    def activate(self, driver: D) -> D: ...

    @abstractmethod
    def bind(self, batch: Any, task: Task) -> None: ...

    @abstractmethod
    def bind_adjoint(self, gradients: Any, task: AdjointTask) -> None: ...

    def unbind(self) -> None:  # noqa: B027
        """Let go of the tasks' arrays, which may be large."""

    @abstractmethod
    def grow_storage(self, vectors: Any, count: int) -> None:
        """Make room for that many stored vectors, keeping those that are there."""

    @abstractmethod
    def drive(self, driver: Driver, between: Callable[[], None] | None) -> None:
        """Run an active driver until it stops for a reason other than fuel. `between` is called now and then."""

    @abstractmethod
    def checkpoint(self) -> object:
        """All that the forward run needs to go on from here."""

    @abstractmethod
    def restore(self, checkpoint: Any) -> None: ...

    @property
    @abstractmethod
    def checkpoint_bytes(self) -> int: ...

    @property
    @abstractmethod
    def vector_bytes(self) -> int: ...

    @abstractmethod
    def is_worth_keeping(self) -> bool:
        """Whether the run is worth keeping for another task."""


def grown(array: np.ndarray, size: int) -> np.ndarray:
    """`array`, or a copy with room for `size` entries."""
    if len(array) >= size:
        return array
    larger = np.empty(size)
    larger[: len(array)] = array
    return larger


def check_memory(entries: int, limit: int, what: str, way_out: str) -> None:
    if 8 * entries > limit:
        raise MemoryLimitError(
            f"{what} would take {8 * entries / 2**30:.3g} GiB of memory, more than max_memory = {limit / 2**30:.3g} "
            f"GiB. {way_out}, or raise max_memory."
        )


def check_jacobian_memory(entries: int, limit: int, size: int) -> None:
    check_memory(entries, limit, f"The Jacobian of {size} states", "Use an explicit method, make a batch with vmap")
