"""Places where the slope may have a feature so narrow that a step's stages miss it: a pole, a dip or a pulse.

The graph shows where they are, though not whether they matter: x / (1 - exp(-x)) is smooth at zero. So the solver
tests a step at each one that it passes.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..graph.arrays import GATHER, MATMUL, arithmetic, broadcast, concatenate, reshape, split
from ..graph.bounds import smallest_entry
from ..graph.calls import CALL
from ..graph.elementwise import less, where
from ..graph.kinks import is_kink
from ..graph.node import CONSTANT, Node, ancestors, apply, constant, leaf, substitute
from . import controls
from .model import TIME, state_leaf

# A fraction of the way above one, which stands for none.
NO_LANDMARK = 2.0
# A sum has a dip at the zero of one term if the others make up less than this share of it.
DEEP_DIP = 0.25
# What follows a larger matrix product is a network, whose features are wide and too many to look at.
MOST_MULTIPLICATIONS = 256
# The same goes for a func that hides its graph, if it has more states.
MOST_HIDDEN_STATES = 16

_EDGES = {"sigmoid", "tanh", "erf", "erfc", "softplus"}
_STEPS = {*_EDGES, "exp"}
_SHARPENING = {*_STEPS, "expm1", "cosh", "sinh", "power"}
_POSITIVE = {"exp", "sigmoid", "softplus", "cosh"}
# The arguments that make an operation nonlinear if they all depend on the state.
_NONLINEAR_IN = {"mul": slice(2), "div": slice(1, 2), "power": slice(1), "abs": slice(1)}


class Zero(NamedTuple):
    """A landmark lies where `value` changes sign, between two points at both of which it `counts`."""

    value: Node
    counts: Node = constant(1)


def _is_square(node: Node) -> bool:
    return node.op.name == "mul" and node.args[0] is node.args[1]


def _factors(node: Node) -> list[Node]:
    """The moving nodes whose zeros are this one's."""
    found, pending, seen = [], [node], set()
    while pending:
        node = pending.pop()
        if node in seen or not node.moving or node.op.name in _POSITIVE:
            continue
        seen.add(node)
        if node.op.name in ("mul", "neg", "abs") or (node.op is GATHER and node.starts[-1] <= node.size):
            pending += node.args
        elif node.op.name in ("div", "power"):
            pending.append(node.args[0])
        else:
            found.append(node)
    return found


def _repeated_factors(node: Node) -> list[Node]:
    """Those at whose zeros a power or a product may turn round."""
    if node.op.name == "power":
        return _factors(node.args[0])
    if node.op.name != "mul":
        return []
    others = set(_factors(node.args[1]))
    return [x for x in _factors(node.args[0]) if x in others]


def _summands(node: Node) -> list[Node]:
    found, pending = [], [node]
    while pending:
        node = pending.pop()
        if node.op.name == "add":
            pending += node.args
        else:
            found.append(node)
    return found


def _denominator(node: Node) -> Node | None:
    if node.op.name == "div":
        return node.args[1]
    if node.op.name == "power" and node.args[1].op is CONSTANT and node.args[1].attr < 0:
        return node.args[0]
    return None


def _shaped_like(x: Node, other: Node) -> Node:
    return broadcast(reshape(x, other.shape if x.size > 1 else ()), other.shape)


def _poles_and_dips(denominator: Node) -> Iterator[Zero]:
    """As in y / (K + y), and in 1 / (K^2 + y^2)."""
    for factor in _factors(denominator):
        terms = [term for term in _summands(factor) if term.moving]
        if any(term.op.name not in _POSITIVE for term in terms):
            yield Zero(factor)
        for term in terms:
            if _is_square(term) or term.op.name == "power" or any(map(_is_square, term.args)):
                is_deep = less(apply("abs", factor - term), DEEP_DIP * apply("abs", factor))
                bases = [base for base in _factors(term) if base.size in (1, factor.size)]
                yield from (Zero(_shaped_like(base, factor), is_deep) for base in bases)


def _narrow_nodes(rhs: Node) -> list[Node]:
    """The moving ones that no network's layer and no call of torch comes before."""
    nodes, wide = [], set[Node]()
    for node in ancestors([rhs]):
        is_layer = node.op is MATMUL and node.moving and arithmetic([node]) > MOST_MULTIPLICATIONS
        if is_layer or node.op is CALL or not wide.isdisjoint(node.args):
            wide.add(node)
        elif node.moving:
            nodes.append(node)
    return nodes


def saturations(rhs: Node) -> list[Node]:
    """The sums in the denominators that depend on the state, such as K + y."""
    factors = [factor for x in map(_denominator, _narrow_nodes(rhs)) if x is not None for factor in _factors(x)]
    return [x for x in dict.fromkeys(factors) if x.from_state and x.op.name in ("add", "sub")]


def may_have_barriers(rhs: Node) -> bool:
    """Whether the state is multiplied or divided by itself, so that a slope can have one sign on both sides of zero."""
    if any(node.op is CALL for node in ancestors([rhs])):
        return rhs.size <= MOST_HIDDEN_STATES
    nodes = [node for node in _narrow_nodes(rhs) if node.op.name in _NONLINEAR_IN]
    return any(all(arg.from_state for arg in node.args[_NONLINEAR_IN[node.op.name]]) for node in nodes)


def _find(rhs: Node) -> tuple[list[Zero], list[Node]]:
    """The zeros, and the phases of the waves in time that func makes pulses of."""
    nodes = _narrow_nodes(rhs)
    denominators = [x for x in map(_denominator, nodes) if x is not None]
    zeros = [zero for denominator in denominators for zero in _poles_and_dips(denominator)]
    exponents = [node.args[0] for node in nodes if node.op.name in _STEPS]
    exponents += [node.args[1] for node in nodes if node.op.name == "power" and node.args[1].moving]
    zeros += [Zero(x) for x in exponents if not x.from_state]
    edges = [node.args[0] for node in nodes if node.op.name in _EDGES]
    zeros += [Zero(x) for x in edges if not any(node.op is MATMUL and node.from_state for node in ancestors([x]))]
    for exponent in exponents:
        tops = [Zero(x) for node in ancestors([exponent]) if node.moving for x in _repeated_factors(node)]
        # A bell's derivative is zero at the top, so its flanks count too.
        zeros += [*tops, Zero(exponent + 1)] if tops else []
    zeros += [Zero(node.args[0]) for node in nodes if node.op.name == "cosh"]

    sharpening = [node.args[0] for node in nodes if node.op.name in _SHARPENING or _is_square(node)]
    waves = [node for node in ancestors([*sharpening, *exponents, *denominators]) if node.op.name in ("sin", "cos")]
    phases = [node.args[0] for node in waves if node.moving and not node.from_state]
    return list(dict.fromkeys(zeros)), list(dict.fromkeys(phases))


def has_pulses(rhs: Node) -> bool:
    """Whether the time alone makes a landmark, other than through a layer of weights, as in a network's gate."""
    zeros, phases = _find(rhs)
    timed = [zero.value for zero in zeros if not zero.value.from_state]
    return any(not any(node.op is MATMUL and node.moving for node in ancestors([x])) for x in (*timed, *phases))


def has_narrow_features(rhs: Node) -> bool:
    """Whether a step that does not look for them may miss something. What follows a layer of weights is wide."""
    direct = [x for x in ancestors([rhs]) if x.moving]
    if any(node.op is MATMUL and node.from_state for node in direct):
        return has_pulses(rhs)
    return any(map(is_kink, direct)) or any(_find(rhs))


def has_moving_pulses(rhs: Node, inputs: Sequence[Node]) -> bool:
    """Whether those inputs decide the time of a landmark that the state does not."""
    zeros, phases = _find(rhs)
    timed = [zero.value for zero in zeros if not zero.value.from_state]
    return not set(inputs).isdisjoint(ancestors([*timed, *phases]))


def first_landmark(rhs: Node) -> Node | None:
    """By the secant, the fraction of the way between two points at which the first one lies. None if func has none.

    One that lies on the first point does not count. The program's row holds both states. Its time is that of the
    second, which is `controls.INTERVAL` after the first.
    """
    zeros, phases = _find(rhs)
    state = state_leaf(rhs.size)
    first, second = split(state_leaf(2 * state.size), [state.shape] * 2)
    ends = {state: first, TIME: TIME - leaf((), "control", controls.INTERVAL)}, {state: second}
    fractions = []
    if zeros:
        joined = [
            concatenate([zero.value for zero in zeros]),
            concatenate([broadcast(zero.counts, zero.value.shape) for zero in zeros]),
        ]
        (a, a_counts), (b, b_counts) = (substitute(joined, end) for end in ends)
        flips = less(a, 0) * apply("le", 0, b) + less(0, a) * apply("le", b, 0)
        fractions.append(where(flips * a_counts * b_counts, a / (a - b), NO_LANDMARK))
    if phases:
        a, b = (substitute([concatenate(phases) / (math.pi / 2)], end)[0] for end in ends)
        quarter = where(less(a, b), apply("floor", a) + 1, -apply("floor", -a) - 1)
        fractions.append(where(apply("le", (quarter - a) * (quarter - b), 0), (quarter - a) / (b - a), NO_LANDMARK))
    return smallest_entry(concatenate(fractions)) if fractions else None
