"""Models that carry a state between a fixed time and a variable one of equal value, their last input, over [0, 1].

They leave the state as it is, and give it its derivatives by that time.
"""

from collections.abc import Sequence

from ..graph.node import Node, apply, substitute
from .algebraic import Dae
from .floors import at_outputs
from .model import TIME, Model, input_leaf

# They reach the eighth order, as the method that follows a shift does.
NEWTON_STEPS = 3


def _shift(model: Model, slope: Node, progress: Node, sign: int) -> Model:
    time = input_leaf((), len(model.inputs))
    offset = apply("drift", time)
    [rhs] = substitute([slope], {TIME: apply("detach", time) + progress * offset})
    return Model(sign * offset * rhs, [*model.inputs, time], locate=False, supervisor=model.supervisor)


def output_shift(model: Model, algebraic: Sequence[int]) -> Model:
    """From the fixed time to the variable one."""
    rhs = at_outputs(model.rhs)
    return _shift(model, Dae(rhs, algebraic).slope if algebraic else rhs, TIME, 1)


def start_shift(model: Model, algebraic: Sequence[int]) -> Model:
    """The other way. Algebraic states must be consistent in value, and get no derivatives."""
    slope = at_outputs(model.rhs)
    if algebraic:
        dae = Dae(slope, algebraic)
        consistent = dae.consistent(TIME, model.state, NEWTON_STEPS, chord=False)
        [slope] = substitute([dae.differential(slope)], {model.state: consistent})
    return _shift(model, slope, 1 - TIME, -1)
