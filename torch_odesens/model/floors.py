"""States that may not fall below zero. Each has one switch, which stops it at zero while its slope there is negative.

An error may still take a state a little below zero where its slope is not negative. func then sees zero, and the
slope goes on along its tangent, which brings the state back and is what Newton's method expects.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ..graph.arrays import gather, reshape, scatter
from ..graph.derive import jvp
from ..graph.elementwise import larger, less, smaller, where
from ..graph.kinks import FLOOR, JUST_SPENT, is_floor, is_kink
from ..graph.node import Node, apply, constant, rewrite, substitute
from .model import Model


def _without_kinks(graph: Node) -> Node:
    """The same values. The slope's own copy of each kink is the one to be located."""

    def plain(_: Node, node: Node) -> Node:
        if not is_kink(node) or node.op.name == "abs":
            return node
        return apply(node.op.name, *node.args, attr=(node.attr[0], False))

    return rewrite([graph], plain)[0]


def with_floors(model: Model, places: Sequence[int], sign: int) -> Model:
    """The model in which those entries of the state are nonnegative, while time runs in the direction `sign`."""
    state, index = model.state, np.array(places)
    spread = lambda x: scatter(x, index, state.shape)
    marked = spread(constant(1, index.shape))
    at_least = lambda y, low: where(marked, larger(y, low, tie=1, kink=False), y)

    # Extrapolated to zero, the slope is negative just if the state can get there: a fractional order's is, though it
    # vanishes at zero itself, and a first order's is not.
    near, far = (substitute([_without_kinks(model.rhs)], {state: at_least(state, k * JUST_SPENT)})[0] for k in (1, 2))
    slope = sign * gather([2 * near - far], index)
    level = larger(gather([state], index) + JUST_SPENT, slope, kink=False)
    stopped = spread(less(apply("side", level, 0, attr=FLOOR), 0))

    seen = where(marked * less(state, 0), apply("drift", state), state)
    in_slope = lambda graph: substitute([graph], {state: where(stopped, 0, seen)})[0]

    def jacobian(matrix: Node, by: Node) -> Node:
        matrix = where(reshape(stopped, (state.size, 1)), 0, reshape(in_slope(matrix), (state.size, by.size)))
        return where(stopped, 0, matrix) if by is state else matrix

    events = []
    for event in model.events:
        reset = event.reset and at_least(substitute([event.reset], {state: seen})[0], 0)
        events.append(dataclasses.replace(event, function=substitute([event.function], {state: seen})[0], reset=reset))
    return dataclasses.replace(
        model,
        rhs=where(stopped, 0, in_slope(model.rhs)),
        events=events,
        jacobians={by: jacobian(matrix, by) for by, matrix in model.jacobians.items()},
        newton=model.newton and jacobian(model.newton, state),
        nonnegative=tuple(places),
    )


def continued_below_zero(model: Model, rhs: Node) -> Node:
    """The model's slope or a part of it, with its switches held, along its tangent where that is finite."""
    if not model.nonnegative or model.calls:
        return rhs
    index = np.array(model.nonnegative)
    depth = scatter(smaller(gather([model.state], index), 0, kink=False), index, model.state.shape)
    change = apply("detach", jvp([rhs], {model.state: depth})[0])
    return rhs + where(less(apply("abs", change), math.inf), change, 0)


def at_outputs(rhs: Node) -> Node:
    """For states as they are reported, in which one that has stopped is exactly zero."""

    def lowered(_: Node, node: Node) -> Node:
        if not is_floor(node):
            return node
        height, slope = node.args[0].args
        return apply("side", larger(height - 2 * JUST_SPENT, slope, kink=False), 0)

    return rewrite([rhs], lowered)[0]
