"""The choice of `fit`'s optimiser for likelihoods, and the coverage of its profile intervals."""

import importlib.util
import logging
import math
import time
import warnings

import numpy as np
import scipy
import torch

from torch_odesens import fit, solve
from torch_odesens.fitting import search, starts
from torch_odesens.fitting.objective import FAILURES, Objective
from torch_odesens.fitting.parameters import Parameters

from .likelihoods import LIKELIHOODS

# Each optimiser takes the same starts in the same order, until it has used this much CPU time on a problem.
SECONDS = {"STAT5": 16, "hare and lynx": 4, "influenza": 4}
SAME_LOSS = 0.05
DATA_SETS, LEVEL = 200, 0.95


def _by_scipy(method, options, exact_hessian=False):
    """Each gets what `search.lbfgsb` gets: the scaled variables, a gradient of length 1, and restarts."""

    def minimise(run):
        unit = np.linalg.norm(run.jacobian(run.start))
        arguments = {"fun": lambda z: run.loss_and_gradient(z, unit), "jac": True}
        if method == "SLSQP":  # It takes an infinite loss, and asks for fewer gradients than values.
            arguments = {"fun": lambda z: run.values(z)[0] / unit, "jac": lambda z: run.jacobian(z)[0] / unit}
        if exact_hessian:
            arguments["hess"] = lambda z: run.at(z).hessian * np.outer(run.scales, run.scales) / unit
        bounds = scipy.optimize.Bounds(run.lower, run.upper, keep_feasible=True)
        tolerance = 1e-10 * max(abs(run.best.loss), 1) / unit
        scipy.optimize.minimize(x0=run.start, method=method, bounds=bounds, tol=tolerance, options=options, **arguments)

    return minimise


def _by_fides(run):
    import fides

    function = lambda z: (run.values(z)[0], run.loss_and_gradient(z, 1)[1])
    options = {"verbose": logging.CRITICAL, "hessian_update": fides.BFGS()}
    fides.Optimizer(function, run.upper, run.lower, **options).minimize(run.start)


OPTIMISERS = {
    "L-BFGS-B": search.lbfgsb,
    "SLSQP": _by_scipy("SLSQP", {"maxiter": 1000}),
    "TNC": _by_scipy("TNC", {"maxfun": 1000}),
    "trust-constr, exact Hessian": _by_scipy("trust-constr", {"maxiter": 200}, exact_hessian=True),
}
if importlib.util.find_spec("fides"):
    OPTIMISERS["Fides, BFGS"] = _by_fides


def _race(likelihood, minimise, seconds):
    """The starts that were made, those that reached the optimum, and the calls and the time for each of these."""
    calls = []
    parameters = Parameters(np.mean([likelihood.lower, likelihood.upper], 0), (likelihood.lower, likelihood.upper))
    objective = Objective(lambda x: calls.append(None) or likelihood.function(x), parameters)
    _ = objective.at(parameters.start).hessian  # Compiling is not timed.
    made, reached, began = 0, 0, time.process_time()
    for _, x in starts.draw(parameters, 1000, seed=0)[1:]:
        try:
            point = search.search(objective, x, parameters.free, minimise=minimise)
            reached += point.loss < likelihood.best_known + SAME_LOSS
        except FAILURES:
            pass
        made += 1
        if (taken := time.process_time() - began) > seconds:
            break
    if not reached:
        return f"0 of {made}"
    return f"{taken / reached:.2g} s, {len(calls) // reached} calls ({reached} of {made})"


def optimisers():
    """CPU time and calls of the objective for each random start that reaches the best known optimum."""
    rows = [["optimiser", *LIKELIHOODS]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, minimise in OPTIMISERS.items():
            rows.append([name, *(_race(LIKELIHOODS[key], minimise, SECONDS[key]) for key in LIKELIHOODS)])
    return rows


def coverage():
    """How often the intervals hold the truth, for ten noisy points of a logistic growth that has not levelled off."""
    true, sigma = torch.tensor([1.0, 5.0, 0.1], dtype=torch.float64), 0.15
    t = torch.linspace(0, 5.5, 10, dtype=torch.float64)
    exact = true[1] / (1 + (true[1] / true[2] - 1) * torch.exp(-true[0] * t))
    func = lambda t, y, x: x[0] * y * (1 - y / x[1])
    random, covered = np.random.default_rng(0), torch.zeros(2, 3)
    for _ in range(DATA_SETS):
        data = exact + sigma * torch.tensor(random.standard_normal(len(t)))
        residuals = lambda x, data=data: solve(func, x[2], t, args=(x,), method="tsit5").y - data
        result = fit(residuals, [0.5, 3, 0.3], bounds=(1e-3, 100))
        lower, upper = result.interval(LEVEL)
        covered[0] += (lower <= true) & (true <= upper)
        covered[1] += (result.x - true).abs() <= scipy.stats.norm.isf((1 - LEVEL) / 2) * result.standard_errors
    spread = math.sqrt(LEVEL * (1 - LEVEL) / DATA_SETS)
    rows = [[f"coverage of {DATA_SETS} data sets; {LEVEL:.0%} +- {spread:.1%} is right", "rate", "capacity", "y0"]]
    names = ["profile interval", "estimate +- 1.96 standard errors"]
    return rows + [[name, *(f"{n / DATA_SETS:.1%}" for n in row)] for name, row in zip(names, covered, strict=True)]
