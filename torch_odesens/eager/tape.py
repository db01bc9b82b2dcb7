"""Steps in which each call of func keeps its own autograd graph, and the transpose of those steps."""

import bisect
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import torch_private as private
from ..calling.plain import NotPlain, PlainFunc
from ..calling.supervision import REPEAT_ULPS, differs
from ..functions.observer import plain_autograd
from ..methods import Tableau
from ..runtime.settings import Settings
from ..solver.steppers.runge_kutta import STAGES
from .fixed_steps import can_take_fixed_steps, take_fixed_steps
from .unrolled import Unrolled

# A switch at time zero is kept at a distance as if it were at this time.
LEAST_PADDED = 1e-20


class Stage(NamedTuple):
    """One call of func. `state` is a leaf, and the graph of `slope`, if it is kept, leads to it."""

    time: Tensor
    state: Tensor
    slope: Tensor


class TapedStep(NamedTuple):
    """An accepted step, whose `span` has the sign of the direction of time.

    Attributes:
        stages: those that were evaluated, in the tableau's order.
        outputs: the numbers of the outputs after its start and up to its end.
        fractions: where they lie in the step.
        error: the estimate for the value, in tolerances.
    """

    span: float
    stages: list[Stage]
    outputs: range
    fractions: np.ndarray
    error: float = 0.0


class StageGradients(NamedTuple):
    """The gradients that come through each stage of a step: by its state and then by the inputs, flat and joined."""

    stages: list[int]
    gradients: Tensor


class Tape:
    """A solve by an explicit method. Nothing links the stages' graphs, so `pull` chooses the cotangents.

    Attributes:
        keeps_graphs: if not, each stage is evaluated again when it is pulled, and only states and slopes are kept.
        sizes: of the state, and of each input.
        outputs: [len(t), size], without history.
    """

    def __init__(self, func: PlainFunc, settings: Settings, time_dtype: torch.dtype, keeps_graphs: bool) -> None:
        assert isinstance(settings.method, Tableau)
        self.func, self.settings, self.tableau, self.keeps_graphs = func, settings, settings.method, keeps_graphs
        self.steps: list[TapedStep] = []
        self.sizes: list[int] = []
        self._time_dtype = time_dtype
        self._doubted: list[Stage] = []
        self._rows: list[Tensor] = []
        self._repeats: list[tuple[Stage, Tensor]] = []
        # The stage of each slope that the solver may still hold, by the slope's id.
        self._stages: dict[int, tuple[Tensor, Stage]] = {}
        self._stops = _SwitchTimes(torch.finfo(time_dtype).eps)

    def record(self, y0: Tensor, t: Tensor, rtol_at_kinks: float) -> None:
        """Solve from the flat `y0`."""
        self._most_steps = self.settings.memory_budget / (2 * self.tableau.all_stages * y0.numel() * y0.element_size())
        if self.tableau.adaptive:
            self.outputs = self._record_adaptive(y0.detach(), t, rtol_at_kinks)
        else:
            self.outputs = self._record_fixed(y0.detach(), t.tolist())
        self._stages.clear()
        self.sizes = [len(y0), *[x.numel() for x in self.func.leaves]]

    def _record_adaptive(self, y0: Tensor, t: Tensor, rtol_at_kinks: float) -> Tensor:
        solve, func = Unrolled(self._slope, y0, t, self.settings), self.func
        if func.may_switch:
            # The first step must know where to stop.
            self._slope(solve.batch.origin, y0, solve.sign)
        while solve.is_running:
            if func.switch_times:
                self._stops.update(solve, func.switch_times)
            if func.has_sharp_kink:
                solve.vectors.rtol = rtol_at_kinks
            first_output, count = solve.progress.outputs, solve.progress.steps
            solve.advance()
            if solve.progress.steps > count:
                self._add_adaptive_step(solve, range(first_output, solve.progress.outputs))
        return solve.outputs()

    def _record_fixed(self, y0: Tensor, times: list[float]) -> Tensor:
        def add_step(start: float, end: float, outputs: range) -> None:
            fractions = np.array([(times[k] - start) / (end - start) for k in outputs])
            self._add(TapedStep(end - start, [stage for _, stage in self._stages.values()], outputs, fractions))
            self._stages.clear()

        if not can_take_fixed_steps(times, self.settings):
            raise NotPlain
        return take_fixed_steps(lambda time, y: self._slope(time, y, 1), y0, times, self.settings, add_step)

    def _add(self, step: TapedStep) -> None:
        self.steps.append(step)
        if len(self.steps) > self._most_steps and not self.keeps_graphs:
            raise NotPlain  # The engines keep checkpoints.

    def _evaluate(self, t: Tensor, y: Tensor) -> Tensor:
        state = self.func.functions.state
        if state.is_one_real_tensor:
            return state.flatten(self.func(t, [y]))
        return state.flatten(self.func(t, state.split(y)))

    def _slope(self, time: float, y: Tensor, sign: int) -> Tensor:
        state = self.func.functions.state
        t = torch.scalar_tensor(self._stops.inside(time), dtype=self._time_dtype, device=y.device)
        if state.is_one_real_tensor:
            y = y.view(state.shapes[0])
        y = y.detach().requires_grad_()
        slope = self._evaluate(t, y)
        values = slope.detach()
        signed = values.reshape(-1) if sign > 0 else -values.reshape(-1)
        self._stages[id(signed)] = signed, Stage(t, y, slope if self.keeps_graphs else values)
        return signed

    def _add_adaptive_step(self, solve: Unrolled, outputs: range) -> None:
        step, held = solve.step, solve.vectors.held
        count = self.tableau.all_stages if step.complete else self.tableau.stages
        entries = [self._stages[id(held[STAGES + k])] for k in range(count)]
        self._stages = {id(entry[0]): entry for entry in entries}
        start, end = solve.clock.base + step.start, solve.clock.now()
        fractions = (np.array(solve.batch.times[outputs.start : outputs.stop]) - start) / (end - start)
        stages = [stage for _, stage in entries]
        self._add(TapedStep(solve.sign * step.span, stages, outputs, fractions, solve.control.error))

    def output_weights(self, step: TapedStep) -> np.ndarray:
        """The weight of each stage's slope in each of the step's outputs, as [stages, outputs]."""
        x, basis, weights = step.fractions, 1.0, np.zeros((len(step.stages), len(step.outputs)))
        for term, row in enumerate(self.tableau.interpolant):
            basis = basis * (1 - x if term % 2 else x)
            weights += row[: len(step.stages), None] * basis
        return step.span * weights

    def pull(self, step: TapedStep, cotangents: Tensor, used: np.ndarray) -> StageGradients:
        """Go back over a step, from the `cotangents` [stages, size] of the slopes that are `used`. It changes them."""
        matrix, wanted, weights = self.tableau.matrix, used.tolist(), self._matrix(cotangents)
        pulled: list[int] = []
        parts: list[Tensor] = []
        for k in reversed(range(len(step.stages))):
            if wanted[k]:
                gradients = self._pull_stage(step.stages[k], cotangents[k])
                pulled.append(k)
                parts += gradients
                if k:
                    cotangents[:k].addr_(weights[k], gradients[0].reshape(-1), alpha=step.span)
                    wanted = [old or weight != 0 for old, weight in zip(wanted, matrix[k].tolist(), strict=False)]
        joined = private.join_flat(parts) if parts else cotangents.new_empty(0)
        return StageGradients(pulled, joined.view(len(pulled), sum(self.sizes)))

    def _matrix(self, like: Tensor) -> list[Tensor]:
        """The rows of the tableau, each up to its diagonal."""
        if not self._rows:
            self._rows = [row[:k] for k, row in enumerate(like.new_tensor(self.tableau.matrix))]
        return self._rows

    def _pull_stage(self, stage: Stage, cotangent: Tensor) -> list[Tensor]:
        slope = stage.slope if self.keeps_graphs else self._evaluate_again(stage)
        leaves = (stage.state, *self.func.leaves)
        gradients: Sequence[Tensor | None] = [None] * len(leaves)
        if slope.requires_grad:
            gradients = private.pull(slope, cotangent.view(slope.shape), leaves)
        return [_dense(x, leaf) if x is None or x.is_sparse else x for x, leaf in zip(gradients, leaves, strict=True)]

    def _evaluate_again(self, stage: Stage) -> Tensor:
        """Raises `NotPlain` if func is no longer what it was."""
        try:
            with plain_autograd():
                slope = self._evaluate(stage.time, stage.state)
        except Exception:
            raise NotPlain from None
        if len(self.func.leaves) >= len(self.sizes):
            raise NotPlain
        if slope.shape != stage.slope.shape:
            raise NotPlain
        # Asking a device would make the host wait for it.
        if not (slope.is_cpu and torch.equal(slope, stage.slope)):
            self._repeats.append((stage, differs(slope.detach(), stage.slope, REPEAT_ULPS)))
        return slope

    def has_repeated(self) -> bool:
        """Whether all stages that were evaluated again since the last time gave what they had given."""
        repeats, self._repeats = self._repeats, []
        flags = torch.stack([flag for _, flag in repeats]).tolist() if repeats else []
        self._doubted = [stage for (stage, _), flag in zip(repeats, flags, strict=True) if flag][:1]
        return not self._doubted

    def witnesses(self, count: int) -> list[Stage]:
        """About that many calls from all over the solve, and last any that func has failed to repeat."""
        if self._repeats:
            self.has_repeated()
        return [step.stages[-1] for step in self.steps[:: -(1 + len(self.steps) // count)]] + self._doubted


class _SwitchTimes:
    """Ends steps on the times at which func switches, and shows func only the present side of each."""

    def __init__(self, eps: float) -> None:
        self._eps, self._count, self._passed = eps, 0, 0
        self._low, self._high = -math.inf, math.inf
        self._stops: list[float] = []

    def inside(self, time: float) -> float:
        return min(max(time, self._low), self._high)

    def update(self, solve: Unrolled, times: set[float]) -> None:
        """Before each step. func may have shown more `times` since the last."""
        batch, now = solve.batch, solve.clock.now()
        if len(times) > self._count:
            self._count = len(times)
            self._stops = sorted(solve.sign * (time - batch.origin) for time in times if math.isfinite(time))
            solve.set_stops(self._stops)
        passed = bisect.bisect_right(self._stops, now)
        if passed and self._stops[passed - 1] == now and passed != self._passed:
            solve.forget_slope()
        self._passed = passed
        ends = [-math.inf, math.inf]
        if passed:
            ends[0] = self._stops[passed - 1]
        if passed < len(self._stops):
            ends[1] = self._stops[passed]
        low, high = sorted(batch.origin + solve.sign * end for end in ends)
        self._low, self._high = low + self._pad(low, batch.origin), high - self._pad(high, batch.origin)

    def _pad(self, time: float, origin: float) -> float:
        """More than the rounding in the time that func gets."""
        if math.isinf(time):
            return 0.0
        return 2 * self._eps * max(abs(time), abs(origin), LEAST_PADDED)


def _dense(gradient: Tensor | None, leaf: Tensor) -> Tensor:
    return leaf.new_zeros(leaf.numel()) if gradient is None else gradient.to_dense()
