"""Standard errors agree with SciPy and closed forms, and are infinite just where the data say nothing."""

import math

import numpy as np
import pytest
import torch
from curves import DECAY, DESIGN, NOISE, PARABOLA, T, agree, as_likelihood, decay, linear_fit, parabola
from problems import tensor
from scipy.optimize import OptimizeWarning, curve_fit

from torch_odesens import MaxStepsError, fit, solve

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")


def by_scipy(**options):
    curve = lambda t, y0, rate: y0 * np.exp(-rate * t)
    slopes = lambda t, y0, rate: np.stack([curve(t, 1, rate), -t * curve(t, y0, rate)], 1)
    return map(torch.tensor, curve_fit(curve, T.numpy(), DECAY.numpy(), jac=slopes, ftol=1e-14, xtol=1e-14, **options))


def hessian_errors(sigma):
    """Of the decay, from the Hessian of its closed form."""
    nll = as_likelihood(lambda x: x[0] * torch.exp(-x[1] * T) - DECAY, sigma)
    return torch.autograd.functional.hessian(nll, next(by_scipy())).inverse().diag().sqrt()


@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_residuals_follow_curve_fit(absolute_sigma, rule):
    sigma = 0.01 + 0.01 * T
    x, covariance = by_scipy(sigma=sigma.numpy(), absolute_sigma=absolute_sigma)
    result = fit(lambda x: decay(*x, rtol=1e-9, sensitivity=rule) / sigma, [1, 1], absolute_sigma=absolute_sigma)
    agree(result.x, x, 1e-7)
    agree(result.covariance, covariance, 1e-6)


def test_a_likelihood_has_the_exact_hessian():
    result = fit(as_likelihood(lambda x: decay(*x, rtol=1e-9), 0.02), [1, 1])
    agree(result.standard_errors, hessian_errors(0.02), 1e-6)


def test_a_bound_does_not_change_the_errors_as_in_curve_fit():
    _, covariance = by_scipy(p0=[1, 0.1], bounds=(0, [9, 0.6]))
    result = fit(lambda x: decay(*x, rtol=1e-9), [1, 0.1], (0, [9, 0.6]))
    assert result.on_bound.tolist() == [False, True]
    agree(result.covariance, covariance, 1e-6)


def test_a_likelihood_that_bends_down_beyond_a_bound():
    with pytest.warns(OptimizeWarning, match=r"determine x\[1\] at"):
        result = fit(lambda x: 2 * (x[0] - x[1]) ** 2 - x[1] ** 2, [0.2, 0.5], ([-5, 0], [5, 1]))
    assert result.success and result.on_bound[1]
    agree(result.standard_errors, [0.5, math.inf], 1e-9)


# Each splits the decay's rate in two, and so leaves y0 as the data determine it.
SPLIT_RATES = {
    "sum": (lambda x, **options: decay(x[0], x[1] + x[2], **options), [1, 0.2, 0.3]),
    "product": (lambda x, **options: decay(x[0], x[1] * x[2], **options), [1, 2, 3]),
    "unlike scales": (lambda x, **options: decay(x[0], 1e3 * x[1] * x[2], **options), [1, 1e-9, 1e6]),
    # Here the two columns differ by the solver's error.
    "solved and exact": (
        lambda x, **options: (decay(x[0], x[1], **options) + DECAY) * torch.exp(-x[2] * T) - DECAY,
        [1, 0.2, 0.3],
    ),
}


@pytest.mark.parametrize("is_likelihood", [False, True])
@pytest.mark.parametrize(("method", "rtol"), [("ode23", 1e-3), ("ode15s", 1e-6), ("tsit5", 1e-10)])
@pytest.mark.parametrize("name", SPLIT_RATES)
def test_parameters_that_cannot_be_told_apart(name, method, rtol, is_likelihood):
    function, x0 = SPLIT_RATES[name]
    residuals = lambda x: function(x, method=method, rtol=rtol, max_steps=2000)
    with pytest.warns(OptimizeWarning, match=r"do not determine x\[1\], x\[2\] at"):
        result = fit(as_likelihood(residuals, 0.02) if is_likelihood else residuals, x0, (0, None))
    _, covariance = by_scipy()
    wanted = hessian_errors(0.02)[0] if is_likelihood else covariance[0, 0].sqrt()
    assert result.success
    agree(result.standard_errors, [wanted, math.inf, math.inf], max(30 * rtol, 1e-5))


@pytest.mark.parametrize("is_likelihood", [False, True])
def test_a_steady_state_tells_only_the_ratio_of_its_rates(is_likelihood):
    def residuals(x):
        func = lambda t, y, p: p[1] - p[2] * y
        return decay(solve(func, 0.0, [0, math.inf], args=(x,), method="tsit5", rtol=1e-4).y[-1], x[0])

    with pytest.warns(OptimizeWarning, match=r"determine x\[1\], x\[2\] at"):
        result = fit(as_likelihood(residuals, 0.02) if is_likelihood else residuals, [1, 1, 1], (0.01, 20))
    wanted = hessian_errors(0.02) if is_likelihood else list(by_scipy())[1].diag().sqrt()
    agree(result.standard_errors, [wanted[1], math.inf, math.inf], 1e-4)


def test_a_parameter_whose_only_effect_is_the_solvers_error():
    def residuals(x):
        """The turn's speed does not change the radius."""
        y = solve(lambda t, y, w: [w * y[1], -w * y[0]], [1.0, 0.0], T, args=(x[2],), method="tsit5", max_steps=500).y
        return x[0] * y.norm(dim=1) * torch.exp(-x[1] * T) - DECAY

    with pytest.warns(OptimizeWarning, match=r"determine x\[2\] at"):
        result = fit(residuals, [1, 1, 1], (0.5, 3))
    agree(result.standard_errors, [*list(by_scipy())[1].diag().sqrt(), math.inf], 1e-4)


def test_an_unused_parameter_and_one_with_a_slight_part_in_a_flat_direction():
    residuals = lambda x: parabola(torch.stack([x["a"], x["b"] + x["c"], x["d"] + 1e-5 * x["c"]]))
    with pytest.warns(OptimizeWarning, match="determine b, c, d, unused at"):
        result = fit(residuals, dict.fromkeys(["a", "b", "c", "d", "unused"], 1.0))
    agree(result.standard_errors["a"], linear_fit(DESIGN, PARABOLA)[1][0, 0].sqrt(), 1e-8)


def test_an_ill_conditioned_fit_keeps_its_errors():
    """The scaled columns have a condition number of 3e7. Shifting t leaves the last coefficient as it is."""
    design = (T[:, None] + 200) ** torch.arange(4)
    result = fit(lambda x: design @ x - PARABOLA, torch.ones(4))
    x, covariance = linear_fit(T[:, None] ** torch.arange(4), PARABOLA)
    agree(result.standard_errors[3], covariance[3, 3].sqrt(), 1e-6)
    assert abs(result.x[3] - x[3]) < 1e-3 * result.standard_errors[3]


@pytest.mark.parametrize("x0", [[1, 1, 1], [3, 0.5, 0.1]])
def test_laplace_noise_gives_the_estimate_and_names_the_kink(x0):
    nll = lambda x: -torch.distributions.Laplace(x[0] * torch.exp(-x[1] * T), x[2]).log_prob(DECAY).sum()
    with pytest.warns(OptimizeWarning, match="has a kink"):
        result = fit(nll, x0, (0, None))
    assert result.standard_errors.isnan().all() and "not determined" not in str(result)
    agree(result.x[:2], [2, 0.7], 0.02)


def test_data_without_noise():
    result = fit(lambda x: decay(*x[:2]) + 0.02 * NOISE + x[2], [1, 1, 1])
    assert result.success and (result.standard_errors < 1e-5).all()
    assert (result.x - tensor(2, 0.7, 0)).abs().max() < 1e-5
    assert (torch.stack(result.interval()) - result.x).abs().max() < 1e-4


def test_no_more_residuals_than_parameters():
    residuals = lambda x: tensor(2, 4) * x[:2] - 1
    with pytest.warns(OptimizeWarning, match="No residuals are left over"):
        result = fit(residuals, [0, 0])
    assert result.success and result.standard_errors.isinf().all() and result.interval().open[0].all()
    agree(fit(residuals, [0, 0], absolute_sigma=True).standard_errors, [0.5, 0.25], 1e-12)
    with pytest.warns(OptimizeWarning, match=r"determine x\[1\], x\[2\] at"):
        result = fit(lambda x: residuals(torch.stack([x[0], x[1] * x[2]])), [1, 2, 3], absolute_sigma=True)
    agree(result.standard_errors, [0.5, math.inf, math.inf], 1e-12)


@pytest.mark.parametrize("error", [MaxStepsError, NotImplementedError])
def test_a_hessian_that_fails_leaves_the_estimate(error):
    class Identity(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: x.clone())

        @staticmethod
        def backward(ctx, cotangent):
            if torch.is_grad_enabled():
                raise error("the cause")
            return cotangent

    with pytest.warns(OptimizeWarning, match="The Hessian failed: the cause"):
        result = fit(lambda x: (Identity.apply(x) - 3) ** 2, 0.0)
    agree(result.x, 3, 1e-6)
    assert result.standard_errors.isnan() and not result.success
