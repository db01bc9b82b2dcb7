"""Where a solve of the state and its tangents starts, and with which tolerances."""

from typing import NamedTuple

from ..backends.contract import Array
from ..backends.limits import check_memory
from ..model.system import Variant
from ..model.tangents import Tangents, count_tangents, tangents_for
from .inputs import Inputs
from .problem import Numbers

# Roughly: the vectors of a run, and the words that describe one tangent.
VECTORS_IN_A_RUN, WORDS_PER_TANGENT = 30, 40

_PLAIN = Variant()


class Start(NamedTuple):
    """The augmented system's initial state and absolute tolerance, [members or 1, rows, size]."""

    variant: Variant
    tangents: Tangents
    initial: Array
    atol: Array
    seeds: Array | None = None


def plain_start(inputs: Inputs) -> Start:
    return Start(_PLAIN, tangents_for(0, 0), inputs.y0[:, None], inputs.atol(inputs.problem.settings)[None, None])


def start_along(inputs: Inputs, tangents: Tangents, numbers: Numbers, directions: Array | None, units: Array) -> Start:
    """Tangents along `directions` [members or 1, columns, entries of the tensors with those `numbers`].

    Without directions, each entry is a column. A tangent's tolerance is the state's times the `units`
    [members or 1, columns] of its columns. It owes nothing to the other states, however large their tangents are.
    """
    size, columns, seeded = inputs.size, tangents.columns, tuple([k for k in numbers if k])
    variant = Variant(tangents.order, seeded)
    if directions is None:
        variant = Variant(tangents.order, seeded, (), True, size * (0 in numbers))
        directions = inputs.xp.eye(columns, **inputs.form)[None]
    initial = inputs.zeros(len(directions) if len(inputs.y0) == 1 else len(inputs.y0), tangents.count, size)
    initial[:, 0] = inputs.y0
    if 0 in numbers:
        initial[:, 1 : 1 + columns], directions = directions[:, :, :size], directions[:, :, size:]
    factors = inputs.xp.empty((len(units), columns + 1), **inputs.form)
    factors[:, :-1], factors[:, -1] = units, 1
    atol = inputs.atol(inputs.problem.settings)
    for chosen in tangents.members:
        atol = atol * factors[:, chosen]
    return Start(variant, tangents, initial, atol + inputs.precision.tiny**0.75, directions)


def value_start(inputs: Inputs) -> Start:
    """For the state alone, unless its outputs would take too much memory."""
    problem = inputs.problem
    words = inputs.count * problem.time_count * inputs.size * inputs.precision.bits // 64
    check_memory(words, problem.settings.max_memory, "The solution", "Ask for fewer output times")
    return plain_start(inputs)


def unit_start(inputs: Inputs, order: int, numbers: Numbers, columns: int) -> Start:
    """For whole derivative tensors, unless they would take too much memory."""
    size, problem = inputs.size, inputs.problem
    outputs = inputs.count * problem.time_count * size
    solving = (outputs + VECTORS_IN_A_RUN * size + WORDS_PER_TANGENT) * count_tangents(columns, order)
    check_memory(
        solving + (outputs + columns) * columns**order,
        problem.settings.max_memory,
        f"The sensitivities of order {order} of {size} states by {columns} inputs",
        'Use sensitivity="adjoint" with solve, ask for fewer output times',
    )
    return start_along(inputs, tangents_for(columns, order), numbers, None, inputs.units(numbers))
