"""The model's programs, run by the interpreter."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...devices import widest_dtype
from ...model.directed import QUESTIONS, DirectedModel, Job, Variant
from ...model.tangents import Tangents
from ...solver.programs import AdjointPrograms, Programs
from ...solver.records import Floats
from ...solver.vectors import ARG, ATOL, CARRY, ERROR, EXTRA, SPARE, STATE, TRIAL
from .batch import TorchBatch, of_member
from .interpreter import BoundProgram, Interpreter
from .vectors import TorchVectors


class TorchPrograms(Programs):
    """Each program is prepared when it is first called."""

    controls: np.ndarray

    def __init__(
        self,
        system: DirectedModel,
        carried: Callable[[Job], tuple[Variant, Tangents]],
        batch: TorchBatch,
        control_count: int,
    ) -> None:
        self.system, self.batch, self.vectors = system, batch, batch.vectors
        self.carried = {job: carried(job) for job in Job}
        self.controls, self.wide = np.zeros(control_count), widest_dtype(self.vectors.device)

    def program(self, job: Job, variant: Variant, tangents: Tangents) -> BoundProgram:
        batch, vectors = self.batch, self.vectors
        bound = batch.bound.get((job, variant))
        if not isinstance(bound, BoundProgram):
            build = lambda: Interpreter(self.system.program(job, variant), vectors.dtype, vectors.device, self.wide)
            interpreter = self.system.kept((job, variant, vectors.dtype, vectors.device, self.wide), build)
            seeds = None if batch.task.start.seeds is None else of_member(batch.task.start.seeds, batch.member)
            bound = batch.bound[job, variant] = BoundProgram(
                interpreter, tangents.tables, batch.inputs, seeds, self.controls
            )
        return bound

    def joined(self, *vectors: int) -> Tensor:
        return torch.cat([self.vectors.held[k] for k in vectors], 1)

    def call(self, job: Job, time: float, state: Tensor) -> Tensor:
        return self.program(job, *self.carried[job])(time, state)

    def slope(self, time: float, state: int, out: int) -> None:
        self.vectors.held[out] = self.call(Job.SLOPE, time, self.vectors.held[state])

    def plain_slope(self, time: float, state: int, out: int) -> None:
        self.slope(time, state, out)

    def start(self, time: float) -> None:
        self.vectors.held[STATE] = self.call(Job.START, time, self.vectors.held[STATE])

    def read_guards(self, time: float, state: int, reading: Floats) -> None:
        reading[:] = self.call(Job.GUARDS, time, self.vectors.held[state])[0].cpu().numpy()

    def may_hide_crossing(self, time: float) -> bool:
        return self.call(Job.SURVEY, time, self.joined(ARG, ERROR, SPARE, EXTRA)).item() > 0

    def jump(self, time: float, out: int) -> None:
        self.vectors.held[out] = self.call(Job.JUMP, time, self.joined(STATE, TRIAL))

    def report(self, time: float, number: int, grazes: bool) -> None:
        assert self.batch.task.reports is not None
        report = self.batch.task.reports[self.batch.member, number]
        report[:] = self.call(Job.REPORT, time, self.joined(STATE, TRIAL))
        if grazes:
            report[1:] = math.nan

    def resolve_thresholds(self, time: float) -> None:
        atol = self.vectors.held[ATOL]
        self.vectors.held[ATOL] = (atol * self.call(Job.ATOL_FACTORS, time, self.joined(ATOL, STATE)[:1])).clamp(
            min=torch.finfo(atol.dtype).tiny ** 0.75
        )

    def ask(self, question: int, time: float, first: int, second: int) -> float:
        return self.call(QUESTIONS[question], time, self.joined(first, second)).item()


class TorchAdjointPrograms(AdjointPrograms):
    """`vectors` are those of the sweep."""

    def __init__(self, forward: TorchPrograms, vectors: TorchVectors, variant: Variant, tangents: Tangents) -> None:
        self.forward, self.vectors, self.variant, self.tangents = forward, vectors, variant, tangents

    def pull_slope(self, time: float, state: int, cotangent: int, out: int) -> None:
        program = self.forward.program(Job.PULL_SLOPE, self.variant, self.tangents)
        self.vectors.held[out] = program(time, self.forward.vectors.held[state], self.vectors.held[cotangent])

    def pull_start(self, time: float, out: int) -> None:
        program = self.forward.program(Job.PULL_START, self.variant, self.tangents)
        self.vectors.held[out] = program(time, self.forward.vectors.held[STATE], self.vectors.held[STATE])

    def pull_jump(self, time: float, state: int, before: int) -> None:
        held, size = self.vectors.held, self.vectors.size
        program = self.forward.program(Job.PULL_JUMP, self.variant, self.tangents)
        own, earlier, gradient = program(time, self.forward.joined(state, before), held[STATE]).tensor_split(
            [size, 2 * size], 1
        )
        held[STATE] = torch.cat([own, held[STATE][:, size:] + gradient], 1)
        held[CARRY] = held[CARRY] + torch.cat([earlier, torch.zeros_like(gradient)], 1)
