"""A model's exact solution with its first and second derivatives, by autograd through the closed form."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .model import Model, vector
from .problem import Problem

# The size of a quantity is its largest magnitude at the outputs, just after each jump, and at this many other times.
SAMPLES = 16
# Multiples of the golden ratio fill the span evenly, and alias no period.
GOLDEN = (math.sqrt(5) - 1) / 2
JUST_AFTER = 1e-6


@dataclass(frozen=True)
class Exact:
    """The exact answers for T outputs, M states and K inputs, in natural units.

    Attributes:
        input_sizes: [K], what each derivative has been multiplied by: a parameter's magnitude, or one if that is
            zero or the input is a time.
        derivatives: by order: [T, M], [T, M, K] and [T, M, K, K].
        sizes: by order, without the axis T: each entry's largest magnitude over the solve, and at least the sizes of
            the entries that it is a derivative of.
    """

    input_sizes: Tensor
    derivatives: tuple[Tensor, Tensor, Tensor]
    sizes: tuple[Tensor, Tensor, Tensor]


def exact_answers(problem: Problem) -> Exact:
    model, outputs = problem.model, problem.outputs
    samples = outputs[-1] * (GOLDEN * torch.arange(1, SAMPLES + 1, dtype=torch.float64) % 1)
    marks = vector([0.0, *model.moments.values(), *model.jumps, *model.crossings[:SAMPLES]])
    marks = marks[(marks >= 0) & (marks < outputs[-1])]
    times = torch.cat([outputs, samples, marks + JUST_AFTER, (marks - JUST_AFTER).clamp(min=0)])
    y, first, second = _differentiate(model, times, len(problem.state_units))

    input_sizes = vector([*(abs(x) or 1.0 for x in model.parameters.values()), *[1.0] * len(model.moments)])
    first, second = first * input_sizes, second * input_sizes.outer(input_sizes)
    y_size = y.abs().amax(0)
    first_size = first.abs().amax(0).maximum(y_size[:, None])
    second_size = second.abs().amax(0).maximum(first_size[:, None]).maximum(first_size[:, :, None])
    count = len(outputs)
    return Exact(input_sizes, (y[:count], first[:count], second[:count]), (y_size, first_size, second_size))


def _differentiate(model: Model, times: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each pair of a time and a state gets a copy of the inputs, so that one backward pass serves all pairs."""
    s = times.repeat_interleave(size)
    inputs = vector(list(model.inputs.values()))[:, None].repeat(1, len(s)).requires_grad_()
    states = torch.stack(list(model.exact(s, model.named(inputs))), -1)
    y = states.view(len(times), size, size).diagonal(dim1=1, dim2=2)
    first = gradient(y.sum(), inputs, create_graph=True)
    second = torch.stack([gradient(row.sum(), inputs) for row in first])
    by_pair = lambda x: x.detach().movedim(-1, 0).unflatten(0, (len(times), size))
    return y.detach(), by_pair(first), by_pair(second)


def gradient(output: Tensor, inputs: Tensor, create_graph: bool = False) -> Tensor:
    """Zero where `output` does not depend on `inputs`."""
    if not output.requires_grad:
        return torch.zeros_like(inputs)
    return torch.autograd.grad(output, inputs, retain_graph=True, create_graph=create_graph, materialize_grads=True)[0]
