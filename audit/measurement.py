"""Solves a case, and measures the error of its value, gradient and Hessian in units of the tolerance."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_odesens import AccuracyWarning, DerivativeError, NotCompilableError, SolveError

from .cases import Case
from .draws import Draws
from .exact import gradient

QUANTITIES = ("value", "gradient", "Hessian")
# A solve that stalls is refused in seconds.
MAX_STEPS = {"native": 300_000, "torch": 5_000}
# Central differences over this relative change are good to about 1e-9, and 1e-7 for a shifted time.
DIFFERENCE = 1e-5


@dataclass
class Measurement:
    """What a case gave.

    Attributes:
        errors: the largest error over the tolerance, for each quantity that was returned.
        warned: the `AccuracyWarning` that came with a quantity or with one that it is a derivative of.
        refusal: the error that was raised in place of the first missing quantity.
        steps: how many steps the value took.
    """

    errors: dict[str, float] = field(default_factory=dict)
    warned: dict[str, str] = field(default_factory=dict)
    refusal: str | None = None
    steps: int = 0


def measure(case: Case, order: int = 2, **changes: Any) -> Measurement:
    """Up to derivatives of `order`. `changes` replace options of the solve, but not the unit of the errors."""
    result = Measurement()
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", AccuracyWarning)
        try:
            inputs = case.problem.inputs().requires_grad_()
            y, solution = case.problem.solve(inputs, **{**options_of(case), **changes})
            result.steps = solution.stats["steps"]
            for quantity, error in zip(QUANTITIES[: order + 1], _errors(case, y, inputs), strict=False):
                result.errors[quantity] = error
                messages = [str(x.message) for x in seen if issubclass(x.category, AccuracyWarning)]
                if messages:
                    result.warned[quantity] = messages[0]
        except (SolveError, DerivativeError, NotCompilableError) as error:
            result.refusal = f"{type(error).__name__}: {error}"
    return result


def steps_of_derivative(case: Case) -> int:
    """A parameter of zero leaves the value at rest. Its derivative takes about the steps that a size of one does."""
    inputs = case.problem.inputs()
    moving = inputs.where(inputs != 0, case.problem.input_units())
    return int(case.problem.solve(moving, **options_of(case))[1].stats["steps"])


def options_of(case: Case) -> dict[str, Any]:
    settings = {"method": case.method, "sensitivity": case.rule, "engine": case.engine}
    limits = {"rtol": case.rtol, "atol": case.atol, "max_steps": MAX_STEPS[case.engine]}
    return {**settings, **limits, **case.steps, **case.options}


def _errors(case: Case, y: Tensor, inputs: Tensor) -> Iterator[float]:
    """The errors by order. Each is computed only when it is asked for."""
    exact, draw = case.exact, Draws(f"losses {case.seed}")
    natural = case.problem.input_units() * exact.input_sizes
    tolerances = [case.atol + case.rtol * size for size in exact.sizes]

    def error(got: Tensor, weights: Tensor, order: int, rows: Any = ...) -> float:
        wanted = torch.tensordot(weights, exact.derivatives[order], 2)
        return _largest((got - wanted[rows]) / torch.tensordot(weights.sum(0), tolerances[order], 1)[rows])

    yield _largest((y - exact.derivatives[0]) / tolerances[0])

    losses = _draw_losses(draw, len(y), exact.sizes[0])
    chosen, rows = draw.choice(losses), list(range(len(inputs)))
    if case.engine == "torch":
        losses, rows = [chosen], [draw.choice(rows)]
    yield max(error(gradient((weights * y).sum(), inputs) * natural, weights, 1) for weights in losses)

    first = gradient((chosen * y).sum(), inputs, create_graph=True) * natural
    yield error(torch.stack([gradient(first[k], inputs) * natural for k in rows]), chosen, 2, rows)


def _draw_losses(draw: Draws, count: int, sizes: Tensor) -> list[Tensor]:
    """The weights [T, M] of linear losses: one for each state alone, and one for all. They read one time, or all."""
    times = torch.zeros(count, dtype=torch.float64)
    times[draw.choice([[count - 1], [draw.choice(range(1, count))], list(range(count))])] = 1
    states = list(torch.eye(len(sizes), dtype=torch.float64))
    if len(sizes) > 1:
        # Each state counts alike, as in a fit to logarithms.
        states.append(1 / torch.where(sizes > 0, sizes, 1.0))
    return [times.outer(weights) for weights in states]


def _largest(errors: Tensor) -> float:
    return float(errors.detach().abs().nan_to_num(nan=math.inf, posinf=math.inf).max())


def gap_to_differences(case: Case) -> float:
    """How far a slope of the sum of all outputs is from central differences of the values, relative to its size."""
    problem, options = case.problem, options_of(case)
    inputs, direction = problem.inputs().requires_grad_(), problem.input_units() * case.exact.input_sizes
    total = lambda x: problem.solve(x, **options)[0].mean(0).sum()
    slope = gradient(total(inputs), inputs) @ direction
    with torch.no_grad():
        change = total(inputs + DIFFERENCE * direction) - total(inputs - DIFFERENCE * direction)
    return _largest((slope - change / (2 * DIFFERENCE)) / (1 + case.exact.sizes[1].sum()))
