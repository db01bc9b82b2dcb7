"""The adjoint and discrete rules: scale, memory, and many parameters."""

import sys

import pytest
import torch
from problems import TIGHT, close, lotka_volterra, run_python, scalar, tensor
from torch import nn
from torch.autograd.functional import hvp, jacobian

from torch_odesens import Event, solve


@pytest.mark.parametrize("scale", [1e-30, 1e-8, 1e20])
def test_the_scale_of_the_loss_does_not_matter(scale, engine):
    k = scalar(3.0, grad=True)
    y = solve(lambda t, y: [y[1], -k * y[0]], [1, 0], [0, 5], method="ode45", sensitivity="adjoint", engine=engine).y
    close(*(torch.autograd.grad(scale * x, k)[0] for x in (y[-1, 0], (5 * k.sqrt()).cos())), 1e-5)


def test_a_dissipative_system_is_not_run_backwards():
    end = lambda x: solve(lambda t, y: x[0] * (x[1] - y), 0.0, [0, 10], sensitivity="adjoint", **TIGHT).y[-1]
    close(jacobian(end, tensor(50, 2)), tensor(0, 1))


def test_the_adjoint_controls_its_own_error_at_an_equilibrium(engine):
    pendulum = lambda t, y: [y[1], -y[0].sin()]
    end = lambda y0: solve(pendulum, y0, [0, 20], method="ode45", sensitivity="adjoint", engine=engine).y[-1, 0]
    close(jacobian(end, tensor(0, 0)), torch.stack([scalar(20).cos(), scalar(20).sin()]), 3e-5)


@pytest.mark.parametrize("budget", [1, 20_000, 100_000])
@pytest.mark.parametrize(
    ("rule", "method", "engine"),
    [
        ("adjoint", "ode45", "native"),
        ("adjoint", "ode45", "torch"),
        ("adjoint", "ode15s", "native"),
        ("discrete", "ode45", "native"),
        ("discrete", "ode45", "torch"),
    ],
)
def test_a_small_memory_budget_changes_only_the_time(budget, rule, method, engine):
    def loss(p, **options):
        kick = Event(time=1.3, reset=lambda t, y, p: y * p[0])
        end = 12 if engine == "native" else 2
        options.update(args=(p,), events=kick, method=method, engine=engine, rtol=1e-8, atol=1e-10)
        return solve(lotka_volterra, [1, 2], torch.linspace(0, end, 5), **options).y.square().sum()

    p, v = tensor(1.2, 0.5, 0.8, 0.3), tensor(1, -1, 2, 0.5)
    tight, wanted = (lambda p: loss(p, sensitivity=rule, memory_budget=budget)), lambda p: loss(p)
    close(jacobian(tight, p), jacobian(wanted, p), 2e-5)
    if engine == "native":
        close(hvp(tight, p, v)[1], hvp(wanted, p, v)[1], 1e-4)


def test_backward_twice(rule, engine):
    k = scalar(0.5, grad=True)
    y = solve(lambda t, y: -k * y, 1.0, [0, 1, 2], sensitivity=rule, engine=engine, **TIGHT).y
    for t in (2, 1):
        close(torch.autograd.grad(y[t], k, retain_graph=True)[0], -t * torch.exp(-k * t))


def test_auto_chooses_by_the_number_of_inputs():
    def chosen(size, **options):
        matrix = torch.zeros(size, size, requires_grad=True)
        sol = solve(lambda t, y: y @ matrix, torch.ones(size), [0, 1], **options)
        return sol.sensitivity, sol.engine

    assert chosen(2) == ("forward", "native")
    assert chosen(30) == ("adjoint", "native")
    assert chosen(30, method="rk4", step_size=0.5) == ("discrete", "native")
    assert chosen(1500) == ("adjoint", "torch")


@pytest.mark.parametrize("rule", ["adjoint", "discrete"])
def test_a_network_against_backpropagation(rule, engine):
    net = nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 16), nn.SiLU(), nn.Linear(16, 3))
    y0, parameters = torch.randn(5, 3), list(net.parameters())
    direction = [torch.randn_like(p) for p in parameters]

    def derivatives(y):
        first = torch.autograd.grad(y.square().sum(), parameters, create_graph=True)
        return torch.cat([x.flatten() for x in (*first, *torch.autograd.grad(first, parameters, direction))])

    want, h = y0, 1 / 40
    for _ in range(40):
        k1 = net(want)
        k2 = net(want + h / 2 * k1)
        k3 = net(want + h / 2 * k2)
        want = want + h / 6 * (k1 + 2 * k2 + 2 * k3 + net(want + h * k3))
    got = solve(lambda t, y: net(y), y0, [0, 1], sensitivity=rule, engine=engine, **TIGHT).y[-1]
    close(derivatives(got), derivatives(want))


def test_a_method_of_lines_model_of_thousands_of_states():
    n, rate = 3000, scalar(2.0, grad=True)
    wave = torch.sin(2 * torch.pi * 100 * torch.arange(n) / n).requires_grad_()
    sol = solve(lambda t, y: rate * (y.roll(1) - 2 * y + y.roll(-1)), wave, [0, 5], **TIGHT)
    want = wave * torch.exp(5 * rate * (2 * scalar(2 * torch.pi * 100 / n).cos() - 2))
    assert (sol.engine, sol.sensitivity) == ("native", "adjoint")
    for pair in zip(*(torch.autograd.grad(y.square().sum(), (rate, wave)) for y in (sol.y[-1], want)), strict=True):
        close(*pair)


MILLION = """
import resource, torch
from torch import nn
from torch_odesens import solve

net = nn.Sequential(nn.Linear(500, 1000), nn.Tanh(), nn.Linear(1000, 500))
optimiser, y0, losses = torch.optim.Adam(net.parameters(), 1e-4), torch.randn(32, 500), []
for _ in range(2):
    optimiser.zero_grad()
    losses.append(solve(lambda t, y: net(y), y0, [0, 1], method="ode45", rtol=1e-4).y[-1].square().mean())
    losses[-1].backward()
    optimiser.step()
assert losses[1] < losses[0]

def second_derivative(y):
    first = torch.autograd.grad(y.square().mean(), list(net.parameters()), create_graph=True)
    return torch.autograd.grad(sum(g.square().sum() for g in first), net[0].weight)[0]

got = second_derivative(solve(lambda t, y: net(y), y0, [0, 1], method="ode45", rtol=1e-4).y[-1])
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)

y, h = y0, 1 / 4
for _ in range(4):
    k1 = net(y)
    k2 = net(y + h / 2 * k1)
    k3 = net(y + h / 2 * k2)
    y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + net(y + h * k3))
wanted = second_derivative(y)
assert (got - wanted).abs().max() < 1e-3 * wanted.abs().max()
"""

LONG = """
import resource, torch
from torch_odesens import solve

def gradient(end):
    k = torch.ones(200, dtype=torch.float64, requires_grad=True)
    options = dict(method="rk4", step_size=0.01, memory_budget=2**23)
    solve(lambda t, y: k * t.cos(), 0 * k, [0, end], **options).y[-1].sum().backward()
    assert (k.grad - torch.tensor(float(end)).double().sin()).abs().max() < 1e-7
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

before = gradient(1)
print(gradient(1000) - before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory in Linux's units")
@pytest.mark.parametrize(("script", "kilobytes"), [(MILLION, 2_000_000), (LONG, 30_000)], ids=["million", "long"])
def test_peak_memory(script, kilobytes):
    assert int(run_python("-c", script)) < kilobytes


@pytest.mark.parametrize("method", ["ode23", "dop853", "ode15s"])
def test_the_adjoint_does_not_step_over_what_the_value_resolved(method):
    # The first state climbs at speed 1, and the second gathers only while that passes a narrow ramp.
    func = lambda t, y: [1 + 0 * t, (100 * (y[0] - 3)).relu() - (100 * (y[0] - 3.01)).relu()]
    end = lambda y0: solve(func, y0, [0, 10], method=method, rtol=1e-9, atol=1e-11, sensitivity="adjoint").y[-1, 1]
    close(jacobian(end, tensor(0, 0)), tensor(1, 1), 1e-6)
