"""Fast oscillations that are barely damped, which the NDFs would have to resolve."""

import numpy as np
import pytest
import torch
from problems import close

from torch_odesens import solve

MASSES, END = 10, 20.0


def chain(t, y, force):
    x, v = y[:MASSES], y[MASSES : 2 * MASSES]
    padded = torch.cat([0 * x[:1], x, x[-1:]])
    springs = 1e6 * (padded[:-2] - 2 * x + padded[2:])
    return torch.cat([v, springs - v + force * (1 - torch.cos(2 * t)), 1e8 * (x[-1:] - y[2 * MASSES :])])


def tip_per_force():
    """Once the free oscillations have died away."""
    stiffness = 1e6 * (2 * np.eye(MASSES) - np.eye(MASSES, k=1) - np.eye(MASSES, k=-1))
    stiffness[-1, -1] = 1e6
    response = lambda w: np.linalg.solve(stiffness + (1j * w - w * w) * np.eye(MASSES), np.ones(MASSES))[-1]
    return torch.tensor((response(0) - response(2) * np.exp(2j * END)).real)


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
@pytest.mark.parametrize("followers", [0, 1], ids=["from the explicit method", "from the NDFs"])
def test_auto_steps_over_them(followers, rule):
    force, y0 = torch.tensor(500.0, requires_grad=True), torch.zeros(2 * MASSES + followers)
    solution = solve(chain, y0, [0, END], args=(force,), method="auto", atol=1e-6, sensitivity=rule)
    assert solution.stats["steps"] < 3000  # The NDFs take 70,000.
    tip = solution.y[-1, MASSES - 1]
    close(tip / tip_per_force(), force, 1e-4)
    close(torch.autograd.grad(tip, force)[0] / tip_per_force(), torch.tensor(1.0), 1e-3)
