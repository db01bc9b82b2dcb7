"""What the tolerances can and cannot tell about a switch: whether its margin is noise, and whether `atol` hides it."""

import math
from collections.abc import Sequence

import numpy as np

from ..graph.arrays import concatenate, split, sum_of_entries, table
from ..graph.derive import jvp, vjp
from ..graph.elementwise import equal, larger, less, where
from ..graph.node import Node, ancestors, apply, constant, leaf, substitute
from . import controls
from .algebraic import MOST_ALGEBRAIC
from .jumps import trigger
from .landmarks import saturations
from .model import TIME, Model, state_leaf
from .singularities import fractional_powers
from .switches import Held, Switches

# The error of a state that has come to rest is at most about this many tolerances.
NOISE = 2.0
# This share of a rate's error stands for its curvature, and its square for the rounding of the states.
LEAST_DOUBT = 1e-3
# A state's atol is at most this share of a level that it is compared with.
SHARE_OF_LEVEL = 1e-3
# In func, a level below this share of atol only guards a division or a logarithm.
LEAST_LEVEL = 1e-3
# A level that a tangent cannot find is looked for down to this many times that share beneath atol.
RUNGS = 8
# A black box's rates are differences over this share of the time.
DIFFERENCE = 1e-6


def noise_band(model: Model, switches: Switches, algebraic: Sequence[int], sign: int) -> Node:
    """How far the state's error can move the margin of `controls.TRIGGER`, if that is at rest; and otherwise zero.

    It is at rest if that error leaves open which way it moves at zero. The program's row is the state, then the inverse
    of each of its tolerances; or, where that is not positive, minus the error itself.
    """
    state, elapsed = model.state, leaf((), "control", controls.INTERVAL)
    y, scale = split(state_leaf(2 * state.size), [state.shape] * 2)
    error = where(less(0, scale), NOISE / scale, -scale)
    has_slope = len(algebraic) <= MOST_ALGEBRAIC and not model.calls
    slope, margin, rate = trigger(switches, algebraic if has_slope else ())
    involved = error
    if model.calls:
        instant = sign * DIFFERENCE * elapsed
        rate = (substitute([margin], {TIME: TIME + instant, state: state + instant * slope})[0] - margin) / instant
        band, doubt = (apply("abs", substitute([x], {state: state + error})[0] - x) for x in (margin, rate))
    else:
        # The surface is crossed for certain if the flow passes through it wherever the errors may put the state on it.
        moving = error if algebraic else where(equal(slope, 0), 0, error)
        normal, change = (vjp([x], [constant(1)], [state])[0] for x in (margin, rate))
        ratio = sum_of_entries(normal * change * moving * moving) / sum_of_entries(normal * normal * moving * moving)
        ratio = where(less(apply("abs", ratio), math.inf), ratio, 0)
        along = apply("abs", change - ratio * normal) * moving + LEAST_DOUBT * apply("abs", change) * error
        band, doubt = sum_of_entries(apply("abs", normal) * error), sum_of_entries(along)
        rate -= ratio * margin
        involved = where(equal(normal, 0) * equal(slope, 0), 0, error)
    is_at_rest = apply("le", apply("abs", rate), 2 * doubt + LEAST_DOUBT ** (1 if model.calls else 2) * band / elapsed)
    for power in fractional_powers(switches.rhs):
        # Under a root, the state can truly arrive at no speed, as a tank does. One that has done so is no matter.
        base, exponent = switches.at(controls.BEFORE_INSTANT, power.args)
        arrives = less(base, 2 * apply("abs", jvp([base], {state: involved})[0])) * less(exponent, 1)
        is_at_rest *= less(sum_of_entries(arrives), 1)
    return substitute([where(is_at_rest, band, 0)], {state: y})[0]


def _is_threshold(held: Held) -> bool:
    is_comparison = held.switch.op.name == "side" and held.switch.from_state and not (held.kink or held.is_floor)
    return is_comparison and TIME not in ancestors([held.gap])


def _inverse_levels(state: Node, origin: Node, thresholds: Sequence[Node]) -> Node:
    """For each state, about the inverse of the least way from `origin` on which it alone would take one to zero."""
    if not thresholds:
        return constant(0, state.shape)
    gaps = concatenate(thresholds)
    # Unlike weights, since the normals of y > a and y < -a would cancel.
    weights = (1.5 + apply("cos", table(np.arange(gaps.size))) / 2) / apply("abs", gaps)
    [normal] = vjp([gaps], [where(less(weights, math.inf), weights, 0)], [state])
    [inverse] = substitute([apply("abs", normal)], {state: origin})
    return where(less(inverse, math.inf), inverse, 0)


def _nearness_of_curved(atol: Node, thresholds: Sequence[Node]) -> Node:
    """`atol` times `_inverse_levels`, for gaps such as log(y) + 20 whose tangents say little: by their signs."""
    curved = [gap for gap in thresholds if jvp([gap], {atol: constant(1, atol.shape)})[0].from_state]
    if not curved:
        return constant(0, atol.shape)
    gaps = concatenate(curved)
    *signs, last = (less(substitute([gaps], {atol: atol * SHARE_OF_LEVEL**k})[0], 0) for k in range(-1, RUNGS))
    nearness = constant(0, gaps.shape)
    for k, sign in enumerate(signs):
        nearness = where(equal(sign, last), nearness, SHARE_OF_LEVEL**-k)
    weights = nearness / apply("abs", jvp([gaps], {atol: atol})[0])
    [normal] = vjp([gaps], [where(less(weights, math.inf), weights, 0)], [atol])
    return where(less(apply("abs", normal), math.inf), atol * apply("abs", normal), 0)


def atol_factors(model: Model, switches: Switches) -> Node | None:
    """For each state, a factor that takes its atol well below its thresholds and its constants of saturation.

    The program's row is that atol, then the initial state.
    """
    thresholds = list(filter(_is_threshold, switches.held))
    in_events = [held.gap for held in thresholds if held.is_watched]
    in_func = [held.gap for held in thresholds if not held.is_watched] + saturations(switches.rhs)
    if model.calls or not model.locate or not (in_events or in_func):
        return None
    state, zero = model.state, constant(0, model.state.shape)
    atol, y0 = split(state_leaf(2 * state.size), [state.shape] * 2)
    # A level may be kept in a state that does not move.
    levels = where(equal(substitute([switches.rhs], {state: y0})[0], 0), y0, 0)
    [curved] = substitute([_nearness_of_curved(state, in_events)], {state: atol})
    of_events, of_func = (
        atol * larger(_inverse_levels(state, zero, gaps), _inverse_levels(state, levels, compared), kink=False)
        for gaps, compared in ((in_events, in_events), (in_func, [x.gap for x in thresholds if not x.is_watched]))
    )
    of_events = larger(of_events, curved, kink=False)
    nearness = larger(of_events, where(less(of_func, 1 / LEAST_LEVEL), of_func, 0), kink=False)
    return where(less(SHARE_OF_LEVEL, nearness) * less(nearness, math.inf), SHARE_OF_LEVEL / nearness, 1)
