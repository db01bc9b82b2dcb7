"""Writes the fused kernel: the stages, the error and the outputs of one Runge-Kutta step, for all lanes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ....methods import Tableau
from ....model.controls import EDGE
from ....solver.steppers.runge_kutta import CRUDE_WEIGHT, STAGES
from ....solver.vectors import FLOOR, STATE, TRIAL
from ..emitter import Scalar
from ..primitives import BLOCK
from . import sheet
from .arithmetic import Arithmetic, Position
from .emitter import LaneEmitter
from .model import MODEL

ENTRY = "step"
_MODEL_ARGUMENTS = "ptr %data, ptr %seeds, ptr %controls, ptr %work, ptr %table"
_HEADER = (
    f"define void @{ENTRY}(ptr noalias %sheet, ptr noalias %addresses, ptr noalias %wide, ptr noalias %outputs, "
    f"{_MODEL_ARGUMENTS}, i64 %output_count) nounwind"
)


class Layout(NamedTuple):
    """That of a run's vectors; see `Vectors` and `NativeVectors`."""

    rows: int
    size: int
    width: int
    stride: int
    averaged: int

    @property
    def entries(self) -> int:
        return self.rows * self.width

    @property
    def wide_stride(self) -> int:
        """Of the kernel's own vectors. It is odd, lest the same entry of all stages fall into one set of the cache."""
        return self.stride + 1


class Run(NamedTuple):
    """A method, and the vectors that it steps."""

    tableau: Tableau
    layout: Layout


class StepWriter:
    """For the forward run. `%wide` holds the step's start and then its stages, a wide stride apart, and other vectors.

    The kernel reads each lane's STATE, FLOOR and first stage, and writes its TRIAL and last stage. Its error is not
    finite if a stage or the new state is not.

    Attributes:
        wide_size: the entries of `%wide` that the kernel uses.
    """

    def __init__(self, run: Run, sign: int, timed: bool, width: int) -> None:
        self.tableau, self.layout, self.sign, self.timed = run.tableau, run.layout, sign, timed
        self.e = LaneEmitter(width)
        self.a = Arithmetic(self.e)
        self.wide_size = 0
        # A fixed step needs the slope at its end only for the interpolant.
        self._step_stages = self.tableau.stages
        if not self.tableau.adaptive:
            self._step_stages -= 1
        self._state = self._reserve(self.layout.wide_stride)
        self._stages = [self._reserve(self.layout.wide_stride) for _ in range(self.tableau.all_stages)]
        self._argument, self._trial, self._floor = (self._reserve(self.layout.wide_stride) for _ in range(3))
        self._start, self._end = self._read(sheet.STEP_START), self._read(sheet.STEP_END)
        self._h = self.a.subtract(self._end, self._start)

    def generate(self) -> str:
        e, tableau, last = self.e, self.tableau, self.tableau.stages - 1
        lanes = self._addresses(sheet.OWN_VECTORS)
        self._load(lanes, {STATE: self._state, FLOOR: self._floor, STAGES: self._stages[0]})
        self._prepare(range(1, self._step_stages))
        self._evaluate(range(1, last))
        self._stage_state(self._trial, last)
        if tableau.adaptive:
            self._slope(last, self._trial)
            error = self._estimate_error()
        else:
            error = self.a.multiply(0.0, self._largest(self._trial))
        e.store(error, e.at("%sheet", sheet.STEP_ERROR))
        if len(tableau.interpolant) > 1:
            with e.when(e.let(f"icmp ne i64 %output_count, {sheet.NO_INTERPOLANT}")):
                self._prepare(range(self._step_stages, tableau.all_stages))
                self._evaluate(range(self._step_stages, tableau.all_stages))
        self._dense_output()
        lanes = self._addresses(sheet.OWN_VECTORS)
        self._store(self._trial, lanes, TRIAL * self.layout.stride)
        self._store(self._stages[last], lanes, (STAGES + last) * self.layout.stride)
        e.declarations.add(f"declare void @{MODEL}({e.vector}{', ptr' * 8}) nounwind")
        return e.text(_HEADER)

    def _reserve(self, size: int) -> int:
        self.wide_size += size
        return self.wide_size - size

    def _entry(self, vector: int, k: Position = 0) -> str:
        return self.e.at(self.e.at("%wide", k), vector)

    def _get(self, vector: int, k: Position = 0) -> str:
        return self.e.load(self._entry(vector, k))

    def _read(self, row: Position, rows: str = "%sheet") -> str:
        return self.e.load(self.e.at(rows, row))

    def _addresses(self, row: Position) -> list[str]:
        e = self.e
        first = e.at("%addresses", row)
        return [e.let(f"load ptr, ptr {e.plain_at(first, lane)}") for lane in range(e.width)]

    def _load(self, lanes: Sequence[str], targets: dict[int, int]) -> None:
        """From the lanes' vectors of those numbers."""
        e, layout = self.e, self.layout
        for at in self.a.each(math.ceil(layout.entries / BLOCK), BLOCK):
            blocks = [e.plain_at(lane, at) for lane in lanes]
            for number, vector in targets.items():
                for k, value in enumerate(self.a.load_block(blocks, number * layout.stride)[: layout.entries]):
                    e.store(value, self._entry(vector + k, at))

    def _store(self, vector: int, lanes: Sequence[str], offset: int) -> None:
        for at in self.a.each(math.ceil(self.layout.entries / BLOCK), BLOCK):
            blocks = [self.e.plain_at(lane, at) for lane in lanes]
            self.a.store_block([self._get(vector + k, at) for k in range(BLOCK)], blocks, offset)

    def _sum_of_stages(self, weights: Sequence[Scalar], k: Position, first: int = 0) -> Scalar:
        return self.a.weighted(weights, lambda stage: self._get(self._stages[first + stage], k))

    def _stage_state(self, out: int, stage: int) -> None:
        weights: list[Scalar] = list(self.tableau.matrix[stage, :stage].tolist())
        if out == self._trial and not self.tableau.adaptive:
            # As operands, zeros stay in the sum, and pass on a stage that is not finite.
            weights = [self.e.use(weight) for weight in weights]
        for k in self.a.each(self.layout.entries):
            change = self.a.multiply(self._h, self._sum_of_stages(weights, k))
            self.e.store(self.a.add(self._get(self._state, k), change), self._entry(out, k))

    def _prepare(self, stages: range) -> None:
        """Compute what those stages need besides the earlier ones."""

    def _evaluate(self, stages: range) -> None:
        for stage in stages:
            self._stage_state(self._argument, stage)
            self._slope(stage, self._argument)

    def _slope(self, stage: int, state: int) -> None:
        self._call_model(stage, state, state)

    def _call_model(self, stage: int, state: int, cotangent: int) -> None:
        e, a, time = self.e, self.a, "zeroinitializer"
        if self.timed:
            # As `ForwardSystem.model_time`.
            elapsed = self._elapsed(stage)
            e.store(a.if_less(self._read(sheet.EDGE_WINDOW), elapsed, math.inf, 0.0), e.at("%controls", EDGE))
            time = a.add(self._read(sheet.ORIGIN), a.multiply(float(self.sign), elapsed))
        vectors = ", ".join(f"ptr {self._entry(x)}" for x in (state, cotangent, self._stages[stage]))
        e.do(f"call void @{MODEL}({e.vector} {time}, {vectors}, {_MODEL_ARGUMENTS})")

    def _elapsed(self, stage: int) -> str:
        """As `Clock.elapsed` of `RungeKutta.stage_time`."""
        a, node, t = self.a, float(self.tableau.nodes[stage]), self._end
        if node != 1:
            t = a.add(self._start, a.multiply(node, self._h))
        base, limit = self._read(sheet.CLOCK_BASE), self._read(sheet.CLOCK_LIMIT)
        elapsed = a.add(base, t)
        return a.if_less(t, a.subtract(limit, base), a.if_less(limit, elapsed, limit, elapsed), limit)

    def _estimate_error(self) -> str:
        """As `RungeKutta.estimate_error`."""
        e, a, tableau = self.e, self.a, self.tableau
        rtol, errors, all_weights = self._read(sheet.RTOL), [], []
        for number, estimate in enumerate(tableau.estimates[:, : tableau.stages].tolist()):
            errors.append(self._reserve(self.layout.entries))
            weights: list[Scalar] = list(estimate)
            for stage, weight in enumerate(estimate):
                # In the first estimate zeros stay, and pass on a stage that is not finite.
                if weight != 0 or number == 0:
                    weights[stage] = a.multiply(self._h, weight)
            all_weights.append(weights)
        maxima = [e.variable(e.vector, "zeroinitializer") for _ in errors]
        for k in a.each(self.layout.entries):
            size = a.larger_size(self._get(self._state, k), self._get(self._trial, k))
            scale = a.divide(1.0, a.add(self._get(self._floor, k), a.multiply(rtol, size)))
            for vector, largest, (own, *others) in zip(errors, maxima, all_weights, strict=True):
                total = a.call("fmuladd", own, self._get(self._stages[0], k), self._sum_of_stages(others, k, 1))
                scaled = a.multiply(total, scale)
                e.store(scaled, self._entry(vector, k))
                e.store(a.larger_size(e.load(largest), scaled), largest)
        norms = [self._norm(vector, e.load(largest)) for vector, largest in zip(errors, maxima, strict=True)]
        error = norms[-1]
        for finer in reversed(norms[:-1]):
            crude, error = error, finer
            ratio = a.divide(crude, error)
            tempered = a.divide(error, a.call("sqrt", a.add(1.0, a.multiply(a.multiply(CRUDE_WEIGHT, ratio), ratio))))
            error = a.if_less(0.0, crude, a.if_less(0.0, error, tempered, error), error)
        return error

    def _largest(self, vector: int) -> str:
        e = self.e
        largest = e.variable(e.vector, "zeroinitializer")
        for k in self.a.each(self.layout.entries):
            e.store(self.a.larger_size(e.load(largest), self._get(vector, k)), largest)
        return e.load(largest)

    def _norm(self, vector: int, largest: str) -> str:
        """As `NativeVectors.measure`, of entries that have been scaled."""
        e, a, layout = self.e, self.a, self.layout
        if layout.averaged < 2:
            return largest
        worst = e.variable(e.vector, "zeroinitializer")
        for row in a.each(layout.rows, layout.width):
            for first, count in (0, layout.size), (layout.size, layout.width - layout.size):
                total = e.variable(e.vector, "zeroinitializer")
                for k in a.each(count):
                    value = e.load(e.at(self._entry(vector + first, row), k))
                    e.store(a.add(e.load(total), a.multiply(value, value)), total)
                mean = a.divide(e.load(total), float(max(min(layout.averaged, count), 1)))
                e.store(a.larger_size(e.load(worst), mean), worst)
        root = a.call("sqrt", e.load(worst))
        return a.if_less(largest, math.inf, a.if_less(root, largest, root, largest), largest)

    def _dense_output(self) -> None:
        """Output k of a lane goes to vector `k * lanes + lane` of `%outputs`."""
        e, a, tableau, stride = self.e, self.a, self.tableau, self.layout.stride
        with e.when(e.let("icmp sgt i64 %output_count, 0")), e.loop("%output_count", as_written=True) as output:
            t = self._read(output, e.at("%sheet", sheet.LISTED))
            weights = a.interpolant_weights(tableau, t, self._start, self._end)
            for k in a.each(self.layout.entries):
                e.store(
                    a.add(self._get(self._state, k), self._sum_of_stages(weights, k)), self._entry(self._argument, k)
                )
            first = e.at("%outputs", e.let(f"mul nsw i64 {output}, {stride}"))
            self._store(self._argument, [e.plain_at(first, lane * stride) for lane in range(e.width)], 0)


class AdjointStepWriter(StepWriter):
    """For the adjoint rule. Each stage of each lane interpolates a stored step of that lane's `forward` run."""

    def __init__(self, run: Run, forward: Run, sign: int, timed: bool, width: int) -> None:
        super().__init__(run, sign, timed, width)
        self._forward = forward
        self._solutions = self._reserve(run.tableau.all_stages * forward.layout.stride)

    def _prepare(self, stages: range) -> None:
        """As `AdjointSystem.follow`."""
        e, a, (tableau, layout) = self.e, self.a, self._forward
        if not stages:
            return
        with e.loop(len(stages), as_written=True) as earlier:
            stage = e.let(f"add i64 {earlier}, {stages.start}")
            rows = e.at(e.at("%sheet", sheet.LISTED), e.let(f"mul nsw i64 {stage}, {sheet.STAGE_ROWS}"))
            times = (self._read(row, rows) for row in (sheet.LOCAL_TIME, sheet.STORED_START, sheet.STORED_END))
            weights, lanes = a.interpolant_weights(tableau, *times), self._addresses(stage)
            out = self._entry(self._solutions, e.let(f"mul nsw i64 {stage}, {layout.stride}"))
            used = [0] + [1 + k for k, weight in enumerate(weights) if weight != 0]
            for at in a.each(math.ceil(layout.entries / BLOCK), BLOCK):
                blocks = [e.plain_at(lane, at) for lane in lanes]
                stored = {vector: a.load_block(blocks, vector * layout.stride) for vector in used}
                for k in range(min(BLOCK, layout.entries)):
                    slopes = {vector - 1: block[k] for vector, block in stored.items()}
                    e.store(a.add(stored[0][k], a.weighted(weights, slopes.__getitem__)), e.at(e.at(out, at), k))

    def _slope(self, stage: int, state: int) -> None:
        self._call_model(stage, self._solutions + stage * self._forward.layout.stride, state)

    def _elapsed(self, stage: int) -> str:
        return self._read(sheet.LISTED + stage * sheet.STAGE_ROWS + sheet.ELAPSED_TIME)

    def _dense_output(self) -> None:
        """The adjoint has no outputs."""
