"""Places where a model is not smooth, and where no jump can make up for it."""

import math
from collections.abc import Sequence

import numpy as np

from ..graph.arrays import (
    GATHER,
    MATMUL,
    SCATTER,
    SUM,
    broadcast,
    concatenate,
    gather,
    scatter,
    split,
    sum_of_entries,
    take,
    total,
    transpose,
)
from ..graph.bounds import smallest_entry
from ..graph.derive import jvp
from ..graph.elementwise import equal, less, where
from ..graph.lengths import is_sum_of_squares
from ..graph.node import LEAF, Node, ancestors, apply, constant, leaf, substitute
from . import controls
from .algebraic import Dae
from .floors import continued_below_zero
from .model import TIME, Model, state_leaf
from .switches import Switches

_POLYNOMIAL = {"add", "sub", "mul", "neg", LEAF.name, GATHER.name, SCATTER.name, SUM.name, MATMUL.name}
# A float's integers have room for the bits of this many inputs. Any further ones share the last.
MOST_INPUT_BITS = 50
# The test for another root inverts a matrix of this size in each step.
MOST_WATCHED_ROOTS = 16


def input_bits(indices: Sequence[int]) -> float:
    """Those inputs, as `controls.DIFFERENTIATED` names them."""
    return float(sum({1 << min(k, MOST_INPUT_BITS) for k in indices}))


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
        base = continued_below_zero(model, base)
        is_just_past = less(base, 0) * less(-base, apply("abs", doubt))
        passes = less(apply("abs", base), moment * apply("abs", rate)) + is_just_past
        counts = passes * less(apply("floor", exponent), exponent)
        exponents.append(broadcast(where(counts, exponent, math.inf), node.shape))
    [lowest] = substitute(switches.at(block, [smallest_entry(concatenate(exponents))]), {state: y})
    # At a time that no input moves, no derivative is taken across the singularity.
    moves = concatenate([broadcast(_moves_with_inputs(held.switch), held.switch.shape) for held in switches.held])
    return where(take(moves, leaf((), "control", controls.TRIGGER)), lowest, math.inf)


def _is_polynomial(node: Node) -> bool:
    moving = [x for x in ancestors([node]) if x.moving]
    return all(x.op.name in _POLYNOMIAL or (x.op.name == "div" and not x.args[1].moving) for x in moving)


def _algebraic_denominators(rhs: Node, algebraic: Sequence[int]) -> list[Node]:
    """Those of the algebraic equations that depend on the algebraic states.

    Beyond a pole is another branch of those equations, which no solution can reach: a negative concentration, say.
    Only ratios of polynomials count, since others may be zero over zero.
    """
    if not algebraic:
        return []
    state = state_leaf(rhs.size)
    motion = scatter(gather([state], np.array(algebraic)), np.array(algebraic), state.shape)
    quotients = [node for node in ancestors([gather([rhs], np.array(algebraic))]) if node.op.name == "div"]
    denominators = [node.args[1] for node in quotients if all(map(_is_polynomial, node.args))]
    return [x for x in denominators if x.from_state and not jvp([x], {state: motion})[0].equals(0)]


def poles_passed(rhs: Node, algebraic: Sequence[int]) -> Node | None:
    """How many of them change sign between the two states of the program's row. None if there are none."""
    denominators, state = _algebraic_denominators(rhs, algebraic), state_leaf(rhs.size)
    if not denominators:
        return None
    ends = split(state_leaf(2 * state.size), [state.shape] * 2)
    first, second = (substitute([concatenate(denominators)], {state: end})[0] for end in ends)
    return sum_of_entries(less(first * second, 0))


def folds_passed(rhs: Node, algebraic: Sequence[int]) -> Node | None:
    """In how many directions g_z has changed its sign between two states. None if the equations have only one root.

    It is regular all along a solution, so such a step has gone over to another root, as happens where two nearly
    meet. The row and the time are as for `landmarks.first_landmark`.
    """
    if not 0 < len(algebraic) <= MOST_WATCHED_ROOTS:
        return None
    dae, state = Dae(rhs, algebraic), state_leaf(rhs.size)
    if jvp([dae.jacobian], {state: dae.spread(constant(1, (len(algebraic),)))})[0].equals(0):
        return None
    first, second = split(state_leaf(2 * state.size), [state.shape] * 2)
    [inverse] = substitute([dae.inverse], {state: first, TIME: TIME - leaf((), "control", controls.INTERVAL)})
    [jacobian] = substitute([dae.jacobian], {state: second})
    diagonal = total(inverse * transpose(jacobian), [1])
    return sum_of_entries(less(diagonal, 0))
