"""Profile intervals against closed forms, and the result as a table, a figure and a pickle."""

import doctest
import math
import pickle
import sys
import threading
import warnings

import numpy as np
import pytest
import torch
from curves import DECAY, DESIGN, NOISE, PARABOLA, T, agree, as_likelihood, decay, linear_fit, parabola
from problems import tensor
from scipy import optimize, special, stats
from scipy.optimize import OptimizeWarning

from torch_odesens import FitResult, fit, solve

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")


@pytest.mark.parametrize("level", [0.68, 0.99])
@pytest.mark.parametrize("kind", ["estimated sigma", "absolute sigma", "likelihood"])
def test_a_linear_model(kind, level):
    units, estimated = tensor(1e-9, 1, 1e6), kind == "estimated sigma"
    residuals = lambda x: parabola(x / units) / 0.3
    objective = as_likelihood(residuals, 1) if kind == "likelihood" else residuals
    interval = fit(objective, units, absolute_sigma=kind == "absolute sigma").interval(level)
    x, covariance = linear_fit(DESIGN, PARABOLA, None if estimated else 0.3)
    half = (stats.t(25 - 3) if estimated else stats.norm).ppf((1 + level) / 2) * covariance.diag().sqrt()
    agree(torch.stack([x - interval.lower / units, interval.upper / units - x]), torch.stack([half, half]), 1e-5)
    assert not torch.stack(interval.open).any() and interval.better is None


def test_an_ode_whose_logarithm_is_linear():
    data = math.log(2) - 0.7 * T + 0.3 * NOISE
    residuals = lambda x: solve(lambda t, y: -x["rate"] * y, x["y0"], T, method="tsit5", rtol=1e-9).y.log() - data
    lower, upper = fit(residuals, {"y0": 1, "rate": 1}).interval()
    x, covariance = linear_fit(DESIGN[:, :2], data)
    low, high = x + stats.t(23).ppf(0.975) * covariance.diag().sqrt() * tensor(-1, 1)[:, None]
    agree(
        [lower["y0"], upper["y0"], lower["rate"], upper["rate"]], [low[0].exp(), high[0].exp(), -high[1], -low[1]], 1e-6
    )


def test_a_skewed_likelihood_that_fails_below_zero():
    """A count of one. The ends solve m - 1 - log(m) = rise, which Lambert's function does."""
    ends = fit(lambda mean: mean - mean.log(), 5.0).interval()
    wanted = [-special.lambertw(-math.exp(-1 - stats.chi2(1).ppf(0.95) / 2), branch).real for branch in (0, -1)]
    agree(ends, wanted, 1e-4)


@pytest.mark.parametrize("bound", [50, math.inf])
def test_a_profile_that_levels_off_has_an_open_end(bound):
    result = fit(lambda x: (1 / x - 1) ** 2 / 2, 2.0, (0, bound))
    interval = result.interval()
    agree(interval, [1 / (1 + stats.norm.ppf(0.975)), bound], 1e-5)
    assert [bool(end) for end in interval.open] == [False, True] and "upper end open" in str(result)


def test_an_estimate_on_a_bound_is_its_own_open_end():
    interval = fit(lambda x: (x + 1) ** 2 / 2, 2.0, (0, 9)).interval()
    agree(interval, [0, math.sqrt(1 + stats.chi2(1).ppf(0.95)) - 1], 1e-5)
    assert [bool(end) for end in interval.open] == [True, False]


@pytest.mark.parametrize(("join", "bounds"), [(torch.add, (-math.inf, math.inf)), (torch.mul, (0.01, 1000))])
def test_parameters_that_cannot_be_told_apart(join, bounds):
    residuals = lambda x: DESIGN[:, :2] @ torch.stack([x[0], join(x[1], x[2])]) - PARABOLA
    with pytest.warns(OptimizeWarning, match="do not determine"):
        interval = fit(residuals, [1, 1, 1], bounds).interval()
    x, covariance = linear_fit(DESIGN[:, :2], PARABOLA)
    half = stats.t(23).ppf(0.975) * covariance.diag().sqrt()
    # The product's factors end where the other meets its lower bound.
    last = math.inf if join is torch.add else (x[1] + half[1]) / 0.01
    agree(interval.lower, [x[0] - half[0], bounds[0], bounds[0]], 1e-5)
    agree(interval.upper, [x[0] + half[0], last, last], 1e-5)


@pytest.mark.parametrize(("join", "bounds"), [(torch.add, None), (torch.mul, (0, None))])
def test_a_flat_profile_is_followed_however_far_the_partner_must_move(join, bounds):
    with pytest.warns(OptimizeWarning, match="do not determine"):
        result = fit(as_likelihood(lambda x: decay(x[0], join(x[1], x[2]), max_steps=200), 0.02), [1, 0.5, 0.6], bounds)
    assert torch.stack(result.interval().open).tolist() == [[False, True, True]] * 2


def test_an_end_beyond_points_that_fail_is_open():
    result = fit(lambda x: x**2 / 2 if x < 1 else x * math.nan, -1.0, (-9, 9))
    with pytest.warns(OptimizeWarning, match="fails before the profile of x has risen"):
        interval = result.interval()
    agree(interval, [stats.norm.ppf(0.025), 9], 1e-5)
    assert interval.open[1] and "upper end not found" in str(result)
    with pytest.warns(OptimizeWarning) as caught:
        result.interval()
    assert result.message == f"Converged. {caught[0].message}"


@pytest.fixture
def poorly_determined():
    warnings.filterwarnings("ignore", "The search stopped short|The data do not determine", OptimizeWarning)


DOSES = tensor(1, 2, 5, 10, 20, 50)


def emax(x):
    return x[0] * DOSES / (x[1] + DOSES)


def unsaturated(seed):
    return emax([100, 200]) + 3 * torch.tensor(np.random.default_rng(seed).normal(size=6))


def least_emax_and_ec50(data, ratio):
    """With a sum of squares within `ratio` of the least. Emax is linear, so a grid of EC50 gives both."""
    ec50 = torch.logspace(-1, 12, 130001, dtype=torch.float64)
    shapes = DOSES / (ec50[:, None] + DOSES)
    norms = shapes.square().sum(1)
    best = shapes @ data / norms
    squares = (best[:, None] * shapes - data).square().sum(1)
    room = squares.min() * ratio - squares
    return [(best - (room / norms).sqrt())[room >= 0].min(), ec50[room >= 0].min()]


@pytest.mark.usefixtures("poorly_determined")
@pytest.mark.parametrize("seed", [2, 8, 17])
@pytest.mark.parametrize("kind", ["likelihood", "residuals", "unbounded"])
def test_an_end_many_decades_below_an_estimate_that_ran_off(kind, seed):
    data = unsaturated(seed)
    if kind == "likelihood":
        result = fit(lambda x: -torch.distributions.Normal(emax(x), x[2]).log_prob(data).sum(), [100, 10, 1], (0, None))
        ratio = math.exp(stats.chi2(1).ppf(0.95) / 6)
    else:
        result = fit(lambda x: emax(x) - data, [100, 10], (0, None) if kind == "residuals" else None)
        ratio = 1 + stats.t(4).ppf(0.975) ** 2 / 4
    lower, upper = result.interval()
    agree(lower[:2], least_emax_and_ec50(data, ratio), 1e-3)
    assert result.x[1] > 1e6 and upper[:2].isinf().all()


@pytest.mark.usefixtures("poorly_determined")
@pytest.mark.parametrize(("seed", "freedom"), [(4, 4), (17, 5)])
def test_an_overflow_is_no_end(seed, freedom):
    """With seed 17 the estimate runs off until only one direction is determined."""
    data = unsaturated(seed)
    result = fit(lambda x: emax(x.exp()) - data, [4, 2])
    with pytest.warns(OptimizeWarning, match="so an end is open"):
        lower, upper = result.interval()
    agree(lower.exp(), least_emax_and_ec50(data, 1 + stats.t(freedom).ppf(0.975) ** 2 / freedom), 1e-3)
    assert upper.isinf().all()


@pytest.mark.parametrize("kind", [lambda f: f, lambda f: as_likelihood(f, 0.002)], ids=["residuals", "nll"])
def test_the_solvers_atol_is_no_end(kind):
    """Only the ratio of the dose to the volume counts, but a small enough dose is solved wrongly."""
    func = lambda t, y: -2 * y
    residuals = lambda x: solve(func, x[0], T, method="tsit5").y / x[1] - 2 * torch.exp(-2 * T) - 0.002 * NOISE
    with pytest.warns(OptimizeWarning, match="do not determine"):
        result = fit(kind(residuals), [1, 1], (0, None))
    with pytest.warns(OptimizeWarning) as caught:
        assert result.interval().open[0].all()
    assert "atol" in str(caught[0].message)


def test_a_sum_in_unlike_units_that_starts_at_zero():
    residuals = lambda x: DESIGN[:, :2] @ torch.stack([x[0], 1e9 * x[1] + 1e-6 * x[2]]) - PARABOLA
    with pytest.warns(OptimizeWarning, match="do not determine"):
        lower, upper = fit(residuals, [1, 0, 0], (0, None)).interval()
    x, covariance = linear_fit(DESIGN[:, :2], PARABOLA)
    agree(upper[1:], (x[1] + stats.t(23).ppf(0.975) * covariance[1, 1].sqrt()) / tensor(1e9, 1e-6), 1e-5)
    assert not lower[1:].any()


@pytest.mark.usefixtures("poorly_determined")
@pytest.mark.parametrize("count", [0, 10])
def test_a_probability_that_is_clamped_on_its_bound(count):
    result = fit(lambda p: -torch.distributions.Binomial(10, p).log_prob(tensor(count)).sum(), 0.5, (0, 1))
    end = math.exp(-stats.chi2(1).ppf(0.95) / 20)
    assert result.success and result.on_bound
    agree(result.interval(), [end, 1] if count else [0, 1 - end], 1e-5)


@pytest.mark.usefixtures("poorly_determined")
def test_a_profile_may_rise_without_a_curvature():
    """A Poisson count of zero, beside a normal mean."""
    upper = fit(lambda x: x[0] + x[1] ** 2 / 2, [1, 1], ([0, None], None)).interval().upper
    agree(upper, [stats.chi2(1).ppf(0.95) / 2, stats.norm.ppf(0.975)], 1e-5)


RISE = stats.chi2(1).ppf(0.95) / 2


def ends_of(profile, low, high):
    best = optimize.minimize_scalar(profile, bounds=(low, high), options={"xatol": 1e-10})
    return [optimize.brentq(lambda value: profile(value) - best.fun - RISE, best.x, far) for far in (low, high)]


@pytest.mark.usefixtures("poorly_determined")
@pytest.mark.parametrize(
    ("is_likelihood", "positive", "start"),
    [(True, torch.exp, -40), (False, lambda b: (b - 100) ** 2, 101)],
    ids=["started on the tail", "square"],
)
def test_a_baseline_that_vanishes_at_the_estimate_comes_back(is_likelihood, positive, start):
    data = 2 * torch.exp(-0.7 * T) - 0.04 + 0.05 * NOISE
    residuals = lambda x: (x[0] * torch.exp(-x[1] * T) + positive(x[2]) - data) / 0.05
    design = lambda rate: torch.stack([torch.exp(-rate * T), T**0], 1).numpy()
    profile = lambda rate: (optimize.nnls(design(rate), data.numpy())[1] / 0.05) ** 2 / 2
    result = fit(as_likelihood(residuals, 1) if is_likelihood else residuals, [1, 1, start], absolute_sigma=True)
    assert result.success and positive(result.x[2]) < 1e-6
    warnings.filterwarnings("ignore", r".*profile of x\[2\] ", OptimizeWarning)
    agree(torch.stack(result.interval())[:, 1], ends_of(profile, 0.3, 2), 1e-4)


@pytest.mark.usefixtures("poorly_determined")
@pytest.mark.parametrize(("variance", "lower"), [(torch.exp, None), (torch.square, 0)])
def test_the_mean_of_random_effects_whose_variance_is_zero(variance, lower):
    y = tensor(0, 0.2, 0.4)
    nll = lambda mean, total: ((y - mean) ** 2 / total + total.log()).sum() / 2
    profile = lambda mean: nll(mean, (y - mean).square().mean().clamp(min=0.04)).item()
    result = fit(lambda x: nll(x[0], 0.04 + variance(x[1])), [0, 0.1], ([None, lower], None))
    agree(torch.stack(result.interval())[:, 0], ends_of(profile, -3, 3), 1e-4)


@pytest.mark.usefixtures("poorly_determined")
def test_two_parameters_that_ran_off_together_come_back():
    dose, data = tensor(0.1, 0.3, 1, 3, 10, 30), tensor(0.8, 0.5, 5.8, 9.5, 22.9, 51.4)
    residuals = lambda top, half, slope: (top.exp() * dose**slope / ((half * slope).exp() + dose**slope) - data) / 2
    result = fit(lambda x: residuals(*x), [4, 2, 1], absolute_sigma=True)
    warnings.filterwarnings("ignore", ".*so an end is open", OptimizeWarning)
    slope = result.interval().upper[2]
    least = optimize.least_squares(lambda x: residuals(*torch.tensor(x), slope).numpy(), [5.0, 4.0], ftol=1e-13).cost
    agree(least - result.loss, RISE, 1e-4)


def test_a_likelihood_with_a_narrow_valley_that_bends():
    shape = lambda energy: torch.exp(-energy / 8.314 / (300 + 12 * T))
    data = 1e10 * shape(6e4) + 0.1 * NOISE
    profile = lambda energy: (optimize.nnls(shape(energy)[:, None].numpy(), data.numpy())[1] / 0.1) ** 2 / 2
    result = fit(as_likelihood(lambda x: x[0] * shape(x[1]) - data, 0.1), [1e9, 5e4])
    agree(torch.stack(result.interval())[:, 1], ends_of(profile, 5e4, 7e4), 1e-6)


def test_a_profile_may_bend_down():
    """The loss is log(1 + x^2) once the partner follows."""
    upper = fit(lambda x: (x[0] ** 2).log1p() + 1e3 * (x[1] - x[0]) ** 2, [1, 1]).interval().upper
    agree(upper[0], math.expm1(stats.chi2(1).ppf(0.95) / 2) ** 0.5, 1e-5)


def test_a_constant_penalty_leaves_the_end_beyond_it_open():
    result = fit(lambda x: x - tensor(-1, 1) if x < 1 else torch.full((2,), 1e6), -1.0, absolute_sigma=True)
    with pytest.warns(OptimizeWarning, match="could not be followed"):
        agree(result.interval(), [stats.norm.ppf(0.025) / 2**0.5, math.inf], 1e-5)


@pytest.mark.parametrize("other", [DECAY, PARABOLA + 1e-3 * NOISE, math.nan])
def test_an_objective_that_has_changed_is_refused(other):
    data = PARABOLA
    result = fit(lambda x: DESIGN @ x - data, [0, 0, 0])
    data = other
    with pytest.raises(ValueError, match="objective has changed since the fit"):
        result.interval()


@pytest.mark.usefixtures("poorly_determined")
def test_rounding_is_no_better_optimum():
    t = torch.linspace(0, 10, 30, dtype=torch.float32)
    counts = torch.poisson(1e6 * (-0.5 * t).exp(), torch.Generator().manual_seed(0))
    nll = lambda x: -torch.distributions.Poisson(x[0] * (-x[1] * t).exp()).log_prob(counts).sum()
    result = fit(nll, torch.tensor([1e6, 1], dtype=torch.float32), (1e-3, None))
    with pytest.warns(OptimizeWarning, match="could not be followed.*float64"):
        assert result.interval().better is None


def test_a_profile_that_finds_a_better_optimum_reports_it():
    nll = lambda x: (x**2 - 1) ** 2 + 0.3 * x
    result = fit(nll, 1.0)
    with pytest.warns(OptimizeWarning, match="better optimum"):
        better = result.interval().better
    assert not result.success and "better optimum" in str(result)
    agree(fit(nll, better).x, optimize.brentq(lambda x: 4 * x * (x**2 - 1) + 0.3, -2, -0.5), 1e-6)


def test_a_level_in_per_cent_is_refused():
    with pytest.raises(ValueError, match="between 0 and 1"):
        fit(parabola, [0, 0, 0]).interval(95)


def test_the_table_and_the_figure():
    from matplotlib import pyplot

    result = fit(lambda x: (x["mean"] - 1234.5678) ** 2 / 8 + 7, {"mean": 0}, (0, 2000), starts=3, seed=0)
    assert len(result.plot().axes) == 1
    result.interval()
    assert str(result).splitlines() == [
        "parameter   estimate   std. error   95% lower   95% upper",
        "---------------------------------------------------------",
        "mean         1234.57         2.00     1230.65     1238.49",
        "---------------------------------------------------------",
        "Loss 7 (negative log-likelihood). 3 of 3 starts reached it, and 0 failed.",
        "Converged.",
    ]
    waterfall, profile = result.plot().axes
    pyplot.close("all")
    values, rises = profile.lines[0].get_data()
    assert rises == pytest.approx((values - 1234.5678) ** 2 / 8, abs=1e-9) and len(values) >= 5
    assert list(waterfall.lines[0].get_xdata()) == [1, 2, 3] and profile.get_xlabel() == "mean"


def test_a_pickle_keeps_a_lambda_and_outlives_what_cannot_be_pickled():
    result = fit(lambda x: parabola(x), [0, 0, 0])
    copy = pickle.loads(pickle.dumps(result))
    assert copy.covariance.equal(result.covariance) and copy.interval().upper.equal(result.interval().upper)

    lock = threading.Lock()
    result = fit(lambda x: parabola(x) + lock.locked(), [0, 0, 0])
    result.interval()
    copy = pickle.loads(pickle.dumps(result))
    assert str(copy) == str(result)
    with pytest.raises(TypeError, match="could not be pickled"):
        copy.interval(0.5)


@pytest.mark.parametrize("name", [fit, FitResult])
def test_the_docstrings_examples(name):
    failed, tried = doctest.testmod(sys.modules[name.__module__])
    assert tried and not failed
