"""Models typed entry by entry, large enough to be packed, against closed forms and torch's own autograd."""

import numpy as np
import pytest
import torch
from torch.autograd.functional import hvp

from torch_odesens import solve
from torch_odesens.backends.llvm.kernel import code_size
from torch_odesens.graph.arrays import concatenate, select
from torch_odesens.graph.node import ancestors, leaf
from torch_odesens.graph.vectorise import vectorise

SPECIES = 90


def network(n):
    y, p = leaf((n,), "row", 0, 0), leaf((n,), "data", 1)
    ys = [select(y, i) for i in range(n)]
    v = [select(p, i) * ys[i] * ys[(7 * i + 3) % n] for i in range(n)]
    return concatenate([v[i - 1] - v[i] + v[i - 5] - ys[i] for i in range(n)])


def test_the_size_of_the_code_does_not_grow_with_the_network():
    small, large = (code_size(ancestors(vectorise([network(n)]))) for n in (400, 800))
    assert small == large < 400


def test_a_small_graph_is_left_alone():
    slope = network(30)
    assert vectorise([slope]) == [slope]


def mixed(t, y, p):
    """Rate laws of many kinds, small vectors and matrices, and whole arrays between the scalars."""
    n, rng = SPECIES, np.random.default_rng(0)
    crowding = torch.tanh(y * y).mean()
    slopes = [-crowding * y[i] for i in range(n)]
    for k in range(2 * n):
        a, b, c = rng.integers(n, size=3).tolist()
        laws = [
            lambda a, b, c: p[a] * y[a] * y[b] - p[b] * y[c],
            lambda a, b, c: p[a] * y[a] ** 2 / (p[b] ** 0.5 + y[b] ** 1.5),
            lambda a, b, c: -(y[a] ** p[c]) * torch.exp(-p[b] * t),
            lambda a, b, c: (p[:4].reshape(2, 2) @ y[[a, b]]).sin().sum(),
            lambda a, b, c: torch.where(p[a] < 1, y[a].detach(), y[b]) * y[c],
        ]
        flux = laws[k % len(laws)](a, b, c)
        slopes[a] = slopes[a] - flux
        slopes[c] = 2 * flux + slopes[c]
    return torch.stack(slopes).cos() * y


@pytest.mark.parametrize(("engine", "rule"), [("native", "forward"), ("torch", "discrete")])
def test_an_euler_step_has_the_derivatives_that_autograd_gives(engine, rule):
    y0, p, direction = torch.rand(3, SPECIES) + 0.5
    options = {"method": "euler", "step_size": 0.1, "engine": engine, "sensitivity": rule}

    def solved(x):
        return solve(mixed, y0 * x[:3].sum(), [0.5, 0.6], args=(p * x[3],), **options).y[-1].square().sum()

    def stepped(x):
        y = y0 * x[:3].sum()
        return (y + 0.1 * mixed(torch.tensor(0.5), y, p * x[3])).square().sum()

    x = torch.tensor([0.3, 0.4, 0.2, 1.1], requires_grad=True)
    torch.testing.assert_close(torch.autograd.grad(solved(x), x), torch.autograd.grad(stepped(x), x))
    if engine == "torch":
        torch.testing.assert_close(hvp(solved, x, direction[:4]), hvp(stepped, x, direction[:4]))


def test_a_switch_in_every_reaction_is_located():
    n = 600
    ends = 0.25 * (1 + torch.arange(n) % 3)
    rates = torch.rand(n, requires_grad=True)

    def func(t, y):
        return torch.stack([torch.where(t < ends[i], -rates[i] * y[i], 0.0) for i in range(n)])

    sol = solve(func, torch.ones(n), [0, 1], method="ode45", rtol=1e-9, atol=1e-11, engine="native")
    exact = torch.exp(-rates * ends)
    torch.testing.assert_close(sol.y[-1], exact)
    torch.testing.assert_close(torch.autograd.grad(sol.y[-1].sum(), rates)[0], -ends * exact)


def test_an_infinite_slope_by_a_fixed_input_does_no_harm():
    n = 400
    rates, zeros = torch.full((n,), 4.0, requires_grad=True), torch.zeros(n)

    def func(t, y):
        return torch.stack([-(rates[i].sqrt() + zeros[i].sqrt()) * y[i] for i in range(n)])

    y = solve(func, torch.ones(n), [0, 1], method="ode45", rtol=1e-9, sensitivity="forward").y[-1]
    torch.testing.assert_close(torch.autograd.grad(y.sum(), rates)[0], -torch.exp(-rates.sqrt()) / 4)
