"""The warm path of a single member on the native engine: copy in, one native call, copy out.

It gives the bits that `forward.integrate` and `reverse.pull_back` give. Anything unusual is left to those.
"""

import numpy as np

from ..backends.contract import AdjointTask, PackedInputs
from ..model.lock import take_spare
from ..solver.progress import STATUS
from ..solver.reverse.sweep import SOLVED
from . import failures
from .inputs import HostInputs
from .outcome import Outcome
from .problem import Indices, Problem
from .reverse import adjoint_task, parameter_scales, prepared_sweep
from .workspace import Workspace

# Results of more entries than this take longer to copy than to bind.
MOST_RESULTS = 2**15


def can_bind(problem: Problem) -> bool:
    settings = problem.settings
    is_plain = not (problem.model.events or settings.global_control or settings.dense_output or settings.progress)
    return problem.native and settings.raises and is_plain and problem.time_count * problem.size <= MOST_RESULTS


class BoundSolve:
    """A workspace for the derivatives of one order by some tensors, with arrays of its own that stay bound to it.

    Attributes:
        results: [rows, results] of the last solve.
        outcome: how that went.
    """

    _space: Workspace | None = None

    def __init__(self, inputs: HostInputs, order: int, indices: Indices, spares: list["BoundSolve"]) -> None:
        problem, self._indices, self._spares = inputs.problem, indices, spares
        start = inputs.unit_start(order, indices) if order else inputs.value_start()
        out = np.empty((1, start.tangents.count, problem.time_count, problem.size))
        self.tangents, self.outcome, self.results = start.tangents, Outcome.empty(1, 0), out.reshape(out.shape[1], -1)
        self._data, self._out = inputs.shared.copy(), out
        self._task = inputs.task(start, self.outcome, out)._replace(inputs=PackedInputs(self._data))
        self._space = problem.workspace(start, inputs.times.signs[0], order)
        self._space.bind(self._task)
        self._adjoint: tuple[Indices, AdjointTask] | None = None

    def __del__(self) -> None:
        if self._space is not None:
            self._space.release()

    @classmethod
    def take(cls, inputs: HostInputs, order: int = 0, indices: Indices = (), records: bool = False) -> "BoundSolve":
        """One that has solved for those inputs. Release it."""
        key = "bound", order, indices, records, inputs.times.signs[0], inputs.shared.size
        spares: list[BoundSolve] = inputs.problem.kept(key, list)
        bound = take_spare(spares) or cls(inputs, order, indices, spares)
        bound._solve(inputs, records)
        return bound

    def release(self) -> None:
        assert self._space is not None
        if self._space.backend.is_worth_keeping():
            self._spares.append(self)

    def _solve(self, inputs: HostInputs, records: bool) -> None:
        space, task = self._space, self._task
        assert space is not None
        self._data[:] = inputs.shared
        if self._indices:
            task.start.units[:] = inputs.units(self._indices)
        if inputs.times is not task.times:
            self._task = task._replace(times=inputs.times)
            space.bind(self._task)
        forward = space.forward
        forward.member, forward.last_member = 0, 1
        if records:
            space.record()
        else:
            space.backend.drive(forward, None)
        if inputs.problem.model.nonnegative:
            inputs.raise_to_floors(self._out[:, 0])

    @property
    def has_failed(self) -> bool:
        return self.outcome.summary.item(STATUS) != 0

    def pull_back(self, inputs: HostInputs, pulled: Indices, cotangent: np.ndarray) -> np.ndarray | None:
        """The gradient by y0 and the `pulled` inputs, over the steps that it has recorded. None if it is in doubt."""
        space, scale = self._space, float(np.maximum.reduce(abs(cotangent), None))
        assert space is not None
        if not (0 < scale < np.inf and space.forward.trajectory.recording):
            return None
        sweep = prepared_sweep(inputs.problem, space, pulled, 1)
        if self._adjoint is None or self._adjoint[0] != pulled:
            blank = np.empty((1, cotangent.size))
            self._adjoint = pulled, adjoint_task(inputs, pulled, blank, np.ones(1), Outcome.empty(1, 0))
            space.backend.bind_adjoint(sweep.position.gradients, self._adjoint[1])
        task = self._adjoint[1]
        np.divide(cotangent.reshape(1, -1), scale, out=task.cotangents)
        task.sizes[:], task.units[:] = parameter_scales(inputs, pulled)
        sweep.member, sweep.last_member, sweep.phase = 0, 1, SOLVED
        space.backend.drive(sweep, None)
        overflows = scale > 1 and scale * float(abs(task.out).max()) >= space.forward.batch.largest_result
        return None if overflows or task.summary.item(STATUS) or task.doubts.item() else task.out[0] * scale


def solve_values(inputs: HostInputs) -> tuple[np.ndarray, BoundSolve | None]:
    """The results, and if the memo keeps steps, the solve that holds them. The memo gets the outcome."""
    memo = inputs.memo
    bound = BoundSolve.take(inputs, records=memo.keeps_steps)
    results, memo.value = bound.results.copy(), Outcome(bound.outcome.summary.copy(), bound.outcome.fired)
    if bound.has_failed:
        bound.release()
        raise failures.failure(inputs, 0, memo.value.summary[0], 0)
    if memo.keeps_steps:
        return results, bound
    bound.release()
    return results, None
