"""Sample the posterior of an SIR model with Pyro's NUTS, and compare it with the Hessian's Laplace approximation.

The data are the boys in bed with influenza at an English boarding school in 1978 (Anonymous, British Medical
Journal 1:587), as tabulated by de Vries et al., A Course in Mathematical Biology (2006). Needs pyro-ppl.
"""

import argparse
import math
from pathlib import Path

import numpy as np
import pyro
import torch
from command_line import save
from matplotlib.figure import Figure
from pyro.distributions import NegativeBinomial, Normal
from pyro.infer import MCMC, NUTS

from torch_odesens import fit, solve

NAMES = ["infection rate", "recovery rate", "overdispersion"]
PRIOR_MEDIANS, PRIOR_SPREADS = [2.0, 0.5, 0.2], [1.0, 1.0, 1.5]  # of log-normal priors; the rates are per day
BOYS = 763

days, in_bed = torch.tensor(np.loadtxt(Path(__file__).parent / "data/influenza_1978.csv", delimiter=",")).T


def sir(t, y, p):
    """In logarithms, so that no count can become negative."""
    susceptible, infected = y.exp()
    return torch.stack([-p[0] * infected / BOYS, p[0] * susceptible / BOYS - p[1]])


def log_infected(log_p, t):
    """One boy is infected on day 0. A wild trial point gives NaN, which fit and NUTS reject."""
    y0, t = [math.log(BOYS - 1), 0], torch.cat([torch.zeros(1), t])
    return solve(sir, y0, t, args=(log_p[:2].exp(),), method="auto", max_steps=2000, on_failure="nan").y[1:, 1]


def model():
    """A count with mean m has the variance m + overdispersion * m^2."""
    log_p = pyro.sample("log_p", Normal(torch.tensor(PRIOR_MEDIANS).log(), torch.tensor(PRIOR_SPREADS)).to_event(1))
    counts = NegativeBinomial(total_count=(-log_p[2]).exp(), logits=log_infected(log_p, days) + log_p[2])
    pyro.sample("in_bed", counts.to_event(1), obs=in_bed)


def negative_log_posterior(log_p):
    return -pyro.poutine.trace(pyro.condition(model, {"log_p": log_p})).get_trace().log_prob_sum()


def laplace():
    """The posterior's mode, and the inverse of the Hessian there."""
    result = fit(negative_log_posterior, torch.tensor(PRIOR_MEDIANS).log())
    return result.x, result.covariance


def sample(start, count):
    chain = MCMC(NUTS(model), num_samples=count, warmup_steps=count // 4, initial_params={"log_p": start})
    chain.run()
    diagnostics = chain.diagnostics()
    effective, divergences = diagnostics["log_p"]["n_eff"].min(), len(diagnostics["divergences"]["chain 0"])
    print(f"{count} samples, worth at least {effective:.0f} independent ones; {divergences} divergences")
    return chain.get_samples()["log_p"]


def plot_fit(axes, samples, mode):
    t = torch.linspace(0, 14, 141)
    curves = torch.func.vmap(lambda log_p: log_infected(log_p, t))(samples).exp()
    low, high = curves.quantile(torch.tensor([0.025, 0.975]), dim=0)
    axes.fill_between(t, low, high, color="C0", alpha=0.3, lw=0, label="NUTS, 95% band of the mean")
    axes.plot(t, log_infected(mode, t).exp(), "C1", label="at the mode")
    axes.plot(days, in_bed, "ko", ms=4, label="records")
    axes.set(xlabel="days after 21 January 1978", ylabel="boys in bed", ylim=(0, 420))
    axes.legend(frameon=False, loc="upper left")


def plot_rates(axes, samples, mode, covariance):
    angles = torch.linspace(0, 2 * math.pi, 200)
    circle = torch.linalg.cholesky(covariance[:2, :2]) @ torch.stack([angles.cos(), angles.sin()])
    axes.plot(*samples[:, :2].T, "C0.", ms=4, alpha=0.4, mew=0, label="NUTS")
    for share, style in [(0.5, "C1-"), (0.95, "C1--")]:
        radius = math.sqrt(-2 * math.log(1 - share))
        axes.plot(*(mode[:2, None] + radius * circle), style, label=f"Laplace {share:.0%}")
    axes.set(xlabel=f"log {NAMES[0]}", ylabel=f"log {NAMES[1]}")
    axes.locator_params(nbins=6)
    axes.margins(y=0.15)
    axes.legend(frameon=False, markerscale=2, loc="upper center", ncols=3, columnspacing=0.8, handletextpad=0.4)


def plot_marginal(axes, name, samples, normal):
    x = normal.mean + normal.stddev * torch.linspace(-4.5, 4.5, 200)
    axes.hist(samples.numpy(), bins=x[::5].numpy(), density=True, color="C0", alpha=0.5, label="NUTS")
    axes.plot(x, normal.log_prob(x).exp(), "C1", label="Laplace")
    axes.set(xlabel=f"log {name}", yticks=[])
    axes.margins(x=0, y=0.25)


def plot(samples, mode, covariance):
    figure = Figure(figsize=(9, 6))
    panels = figure.subplot_mosaic("FFFRRR;001122", height_ratios=[3, 2])
    plot_fit(panels["F"], samples, mode)
    plot_rates(panels["R"], samples, mode, covariance)
    for k, name in enumerate(NAMES):
        plot_marginal(panels[str(k)], name, samples[:, k], Normal(mode[k], covariance[k, k].sqrt()))
    panels["0"].set_ylabel("posterior density")
    panels["0"].legend(frameon=False, loc="upper center", ncols=2)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the results (default: out)")
    parser.add_argument("--samples", type=int, default=2000, help="200 makes a short run (default: 2000)")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)
    pyro.enable_validation(False)  # Otherwise a distribution raises an error at the NaN of a failed solve.

    mode, covariance = laplace()
    samples = sample(mode, options.samples)
    print(f"{'log of':16}{'Laplace mode':>14}{'std. dev.':>11}{'NUTS mean':>14}{'std. dev.':>11}")
    for name, *row in zip(NAMES, mode, covariance.diag().sqrt(), samples.mean(0), samples.std(0), strict=True):
        print("{:16}{:14.5f}{:11.5f}{:14.3f}{:11.3f}".format(name, *row))
    save(plot(samples, mode, covariance), options.out / "epidemic.png")


if __name__ == "__main__":
    main()
