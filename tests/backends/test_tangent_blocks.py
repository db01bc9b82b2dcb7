"""Kernels that compute several tangents at once, through one Euler step against torch's own derivatives."""

import pytest
import torch
from torch.func import jacfwd

from torch_odesens import sensitivities

STEP = 0.25
REACTIONS = torch.randint(17, (3, 40), generator=torch.Generator().manual_seed(0)).unbind()


def entry_by_entry(t, y, p):
    n = len(y)
    flux = [p[i % 5] * y[i] * y[(3 * i + 1) % n] / (p[i % 3] + y[i - 1]) for i in range(n)]
    # The root is NaN where it is not chosen, and must not spoil the other lanes.
    return torch.stack([flux[i - 1] - flux[i] + torch.where(y[i] > 9, (y[i] - 9).sqrt(), 0) for i in range(n)])


def through_tables(t, y, p):
    first, second, product = REACTIONS
    flux = p[first % 5] * y[first] * y[second].tanh()
    return torch.zeros_like(y).index_add(0, product, flux) - flux.sum() * y


@pytest.mark.parametrize(("func", "size"), [(entry_by_entry, 3), (entry_by_entry, 14), (through_tables, 17)])
def test_two_orders(func, size):
    x = torch.rand(size + 5) + 0.5
    step = lambda x: x[:size] + STEP * func(0, x[:size], x[size:])
    s = sensitivities(func, x[:size], [0, STEP], x[size:], order=2, method="euler", step_size=STEP, engine="native")
    torch.testing.assert_close(torch.cat([s.W[-1], s.V[-1]], 1), jacfwd(step)(x))
    torch.testing.assert_close(s.H[-1], jacfwd(jacfwd(step))(x))
