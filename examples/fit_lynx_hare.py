"""Fit the Lotka-Volterra model to the hare and lynx records, with standard errors from the exact Hessian.

The data are thousands of pelts traded by the Hudson's Bay Company from 1900 to 1920, as tabulated by
P. Howard (2009) and used in B. Carpenter's Stan case study (2018).
"""

from pathlib import Path

import numpy as np
import torch
from command_line import arguments, save
from matplotlib.figure import Figure
from torch.autograd.functional import hessian

from torch_odesens import fit, solve

NAMES = ["hare in 1900", "lynx in 1900", "hare growth e1", "predation g1", "lynx death e2", "lynx growth g2"]
START = [30, 4, 0.5, 0.025, 0.8, 0.025]

records = torch.tensor(np.loadtxt(Path(__file__).parent / "data/lynx_hare.csv", delimiter=",", skiprows=1))
years, pelts = records[:, 0], records[:, 1:]


def lotka_volterra(t, y, p):
    hare, lynx = y
    return torch.stack([(p[0] - p[1] * lynx) * hare, -(p[2] - p[3] * hare) * lynx])


def log_populations(log_x, t):
    x = log_x.exp()
    return solve(lotka_volterra, x[:2], t, args=(x[2:],), rtol=1e-9, atol=1e-9).y.log()


def residuals(log_x):
    return log_populations(log_x, years) - pelts.log()


def loss(log_x):
    return residuals(log_x).square().sum() / 2


def plot(log_x, covariance):
    t = torch.linspace(1900, 1920, 401, dtype=torch.float64)
    curve, slopes = log_populations(log_x, t), torch.func.jacfwd(log_populations)(log_x, t)
    spread = 1.96 * ((slopes @ covariance) * slopes).sum(-1).sqrt()
    low, high = (curve - spread).exp(), (curve + spread).exp()
    figure = Figure(figsize=(8, 3.8))
    axes = figure.subplots()
    for k, name in enumerate(["hare", "lynx"]):
        axes.plot(years, pelts[:, k], "o", color=f"C{k}", label=f"{name}, records")
        axes.plot(t, curve[:, k].exp(), color=f"C{k}", label=f"{name}, fit")
        axes.fill_between(t, low[:, k], high[:, k], color=f"C{k}", alpha=0.2, lw=0, label="95% band of the fit")
    axes.set(xlabel="year", ylabel="pelts (thousands)", xticks=range(1900, 1921, 5), ylim=(0, 115))
    axes.legend(ncols=2, loc="upper center", frameon=False)
    return figure


def main():
    options = arguments(__doc__)
    log_x = fit(residuals, np.log(START), progress=True).x
    # For residuals, fit's own standard errors leave out their second derivatives, as SciPy's do. These have them.
    variance = 2 * loss(log_x) / (pelts.numel() - len(log_x))
    covariance = variance * torch.linalg.inv(hessian(loss, log_x))
    print(f"loss {loss(log_x):.9f}\n{'':16}{'estimate':>12}{'std. error':>12}{'of its log':>12}")
    for name, x, error in zip(NAMES, log_x.exp(), covariance.diag().sqrt(), strict=True):
        print(f"{name:16}{x:#12.7g}{x * error:#12.5g}{error:#12.5g}")
    save(plot(log_x, covariance), options.out / "lynx_hare.png")


if __name__ == "__main__":
    main()
