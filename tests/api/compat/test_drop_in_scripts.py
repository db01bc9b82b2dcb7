"""What scripts for torchdiffeq rely on beyond its documented arguments."""

import inspect

import pytest
import torch
import torchdiffeq
from problems import close, scalar, tensor
from torch import nn

from torch_odesens import odeint, odeint_adjoint, odeint_dense, odeint_event

SPAN = tensor(0, 1)


def test_fixed_steps_broadcast_the_slope_and_ignore_the_tolerances():
    k = scalar(1.0, grad=True)
    y = odeint(lambda t, y: k * tensor(1, 2), torch.zeros(3, 2), SPAN, method="rk4", rtol=None, atol=-1)[-1]
    close(y, tensor(1, 2).expand(3, 2))
    close(torch.autograd.grad(y.sum(), k)[0], scalar(9))


SWITCHES = {
    "traced": lambda t, y, k: torch.where(t > 0.7, k, -k) * torch.where(t >= 0.3, 1, 2) * (1 + (t <= 0.9)) + y,
    "python": lambda t, y, k: (k if t > 0.7 else -k) * (1 if t >= 0.3 else 2) * (1 + (t <= 0.9)) + y,
    "on the grid and in the state": lambda t, y, k: k * (t >= 0.5) + (t > 0.25) * y + torch.where(y > 1.4, k, 2 * k),
    "random": lambda t, y, k: torch.where(t > 0.7, k, -k) * torch.rand(()) + y,
}


@pytest.mark.parametrize("name", SWITCHES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("method", "step"), [("euler", 0.1), ("rk4", 0.1), ("rk4", 0.25)])
def test_fixed_steps_across_a_switch(name, dtype, method, step):
    def outcome(solver):
        torch.manual_seed(0)
        func = lambda t, y: SWITCHES[name](t, y, k)
        y = solver(func, k.expand(2), SPAN.to(dtype), method=method, options={"step_size": step})[-1]
        return torch.cat([y, torch.autograd.grad(y.sum(), k)[0][None]])

    k = torch.ones((), dtype=dtype, requires_grad=True)
    close(outcome(odeint), outcome(torchdiffeq.odeint), 20 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("timed", [False, True])
def test_fixed_steps_let_nan_through(timed, engine):
    y0, t = tensor(1, torch.nan, grad=True), tensor(0, 1, grad=timed)
    y = odeint(lambda t, y: -y, y0, t, method="euler", options={"step_size": 0.5, "engine": engine})[-1]
    assert y[0] == 0.25 and y[1].isnan() and torch.autograd.grad(y[0], y0)[0][0] == 0.25


def test_the_adjoint_gives_unused_parameters_zeros():
    func = nn.Module()
    func.used, func.spare = nn.Parameter(tensor(1)), nn.Parameter(tensor(torch.inf, 1))
    func.forward = lambda t, y: -func.used * y
    odeint_adjoint(func, tensor(1), SPAN)[-1].backward()
    assert func.spare.grad.tolist() == [0, 0]
    close(func.used.grad, -tensor(-1).exp(), 1e-6)


class Flow(nn.Module):
    """A continuous normalising flow, with the exact divergence or Hutchinson's estimate."""

    def __init__(self, exact):
        super().__init__()
        self.net, self.exact, self.probe = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 2)), exact, None

    def forward(self, t, states):
        z = states[0]
        if self.probe is None:
            self.probe = torch.randn_like(z)
        with torch.set_grad_enabled(True):
            z.requires_grad_(True)
            slope = self.net(z) * (1 + t)
            if self.exact:
                rows = [torch.autograd.grad(slope[:, k].sum(), z, create_graph=True)[0] for k in range(2)]
                divergence = sum(row.contiguous()[:, k].contiguous() for k, row in enumerate(rows))
            else:
                divergence = (torch.autograd.grad(slope, z, self.probe, create_graph=True)[0] * self.probe).sum(1)
        return slope, -divergence.view(-1, 1)


@pytest.mark.parametrize("exact", [True, False])
def test_a_normalising_flow(exact):
    def gradient(solver):
        torch.manual_seed(1)
        func.probe = None
        z, change = solver(func, (x, torch.zeros(3, 1)), SPAN.flip(0))
        return torch.autograd.grad(z[-1].square().sum() + change[-1].sum(), func.net[0].weight)[0]

    func, x = Flow(exact), torch.randn(3, 2)
    want = gradient(torchdiffeq.odeint)
    for _ in range(3):
        close(gradient(odeint_adjoint), want, 1e-5)


def test_an_event_function_with_a_python_branch_and_a_network():
    gravity, level = scalar(2.0, grad=True), nn.Linear(1, 1)
    event_fn = lambda t, y: torch.zeros_like(t) if t > 5 else y[0] + 0 * level(y[0])
    func = lambda t, y: (y[1], -gravity.expand(1))
    when, _ = odeint_event(func, (tensor(1), tensor(0)), scalar(0), event_fn=event_fn)
    close(torch.stack([when, *torch.autograd.grad(when, gravity)]), tensor(1, -0.25), 1e-6)


@pytest.mark.parametrize("span", [(0.0, 2.0), (2.0, 0.0)])
def test_dense_output(span):
    k, y0, t = scalar(0.7, grad=True), torch.ones(2, 3), tensor(0, 0.3, 1.9, 2, grad=True)
    at = odeint_dense(lambda t, y: -k * t * y, y0, *map(scalar, span))
    want = torch.exp(-k * (t**2 - span[0] ** 2) / 2)[:, None, None] * y0
    close(at(t), want, 1e-6)
    close(at(0.3), want[1], 1e-6)
    for pair in zip(*(torch.autograd.grad(y.sum(), (k, t)) for y in (at(t), want)), strict=True):
        close(*pair, 1e-5)
    with pytest.raises(ValueError, match="only from"):
        at(2.1)
    assert list(inspect.signature(odeint_dense).parameters) == list(
        inspect.signature(torchdiffeq.odeint_dense).parameters
    )
