"""The Jacobian, by as few derivatives of the model as its columns have colours."""

import math

import numpy as np

from ....solver.records import Floats, Ints, Record
from ..programs import NativePrograms, Routine
from ..vectors import copy_floats


class Jacobian(Record):
    """Columns that share no row share a colour, so that one derivative gives them all."""

    size: int
    colour_count: int
    colours: Ints
    probes: Floats  # the state, then a direction for each colour
    responses: Floats  # the slope, then a JVP for each colour, then a zero
    transposed: bool
    routine: Routine
    programs: NativePrograms

    def __init__(self, programs: NativePrograms, routine: Routine, colours: np.ndarray, transposed: bool) -> None:
        self.programs, self.routine, self.colours, self.transposed = programs, routine, colours, transposed
        self.size, self.colour_count = len(colours), int(colours.max()) + 1
        count = (self.colour_count + 1) * self.size
        self.probes, self.responses = np.zeros(count), np.zeros(count + 1)
        self.probes[(colours + 1) * self.size + np.arange(self.size)] = 1.0

    def evaluate(self, time: float, state: int) -> None:
        responses = self.responses
        copy_floats(self.probes, self.programs.vectors.at(state), self.size)
        self.programs.call(self.routine, time, self.probes, self.probes, responses)
        for k in range(self.size, self.size * (self.colour_count + 1)):
            responses[k] = responses[k] if abs(responses[k]) < math.inf else 0.0

    def diagonal(self, i: int) -> float:
        """Of D."""
        vectors = self.programs.vectors
        return vectors.differential[i] if vectors.has_algebraic else 1.0

    def row_scale(self, i: int, c: float) -> float:
        """An algebraic state's row is smaller than the others by the size of c, which would mislead pivoting."""
        if self.diagonal(i):
            return 1.0
        return 1.0 / c

    def entry(self, i: int, j: int) -> float:
        """Of J, which may be the transpose. It must lie within the pattern that was coloured."""
        if self.transposed:
            return self.responses[(1 + self.colours[i]) * self.size + j]
        return self.responses[(1 + self.colours[j]) * self.size + i]
