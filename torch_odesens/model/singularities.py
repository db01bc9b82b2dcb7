"""Places where a model is not smooth, and where no jump can make up for it."""

import math
from collections.abc import Sequence

import numpy as np

from ..graph.arrays import GATHER, MATMUL, SCATTER, SUM, broadcast, concatenate, gather, split, take, total
from ..graph.bounds import smallest_entry
from ..graph.derive import jvp
from ..graph.elementwise import equal, less, where
from ..graph.lengths import is_sum_of_squares
from ..graph.node import LEAF, Node, ancestors, apply, constant, leaf, substitute
from . import controls
from .model import TIME, Model, state_leaf
from .switches import Switches

_POLYNOMIAL = {"add", "sub", "mul", "neg", LEAF.name, GATHER.name, SCATTER.name, SUM.name, MATMUL.name}
# A float's integers have room for the bits of this many inputs. Any further ones share the last.
MOST_INPUT_BITS = 50


def input_bits(numbers: Sequence[int]) -> float:
    """Those inputs, as `controls.DIFFERENTIATED` names them."""
    return float(sum({1 << min(k, MOST_INPUT_BITS) for k in numbers}))


def fractional_powers(rhs: Node) -> list[Node]:
    """But for lengths and other powers of a sum of squares, whose base does not pass zero."""
    powers = [node for node in ancestors([rhs]) if node.op.name == "power" and node.args[0].moving]
    return [node for node in powers if not is_sum_of_squares(node.args[0])]


def _moves_with_inputs(switch: Node) -> Node:
    if switch.from_state:
        return constant(1)
    bits, count = leaf((), "control", controls.DIFFERENTIATED), constant(0)
    for node in ancestors([switch]):
        if node.op is LEAF and node.attr[0] == "data":
            shifted = apply("floor", bits / input_bits([node.attr[1]]))
            count += shifted - 2 * apply("floor", shifted / 2)
    return count


def roughness(model: Model, switches: Switches, block: int) -> Node:
    """The lowest fractional exponent whose base passes zero at this crossing, on the side of that block of modes.

    A derivative of order k has that power less k in its slope. The program's row is the state, then the inverse of each
    of its tolerances.
    """
    state = model.state
    y, scale = split(state_leaf(2 * state.size), [state.shape] * 2)
    moment, exponents = leaf((), "control", controls.INTERVAL), []
    slope = where(equal(switches.rhs, switches.rhs), switches.rhs, 0)
    for node in fractional_powers(switches.rhs):
        base, exponent = node.args
        [rate] = jvp([base], {TIME: constant(1), state: slope})
        [doubt] = jvp([base], {state: 1 / scale})
        passes = less(apply("abs", base), moment * apply("abs", rate)) + less(base, 0) * less(
            -base, apply("abs", doubt)
        )
        counts = passes * less(apply("floor", exponent), exponent)
        exponents.append(broadcast(where(counts, exponent, math.inf), node.shape))
    [lowest] = substitute(switches.at(block, [smallest_entry(concatenate(exponents))]), {state: y})
    # At a time that no input moves, no derivative is taken across the singularity.
    moves = concatenate([broadcast(_moves_with_inputs(held.switch), held.switch.shape) for held in switches.held])
    return where(take(moves, leaf((), "control", controls.TRIGGER)), lowest, math.inf)


def _is_polynomial(node: Node) -> bool:
    moving = [x for x in ancestors([node]) if x.moving]
    return all(x.op.name in _POLYNOMIAL or (x.op.name == "div" and not x.args[1].moving) for x in moving)


def poles_passed(rhs: Node, algebraic: Sequence[int]) -> Node | None:
    """How many poles in the algebraic states lie between the two states of the program's row. None if it has none.

    Beyond a pole is another branch of the algebraic equations, which no solution can reach: a negative concentration,
    say. Only ratios of polynomials count, since others may be zero over zero.
    """
    state, count = state_leaf(rhs.size), None
    ends = split(state_leaf(2 * state.size), [state.shape] * 2)
    places = np.full(state.size, -1)
    places[list(algebraic)] = algebraic
    motion = gather([state], places)
    for node in ancestors([gather([rhs], np.array(algebraic))]):
        if node.op.name == "div" and node.args[1].from_state and all(map(_is_polynomial, node.args)):
            [change] = jvp([node.args[1]], {state: motion})
            if not change.equals(0):
                first, second = (substitute([node.args[1]], {state: end})[0] for end in ends)
                [flips] = split(total(less(first * second, 0), range(len(first.shape))), [()])
                count = flips if count is None else count + flips
    return count
