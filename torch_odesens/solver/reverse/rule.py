"""The contract for the two ways of going back over steps, and what they share."""

import math
from abc import abstractmethod

from ..batch import BatchGradients
from ..forward import ForwardSolve
from ..programs import AdjointPrograms
from ..progress import Progress
from ..records import Record
from ..steppers.contract import Step
from ..system import NEGATIVE_REACH
from ..trajectory import Trajectory
from ..vectors import ARG, LIFTED, Vectors


class Position(Record):
    """Where the sweep is, and the means to evaluate the model's transpose there."""

    entry: int  # the slot of the trajectory that comes next
    outputs: int  # how many outputs have not yet given their cotangents
    base: float  # of the forward clock, in that entry
    reached: float  # the elapsed time
    doubts: int  # as in `BatchGradients`
    lifts: bool  # as in `ForwardSystem`

    step: Step  # the forward step that was loaded last
    forward: ForwardSolve
    trajectory: Trajectory
    programs: AdjointPrograms
    gradients: BatchGradients
    vectors: Vectors
    progress: Progress

    def __init__(self, forward: ForwardSolve, vectors: Vectors, programs: AdjointPrograms, gradients: BatchGradients):
        self.forward, self.trajectory = forward, forward.trajectory
        self.vectors, self.programs, self.gradients = vectors, programs, gradients
        self.step, self.progress = Step(), Progress()

    def time_at(self, t: float) -> float:
        """The model's own time, from the forward clock's local one."""
        self.reached = min(self.base + t, self.forward.clock.end)
        return self.forward.system.model_time(self.reached)

    def pull_slope(self, t: float, cotangent: int, out: int) -> None:
        """At the forward run's ARG."""
        self.progress.evaluations += 1
        time = self.time_at(t)
        self.programs.pull_slope(time, ARG, cotangent, out)
        if self.lifts and not self.vectors.largest(out) < math.inf:
            # An interpolant dips below zero where the solution only nears it. A power's slope may not exist at zero.
            self.forward.vectors.lift_negatives(LIFTED, ARG, NEGATIVE_REACH, 1.0)
            self.programs.pull_slope(time, LIFTED, cotangent, out)


class Rule(Record):
    """Carries STATE back over steps, and takes in the cotangents of the outputs within them."""

    @abstractmethod
    def begin(self) -> None:
        """Get ready for a member whose forward solve has just ended."""

    @abstractmethod
    def go_back(self) -> None:
        """Do a step's worth of work on the position's entry, which is a step or a stored state."""
