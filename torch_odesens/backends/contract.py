"""The contract for back ends: they make the records that touch whole vectors, and hold a run's memory."""

import threading
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..model.system import QUESTIONS, Job, System, Variant
from ..model.tangents import Tangents, tangents_for
from ..solver.batch import Batch, Gradients
from ..solver.linear import LinearSolver
from ..solver.margins import Margins
from ..solver.programs import AdjointPrograms, Programs
from ..solver.records import Driver
from ..solver.vectors import Vectors

# NumPy's for the native engine, and torch's for the other. The first axis is the members', or of length one.
Array = Any
D = TypeVar("D", bound=Driver)


class Cancelled(Exception):
    """Another thread has failed, or was interrupted."""


class Task(NamedTuple):
    """What the members of a batch start from, and where their results go.

    Attributes:
        inputs: the model's, each flat.
        initial, atol: [members, rows, size].
        seeds: the part of each column's direction that lies among the inputs.
        clock: the origin, and the edge window.
        out, reports: None if they are not wanted.
    """

    inputs: list[Array]
    initial: Array
    atol: Array
    seeds: Array | None
    times: np.ndarray
    stops: np.ndarray
    clock: np.ndarray
    summary: np.ndarray
    fired: np.ndarray
    out: Array | None
    reports: Array | None


class AdjointTask(NamedTuple):
    """The same for the reverse sweep.

    Attributes:
        cotangents: of the outputs, then of each event's time and state.
        atol, least_sizes: of each state, shared by all members.
        sizes, units: of each parameter: its size, and the inverse of a size that is safely large.
    """

    cotangents: Array
    atol: Array
    least_sizes: Array
    sizes: Array
    units: Array
    wanted: np.ndarray
    summary: np.ndarray
    out: Array


class Backend(ABC):
    """Serves one forward run, and the reverse sweeps that follow it.

    First it makes the parts. Once a driver has been built from them, `activate` gives the copy that runs.
    """

    # The cost of a step grows with its rows, so that it pays to solve for the state before the tangents.
    staggers = False

    def __init__(self, system: System, variant: Variant, tangents: Tangents, max_memory: int) -> None:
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
        self, programs: Any, vectors: Any, pulled: tuple[int, ...], jumps: bool
    ) -> AdjointPrograms: ...

    @abstractmethod
    def gradients(self, batch: Any, vectors: Any) -> Gradients: ...

    @abstractmethod
    def activate(self, driver: D) -> D: ...

    @abstractmethod
    def bind(self, batch: Any, task: Task) -> None: ...

    @abstractmethod
    def bind_adjoint(self, gradients: Any, task: AdjointTask) -> None: ...

    @abstractmethod
    def grow_storage(self, vectors: Any, count: int) -> None:
        """Make room for that many stored vectors, keeping those that are there."""

    @abstractmethod
    def drive(self, driver: Driver, cancel: threading.Event | None) -> None:
        """Run an active driver until it stops for a reason other than fuel."""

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
