"""Torch's tools for recording, compiling and counting."""

import math

import pytest
import torch
import torchdiffeq
from problems import close, tensor
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.flop_counter import FlopCounterMode

from torch_odesens import AccuracyWarning, DerivativeError, odeint, odeint_adjoint, solve

LOOSE = {"rtol": 1e-4, "atol": 1e-6}


class Field(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(2, 2)

    def forward(self, t, y):
        return self.layer(y).tanh()


class Decay(torch.nn.Module):
    def forward(self, k):
        return solve(lambda t, y: -k * y, torch.ones(2), [0, 1]).y[-1]


@pytest.mark.parametrize("record", [lambda f, x: make_fx(f)(x), lambda f, x: torch.export.export(f, (x,))])
def test_a_solve_is_not_recorded_as_a_constant(record):
    with pytest.raises(RuntimeError, match="cannot record"):
        record(Decay(), tensor(0.5, 1))


@pytest.mark.parametrize("front", [odeint, odeint_adjoint])
def test_counting_flops(front):
    field = Field()
    with FlopCounterMode(display=False) as counter:
        front(field, torch.ones(4, 2), tensor(0, 1), method="euler", options={"step_size": 0.5}).sum().backward()
    assert counter.get_total_flops() >= 4 * 32 and field.layer.weight.grad.any()


def test_a_func_compiled_with_fullgraph():
    field, y0 = Field(), torch.ones(4, 2)
    compiled = torch.compile(field, backend="aot_eager", fullgraph=True)
    close(odeint(compiled, y0, tensor(0, 1), **LOOSE), torchdiffeq.odeint(field, y0, tensor(0, 1)), 1e-3)


def test_out_with_two_tensors():
    out = torch.zeros(()), torch.zeros((), dtype=torch.long)
    y = odeint(lambda t, y: -torch.max(y, 0, out=out)[0].expand(2), tensor(1, 0.5), tensor(0, 1))
    assert abs(y[-1, 0] - math.exp(-1)) < 1e-6


@pytest.mark.filterwarnings("ignore:.*backward hook")
@pytest.mark.parametrize("kind", ["on a node", "on a module"])
def test_a_backward_hook_that_comes_after_the_first_solves(kind):
    def func(t, y):
        slope = activation(-k * y)
        if hooked and kind == "on a node" and slope.requires_grad:
            slope.grad_fn.register_prehook(lambda gradients: (2 * gradients[0],))
        return slope

    k, activation = tensor(1, grad=True), torch.nn.Tanh()
    options = {"method": "rk4", "options": {"step_size": 0.25}}
    gradient = lambda solver: torch.autograd.grad(solver(func, tensor(1), tensor(0, 1), **options)[-1], k)[0]
    for hooked in False, False, False, True, True:
        if hooked and kind == "on a module":
            activation.register_backward_hook(lambda module, inputs, outputs: (2 * inputs[0],))
        close(gradient(odeint), gradient(torchdiffeq.odeint))


class Clipped(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, gradient):
        return gradient.clamp(-1, 1)


def hooked(y):
    y = y.clone()
    if y.requires_grad:
        y.register_hook(lambda gradient: gradient.clamp(-1, 1))
    return y


@pytest.mark.parametrize("bound", [(-1e-7, 1e-7), (-1e6, 1e6), (0, None)])
def test_any_clip_acts_on_the_gradient_that_backpropagation_gives(bound):
    def func(t, y):
        y = y.clone()
        y.register_hook(lambda gradient: gradient.clamp(*bound))
        return -k * y

    k, y0, options = tensor(3, grad=True), tensor(1, grad=True), {"method": "rk4", "options": {"step_size": 0.25}}
    gradient = lambda solver: torch.autograd.grad(1e3 * solver(func, y0, tensor(0, 1), **options)[-1], k)[0]
    close(gradient(odeint_adjoint), gradient(torchdiffeq.odeint))


@pytest.mark.parametrize("clipped", [Clipped.apply, hooked])
@pytest.mark.parametrize("front", [odeint, odeint_adjoint, lambda *args: solve(*args).y])
def test_a_clip_that_the_start_does_not_show_is_refused(front, clipped):
    k = tensor(3, grad=True)
    for _ in range(4):
        y = front(lambda t, y: 1 - k * clipped(y) ** 2, tensor(0), tensor(0, 1))
        with pytest.raises(DerivativeError, match="clips the gradient"):
            y[-1].backward()


@pytest.mark.parametrize("front", [odeint, odeint_adjoint])
@pytest.mark.parametrize("clipped", [Clipped.apply, hooked])
def test_a_clip_that_the_gradient_never_reaches_changes_nothing(front, clipped):
    k = tensor(3, grad=True)
    func = lambda t, y: -k * clipped(y)
    for _ in range(4):
        loss = 1e-3 * front(func, tensor(1), tensor(0, 1))[-1]
        close(1e3 * torch.autograd.grad(loss, k)[0], tensor(-math.exp(-3)), 1e-5)
    with pytest.warns(AccuracyWarning, match="clips the gradient"):
        solve(func, tensor(1), [0, 1], method="radau")


@pytest.mark.parametrize("front", [odeint, odeint_adjoint])
def test_a_hook_that_scales_the_gradient(front):
    def func(t, y):
        rate = k * y
        if rate.requires_grad:
            rate.register_hook(lambda gradient: 0.5 * gradient)
        return -rate

    k = tensor(1, grad=True)
    for _ in range(4):
        close(
            torch.autograd.grad(front(func, tensor(1), tensor(0, 1))[-1], k)[0],
            tensor(math.exp(-1) - math.exp(-0.5)),
            1e-5,
        )
