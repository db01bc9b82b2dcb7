"""Dense output: the state inside a step is a weighted sum of the step's rows."""

from . import vectors
from .run import Run


def stage_weight(s: Run, stage: int, x: float) -> float:
    """The weight of a stage, per unit step, at the fraction `x` of the step."""
    weight = 0.0
    for term in range(s.terms - 1, -1, -1):
        weight = (weight + s.interpolant[term * s.all_stages + stage]) * (1 - x if term % 2 else x)
    return weight


def set_weights(s: Run, x: float, span: float, order: int) -> int:
    """Set the weights for the fraction `x` of a step, and say how many rows they cover."""
    s.weights[0] = 1.0
    if s.stiff:
        for k in range(1, order + 1):
            s.weights[k] = s.weights[k - 1] * (x + (k - 2)) / k
        return order + 1
    count = s.all_stages if s.terms > 1 else s.stages - 1
    basis = span * x
    vectors.scale_floats(s.weights, 1, s.interpolant, 0, count, basis)
    for term in range(1, s.terms):
        basis *= 1 - x if term % 2 else x
        vectors.add_floats(s.weights, 1, s.interpolant, term * s.all_stages, count, basis)
    return count + 1
