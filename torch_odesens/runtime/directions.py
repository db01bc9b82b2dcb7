"""The start of a solve for one derivative along given directions."""

import math
from typing import NamedTuple

from ..backends.contract import Array
from ..model.tangents import tangents_for
from .inputs import Inputs
from .problem import Numbers
from .start import Start, plain_start, start_along


class Directions(NamedTuple):
    """`vectors` is [members or 1, directions, entries of the tensors with those `numbers`], of natural size one."""

    numbers: Numbers
    vectors: Array

    def start(self, inputs: Inputs) -> Start:
        count = self.vectors.shape[1]
        if not count:
            return plain_start(inputs)
        # The discrete rule must take the steps that the value took, so only the state is controlled.
        units = inputs.zeros(1, count) + (math.inf if inputs.problem.rule == "discrete" else 1)
        return start_along(inputs, tangents_for(count, count, True), self.numbers, self.vectors, units)
