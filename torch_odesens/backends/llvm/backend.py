"""The native engine: the drivers and the model run as machine code, in float64 on the CPU."""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...model.directed import DirectedModel, Job, Variant
from ...model.tangents import Tangents, tangents_for
from ...solver.linear import LinearSolver
from ...solver.records import Record, records_from
from ...solver.times import Times
from ..contract import AdjointTask, Backend, D, PackedInputs, Task, grown
from .batch import ByMember, NativeBatch, NativeGradients, attach
from .kernel import Kernel
from .linear.choice import choose_solver
from .linear.jacobian import Jacobian
from .linear.sparse import SparseMatrix
from .margins import NativeMargins
from .mirror import Mirror
from .programs import NativeAdjointPrograms, NativePrograms, Routine
from .vectors import NativeVectors

# The arithmetic between two returns to Python, where Ctrl-C is noticed: some tens of milliseconds.
WORK_PER_CALL = 30_000_000
# Roughly, a step calls each kernel this often, passes over each array that often, and does so much besides.
CALLS_PER_STEP, PASSES_PER_STEP, WORK_PER_STEP = 6, 4, 500
# Up to this size, laying out a run takes longer than a short solve.
MOST_KEPT_BYTES = 2**21

# Numba's convention has places for a result and an exception, which a driver does not use.
_RUN = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
_NOTHING = np.zeros((1, 0))


class NativeBackend(Backend):
    """An active driver is a mirror of the one that was built."""

    staggers = True

    def __init__(self, system: DirectedModel, variant: Variant, tangents: Tangents, max_memory: int) -> None:
        super().__init__(system, variant, tangents, max_memory)
        self._mirror = Mirror()
        self._kernel_work = self._bytes = self._fuel = 0
        self._structures: list[Any] = []  # of the forward run
        self._arrays: list[np.ndarray] = []
        self._sparse_matrices: list[SparseMatrix] = []
        self._storage_bytes = 0
        self._bound: list[Any] = []  # the structures that hold the arrays of a task
        self._times: Times | None = None  # those that are bound
        self._unused = (ctypes.c_int64 * 2)()

    @classmethod
    def joining(cls, others: Sequence["NativeBackend"]) -> "NativeBackend":
        """For a driver that is built on the drivers of those."""
        first = others[0]
        joined = cls(first.system, first.variant, first.tangents, first.max_memory)
        joined._mirror, joined._kernel_work = (
            Mirror(other._mirror for other in others),
            len(others) * first._kernel_work,
        )
        joined._sparse_matrices = [matrix for other in others for matrix in other._sparse_matrices]
        return joined

    def reflect(self, record: Record) -> Any:
        return self._mirror.reflect(record)

    def _routine(self, job: Job, variant: Variant, tangents: Tangents) -> Routine:
        system, job = self.system, Job.SLOPE if job is Job.PLAIN_SLOPE else job
        kernel = system.kept((job, variant), lambda: Kernel(system.program(job, variant), tangents, variant.first_seed))
        self._kernel_work += kernel.work * tangents.count
        return Routine(kernel, tangents)

    def vectors(self, count: int, width: int) -> NativeVectors:
        return NativeVectors(count, self.tangents.count, self.system.size, width)

    def batch(self, vectors: NativeVectors) -> NativeBatch:
        self._stride = vectors.stride
        return NativeBatch(vectors, self.tangents, sum(node.size for node in self.system.model.inputs))

    def programs(self, batch: NativeBatch, control_count: int, jobs: list[Job]) -> NativePrograms:
        return NativePrograms({job: self._routine(job, *self.carried(job)) for job in jobs}, batch, control_count)

    def margins(self) -> NativeMargins:
        return NativeMargins(self.system.switches.count)

    def linear_solver(
        self, programs: NativePrograms, vectors: NativeVectors, transposed: bool, complex_too: bool
    ) -> LinearSolver:
        def jacobian(colours: np.ndarray) -> Jacobian:
            routine = self._routine(Job.JACOBIAN, Variant(1, many=True), tangents_for(int(colours.max()) + 1, 1))
            return Jacobian(programs, routine, colours, transposed)

        solver = choose_solver(self.system, vectors, jacobian, complex_too, self.max_memory)
        self._sparse_matrices += [record for record in records_from(solver) if isinstance(record, SparseMatrix)]
        return solver

    def adjoint_programs(
        self, programs: NativePrograms, vectors: NativeVectors, pulled: tuple[int, ...], jobs: list[Job]
    ) -> NativeAdjointPrograms:
        variant = self.variant._replace(pulled=pulled)
        routines = {job: self._routine(job, variant, self.tangents) for job in jobs}
        return NativeAdjointPrograms(programs, vectors, routines)

    def gradients(self, batch: NativeBatch, vectors: NativeVectors) -> NativeGradients:
        return NativeGradients(batch, vectors)

    def activate(self, driver: D) -> D:
        active = self._mirror.reflect(driver)
        active.entry_point = _RUN(ctypes.c_int64.from_address(active.table).value)
        if not self._structures:
            self._structures, self._arrays = self._mirror.structures, self._mirror.arrays
        self._bound = [
            x for x in self._mirror.structures if isinstance(x.original, ByMember | NativeBatch | NativeGradients)
        ]
        self._bytes = sum(array.nbytes for array in self._mirror.arrays)
        work = WORK_PER_STEP + CALLS_PER_STEP * self._kernel_work + PASSES_PER_STEP * self._bytes // 8
        self._fuel = 2 + WORK_PER_CALL // work
        return active

    def bind(self, batch: Any, task: Task) -> None:
        assert isinstance(task.inputs, PackedInputs)
        (data, varying, segments), times, start = task.inputs, task.times, task.start
        batch.segment_count = 0
        if varying is not None and segments is not None:
            data, batch.segments, batch.segment_count = data.copy(), segments, len(segments)
            attach(batch.varying, varying)
        batch.data, batch.all_summaries = data, task.summary
        if batch.may_blur:
            batch.other_data = np.empty(batch.data_count)
        if times is not self._times:
            self._times = times
            attach(batch.all_times, times.outputs)
            attach(batch.all_stops, times.stops)
            attach(batch.all_clocks, times.clock)
        attach(batch.all_atol, start.atol)
        if start.units is not None:
            attach(batch.all_initial, start.initial)
            attach(batch.all_seeds, start.seeds)
            attach(batch.all_units, start.units)
        if task.out is not None:
            attach(batch.all_out, task.out)
        if task.fired.size:
            batch.all_fired = task.fired
            attach(batch.all_reports, _NOTHING if task.reports is None else task.reports)

    def bind_adjoint(self, gradients: Any, task: AdjointTask) -> None:
        attach(gradients.all_cotangents, task.cotangents)
        attach(gradients.all_sizes, task.sizes)
        attach(gradients.all_units, task.units)
        gradients.atol, gradients.least_sizes, gradients.wanted = task.atol, task.least_sizes, task.wanted
        gradients.doubts, gradients.all_summaries, gradients.all_out = task.doubts, task.summary, task.out

    def unbind(self) -> None:
        self._times = None
        for structure in self._bound:
            structure.arrays.clear()

    def grow_storage(self, vectors: Any, count: int) -> None:
        vectors.storage = grown(vectors.storage, count * vectors.stride)
        self._storage_bytes = vectors.storage.nbytes

    def drive(self, driver: Any, between: Callable[[], None] | None) -> None:
        driver.fuel = 0
        try:
            while driver.fuel == 0:
                if between is not None:
                    between()
                driver.fuel = self._fuel
                driver.entry_point(self._unused, self._unused, ctypes.addressof(driver))
                for matrix in self._sparse_matrices:
                    matrix.callback.check()
        finally:
            for matrix in self._sparse_matrices:
                matrix.pause()

    def checkpoint(self) -> tuple[list[bytes], list[np.ndarray]]:
        return [bytes(structure) for structure in self._structures], [array.copy() for array in self._arrays]

    def restore(self, checkpoint: tuple[list[bytes], list[np.ndarray]]) -> None:
        for structure, content in zip(self._structures, checkpoint[0], strict=True):
            ctypes.memmove(ctypes.addressof(structure), content, len(content))
        for array, values in zip(self._arrays, checkpoint[1], strict=True):
            array[:] = values

    @property
    def checkpoint_bytes(self) -> int:
        return sum(array.nbytes + 150 for array in self._arrays) + 150 * len(self._structures)

    @property
    def vector_bytes(self) -> int:
        return 8 * self._stride

    def is_worth_keeping(self) -> bool:
        return self._bytes + self._storage_bytes <= MOST_KEPT_BYTES
