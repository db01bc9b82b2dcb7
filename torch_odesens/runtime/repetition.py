"""Derivatives across crossings that are solved for twice: higher ones to check them, and the adjoint of a contact.

The jump of order n has terms in the fastest rate to the power n, which cancel. They amplify rounding, and under an
explicit method the state's own error, and no error estimate of a step can see that. It differs between two solves.
So does the part of an unbounded slope, such as a Hertz contact has, that lies within the rounding of the crossing.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from ..backends.contract import Array
from ..callers import warn
from ..errors import SolveError
from ..model.controls import STATE_DEPENDENT
from ..solver.progress import CROSSINGS, FACTORISATIONS
from ..solver.vectors import GOLDEN
from .directions import Directions
from .forward import integrate
from .inputs import Inputs, to_numpy
from .problem import Numbers
from .settings import Settings
from .start import Start

# Two sound solves differ by less than this share, or this many tolerances.
LEAST_DIFFERENCE, LEAST_TOLERANCES = 3e-3, 1000.0
ZERO_TOLERANCES = 10.0
# Where the adjoint amplifies errors, the tolerances are multiplied by this, down to that many roundings.
TIGHTENING, LEAST_ROUNDINGS = 1e-3, 100


def _tightened(settings: Settings, eps: float) -> Settings:
    rtol = min(settings.rtol, max(TIGHTENING * settings.rtol, LEAST_ROUNDINGS * eps))
    adjoint = settings.adjoint and _tightened(settings.adjoint, eps)
    return dataclasses.replace(settings, rtol=rtol, atol=settings.atol * (rtol / settings.rtol), adjoint=adjoint)


def resolved_gradient(solve: Callable[[Inputs], Array], inputs: Inputs) -> Array:
    """`solve`'s reverse sweep, made again more tightly for the members whose cotangent swelled and cancelled."""
    gradient, problem = solve(inputs), inputs.problem
    swollen = problem.memo.swollen
    if swollen is None or not swollen.any():
        return gradient
    other = problem.with_settings(
        _tightened(dataclasses.replace(problem.settings, progress=False), inputs.precision.eps)
    )
    other.memo.value, other.memo.insists = problem.memo.value, True
    try:
        finer = solve(inputs.part(np.arange(inputs.count), other))
    except SolveError as error:
        warn(f"The adjoint amplifies its errors between two crossings, and a tighter solve failed. {error}")
        return gradient
    members = inputs.index(np.flatnonzero(swollen))
    gradient[members] = finer[members]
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


def check_tensors(inputs: Inputs, start: Start, numbers: Numbers, values: Array) -> None:
    """Of a forward solve. Each result's highest derivatives are compared with each other, and with its value."""
    tangents, factors = start.tangents, _log_factors(inputs, numbers)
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
    floor = ZERO_TOLERANCES / LEAST_TOLERANCES * inputs.problem.settings.rtol * largest
    _compare(inputs, first, lambda other: weighted(integrate(other, start)[0]), floor)


def check_gradient(
    inputs: Inputs, directions: Directions, by: Numbers, gradient: Array, solve: Callable[[Inputs], Array]
) -> None:
    """Of a reverse sweep, whose cotangents and directions are of size one."""
    lengths = abs(to_numpy(directions.vectors) / _log_factors(inputs, directions.numbers)[:, None]).max(2).prod(1)
    weights = _log_factors(inputs, by) / np.where(lengths > 0, lengths, 1)[:, None]
    # A gradient that is zero in truth has the errors of one of the states' size.
    floor = ZERO_TOLERANCES / LEAST_TOLERANCES * inputs.problem.settings.rtol * (abs(to_numpy(inputs.y0)).max() or 1)
    _compare(inputs, to_numpy(gradient) * weights, lambda other: to_numpy(solve(other)) * weights, floor)


def _compare(
    inputs: Inputs, first: np.ndarray, solve: Callable[[Inputs], np.ndarray], floor: np.ndarray | float
) -> None:
    """`first` is what `solve` gave. The entries along its last axis are of one kind."""
    problem = inputs.problem
    settings = dataclasses.replace(problem.settings, rtol=problem.settings.rtol / GOLDEN, raises=True, progress=False)
    settings.crosses_late = True
    other = problem.with_settings(settings)
    other.memo.value = problem.memo.value
    try:
        second = solve(inputs.part(np.arange(inputs.count), other))
    except SolveError:
        return  # The first solve has said what it could of any failure.
    difference, size = np.nan_to_num(abs(first - second)).max(-1), np.nan_to_num(abs(first)).max(-1)
    floor = floor + to_numpy(inputs.atol(settings)).max()
    spoilt = difference > max(LEAST_DIFFERENCE, LEAST_TOLERANCES * settings.rtol) * size + LEAST_TOLERANCES * floor
    if spoilt.any():
        share = (difference[spoilt] / np.fmax(size[spoilt], difference[spoilt])).max()
        warn(
            f"A higher derivative across a switch, a kink or an event is off: two solves differ by {share:.1%}. "
            "The model's fast rates amplify its errors there, or the base of a fractional power passes zero. Use a "
            "stiff method and tighter tolerances, make the fast equations algebraic with mass=, or round off the power."
        )
