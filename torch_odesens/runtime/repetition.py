"""Derivatives across crossings that are solved for twice: higher ones to check them, and the adjoint of a contact.

The jump of order n has terms in the fastest rate to the power n, which cancel. They amplify rounding, and under an
explicit method the state's own error, and no error estimate of a step can see that. It differs between two solves.
So does the part of an unbounded slope, such as a Hertz contact has, that lies within the rounding of the crossing.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from ..backends.contract import Array
from ..callers import warn
from ..errors import SolveError
from ..model.controls import STATE_DEPENDENT
from ..model.tangents import Tangents
from ..solver.progress import CROSSINGS, FACTORISATIONS
from ..solver.vectors import GOLDEN
from .directions import Directions
from .inputs import Inputs, to_numpy
from .problem import Numbers
from .settings import Settings

# Two sound solves differ by less than this share, or this many tolerances.
LEAST_DIFFERENCE, LEAST_TOLERANCES = 1e-4, 1000.0
ZERO_TOLERANCES = 10.0
# If they differ by more than this many, a tighter pair takes their place.
DOUBTFUL_TOLERANCES = 100.0
# A tighter solve has the tolerances multiplied by this, down to that many roundings.
TIGHTENING, LEAST_ROUNDINGS = 1e-3, 100

Solve = Callable[[Inputs], Array]


def _tightened(settings: Settings, eps: float) -> Settings:
    rtol = min(settings.rtol, max(TIGHTENING * settings.rtol, LEAST_ROUNDINGS * eps))
    adjoint = settings.adjoint and _tightened(settings.adjoint, eps)
    return dataclasses.replace(settings, rtol=rtol, atol=settings.atol * (rtol / settings.rtol), adjoint=adjoint)


def _solved_again(solve: Solve, inputs: Inputs, settings: Settings) -> Array:
    """Raises a `SolveError` if it fails."""
    other = inputs.problem.with_settings(dataclasses.replace(settings, progress=False))
    other.memo.value, other.memo.insists = inputs.problem.memo.value, True
    return solve(inputs.part(np.arange(inputs.count), other))


def resolved_gradient(solve: Solve, inputs: Inputs) -> Array:
    """`solve`'s reverse sweep, made again more tightly for the members whose cotangent swelled and cancelled."""
    gradient, swollen = solve(inputs), inputs.problem.memo.swollen
    if swollen is None or not swollen.any():
        return gradient
    members, tighter = inputs.index(np.flatnonzero(swollen)), _tightened(inputs.problem.settings, inputs.precision.eps)
    try:
        gradient[members] = _solved_again(solve, inputs, tighter)[members]
    except SolveError as error:
        warn(f"The adjoint amplifies its errors between two crossings, and a tighter solve failed. {error}")
    return gradient


def may_cancel(inputs: Inputs, order: int) -> bool:
    problem, value = inputs.problem, inputs.problem.memo.value
    if order < 2 or value is None or not value.summary[:, CROSSINGS].any():
        return False
    if value.summary[:, FACTORISATIONS].any():
        return True
    if problem.rule == "discrete" or not problem.settings.method.adaptive:
        return False
    system = problem.system(inputs.times.signs[0], order)
    return system.has_powers or STATE_DEPENDENT in system.switches.traits


def _log_factors(inputs: Inputs, numbers: Numbers) -> np.ndarray:
    """They turn derivatives by those tensors into derivatives by their logarithms."""
    sizes = to_numpy(inputs.side_by_side([inputs.sizes(k) for k in numbers]))
    return np.where(sizes > 0, sizes, 1)


def checked_tensors(inputs: Inputs, tangents: Tangents, numbers: Numbers, values: Array, solve: Solve) -> Array:
    """Of a forward solve. Each result's highest derivatives are compared with each other, and with its value."""
    factors = _log_factors(inputs, numbers)
    factors = np.concatenate([factors, np.ones((len(factors), 1))], 1)
    rows = np.unique([0, *tangents.spread(tangents.order).ravel()])
    weights = math.prod([factors[:, chosen[rows, 0]] for chosen in tangents.members], start=np.ones((1, 1)))
    weighted = lambda x: to_numpy(x)[:, rows].swapaxes(1, 2) * weights[:, None]
    first = weighted(values)
    # What is zero in truth has an error of some tolerances of the largest state, in the units that atol suggests.
    atol, count = to_numpy(inputs.atol(inputs.problem.settings)), inputs.problem.time_count
    events = (first.shape[1] - count * inputs.size) // (inputs.size + 1)
    units = np.concatenate([np.tile(atol, count), np.tile([math.nan, *atol], events)])
    largest = np.nan_to_num(abs(first[..., 0]) / units).max(1, keepdims=True) * np.nan_to_num(units)
    floor = ZERO_TOLERANCES * inputs.problem.settings.rtol * largest
    return _checked(inputs, values, solve, weighted, floor)


def checked_gradient(inputs: Inputs, directions: Directions, by: Numbers, gradient: Array, solve: Solve) -> Array:
    """Of a reverse sweep, whose cotangents and directions are of size one."""
    lengths = abs(to_numpy(directions.vectors) / _log_factors(inputs, directions.numbers)[:, None]).max(2).prod(1)
    weights = _log_factors(inputs, by) / np.where(lengths > 0, lengths, 1)[:, None]
    # A gradient that is zero in truth has the errors of one of the states' size.
    floor = DOUBTFUL_TOLERANCES * inputs.problem.settings.rtol * (abs(to_numpy(inputs.y0)).max() or 1)
    return _checked(inputs, gradient, solve, lambda x: to_numpy(x) * weights, floor)


def _checked(
    inputs: Inputs, result: Array, solve: Solve, weigh: Callable[[Array], np.ndarray], floor: np.ndarray | float
) -> Array:
    """`result` is what `solve` gave. `weigh` makes the entries along the last axis of one kind."""
    asked = inputs.problem.settings
    floor = floor + LEAST_TOLERANCES * to_numpy(inputs.atol(asked)).max()

    def doubt(first: Array, settings: Settings) -> np.ndarray:
        other = dataclasses.replace(settings, rtol=settings.rtol / GOLDEN, crosses_late=True)
        return np.nan_to_num(abs(weigh(first) - weigh(_solved_again(solve, inputs, other)))).max(-1)

    def is_large(difference: np.ndarray, share: float) -> np.ndarray:
        return difference > share * np.nan_to_num(abs(weigh(result))).max(-1) + floor

    difference, used = np.zeros(weigh(result).shape[:-1]), asked
    # If the second solve fails, the first has said what it could. If a tighter one does, the first pair stands.
    with contextlib.suppress(SolveError):
        difference = doubt(result, asked)
        is_doubtful = is_large(difference, DOUBTFUL_TOLERANCES * asked.rtol).reshape(len(difference), -1).any(1)
        # Near an unbounded slope the error falls so slowly with the tolerance that two solves share it.
        members = np.flatnonzero(is_doubtful | inputs.problem.system(inputs.times.signs[0], 2).has_powers)
        if len(members):
            tighter = _tightened(asked, inputs.precision.eps)
            finer = _solved_again(solve, inputs, tighter)
            difference[members], used = doubt(finer, tighter)[members], tighter
            result[inputs.index(members)] = finer[inputs.index(members)]
    spoilt = is_large(difference, max(LEAST_DIFFERENCE, DOUBTFUL_TOLERANCES * asked.rtol, LEAST_TOLERANCES * used.rtol))
    size = np.nan_to_num(abs(weigh(result))).max(-1)
    if spoilt.any():
        share = (difference[spoilt] / np.fmax(size[spoilt], difference[spoilt])).max()
        warn(
            f"A higher derivative across a switch, a kink or an event is off: two solves differ by {share:.2%}. "
            "The model's fast rates amplify its errors there, or the base of a fractional power passes zero. Use a "
            "stiff method and tighter tolerances, make the fast equations algebraic with mass=, or round off the power."
        )
    return result
