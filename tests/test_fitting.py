"""The recipes of docs/fitting.md, taken from that page, survive the failed solves that end their naive versions."""

import re

import numpy as np
import pytest
import torch
from problems import ROOT, close, import_pyro, tensor
from scipy.optimize import least_squares

from torch_odesens import MaxStepsError, NonFiniteError, SolveError, Status, StiffnessError, solve

# The blocks without an assertion define the recipes, and the others use them.
BLOCKS = re.findall(r"^```python\n(.*?)^```", (ROOT / "docs/fitting.md").read_text(), re.M | re.S)
MODEL, LBFGS, NUTS = (block for block in BLOCKS if "assert" not in block)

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

    fit = least_squares(residuals, names["true"].numpy(), xtol=1e-12, ftol=1e-12)
    return torch.tensor(fit.x), torch.tensor(np.linalg.inv(fit.jac.T @ fit.jac)).diag().sqrt()


def naive_minimise(loss, start):
    x = start.clone().requires_grad_()
    optimiser = torch.optim.LBFGS([x], max_iter=200, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        value = loss(x)
        value.backward()
        return value

    optimiser.step(closure)


@pytest.mark.parametrize(
    ("options", "start", "error"),
    [(AUTO, (-8, 3), NonFiniteError), (EXPLICIT, (-6, -2), StiffnessError), (FEW_STEPS, (-6, 0), MaxStepsError)],
    ids=["overflow", "stiffness", "max_steps"],
)
def test_lbfgs_survives(options, start, error):
    names, outcomes = recipe(LBFGS, options)
    with pytest.raises(SolveError):
        naive_minimise(names["loss"], tensor(*start))
    outcomes.clear()
    estimate = names["minimise"](names["loss"], tensor(*start))
    assert error in outcomes
    assert (estimate - closed_form_fit(names)[0]).abs().max() < 1e-4


@pytest.mark.parametrize("fault", ["error in backward", "NaN gradient", "NaN loss", "huge loss"])
def test_lbfgs_survives_other_faults(fault):
    """The loss is nearly linear up to its minimum at 9, so the line search overshoots into the faults beyond 10."""
    minimise, faulty = recipe(LBFGS, AUTO)[0]["minimise"], []

    def fail(gradient):
        raise MaxStepsError("the derivative's solve failed", 0.0)

    def loss(x):
        value = (1 + (x - 9).square().sum()).sqrt()
        if x < 10:
            return value
        faulty.append(x.item())
        if fault == "error in backward":
            value.register_hook(fail)
        if fault == "NaN gradient":
            value.register_hook(lambda gradient: gradient * torch.nan)
        return value * {"NaN loss": torch.nan, "huge loss": 1e300}.get(fault, 1.0)

    close(minimise(loss, tensor(-100)), tensor(9), 1e-4)
    assert faulty


def test_lbfgs_raises_a_failure_at_the_start():
    names, _ = recipe(LBFGS, AUTO)
    with pytest.raises(NonFiniteError):
        names["minimise"](names["loss"], tensor(800, 0))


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
