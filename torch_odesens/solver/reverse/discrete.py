"""The discrete rule: the exact transpose of each Runge-Kutta step, and of the outputs interpolated in it."""

from ..records import Ints
from ..steppers.runge_kutta import RungeKutta
from ..trajectory import BASE, FIRST_OUTPUT, REACHED
from ..vectors import ARG, EXTRA, OWN, STATE
from .rule import Position, Rule


class DiscreteRule(Rule):
    """The vector OWN + i is the cotangent of the state of stage i."""

    used: Ints  # whether that is not zero

    position: Position
    method: RungeKutta

    def __init__(self, position: Position, method: RungeKutta) -> None:
        self.position, self.method = position, method
        self.used = [0] * method.all_stages

    def begin(self) -> None:
        """It has no memory."""

    def go_back(self) -> None:
        position, method = self.position, self.method
        trajectory, step, vectors, gradients = position.trajectory, position.step, position.vectors, position.gradients
        trajectory.load_step(position.entry, step)
        position.base = trajectory.read(position.entry, BASE)
        first_output, stages = int(trajectory.read(position.entry, FIRST_OUTPUT)), step.count - 1
        weights = method.vectors.weights

        # First OWN + i gathers the cotangent of the slope k_i from the step's end and from its outputs.
        method.set_weights(
            (trajectory.read(position.entry, REACHED) - step.start) / step.span, step.span, False, stages
        )
        for stage in range(stages):
            self.used[stage] = 0
            if weights[1 + stage] != 0:
                self.used[stage] = 1
                vectors.axpby(OWN + stage, weights[1 + stage], STATE, 0.0, STATE)
        for output in range(first_output, position.outputs):
            if not gradients.is_zero(output):
                self.absorb(output, stages)
        for stage in range(stages - 1, -1, -1):
            self.pull_stage(stage, stages)

        # Each stage's state is the step's start plus something.
        for stage in range(stages):
            vectors.weights[stage] = 1.0 if self.used[stage] else 0.0
        vectors.combine(EXTRA, OWN, stages, vectors.rows)
        vectors.axpby(STATE, 1.0, STATE, 1.0, EXTRA)
        position.outputs = first_output
        position.entry -= 1

    def absorb(self, output: int, stages: int) -> None:
        position, step, weights = self.position, self.position.step, self.method.vectors.weights
        elapsed = position.forward.batch.times[output]
        self.method.set_weights(min((elapsed - position.base - step.start) / step.span, 1.0), step.span, False, stages)
        for stage in range(stages):
            if weights[1 + stage] != 0:
                if not self.used[stage]:
                    self.used[stage] = 1
                    position.vectors.clear(OWN + stage)
                position.gradients.absorb(OWN + stage, output, weights[1 + stage])
        position.gradients.absorb(STATE, output, 1.0)

    def pull_stage(self, stage: int, stages: int) -> None:
        """Add h sum_j a_ji times the later stages' cotangents to that of k_i, and pull it through the model."""
        position, method, step, vectors = self.position, self.method, self.position.step, self.position.vectors
        if not self.used[stage]:
            vectors.clear(OWN + stage)
        vectors.weights[0] = 1.0
        for later in range(stage + 1, stages):
            weight = step.span * method.matrix[later * method.all_stages + stage] * self.used[later]
            vectors.weights[later - stage] = weight
            if weight != 0:
                self.used[stage] = 1
        if self.used[stage]:
            vectors.combine(EXTRA, OWN + stage, stages - stage, vectors.rows)
            method.stage_state(ARG, step.first, stage, step.span)
            position.pull_slope(method.stage_time(stage, step.start, step.end), EXTRA, OWN + stage)
