"""Equilibrate a reaction network, stimulate it, and fit it from many starts.

A kinase, once active, binds a substrate and phosphorylates it, and the product switches the kinase off. Binding is
fast, so the model is stiff. The total of the substrate is unknown. It is in no rate law, and acts only through y0
and the conservation law. The model is made up, and the data are synthetic: its own output, with noise.
"""

import math

import torch
from command_line import arguments, save
from matplotlib.figure import Figure

from torch_odesens import fit, solve

NAMES = ["basal activation", "stimulated activation", "feedback", "catalysis", "phosphatase", "total substrate"]
TRUE = [0.05, 1.5, 2.0, 1.2, 0.3, 2.0]
BINDING, UNBINDING, DEACTIVATION = 1000.0, 1000.0, 0.2  # known rates, per minute
WASHOUT, NOISE = 10.0, 0.02  # the minute at which the stimulus ends; the standard deviation of a measurement
STARTS, DECADES = 20, 2  # each start is drawn from this many decades on either side of 1
SAME_FIT = 0.1  # a difference in chi-square that is far too small to tell two fits apart

# A wild trial point costs a few thousand steps at most, and is then rejected.
OPTIONS = {"method": "auto", "max_steps": 3000}


def network(t, y, p, dose):
    inactive, active, substrate, bound, product = y
    activation = (p[0] + p[1] * torch.where(t < WASHOUT, dose, 0.0)) * inactive
    switching = activation - (DEACTIVATION + p[2] * product) * active
    binding = BINDING * active * substrate - UNBINDING * bound
    catalysis, reversal = p[3] * bound, p[4] * product
    return [-switching, switching - binding + catalysis, reversal - binding, binding - catalysis, catalysis - reversal]


def experiment(log_p, t):
    """The active kinase, free or bound, and the product, in cells that were at rest until t = 0."""
    p = log_p.exp()
    unmixed = torch.tensor([1.0, 0, 0, 0, 0]) + p[5] * torch.tensor([0.0, 0, 1, 0, 0])
    at_rest = solve(network, unmixed, [0, math.inf], args=(p, torch.tensor(0.0)), **OPTIONS).y[-1]
    y = solve(network, at_rest, t, args=(p, torch.tensor(1.0)), **OPTIONS).y
    return torch.stack([y[:, 1] + y[:, 3], y[:, 4]], -1)


def synthetic_data():
    t = torch.tensor([0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 11, 12, 14, 16, 20])
    exact = experiment(torch.tensor(TRUE).log(), t)
    return t, exact + NOISE * torch.randn(exact.shape, generator=torch.Generator().manual_seed(0))


def plot(t, measured, log_p):
    figure = Figure(figsize=(7, 3.8))
    course = figure.subplots()
    fine = torch.linspace(0, 20, 401)
    curves = experiment(log_p, fine)
    course.axvspan(0, WASHOUT, color="0.93", label="stimulus")
    for k, name in enumerate(["active kinase", "product"]):
        course.plot(t, measured[:, k], "o", color=f"C{k}", ms=4)
        course.plot([-3, *fine], [curves[0, k], *curves[:, k]], color=f"C{k}", label=name)
    course.set(xlabel="minutes", ylabel="amount / total kinase", title="Best fit to synthetic data", ylim=(0, 1.1))
    course.legend(frameon=False)
    return figure


def main():
    options = arguments(__doc__)
    torch.set_default_dtype(torch.float64)
    t, measured = synthetic_data()
    residuals = lambda log_p: (experiment(log_p, t) - measured) / NOISE

    bounds = -DECADES * math.log(10), DECADES * math.log(10)
    result = fit(residuals, torch.zeros(len(NAMES)), bounds, STARTS, seed=0, absolute_sigma=True, progress=True)
    chi_square = 2 * result.losses
    reached = (chi_square < chi_square[0] + SAME_FIT).sum()
    print(f"chi-square {chi_square[0]:.4f} for {measured.numel()} synthetic measurements")
    print(f"{reached} of {STARTS} starts reached it, and {len(result.failures)} could not be solved")
    for name, value, error, true in zip(NAMES, result.x.exp(), result.standard_errors, TRUE, strict=True):
        print(f"{name:22}{value:9.5f} +- {value * error:.5f} (true: {true})")
    save(plot(t, measured, result.x), options.out / "network.png")
    save(result.plot(), options.out / "network_starts.png")


if __name__ == "__main__":
    main()
