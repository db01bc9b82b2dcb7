"""Equilibrate a reaction network, stimulate it, and fit it from many starts at once.

A kinase, once active, binds a substrate and phosphorylates it, and the product switches the kinase off. Binding is
fast, so the model is stiff. The total of the substrate is unknown. It is in no rate law, and acts only through y0
and the conservation law. The model is made up, and the data are synthetic: its own output, with noise.
"""

import math

import torch
from command_line import arguments, save
from matplotlib.figure import Figure
from torch.func import jacfwd, vmap
from tqdm import trange

from torch_odesens import solve

NAMES = ["basal activation", "stimulated activation", "feedback", "catalysis", "phosphatase", "total substrate"]
TRUE = [0.05, 1.5, 2.0, 1.2, 0.3, 2.0]
BINDING, UNBINDING, DEACTIVATION = 1000.0, 1000.0, 0.2  # known rates, per minute
WASHOUT, NOISE = 10.0, 0.02  # the minute at which the stimulus ends; the standard deviation of a measurement
STARTS, DECADES = 40, 2  # each start is drawn from this many decades on either side of 1
SAME_FIT = 0.1  # a difference in chi-square that is far too small to tell two fits apart
LEAST_GAIN = SAME_FIT / 1000  # a start ends when a step changes its chi-square by less
FIRST_DAMPING, LESS_DAMPING, MORE_DAMPING = 100.0, 0.2, 10.0  # short steps at first, and again after a bad one

# A wild trial point costs a few thousand steps at most, and spoils only its own start.
OPTIONS = {"method": "auto", "max_steps": 3000, "on_failure": "nan"}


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


def fit(residuals, log_p, steps):
    """Levenberg and Marquardt's method on each row of `log_p`. Returns the rows and their chi-squares."""

    def evaluate(log_p):
        slopes, errors = vmap(jacfwd(lambda x: (residuals(x),) * 2, has_aux=True))(log_p)
        failed = ~slopes.isfinite().all((1, 2)) | ~errors.isfinite().all(1)
        return slopes, errors, errors.square().sum(1).masked_fill(failed, math.inf)

    log_p, damping = log_p.clone(), torch.full((len(log_p),), FIRST_DAMPING)
    slopes, errors, chi_square = evaluate(log_p)
    running = chi_square.isfinite()
    for _ in trange(steps, desc="fitting"):
        rows = running.nonzero()[:, 0]
        if len(rows) == 0:
            break
        curvature = slopes[rows].mT @ slopes[rows] + damping[rows, None, None] * torch.eye(len(NAMES))
        step = -torch.linalg.solve(curvature, slopes[rows].mT @ errors[rows, :, None])[..., 0]
        trial = log_p[rows] + step
        new_slopes, new_errors, new_chi_square = evaluate(trial)
        gain = chi_square[rows] - new_chi_square
        better = gain > 0  # never so for a failed solve, whose start tries a shorter step next
        for kept, new in [(log_p, trial), (slopes, new_slopes), (errors, new_errors), (chi_square, new_chi_square)]:
            kept[rows[better]] = new[better]
        damping[rows] *= torch.where(better, LESS_DAMPING, MORE_DAMPING)
        running[rows] = gain.abs() > LEAST_GAIN
    return log_p, chi_square


def plot(t, measured, fits, chi_square):
    """The fits are in order, the best first."""
    figure = Figure(figsize=(10, 3.8))
    course, waterfall = figure.subplots(1, 2, width_ratios=[3, 2])
    fine = torch.linspace(0, 20, 401)
    curves = experiment(fits[0], fine)
    course.axvspan(0, WASHOUT, color="0.93", label="stimulus")
    for k, name in enumerate(["active kinase", "product"]):
        course.plot(t, measured[:, k], "o", color=f"C{k}", ms=4)
        course.plot([-3, *fine], [curves[0, k], *curves[:, k]], color=f"C{k}", label=name)
    course.set(xlabel="minutes", ylabel="amount / total kinase", title="Best fit to synthetic data", ylim=(0, 1.1))
    course.legend(frameon=False)

    rank, best = torch.arange(1, len(fits) + 1), chi_square < chi_square[0] + SAME_FIT
    waterfall.semilogy(rank, chi_square, color="0.8")
    waterfall.plot(rank[best], chi_square[best], "C2o", ms=4, label=f"the best fit ({best.sum()} starts)")
    waterfall.plot(rank[~best], chi_square[~best], "o", color="0.4", ms=4, label="ended elsewhere")
    waterfall.set(xlabel="starts, in order of fit", ylabel="chi-square", title="Waterfall plot")
    waterfall.legend(frameon=False, loc="upper left")
    return figure


def main():
    options = arguments(__doc__, steps=60)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    t, measured = synthetic_data()
    residuals = lambda log_p: (experiment(log_p, t) - measured).flatten() / NOISE

    starts = math.log(10) * DECADES * (2 * torch.rand(STARTS, len(NAMES)) - 1)
    fits, chi_square = fit(residuals, starts, options.steps)
    chi_square, order = chi_square.sort()
    fits = fits[order]

    slopes = jacfwd(residuals)(fits[0])
    errors = (slopes.T @ slopes).inverse().diag().sqrt()
    reached, failed = (chi_square < chi_square[0] + SAME_FIT).sum(), chi_square.isinf().sum()
    print(f"chi-square {chi_square[0]:.4f} for {measured.numel()} synthetic measurements")
    print(f"{reached} of {STARTS} starts reached it, and {failed} could not be solved")
    for name, value, error, true in zip(NAMES, fits[0].exp(), errors, TRUE, strict=True):
        print(f"{name:22}{value:9.5f} +- {value * error:.5f} (true: {true})")
    save(plot(t, measured, fits, chi_square), options.out / "network.png")


if __name__ == "__main__":
    main()
