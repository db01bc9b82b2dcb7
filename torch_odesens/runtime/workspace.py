"""The drivers of one run, with their memory. A plan keeps small ones, so that a fit lays each out only once."""

import threading
from typing import Any

import numpy as np

from ..backends.contract import Array, Backend, Task, grown
from ..backends.llvm.backend import NativeBackend
from ..backends.torch.backend import TorchBackend
from ..methods import Method
from ..solver.records import Driver
from ..solver.reverse.sweep import ReverseSweep
from ..solver.sampler import Sampler
from .assembly import forward_solve, reverse_sweep
from .inputs import Inputs
from .outcome import Outcome
from .progress_bar import ProgressBar, Watch
from .settings import Settings
from .start import Start

# Under a progress bar, the torch engine tries this many steps between two looks.
STEPS_BETWEEN_LOOKS = 4


class Workspace:
    """A forward solve, and the reverse sweeps that follow it.

    Attributes:
        forward: the active forward solve.
        cancel: set by another thread to end the work early.
        bar: where to show progress.
        budget: the bytes that the trajectory and its checkpoints may take.
    """

    def __init__(self, backend: Backend, settings: Settings) -> None:
        self.backend, self._built = backend, forward_solve(backend, settings.method, settings.steady)
        self.forward = backend.activate(self._built)
        self.forward.trajectory.headers = np.empty(0)
        self.cancel: threading.Event | None = None
        self.bar: ProgressBar | None = None
        self.budget = 0
        self.spares: list[Workspace] | None = None
        self._sweeps: dict[tuple[tuple[int, ...], Method | None], ReverseSweep] = {}
        self._sampler: Sampler | None = None

    @classmethod
    def ready(cls, inputs: Inputs, start: Start, sign: int, order: int) -> "Workspace":
        """One that is set up for the problem. `order` is that of the derivative in the end."""
        problem, settings = inputs.problem, inputs.problem.settings
        system = problem.system(sign, order)
        key = (
            inputs.native,
            system,
            start.variant,
            start.tangents,
            settings.method,
            settings.max_memory,
            settings.steady,
        )
        spares: list[Workspace] = problem.plan.kept(key, list)
        try:
            space = spares.pop()
        except IndexError:
            shape = system, start.variant, start.tangents, settings.max_memory
            backend = NativeBackend(*shape) if inputs.native else TorchBackend(*shape, problem.dtype, problem.device)
            space = cls(backend, settings)
        space.spares, space.budget = spares, settings.memory_budget
        space.bar = problem.bar
        if space.bar is not None:
            space.bar.total = inputs.count
        forward: Any = space.forward
        settings.configure(forward.integrator.control, problem.time_count)
        forward.vectors.rtol, forward.vectors.averaged = settings.rtol, settings.averaged
        forward.progress.status, forward.needs_slopes = 0, settings.needs_slopes
        forward.for_reverse = forward.trajectory.recording = False
        forward.trajectory.last_entry = -1
        if forward.has_switches:
            forward.switching.allows_slack, forward.switching.missed_event = problem.allows_slack(order), 0
            forward.switching.locator.is_late = settings.crosses_late and system.has_powers
        return space

    def release(self) -> None:
        """Its owner is done with it."""
        spares, self.spares, self.cancel = self.spares, None, None
        if spares is not None and self.backend.is_worth_keeping():
            spares.append(self)

    def bind(self, inputs: Inputs, start: Start, outcome: Outcome, out: Array | None, reports: Array | None) -> None:
        times, batch = inputs.times, self.forward.batch
        batch.time_count, batch.stop_count = times.outputs.shape[1], times.stops.shape[1]
        batch.event_capacity, batch.keeps_results = outcome.fired.shape[1], out is not None
        starts = inputs.model_inputs, start.initial, start.atol, start.seeds
        self.backend.bind(batch, Task(*starts, times.outputs, times.stops, times.clock, *outcome, out, reports))

    def sweep(self, pulled: tuple[int, ...], method: Method | None) -> ReverseSweep:
        """The active reverse sweep; see `reverse_sweep`."""
        if (pulled, method) not in self._sweeps:
            self._sweeps[pulled, method] = self.backend.activate(
                reverse_sweep(self.backend, self._built, pulled, method)
            )
        return self._sweeps[pulled, method]

    def sampler(self) -> Sampler:
        """The active one."""
        if self._sampler is None:
            self._sampler = self.backend.activate(Sampler(self._built))
        return self._sampler

    def drive(self, driver: Driver) -> None:
        if self.bar is None:
            self.backend.drive(driver, self.cancel)
            return
        watch = Watch(self.bar, driver, self.cancel)
        if isinstance(self.backend, TorchBackend):
            driver.fuel = 0
            while driver.fuel == 0:
                watch.look()
                driver.fuel = STEPS_BETWEEN_LOOKS
                driver.run()
        else:
            self.backend.drive(driver, watch)
        watch.look()

    def make_room(self, entries: int) -> None:
        """For that many entries of the trajectory, keeping those that are there."""
        trajectory: Any = self.forward.trajectory
        trajectory.headers = grown(trajectory.headers, entries * trajectory.header_size)
        self.backend.grow_storage(self.forward.vectors, entries * trajectory.entry_vectors)

    @property
    def entry_bytes(self) -> int:
        trajectory = self.forward.trajectory
        return trajectory.entry_vectors * self.backend.vector_bytes + 8 * trajectory.header_size
