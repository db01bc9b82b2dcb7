"""On the model of docs/fitting.md, fit and the page's sampler survive trial points whose solve fails."""

import re

import numpy as np
import pytest
import torch
from problems import ROOT, import_pyro, tensor
from scipy.optimize import least_squares

from torch_odesens import MaxStepsError, NonFiniteError, SolveError, Status, StiffnessError, fit, solve

PAGE = (ROOT / "docs/fitting.md").read_text()
# The blocks without an assertion define the model and the sampler, and the others use them.
MODEL, NUTS = (block for block in re.findall(r"^```python\n(.*?)^```", PAGE, re.M | re.S) if "assert" not in block)

AUTO = {"method": "auto", "max_steps": 1000}
EXPLICIT = {"method": "tsit5", "max_steps": 1000}
FEW_STEPS = {"method": "ode23", "max_steps": 400}


def recipe(block, options):
    """The page's names, and a list that collects the errors and statuses of their solves."""
    names, outcomes = {}, []
    exec(MODEL + block, names)

    def watched_solve(*args, **kwargs):
        try:
            solution = solve(*args, **kwargs)
        except SolveError as error:
            outcomes.append(type(error))
            raise
        outcomes.append(int(solution.status))
        return solution

    names.update(solve=watched_solve, OPTIONS=options)
    return names, outcomes


def closed_form_fit(names):
    """The least-squares fit of the logistic curve, and its standard errors."""

    def residuals(log_p):
        rate, crowding = np.exp(log_p)
        curve = rate / (crowding + (rate / 0.1 - crowding) * np.exp(-rate * names["t"].numpy()))
        return (curve - names["data"].numpy()) / 0.1

    best = least_squares(residuals, names["true"].numpy(), xtol=1e-12, ftol=1e-12)
    return torch.tensor(best.x), torch.tensor(np.linalg.inv(best.jac.T @ best.jac)).diag().sqrt()


# With so few steps allowed, the solve for the Hessian fails too.
@pytest.mark.filterwarnings("ignore:The standard errors could not be computed")
@pytest.mark.parametrize(
    ("options", "start", "error", "is_likelihood"),
    [
        (AUTO, (-8, 3), NonFiniteError, True),
        (EXPLICIT, (-6, -2), StiffnessError, True),
        (EXPLICIT, (-6, -2), StiffnessError, False),
        (FEW_STEPS, (-6, 0), MaxStepsError, True),
        (FEW_STEPS, (-6, 0), MaxStepsError, False),
    ],
)
def test_fit_survives(options, start, error, is_likelihood):
    names, outcomes = recipe("", options)
    residuals = lambda log_p: (names["predict"](log_p) - names["data"]) / 0.1
    result = fit((lambda x: residuals(x).square().sum() / 2) if is_likelihood else residuals, start)
    assert error in outcomes
    assert (result.x - closed_form_fit(names)[0]).abs().max() < 1e-4


def test_the_page_shows_the_table_that_it_prints():
    assert f"```text\n{recipe('', AUTO)[0]['result']}\n```" in PAGE


@pytest.mark.filterwarnings("ignore:The derivative could not be computed:torch_odesens.AccuracyWarning")
@pytest.mark.parametrize(
    ("options", "status"),
    [(AUTO, Status.NON_FINITE), (EXPLICIT, Status.STIFF), (FEW_STEPS, Status.TOO_MANY_STEPS)],
    ids=["overflow", "stiffness", "max_steps"],
)
def test_nuts_survives(options, status):
    pyro = import_pyro()
    names, outcomes = recipe(NUTS, options)
    predict, start = names["predict"], tensor(0.5, -1)

    names["predict"] = lambda log_p, on_failure: predict(log_p)
    pyro.set_rng_seed(0)
    with pytest.raises(SolveError):
        names["sample"](start, 40, max_tree_depth=4)

    names["predict"] = predict
    pyro.set_rng_seed(0)
    samples = names["sample"](start, 40, max_tree_depth=4).get_samples()["log_p"]
    assert status in outcomes
    # The prior is wide, so the posterior is close to the normal distribution of the least-squares fit.
    estimate, errors = closed_form_fit(names)
    assert ((samples.mean(0) - estimate).abs() < errors).all()
    assert ((samples.std(0) / errors).log2().abs() < 1).all()
