"""The workloads as torch code, round any `solver(func, y0, t)`."""

import torch
from torch import nn

from .. import problems

PAPER_X, PAPER_T = torch.tensor(problems.PAPER_X), torch.tensor(problems.PAPER_T)


def lotka_volterra(t, y, p):
    return torch.stack(problems.lotka_volterra(y, p))


def paper(derive, solver):
    def objective(x):
        y0, p = x[:2], x[2:]
        return sum(solver(lambda t, y, p=p: lotka_volterra(t, y, p), y0, PAPER_T)[-1].sum() for p in (p, p / 2))

    return lambda: derive(objective, PAPER_X)


def ensemble(solver):
    """`solver(y0, p, t)` solves all members."""
    x, t = torch.tensor(problems.ENSEMBLE_X, requires_grad=True), torch.tensor(problems.ENSEMBLE_T)
    return lambda: torch.autograd.grad(solver(x[:, :2], x[:, 2:], t).square().sum(), x)[0]


class Network(nn.Module):
    def __init__(self, weights):
        super().__init__()
        hidden, states = weights[0].shape
        self.layers = nn.Sequential(nn.Linear(states, hidden), nn.Tanh(), nn.Linear(hidden, states))
        for parameter, values in zip(self.parameters(), weights, strict=True):
            parameter.data = torch.tensor(values)

    def forward(self, t, y):
        return self.layers(y)


def network(name, solver, dtype=torch.float32):
    y0, weights = problems.network(name)
    func, y0, t = (
        Network(weights).to(dtype),
        torch.tensor(y0, dtype=dtype),
        torch.tensor(problems.NETWORK_T, dtype=dtype),
    )
    parameters = list(func.parameters())
    return lambda: torch.cat(
        [g.flatten() for g in torch.autograd.grad(solver(func, y0, t).square().mean(), parameters)]
    )
