"""The angle of a point in the plane, with its jumps as switches.

While the solver holds a switch past its crossing, the angle goes on smoothly instead of wrapping round.
"""

import math

from .elementwise import equal, larger, less, side, where
from .node import Node, apply, constant


def _sign(x: Node) -> Node:
    """The sign as it is now, whatever a switch holds."""
    return less(0, x) - less(x, 0)


def angle(y: Node, x: Node) -> Node:
    """`atan2`. It jumps by 2 pi on the negative x axis, and by pi where the point passes through the origin."""
    value = apply("atan2", y, x)
    if not value.moving:
        return value
    above, right = side(y, constant(0)), side(x, constant(0))
    turn = value - apply("atan2", above, right)  # from the middle of the quadrant that is held
    wraps = less(math.pi, turn) - less(turn, -math.pi)
    turn -= 2 * math.pi * wraps
    opposite = equal(_sign(y), -above) * equal(_sign(x), -right)
    correction = math.pi * (2 * wraps + opposite * _sign(turn))
    # In the right quadrant nothing may change, not even for a zero with a sign.
    return value - where(equal(_sign(y), above) * equal(_sign(x), right), 0, correction)


def inclination(ratio: Node) -> Node:
    """`atan`. That of a quotient jumps by pi where the denominator passes zero."""
    if ratio.op.name != "div" or not ratio.args[1].moving:
        return apply("atan", ratio)
    rise, run = ratio.args
    facing = 1 - 2 * less(side(run, constant(0)), 0)
    return apply("atan2", facing * rise, facing * run)


def argument(y: Node, x: Node) -> Node:
    """`atan2` for a complex logarithm, which is singular at the origin: only the cut is located.

    The switch is the border of the third quadrant, so the right half plane has no crossings.
    """
    value = apply("atan2", y, x)
    if not value.moving:
        return value
    outside = side(larger(y, x, kink=False), constant(0))
    left_upwards = less(outside, 0) * less(math.pi / 2, value)
    entered_downwards = less(0, outside) * less(value, -3 * math.pi / 4)
    return value + 2 * math.pi * (entered_downwards - left_upwards)
