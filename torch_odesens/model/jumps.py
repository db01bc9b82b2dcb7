"""What crossing a switch or an event does to the state and to its derivatives.

The solver crosses at a fixed time, but the true crossing moves with the inputs, by a delay whose value
is zero and whose derivatives are not. Following the old slope for that delay, resetting, and following
the new slope back is a smooth map at the fixed time. Its derivatives are the jumps of every order.
"""

from ..errors import DerivativeError
from ..graph.arrays import concatenate, take
from ..graph.derive import jvp
from ..graph.elementwise import equal, less, where
from ..graph.node import Node, apply, constant, leaf, substitute
from ..methods import METHODS, Tableau
from . import controls
from .model import TIME, Model
from .switches import Switches


def _mean_slope(rhs: Node, state: Node, t: Node, y: Node, delay: Node, order: int) -> Node:
    """The slope of one Runge-Kutta step over `delay`, which is exact in derivatives up to its order."""
    exact = [method for method in METHODS.values() if isinstance(method, Tableau) and method.order >= order]
    if not exact:
        raise DerivativeError(f"Derivatives of order {order} across a switch or an event are not available.")
    tableau = min(exact, key=lambda method: method.stages)
    slopes: list[Node] = []
    for row in [(), *tableau.a]:
        mean = sum((a * k for a, k in zip(row, slopes, strict=True)), constant(0))
        slopes += substitute([rhs], {TIME: t + sum(row) * delay, state: y + delay * mean})
    return sum((b * k for b, k in zip(tableau.b, slopes, strict=True)), constant(0))


def crossing_maps(model: Model, switches: Switches, order: int) -> tuple[Node, Node]:
    """The state after a crossing, and the time and state of the crossing, right up to derivative `order`."""
    y, fired = model.state, leaf((), "control", controls.FIRED)
    after = switches.rhs
    before, margins = switches.before_crossing([after, switches.margins])
    if before.risky:
        # The old branch may not exist just past its end, as with the root of a level that reached zero.
        before = where(equal(before, before), before, after)

    margin = take(margins, fired)
    [rate] = jvp([margin], {TIME: constant(1), y: before})
    inverse_rate = apply("detach", where(equal(rate, 0), 0, 1 / rate))
    delay = constant(0)
    for k in range(1, order + 1):
        reached = y + delay * _mean_slope(before, y, TIME, y, delay, k)
        [missed] = substitute([margin], {TIME: TIME + delay, y: reached})
        delay -= apply("drift", missed) * inverse_rate

    towards = _mean_slope(before, y, TIME, y, delay, order)
    reached = y + delay * towards
    restart, first = reached, switches.first_event
    for event in model.events:
        if event.reset is not None:
            [reset] = substitute([event.reset], {TIME: TIME + delay, y: reached})
            restart = where(less(first - 1, fired) * less(fired, first + event.guard.size), reset, restart)
        first += event.guard.size
    back = _mean_slope(after, y, TIME + delay, restart, -delay, order)
    # A grazing crossing has a huge delay: subtract the slopes first, so that equal ones cancel exactly.
    jumped = y + delay * (towards - back)
    if restart is not reached:
        jumped = where(less(fired, switches.first_event), jumped, restart - delay * back)
    return jumped, concatenate([TIME + delay, reached])
