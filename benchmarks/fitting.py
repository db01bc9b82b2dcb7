"""The choice of `fit`'s optimiser for likelihoods, and the coverage of its profile intervals."""

import contextlib
import logging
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
SECONDS = {"STAT5": 20, "hare and lynx": 4, "influenza": 4}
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
    with contextlib.suppress(RuntimeError):  # It ends if its own rounding passes a bound. The best point so far stands.
        fides.Optimizer(function, run.upper, run.lower, **options).minimize(run.start)


OPTIMISERS = {
    "L-BFGS-B": search.lbfgsb,
    "SLSQP": _by_scipy("SLSQP", {"maxiter": 1000}),
    "TNC": _by_scipy("TNC", {"maxfun": 1000}),
    "trust-constr, exact Hessian": _by_scipy("trust-constr", {"maxiter": 200}, exact_hessian=True),
    "Fides, BFGS": _by_fides,
}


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


TIMES, TRUE, SIGMA = np.linspace(0, 5.5, 10), np.array([1.0, 5.0, 0.1]), 0.15


def _logistic(x):
    return x[1] / (1 + (x[1] / x[2] - 1) * np.exp(-x[0] * TIMES))


def _covered_by_closed_form(data):
    """The test that a profile interval inverts, for each parameter at its true value, by SciPy alone."""
    least = lambda curve, x: scipy.optimize.least_squares(lambda x: curve(x) - data, x).cost
    held = [least(lambda x, k=k: _logistic(np.insert(x, k, TRUE[k])), np.delete(TRUE, k)) for k in range(len(TRUE))]
    freedom = len(TIMES) - len(TRUE)
    return np.array(held) <= least(_logistic, TRUE) * (1 + scipy.stats.f.ppf(LEVEL, 1, freedom) / freedom)


def _covered_by_fit(data):
    """Whether each profile interval holds the true value, and whether each interval from the standard error does."""
    func, data = lambda t, y, x: x[0] * y * (1 - y / x[1]), torch.tensor(data)
    result = fit(lambda x: solve(func, x[2], TIMES, args=(x,), method="tsit5").y - data, [0.5, 3, 0.3], (1e-3, 100))
    lower, upper = (end.numpy() for end in result.interval(LEVEL))
    half = scipy.stats.norm.isf((1 - LEVEL) / 2) * result.standard_errors.numpy()
    return (lower <= TRUE) & (upper >= TRUE), abs(result.x.numpy() - TRUE) <= half


def coverage():
    """How often the intervals hold the truth, for ten noisy points of a logistic growth that has not levelled off."""
    data_sets = _logistic(TRUE) + SIGMA * np.random.default_rng(0).standard_normal((DATA_SETS, len(TIMES)))
    shares = np.mean([[*_covered_by_fit(data), _covered_by_closed_form(data)] for data in data_sets], 0)
    names = ["`interval(0.95)`", "estimate +- 1.96 standard errors", "the profile of the closed form, by SciPy"]
    rows = [[name, *(f"{share:.1%}" for share in row)] for name, row in zip(names, shares, strict=True)]
    return [["interval", "rate", "capacity", "y0"], *rows]
