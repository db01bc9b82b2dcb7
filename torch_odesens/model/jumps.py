"""What crossing a switch or an event does to the state and to its derivatives.

The solver crosses at a fixed time, but the true crossing moves with the inputs, by a delay whose value is zero and
whose derivatives are not. Following the old slope for that delay, resetting, and following the new slope back is a
smooth map at the fixed time. Its derivatives are the jumps of every order.

Several crossings may share an instant. Each takes its delay from the solution as it was before the first, so two
spellings of one surface get the same delay, whatever the slope or the state is between them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import DerivativeError
from ..graph.arrays import concatenate, scatter, split, sum_of_entries, table, take
from ..graph.derive import jvp, vjp
from ..graph.elementwise import equal, less, where
from ..graph.kinks import JUST_SPENT
from ..graph.node import Node, apply, constant, leaf, rewrite, substitute
from ..methods import METHODS, Tableau
from . import controls
from .algebraic import MOST_ALGEBRAIC, Dae
from .model import FIRED_ENTRY, TIME, Model, state_leaf
from .singularities import fractional_powers
from .switches import Switches

_FIRED, _TRIGGER = leaf((), "control", controls.FIRED), leaf((), "control", controls.TRIGGER)


class CrossingMaps(NamedTuple):
    """Functions of one row that holds the state, and then the state before the instant's first crossing."""

    jumped: Node
    report: Node  # the true time of the crossing, and the state just before it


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


def _before_running_out(switches: Switches) -> Node:
    """The slope with a fractional power at the least positive base, if this crossing has taken that to zero.

    A reactant that runs out has a vanishing slope, but the direction of that slope decides the jump.
    """
    rhs, state = switches.rhs, state_leaf(switches.rhs.size)
    powers = set(fractional_powers(rhs))
    if not powers:
        return rhs
    [margins] = switches.at(controls.BEFORE_INSTANT, [switches.margins])
    [normal] = vjp([take(margins, _TRIGGER)], [constant(1)], [state])

    def lifted(old: Node, new: Node) -> Node:
        if old not in powers:
            return new
        base, exponent = new.args
        is_spent = apply("le", base, 0) * less(apply("floor", exponent), exponent)
        is_spent *= less(0, apply("abs", jvp([old.args[0]], {state: normal})[0]))
        return new.op.rebuild(new, [where(is_spent, JUST_SPENT + apply("drift", base), base), exponent])

    return rewrite([rhs], lifted)[0]


def _rhs_in(block: int, switches: Switches) -> Node:
    [slope] = switches.at(block, [switches.rhs if block == controls.NOW else _before_running_out(switches)])
    if not slope.risky:
        return slope
    # The old branch may not exist just past its end, as with the root of a level that reached zero.
    [as_written] = substitute([switches.rhs], switches.as_written)
    return where(equal(slope, slope), slope, as_written)


def _slope_in(block: int, switches: Switches, algebraic: Sequence[int]) -> Node:
    rhs = _rhs_in(block, switches)
    return Dae(rhs, algebraic).slope if algebraic else rhs


def trigger(switches: Switches, algebraic: Sequence[int]) -> tuple[Node, Node, Node]:
    """The slope before the instant, the margin that decides the time, and that margin's rate."""
    slope = _slope_in(controls.BEFORE_INSTANT, switches, algebraic)
    margin = take(switches.at(controls.BEFORE_INSTANT, [switches.margins])[0], _TRIGGER)
    [rate] = jvp([margin], {TIME: constant(1), state_leaf(slope.size): slope})
    return slope, margin, rate


def _delay(state: Node, switches: Switches, algebraic: Sequence[int], y: Node, order: int) -> Node:
    """By the chord method, each of whose iterations gains one order."""
    slope, margin, rate = trigger(switches, algebraic)
    [inverse_rate] = substitute([apply("detach", where(equal(rate, 0), 0, 1 / rate))], {state: y})
    delay = constant(0)
    for k in range(1, order + 1):
        reached = y + delay * _mean_slope(slope, state, TIME, y, delay, k)
        [missed] = substitute([margin], {TIME: TIME + delay, state: reached})
        delay -= apply("drift", missed) * inverse_rate
    return delay


def crossing_maps(model: Model, switches: Switches, algebraic: Sequence[int], order: int) -> CrossingMaps:
    """Right up to derivatives of that order."""
    state = model.state
    y, y_before = split(state_leaf(2 * state.size), [state.shape] * 2)
    # For the value alone, no slope is followed.
    followed = algebraic if order else ()
    delay = _delay(state, switches, followed, y_before, order)
    towards = _mean_slope(_slope_in(controls.BEFORE_CROSSING, switches, followed), state, TIME, y, delay, order)
    reached = y + delay * towards

    time, restart, resets, first = TIME + delay, reached, constant(0), 0
    for event in model.events:
        entry, own_time = _FIRED - first, TIME + delay
        fired = less(-1, entry) * less(entry, event.guard.size)
        if event.rule.timed:
            own_time = where(fired, take(substitute([event.given_times], {state: y})[0], entry), TIME)
            time = where(fired, own_time, time)
        if event.reset is not None:
            [reset] = substitute([event.reset], {TIME: own_time, state: reached, FIRED_ENTRY: entry})
            restart, resets = where(fired, reset, restart), resets + fired
        first += event.guard.size
    if algebraic:
        restart += leaf(state.shape, "control", controls.MODES + controls.BLOCKS * switches.count + state.size + 1)
        resets += table(np.isin(np.arange(state.size), algebraic).astype(int))
    if followed:
        restart = Dae(_rhs_in(controls.NOW, switches), followed).consistent(TIME + delay, restart, order, chord=True)
    back = _mean_slope(_slope_in(controls.NOW, switches, followed), state, TIME + delay, restart, -delay, order)
    # A grazing crossing has a huge delay: subtract the slopes first, so that equal ones cancel exactly.
    jumped = where(resets, restart - delay * back, y + delay * (towards - back))
    for held in switches.held:
        if held.is_floor:
            # The jump would leave its rounding in the derivatives, which a root amplifies when the state starts again.
            stopped = scatter(less(held.mode, 0), np.array(model.nonnegative), state.shape)
            jumped = where(stopped * less(_FIRED, 0), apply("detach", jumped), jumped)
    return CrossingMaps(jumped, concatenate([time, reached]))


def grazing(model: Model, switches: Switches, algebraic: Sequence[int], sign: int) -> Node:
    """The relative change in the margin's rate over the time that the tolerances leave the crossing uncertain.

    The program's row is the state before the instant, then the inverse of each of its tolerances.
    """
    state = model.state
    y, scale = split(state_leaf(2 * state.size), [state.shape] * 2)
    slope, margin, rate = trigger(switches, algebraic if len(algebraic) <= MOST_ALGEBRAIC else ())
    [normal] = vjp([margin], [constant(1)], [state])
    uncertainty = sum_of_entries(apply("abs", normal) / scale)
    earlier = -sign * uncertainty / apply("abs", rate)
    [earlier_rate] = substitute([rate], {TIME: TIME + earlier, state: state + earlier * slope})
    # The margin of a state that has rested on its switch falls to either side.
    modes = concatenate([switches.in_block(held, controls.BEFORE_INSTANT) for held in switches.held])
    change = where(
        equal(take(modes, _TRIGGER), 0), apply("abs", earlier_rate) - apply("abs", rate), earlier_rate - rate
    )
    return substitute([apply("abs", change / rate)], {state: y})[0]
