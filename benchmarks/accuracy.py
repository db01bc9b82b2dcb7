"""Cases with closed forms in which backpropagating through a solver's steps gives a wrong derivative."""

import math
from typing import NamedTuple

import torch
import torchdiffeq

import torch_odesens


class Case(NamedTuple):
    """The derivative of that order of y[0] at the end, by x. `model(x)` gives func and y0."""

    model: object
    x: float
    end: float
    order: int
    exact: float

    def derivative(self, odeint):
        x = torch.tensor(self.x, dtype=torch.float64, requires_grad=True)
        value = odeint(*self.model(x), x.new_tensor([0, self.end]))[-1, 0]
        for _ in range(self.order):
            value = torch.autograd.grad(value, x, create_graph=True)[0] if value.requires_grad else 0 * x.detach()
        return value.item()


def _start(x, *values):
    return x.new_tensor(values)


CASES = {
    "pendulum at rest, by the first angle, t = 20": Case(
        lambda x: (lambda t, y: torch.stack([y[1], -y[0].sin()]), x * _start(x, 1, 0)), 0, 20, 1, math.cos(20)
    ),
    "y' = a sin(5t) at a = 0, by a, t = 10": Case(
        lambda a: (lambda t, y: a * (5 * t).sin() + 0 * y, _start(a, 1)), 0, 10, 1, (1 - math.cos(50)) / 5
    ),
    "y' = where(t < s, 1, 0) - y, by s = 1, t = 2": Case(
        lambda s: (lambda t, y: torch.where(t < s, 1.0, 0.0) - y, _start(s, 0)), 1, 2, 1, math.exp(-1)
    ),
    "y' = where(y < 1, a, 3a), by a = 1, t = 2": Case(
        lambda a: (lambda t, y: torch.where(y < 1, a, 3 * a), _start(a, 0)), 1, 2, 1, 6
    ),
    "y' = 1 + relu(y), twice by y0 = -1, t = 2": Case(lambda x: (lambda t, y: 1 + y.relu(), x[None]), -1, 2, 2, math.e),
}


def table():
    rows = [["case", "exact", "torch_odesens", "torchdiffeq"]]
    for name, case in CASES.items():
        found = case.exact, case.derivative(torch_odesens.odeint), case.derivative(torchdiffeq.odeint)
        rows.append([name, *(f"{x:.6g}" for x in found)])
    return rows
