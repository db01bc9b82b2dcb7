"""A fused step compiled to machine code, and the record through which the lanes share it."""

import numpy as np

from ....graph.node import LEAF
from ....model.controls import EDGE, STAMP
from ....model.program import Program
from ....model.system import Variant
from ....model.tangents import Tangents
from ....solver.records import Floats, Ints, Record
from ....solver.steppers.runge_kutta import STAGES
from .. import jit
from ..kernel import unrolls_tangents
from ..primitives import address_of, call_address
from ..vectors import aligned_zeros
from .model import LaneGenerator
from .sheet import LISTED, MOST_OUTPUTS, NO_INTERPOLANT, STAGE_ROWS
from .step import ENTRY, AdjointStepWriter, Run, StepWriter


class FusedKernel:
    """The step of a `run` by that program. For the adjoint rule, `forward` is the run that it goes back over.

    Attributes:
        timed: the program depends on the time.
        seed_count: the entries of the tangents' directions that it looks up at run time.
    """

    def __init__(
        self,
        program: Program,
        variant: Variant,
        tangents: Tangents,
        run: Run,
        forward: Run | None,
        sign: int,
        width: int,
    ) -> None:
        self.width, self.run, self.forward, self.tangents = width, run, forward, tangents
        leaves = [node.attr[:2] for node in program.stages if node.op is LEAF]
        self.timed = ("time",) in leaves or ("control", EDGE) in leaves
        unroll = unrolls_tangents(program, tangents, variant.first_seed)
        self.seed_count = 0
        if not unroll:
            self.seed_count = tangents.columns * program.seed_width
        self.data_count = sum(node.size for node in program.inputs)
        model = LaneGenerator(program, tangents.tables, variant.first_seed, width)
        if forward is None:
            step = StepWriter(run, sign, self.timed, width)
        else:
            step = AdjointStepWriter(run, forward, sign, self.timed, width)
        code = jit.compile_modules([step.generate(), model.generate(unroll)], {ENTRY: ENTRY}, optimise=0, effort=2)
        self._code = jit.Loaded(code, ENTRY)
        self._tables = model.e.tables  # The code holds their addresses.
        self.address, self.work_size, self.wide_size = self._code.address, model.e.work_size, step.wide_size


class Bundle(Record):
    """A fused kernel with its memory, and the steps that lanes have asked of it. `sheet.py` has the layout."""

    width: int
    timed: bool
    data_count: int
    seed_count: int
    wide_stride: int
    address_rows: int
    waiting: int  # how many lanes have asked
    output_count: int  # the most that one of them has asked for

    sheet: Floats
    addresses: Ints
    outputs: Floats
    idle: Floats  # stands in for the vectors and the stored steps of a lane that has not asked
    wide: Floats
    data: Floats
    seeds: Floats
    controls: Floats
    work: Floats
    tangents: Ints
    address: int

    def __init__(self, kernel: FusedKernel, control_count: int) -> None:
        width, (tableau, layout) = kernel.width, kernel.run
        self.kernel, self.address, self.tangents = kernel, kernel.address, kernel.tangents.packed
        self.width, self.timed, self.wide_stride = width, kernel.timed, layout.wide_stride
        self.data_count, self.seed_count = kernel.data_count, kernel.seed_count
        self.address_rows, self.output_count = 1, NO_INTERPOLANT
        listed, idle_size = MOST_OUTPUTS, (STAGES + tableau.all_stages) * layout.stride
        if kernel.forward is None:
            self.outputs = aligned_zeros(width * MOST_OUTPUTS * layout.stride)
        else:
            self.address_rows, listed = tableau.all_stages, tableau.all_stages * STAGE_ROWS
            idle_size = max(idle_size, (1 + kernel.forward.tableau.all_stages) * kernel.forward.layout.stride)
        self.sheet, self.idle = aligned_zeros(width * (LISTED + listed)), aligned_zeros(idle_size)
        self.addresses = np.zeros(width * self.address_rows, np.int64)
        self.wide, self.work = aligned_zeros(width * kernel.wide_size), aligned_zeros(width * kernel.work_size)
        self.data, self.seeds = aligned_zeros(width * kernel.data_count), aligned_zeros(width * kernel.seed_count)
        self.controls = aligned_zeros(width * control_count)

    def read(self, row: int, lane: int) -> float:
        return self.sheet[row * self.width + lane]

    def write(self, row: int, lane: int, value: float) -> None:
        self.sheet[row * self.width + lane] = value

    def point(self, row: int, lane: int, vectors: Floats) -> None:
        self.addresses[row * self.width + lane] = address_of(vectors)

    def fill_lane(self, target: Floats, lane: int, source: Floats, first: int, count: int) -> None:
        """That lane's entries of `target`, from `first` on, become those of `source`."""
        for k in range(first, first + count):
            target[k * self.width + lane] = source[k]

    def note_new_inputs(self) -> None:
        self.controls[STAMP * self.width] += 1

    def leave_idle(self, lane: int, first_row: int) -> None:
        for row in range(first_row, self.address_rows):
            self.point(row, lane, self.idle)

    def step(self) -> None:
        call_address(
            self.address,
            (
                self.sheet,
                self.addresses,
                self.wide,
                self.outputs,
                self.data,
                self.seeds,
                self.controls,
                self.work,
                self.tangents,
                self.output_count,
            ),
        )
        self.waiting, self.output_count = 0, NO_INTERPOLANT
