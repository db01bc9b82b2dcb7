"""Nothing that depends on the time or the state is held at its first value, however it is computed."""

import numpy as np
import pytest
import torch
from problems import TIGHT, close, scalar, tensor
from scipy.interpolate import CubicSpline
from torch import nn
from torch.autograd import Variable
from torch.func import grad, vmap

from torch_odesens import odeint, solve
from torch_odesens.preparing import examination

HAS_JIT = hasattr(torch.jit, "trace")
KNOTS = np.array([0.0, 1, 2, 3])

# Each is 0 until t = 1 and then 1.
STEPS = {
    "Variable": lambda t: (Variable(t) > 1).double(),
    "Tensor": lambda t: (torch.Tensor(t.detach()) > 1).double(),
    "subclass": lambda t: (t.detach().as_subclass(torch.Tensor) > 1).double(),
    "size": lambda t: torch.ones(t.long()).sum(),
    "range": lambda t: torch.arange(t.long() + 1).sum(),
    "slice": lambda t: torch.ones(2)[: t.long()].sum(),
    "repeats": lambda t: torch.ones(1).repeat_interleave(t.long()[None]).sum(),
}
if HAS_JIT:
    STEPS["TorchScript"] = torch.jit.trace(lambda t: (t > 1).double(), torch.zeros(()))


@pytest.mark.parametrize("name", STEPS)
def test_a_step_in_time(name):
    """The same code is first solved often enough to have guards."""
    run = lambda step: solve(lambda t, y: step(t) + 0 * y, 0.0, [0, 1.5], jump_t=[1]).y[-1]
    zero = scalar(0)
    for _ in range(3):
        assert run(lambda t: zero) == 0
    close(run(STEPS[name]), scalar(0.5))


def test_a_size_from_an_input_is_not_stale():
    for n in (1, 1, 1, 2, 3):
        count = torch.tensor(n)
        close(solve(lambda t, y, count: torch.ones(count).sum() + 0 * y, 0.0, [0, 1], args=count).y[-1], scalar(n))


@pytest.mark.parametrize("table", [lambda t: np.interp(t, KNOTS, KNOTS), CubicSpline(KNOTS, KNOTS)])
def test_the_reason_for_a_table_points_to_interpolant(table):
    solution = solve(lambda t, y: float(table(t)) + 0 * y, 0.0, [0, 2])
    assert "torch_odesens.interpolant" in solution.fallback_reason and __file__ in solution.fallback_reason
    close(solution.y[-1], scalar(2))


def filled(t, y, p):
    slope = torch.zeros(2)
    slope[0] = -p[0] * y[0]
    slope[1:] -= p[1] * y[1:]
    return slope


ORDER = torch.tensor([0, 1])


def scattered(t, y, p):
    slope = torch.zeros(2)
    slope[ORDER] = -p * y
    return slope


# Each is y' = -p y.
REPEATED = {
    "in place": filled,
    "made from numbers": lambda t, y, p: torch.tensor([-1.0, -1.0]) * p * y * torch.full_like(y, 1.0),
    "made from tensors": lambda t, y, p: torch.tensor([-p[0] * y[0], -p[1] * y[1]]),
    "indices": lambda t, y, p: torch.zeros_like(y).index_add(0, ORDER, -(p * y)[ORDER]),
    "indices in place": scattered,
    "an activation in place": lambda t, y, p: -nn.ELU(inplace=True)(p * y),
    "prelude": lambda t, y, p: -torch.matrix_exp(p.log().diag()) @ y,
    "gradient": lambda t, y, p: -torch.autograd.grad((p * y * y).sum() / 2, y)[0],
    "a branch on an input": lambda t, y, p: -p * y if ORDER[1] > 0 else y,
}


@pytest.mark.parametrize("name", REPEATED)
def test_a_repeat_passes_its_guards_and_gets_its_own_values(name, monkeypatch):
    for count in range(4):
        if count == 2:
            monkeypatch.setattr(examination, "Trace", None)
        p = (torch.rand(2) + 0.5).requires_grad_()
        y = solve(REPEATED[name], tensor(1, 1), [0, 1], args=(p,), **TIGHT).y[-1]
        close(torch.stack([y, *torch.autograd.grad(y.sum(), p)]), tensor(1, -1)[:, None] * (-p).exp())


def test_guards_serve_under_transforms(monkeypatch):
    end = lambda k: solve(lambda t, y: -2 * k * y, 1.0, [0, 1], **TIGHT).y[-1]
    for count in range(4):
        if count == 2:
            monkeypatch.setattr(examination, "Trace", None)
        k = torch.rand(3)
        close(vmap(grad(end))(k), -2 * (-2 * k).exp())


@pytest.mark.usefixtures("torchs_default_dtype")
@pytest.mark.parametrize("engine", ["auto", "torch"])
@pytest.mark.parametrize("traceable", [True, False])
def test_autocast_forward_and_plain_backward(traceable, engine):
    first, layer = nn.Linear(2, 2), nn.Linear(2, 2, bias=False)
    func = lambda t, y: layer(y) if traceable or t >= 0 else y
    with torch.autocast("cpu", torch.bfloat16):
        y0 = first(torch.ones(1, 2))
        y = odeint(func, y0, [0, 1], method="rk4", options={"step_size": 0.25, "engine": engine})[-1]
    assert y.dtype == torch.bfloat16
    want = first(torch.ones(1, 2)) @ torch.matrix_exp(layer.weight).T
    for pair in zip(*(torch.autograd.grad(x.sum(), [first.bias, layer.weight]) for x in (y, want)), strict=True):
        close(*pair, 3e-2)


@pytest.mark.skipif(not HAS_JIT, reason="this torch has no TorchScript")
def test_jit_trace_says_why_not():
    with pytest.raises(RuntimeError, match=r"torch\.jit\.trace cannot"):
        torch.jit.trace(lambda k: solve(lambda t, y: -k * y, 1.0, [0, 1]).y, scalar(1.0))
