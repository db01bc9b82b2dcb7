"""When a margin may next cross zero: exactly if it goes by the time alone, or else by bounds on it and on its rate."""

import math

from ..graph.arrays import broadcast, concatenate, split, total
from ..graph.bounds import Interval, bounds, greatest, least, smallest_entry
from ..graph.derive import jvp
from ..graph.elementwise import equal, less, where
from ..graph.node import Node, ancestors, apply, constant, leaf, settle, substitute
from . import controls
from .model import TIME, Model, state_leaf
from .switches import Switches

# Bounds cost several times what the margins do. For more kinks than this, which is a network, samples must do.
MOST_BOUNDED_KINKS = 256


def time_to_crossing(switches: Switches, sign: int) -> Node | None:
    """In the present modes. None unless all margins are linear in the time alone, as those of doses are."""
    if not switches.held or any(held.switch.from_state for held in switches.held):
        return None
    written = [face for held in switches.held for face in held.faces]
    faces, rates = settle(written), settle(jvp(written, {TIME: constant(sign)}))
    if any(rate.varying for rate in rates) or any(node.varying and not node.moving for node in ancestors(faces)):
        return None
    face = concatenate(faces)
    rate = concatenate([broadcast(rate, own.shape) for rate, own in zip(rates, faces, strict=True)])
    stays_positive = less(0, face) + equal(face, 0) * less(0, rate)
    wait = where(less(rate, 0), face / -rate, where(stays_positive, math.inf, 0))
    return smallest_entry(where(less(0, wait), wait, 0))


def survey(model: Model, switches: Switches, sign: int) -> Node | None:
    """The number of margins that might. None if samples suffice, as they do for margins linear in time and state.

    The program's row is the state at the middle of the interval, then its slopes at the start, the middle and the end.
    """
    state, velocity = model.state, leaf(model.state.shape, "row", 1, 0)
    middle, *slopes = split(state_leaf(4 * state.size), [state.shape] * 4)
    half = leaf((), "control", controls.INTERVAL)
    # A parabola lies between its Bernstein coefficients.
    coefficients = slopes[0], 2 * slopes[1] - 0.5 * (slopes[0] + slopes[2]), slopes[2]
    speeds = Interval(least(*coefficients), greatest(*coefficients))
    reach = half * greatest(-speeds.low, speeds.high)
    leaves = {
        TIME: Interval(TIME - half, TIME + half),
        state: Interval(middle - reach, middle + reach),
        velocity: speeds,
    }

    many_kinks = sum(held.switch.size for held in switches.held if held.kink) > MOST_BOUNDED_KINKS
    is_sampled = lambda held: held.is_floor or (many_kinks and held.kink and held.switch.from_state)
    chosen = [held for held in switches.held if not is_sampled(held)]
    faces = [switches.with_slack(held, face) for held in chosen for face in held.faces]
    rates = settle(jvp(faces, {TIME: constant(sign), state: velocity}))
    curved = [
        (face, rate) for face, rate in zip(settle(faces), rates, strict=True) if {TIME, state} & {*ancestors([rate])}
    ]
    count = None
    for face, rate in curved:
        face_bounds, rate_bounds = bounds([face, rate], leaves)
        if face_bounds is None or rate_bounds is None:
            continue
        [centre] = substitute([face], {state: middle})
        monotonic = apply("le", 0, rate_bounds.low) + apply("le", rate_bounds.high, 0)
        lowest = centre - half * greatest(-rate_bounds.low, rate_bounds.high)
        positive = apply("le", 0, face_bounds.low) + apply("le", 0, lowest)
        doubtful = equal(monotonic + positive, 0) * less(apply("abs", centre), math.inf)
        [doubts] = split(total(doubtful, range(len(doubtful.shape))), [()])
        count = doubts if count is None else count + doubts
    return count
