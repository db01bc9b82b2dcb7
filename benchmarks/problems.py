"""The workloads' models and data, free of any array library's arithmetic so that every contender shares them."""

import json
from pathlib import Path

import numpy as np

REFERENCE = json.loads((Path(__file__).parents[1] / "tests/data/reference.json").read_text())

PAPER_X = np.array([1000, 20, 0.015, 1e-4, 0.03, 1e-4])
PAPER_T = np.linspace(0, 1000, 101)

ENSEMBLE_X = np.array([34, 5.9, 0.55, 0.028, 0.8, 0.024]) * np.random.default_rng(0).uniform(0.7, 1.3, (4096, 6))
ENSEMBLE_T = np.arange(21.0)

STAT5_Y0 = np.array([207.6 * 0.693, 207.6 * 0.307, 0, 0, 0, 0, 0, 0])
STAT5_P = np.array(
    [0.026982514033029, 1.00067973851508e-5, 0.006170228086381, 0.0163679184468, 97749.3794024716, 15766.5070195731]
)
STAT5_T = np.array([0, 2.5, 5, 10, 15, 20, 30, 40, 50, 60, 80, 100, 120, 160, 200, 240])

NETWORK_T = np.linspace(0, 5, 10, dtype=np.float32)
NETWORK_SIZES = {"small": (2, 50, 20), "wide": (64, 256, 256)}


def lotka_volterra(y, p):
    return [(p[0] - p[1] * y[1]) * y[0], -(p[2] - p[3] * y[0]) * y[1]]


def stat5(t, y, p, exp):
    a, b, ab, aa, bb, naa, nab, nbb = y
    deg, exp_het, exp_hom, imp_het, imp_hom, phos = p
    k, r = 1.25e-7 * phos * exp(-deg * t), 1.4 / 0.45
    return [
        -2 * k * a**2 - k * a * b + (2 * exp_hom * naa + exp_het * nab) / r,
        -2 * k * b**2 - k * a * b + (2 * exp_hom * nbb + exp_het * nab) / r,
        k * a * b - imp_het * ab,
        k * a**2 - imp_hom * aa,
        k * b**2 - imp_hom * bb,
        r * imp_hom * aa - exp_hom * naa,
        r * imp_het * ab - exp_het * nab,
        r * imp_hom * bb - exp_hom * nbb,
    ]


def network(name):
    """The initial states, and the weights and biases of a tanh network, drawn as `nn.Linear` draws them."""
    states, hidden, batch = NETWORK_SIZES[name]
    rng = np.random.default_rng(0)
    shapes = [((hidden, states), states), ((hidden,), states), ((states, hidden), hidden), ((states,), hidden)]
    weights = [(rng.uniform(-1, 1, shape) / inputs**0.5).astype(np.float32) for shape, inputs in shapes]
    return rng.standard_normal((batch, states)).astype(np.float32), weights
