"""Warns where a derivative by an output time, which is made of func at the output, amplifies that state's error."""

import dataclasses

import numpy as np

from ..callers import warn
from ..solver.vectors import GOLDEN
from .forward import integrate
from .inputs import Inputs
from .problem import Numbers
from .repetition import LEAST_DIFFERENCE, LEAST_TOLERANCES
from .start import unit_start

# The relative change in the states that shows func's fastest rates.
PUSH = 1e-7


def check_amplification(inputs: Inputs, order: int, numbers: Numbers) -> None:
    """Before a solve by those tensors, of a problem that shifts outputs. The times are its last input."""
    settings, by_time = inputs.problem.settings, len(inputs.values) - 1
    if not (settings.state_error and inputs.native and by_time in numbers):
        return
    amplification = _amplification(inputs, by_time)
    error = settings.state_error * amplification**order
    if order > 1:
        # The states and their derivatives come from solves that agree only to the tolerance.
        error = max(error, settings.rtol * amplification)
    if error > max(LEAST_DIFFERENCE, LEAST_TOLERANCES * settings.rtol):
        warn(
            f"A derivative of order {order} by an output time may be off by {min(error, 1):.1%} or more: func is "
            f"{amplification:.1g} times as fast as the solution there, and amplifies its error. Use float64, "
            'method="radau" and tighter tolerances, or make the fast equations algebraic with mass=.'
        )


def _amplification(inputs: Inputs, by_time: int) -> float:
    """The largest relative change in a slope, for a relative change of one in the states."""

    def slopes(states: np.ndarray) -> np.ndarray:
        problem = inputs.problem.with_settings(dataclasses.replace(inputs.problem.settings, state_error=0.0))
        moved = inputs.part(np.arange(inputs.count), problem)
        moved.values, moved.y0 = [states, *moved.values[1:]], states
        return integrate(moved, unit_start(moved, 1, (by_time,), 1))[0][:, 1, inputs.size :]

    states, span = inputs.y0, np.ptp(inputs.values[by_time])
    signs = 2 * (GOLDEN * np.arange(1, inputs.size + 1) % 1) - 1
    own, pushed = slopes(states), slopes(states * (1 + PUSH * signs))
    # A state's slope counts as no less than its size over the span. The start, on any transient, is left out.
    later = np.broadcast_to(inputs.values[by_time][:, 0] != inputs.values[by_time][0, 0], len(own))
    scales = np.fmax(abs(own[later]).max(0, initial=0), abs(states).max(0) / span)
    return float(np.nan_to_num(abs(pushed - own)[later] / (PUSH * scales), posinf=0).max(initial=0))
