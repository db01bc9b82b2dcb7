"""The torch engine computes in the state's own precision, as it does on any device but the CPU."""

import math

import pytest
import torch

from torch_odesens import solve

single = lambda x: torch.tensor(x, dtype=torch.float32)


def test_a_short_pulse_at_noon():
    height = single(5.0).requires_grad_()
    func = lambda t, y: height * torch.exp(-(((t - 43200) / 5) ** 2)) - y / 86400
    y = solve(func, single(0.0), [0, 86400], method="auto", engine="torch", sensitivity="forward").y[-1]
    area = 5 * math.sqrt(math.pi / math.e)
    assert y.item() == pytest.approx(5 * area, rel=1e-4)
    assert torch.autograd.grad(y, height)[0].item() == pytest.approx(area, rel=1e-3)


def test_a_fast_sensor_in_a_slow_room():
    func = lambda t, y: [y[1] - y[0], (303 - y[1]) / 36000]
    y = solve(func, single([293.0, 293.0]), [0, math.inf], method="auto", engine="torch").y[-1]
    assert y.tolist() == pytest.approx([303, 303], rel=1e-5)


def test_the_adjoint_of_a_slow_loss_beside_a_fast_exchange():
    k = single(1e-5).requires_grad_()
    func = lambda t, y: [1e3 * (y[1] - y[0]) - k * y[0], 1e3 * (y[0] - y[1])]
    y = solve(func, single([2.0, 0.0]), [0, 1e5], method="radau", engine="torch", sensitivity="adjoint").y[-1]
    assert torch.autograd.grad(y.sum(), k)[0].item() == pytest.approx(-1e5 * math.exp(-0.5), rel=1e-3)


def test_a_tiny_state_with_an_atol_to_match():
    y = solve(lambda t, y: -y, single(1e-21), [0, 5], engine="torch", atol=1e-27).y[-1]
    assert y.item() / 1e-21 == pytest.approx(math.exp(-5), rel=1e-3)
