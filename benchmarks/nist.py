"""NIST's certified nonlinear regressions, each posed as an ODE in its predictor.

`data/nist.json` has the data, the two starts and the certified values of NIST's Statistical Reference Datasets
(Information Technology Laboratory), read from the copies in the source distribution of lmfit 1.0.2. The five that are
left out, four rational functions and an arctangent, would only be integrals of their own derivatives.
"""

import json
import math
from pathlib import Path

import torch

from torch_odesens import fit, solve

DATA = json.loads((Path(__file__).parent / "data/nist.json").read_text())
OPTIONS = {"method": "dop853", "rtol": 1e-14, "atol": 1e-30, "max_steps": 2000}


def _flow(func, y0, b, x, start=0.0):
    """The states at x, which may be in any order, from y0 at `start`."""
    times, places = torch.cat([torch.full((1,), start, dtype=x.dtype), x]).unique(return_inverse=True)
    return solve(func, y0, times, args=(b,), **OPTIONS).y[places[1:]]


def _adsorption(order):
    """The free share of a surface falls by a reaction of that order."""
    return lambda b, x: b[0] * (1 - _flow(lambda x, u, b: -b[1] * u**order, 1.0, b, x))


def _richards(b, x):
    return _flow(
        lambda x, y, b: b[2] / b[3] * y * (1 - (y / b[0]) ** b[3]), b[0] / (1 + b[1].exp()) ** (1 / b[3]), b, x
    )


def _decays(amounts, rates, x):
    return _flow(lambda x, y, rates: -rates * y, amounts, rates, x).sum(-1)


def _peak(height, centre, width, x):
    """height * exp(-((x - centre) / width) ** 2), by its logarithm, since its tails span hundreds of decades."""
    slope = lambda x, y, b: -2 * (x - b[0]) / b[1] ** 2
    return height * _flow(slope, -((centre / width) ** 2), torch.stack([centre, width]), x).exp()


def _cycles(b, x):
    """Three harmonic oscillators."""
    frequencies = 2 * math.pi / torch.stack([torch.full_like(b[3], 12), b[3], b[6]])
    turn = lambda x, y, w: torch.stack([w * y[1], -w * y[0]])
    return b[0] + _flow(turn, torch.stack([b[1::3], b[2::3]]), frequencies, x)[:, 0].sum(-1)


_lanczos = lambda b, x: _decays(b[::2], b[1::2], x)
_chwirut = lambda b, x: _flow(lambda x, y, b: -(b[0] + b[2] / (b[1] + b[2] * x)) * y, 1 / b[1], b, x)
_gauss = lambda b, x: _decays(b[:1], b[1:2], x) + _peak(*b[2:5], x) + _peak(*b[5:], x)
_WEEKS = torch.tensor(DATA["Nelson"]["weeks"], dtype=torch.float64)

MODELS = {
    "Misra1a": _adsorption(1),
    "Misra1b": _adsorption(1.5),
    "Misra1c": _adsorption(3),
    "Misra1d": _adsorption(2),
    "BoxBOD": _adsorption(1),
    "Rat42": lambda b, x: _flow(lambda x, y, b: b[2] * y * (1 - y / b[0]), b[0] / (1 + b[1].exp()), b, x),
    "Rat43": _richards,
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH17": lambda b, x: b[0] + _decays(b[1:3], b[3:], x),
    "MGH10": lambda b, x: _flow(lambda x, y, b: -b[1] / (x + b[2]) ** 2 * y, b[0] * (b[1] / b[2]).exp(), b, x),
    "DanWood": lambda b, x: _flow(lambda x, y, b: b[1] * y / x, b[0], b, x, start=1.0),
    "Eckerle4": lambda b, x: _peak(b[0] / b[1], b[2], 2**0.5 * b[1], x),
    "Bennett5": lambda b, x: _flow(lambda x, y, b: -y / (b[2] * (b[1] + x)), b[0] * b[1] ** (-1 / b[2]), b, x),
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "ENSO": _cycles,
    "Nelson": lambda b, x: b[0] - _WEEKS * _decays(b[1:2], b[2:], x),
}


def digits(name, start):
    """The fewest correct digits among the estimates, and among their standard errors, from NIST's start 0 or 1."""
    data = {key: torch.tensor(value, dtype=torch.float64) for key, value in DATA[name].items()}
    y = data["y"].log() if name == "Nelson" else data["y"]
    result = fit(lambda b: MODELS[name](b, data["x"]) - y, data["starts"][start])
    pairs = (result.x, data["estimates"]), (result.standard_errors, data["errors"])
    return [-(got / certified - 1).abs().max().log10().item() for got, certified in pairs]


def table():
    rows = [["problem", "estimates, far start", "errors, far start", "estimates, near start", "errors, near start"]]
    return rows + [[name, *(f"{count:.1f}" for start in (0, 1) for count in digits(name, start))] for name in MODELS]
