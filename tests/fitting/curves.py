"""Small fits whose answers are known, for the tests of `fit`."""

import numpy as np
import torch

from torch_odesens import solve

T = torch.linspace(0, 4, 25, dtype=torch.float64)
NOISE = torch.tensor(np.random.default_rng(0).standard_normal(25))
DECAY = 2 * torch.exp(-0.7 * T) + 0.02 * NOISE
DESIGN = torch.stack([T**0, T, T**2], 1)
PARABOLA = 1 + 2 * T - 0.3 * T**2 + 0.1 * NOISE


def decay(y0, rate, **options):
    """The residuals of an exponential decay, by a solve."""
    return solve(lambda t, y, k: -k * y, y0, T, args=(rate,), **{"method": "tsit5", **options}).y - DECAY


def parabola(x):
    return DESIGN.to(x.dtype) @ x.flatten() - PARABOLA.to(x.dtype)


def as_likelihood(residuals, sigma):
    return lambda x: (residuals(x) / sigma).square().sum() / 2


def linear_fit(design, data, sigma=None):
    """The estimates and their covariance, by the normal equations."""
    inverse = torch.linalg.inv(design.T @ design)
    x = inverse @ design.T @ data
    variance = (design @ x - data).square().sum() / (len(data) - len(x)) if sigma is None else sigma**2
    return x, variance * inverse


def agree(got, want, tolerance):
    """Each entry, relative to its own size."""
    torch.testing.assert_close(torch.as_tensor(got).double(), torch.as_tensor(want).double(), rtol=tolerance, atol=0)
