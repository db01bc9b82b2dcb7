"""Published fits as negative log-likelihoods of the decimal logarithms of their parameters."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from torch_odesens import solve

from . import problems

ROOT = Path(__file__).parents[1]
OPTIONS = {"method": "auto", "max_steps": 2000}


class Likelihood(NamedTuple):
    function: Callable
    lower: list[float]
    upper: list[float]
    best_known: float


def _table(path, **options):
    return torch.tensor(np.loadtxt(ROOT / path, delimiter=",", **options))


def _normal(errors, sigma):
    return ((errors / sigma).square() / 2 + sigma.log() + math.log(2 * math.pi) / 2).sum()


STAT5 = _table("benchmarks/data/stat5.csv")
PELTS = _table("examples/data/lynx_hare.csv", skiprows=1)
INFLUENZA = _table("examples/data/influenza_1978.csv")


def stat5(x):
    """Six rates and three standard deviations, with the observables of the PEtab benchmark collection."""
    p, share = 10**x, 0.107
    func = lambda t, y, p: problems.stat5(t, y, p, torch.exp)
    a, b, ab, aa, bb = solve(func, problems.STAT5_Y0, STAT5[:, 0], args=(p[:6],), **OPTIONS).y.T[:5]
    active_a, active_b = ab + 2 * share * aa, ab + 2 * (1 - share) * bb
    all_a, all_b = active_a + share * a, active_b + (1 - share) * b
    percentages = 100 * torch.stack([active_a / all_a, active_b / all_b, all_a / (all_a + all_b)], 1)
    return _normal(percentages - STAT5[:, 1:], p[6:])


def lynx_hare(x):
    """Two initial values, four rates, and the standard deviation of the logarithms."""
    p = 10**x
    y = solve(lambda t, y, p: problems.lotka_volterra(y, p), p[:2], PELTS[:, 0], args=(p[2:6],), **OPTIONS).y
    return _normal((y / PELTS[:, 1:]).log(), p[6])


def _sir(t, y, p):
    susceptible, infected = y.exp()
    return [-p[0] * infected / 763, p[0] * susceptible / 763 - p[1]]


def influenza(x):
    """The SIR model of examples/sample_epidemic.py without its prior: two rates and the overdispersion."""
    p, (days, counts) = 10**x, INFLUENZA.T
    log_y = solve(_sir, [math.log(762), 0], [0, *days.tolist()], args=(p[:2],), **OPTIONS).y
    law = torch.distributions.NegativeBinomial(1 / p[2], logits=log_y[1:, 1] + p[2].log(), validate_args=False)
    return -law.log_prob(counts).sum()


# The least sum of squares of the 42 pelt counts gives the variance, and so the likelihood.
_PELT_VARIANCE = 2 * problems.REFERENCE["lynx_hare"]["loss"] / 42
LIKELIHOODS = {
    # The bounds and the optimum are those of the collection.
    "STAT5": Likelihood(stat5, [-5] * 9, [5] * 9, 138.222),
    "hare and lynx": Likelihood(
        lynx_hare,
        [0, 0, -1, -3, -1, -3, -2],
        [2, 2, 0.5, -1, 0.5, -1, 1],
        21 * (1 + math.log(2 * math.pi * _PELT_VARIANCE)),
    ),
    # The least loss that any of the optimisers found, in hundreds of starts.
    "influenza": Likelihood(influenza, [-2] * 3, [2] * 3, 60.835),
}
