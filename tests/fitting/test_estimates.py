"""fit finds certified and closed-form estimates, in every form of x0, and goes on past points that fail."""

import math

import numpy as np
import pytest
import torch
from curves import DECAY, DESIGN, NOISE, PARABOLA, T, agree, as_likelihood, decay, linear_fit, parabola
from problems import REFERENCE, lotka_volterra, tensor
from scipy.optimize import OptimizeWarning, curve_fit, least_squares, lsq_linear

from benchmarks import likelihoods, nist
from torch_odesens import DerivativeError, MaxStepsError, NonFiniteError, SolveError, fit, solve

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")
both_kinds = pytest.mark.parametrize("kind", [lambda f: f, lambda f: as_likelihood(f, 0.1)], ids=["residuals", "nll"])
BEST, COVARIANCE = linear_fit(DESIGN, PARABOLA)
BEST_DECAY = curve_fit(lambda t, y0, rate: y0 * np.exp(-rate * t), T.numpy(), DECAY.numpy(), ftol=1e-14)[0]


# Bennett5 takes seconds from its far start. The benchmark has both starts of all.
@pytest.mark.parametrize("name", [name for name in nist.MODELS if name != "Bennett5"])
def test_nists_certified_values_from_the_far_start(name):
    estimates, errors = nist.digits(name, 0)
    assert estimates > 5
    # Lanczos1's residuals, about 1e-13, are near rounding, and its standard errors are in proportion to them.
    assert errors > (1 if name == "Lanczos1" else 5)


@pytest.mark.parametrize(("x0", "starts"), [([20, 10, 0.3, 0.05, 0.5, 0.01], 1), ([10, 10, 1, 0.1, 1, 0.1], 8)])
def test_hare_and_lynx_from_a_poor_start(x0, starts):
    """The second x0 lies in the basin of a local minimum."""
    years, pelts = likelihoods.PELTS[:, 0], likelihoods.PELTS[:, 1:]

    def residuals(log_x):
        x = log_x.exp()
        y = solve(lotka_volterra, x[:2], years, args=(x[2:],), method="tsit5", rtol=1e-9, max_steps=2000).y
        return (y / pelts).log()

    log_x0 = tensor(*x0).log()
    result = fit(residuals, log_x0, (log_x0 - 2, log_x0 + 2), starts, seed=0)
    agree(result.x.exp(), REFERENCE["lynx_hare"]["x"], 1e-6)
    agree(result.loss, REFERENCE["lynx_hare"]["loss"], 1e-8)


@both_kinds
@pytest.mark.parametrize(
    "x0", [[0, 0, 0], np.ones(3), torch.ones(3, 1), torch.ones(3, dtype=torch.int64), torch.ones(3, requires_grad=True)]
)
def test_forms_of_x0(x0, kind):
    before = torch.as_tensor(x0).clone()
    result = fit(kind(lambda x: parabola(x.mul_(1))), x0)
    assert result.success and result.x.shape == result.standard_errors.shape == before.shape
    assert not result.x.requires_grad and torch.as_tensor(x0).equal(before) and getattr(x0, "grad", None) is None
    agree(result.x.flatten(), BEST, 1e-5)


@both_kinds
def test_float32(kind):
    result = fit(kind(parabola), torch.ones(3, dtype=torch.float32))
    assert result.success and result.x.dtype == result.standard_errors.dtype == result.covariance.dtype == torch.float32
    assert ((result.x - BEST).abs() < 0.01 * COVARIANCE.diag().sqrt()).all()


def test_a_dict_with_residuals_of_two_axes_under_no_grad():
    weight = torch.ones(5, 5, requires_grad=True)
    residuals = lambda x: weight * parabola(torch.cat([x["level"][None], x["slopes"]])).reshape(5, 5)
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            result = fit(residuals, {"level": 0, "slopes": torch.zeros(2)})
        assert result.names == ["level", "slopes[0]", "slopes[1]"] and weight.grad is None
        agree(result.x["level"], BEST[0], 1e-9)
        agree(result.standard_errors["slopes"], COVARIANCE.diag()[1:].sqrt(), 1e-9)
        agree(result.loss, parabola(BEST).square().sum() / 2, 1e-12)


def test_complex_residuals_count_as_two():
    result = fit(lambda x: x * (1 + 1j) - tensor(1, 3) * tensor(1, 0) - 2j, [0.0, 0.0], absolute_sigma=True)
    agree(result.x, [1.5, 1], 1e-9)
    agree(result.standard_errors, tensor(0.5, 0.5).sqrt(), 1e-12)


@both_kinds
@pytest.mark.parametrize("bounds", [None, (0, math.inf), (0, 1e12)])
@pytest.mark.parametrize("start", [(1e-9, 1e6), (0.0, 0.0), (1.0, 1.0)])
def test_unlike_scales(kind, bounds, start):
    units = tensor(1e-9, 1e6)
    best, covariance = linear_fit(DESIGN[:, :2], PARABOLA, 0.1)
    result = fit(kind(lambda x: DESIGN[:, :2] @ (x / units) - PARABOLA), start, bounds)
    agree(result.x, best * units, 1e-4)
    assert result.success and not result.on_bound.any()
    agree(result.covariance / result.covariance[0, 0], covariance / covariance[0, 0] * units.outer(units) * 1e18, 1e-9)


@both_kinds
def test_an_estimate_on_a_bound_and_one_that_is_fixed(kind):
    lower, upper = [-np.inf, -np.inf, -0.2], [np.inf, np.inf, 0]

    def residuals(x):
        assert -0.2 <= x["p"][2] <= 0 and x["fixed"] == 2
        return parabola(x["p"] * x["fixed"] / 2)

    bounds = {"p": lower, "fixed": 2}, {"p": upper, "fixed": 2}
    result = fit(kind(residuals), {"p": [0, 0, 0], "fixed": 2}, bounds)
    agree(result.x["p"], lsq_linear(DESIGN.numpy(), PARABOLA.numpy(), (lower, upper), "bvls").x, 1e-5)
    assert result.success and result.x["p"][2] == -0.2 and result.standard_errors["fixed"] == 0
    assert result.on_bound["p"].tolist() == [False, False, True] and not result.on_bound["fixed"]
    assert [row.split("   ")[-1] for row in str(result).splitlines()[4:6]] == ["on a bound", "fixed"]


def test_a_bound_that_the_model_refuses_is_not_tried():
    nll = lambda x: -torch.distributions.Normal(x["mean"], x["sigma"]).log_prob(DECAY).sum()
    result = fit(nll, {"mean": 0, "sigma": 30}, ({"sigma": 0}, None))
    sigma = DECAY.std(correction=0)
    agree([*result.x.values()], [DECAY.mean(), sigma], 1e-5)
    agree([*result.standard_errors.values()], [sigma / 25**0.5, sigma / 50**0.5], 1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [1e-5, 1e-8])
def test_a_scale_far_below_its_first_guess_is_never_zero(size, dtype):
    data = (size * DECAY).to(dtype)
    nll = lambda x: -torch.distributions.Normal(x[0], x[1], validate_args=True).log_prob(data).sum()
    result = fit(nll, torch.tensor([size, 1], dtype=dtype), ([None, 0], None))
    assert result.success and not result.on_bound.any()
    agree(result.x, [data.mean(), data.std(correction=0)], 1e-3)


def test_an_optimum_on_a_bound_that_the_model_refuses():
    """The data scatter less than their known error of 1, so the added scale is best at zero."""
    variance = lambda x: 1 + torch.distributions.Normal(0, x, validate_args=True).stddev
    result = fit(lambda x: (variance(x).log() + 0.25 / variance(x)) / 2 + x**2, 1.0, (0, None))
    assert result.success and result.on_bound and 0 < result.x < 1e-6


def test_none_in_a_list_of_bounds_is_no_bound():
    wanted = lsq_linear(DESIGN.numpy(), PARABOLA.numpy(), ([0, -np.inf, -np.inf], [np.inf, 1.5, np.inf]), "bvls").x
    agree(fit(parabola, [1, 1, 1], ([0, None, None], [None, 1.5, None])).x, wanted, 1e-6)


@pytest.mark.parametrize(
    ("model", "true", "x0", "bounds"),
    [
        (lambda x: x[0] * torch.cos(x[1] * T), [2, 0.6], [1, 0], None),
        (lambda x: x[0] * torch.cos(x[1] * T), [2, 0.6], [1, 0], (0, None)),
        (lambda x: x[0] * torch.cos(1e6 * x[1] * T), [2, 0.6e-6], [1, 0], None),
        (lambda x: x[0] * torch.sin(x[1] * T) + x[2], [2, 0.5, 1], [0, 0, 0], None),
        (lambda x: x[0] * torch.tanh(x[1] * T + x[2]) + x[3], [2, 1, -2, 1], [0, 0, 0, 0], None),
        (lambda x: torch.cat([x[0] + 0 * T[:5], x[0] ** 2 + 0 * T[5:]]), [2], [0], None),
    ],
    ids=["cosine", "on a bound", "small unit", "sine", "network", "full rank"],
)
def test_residuals_leave_a_saddle(model, true, x0, bounds):
    data = model(tensor(*true)) + 0.02 * NOISE
    if len(true) == 1:
        data[:5] = 0  # The slope at zero vanishes, and the Jacobian does not.
    result = fit(lambda x: model(x) - data, x0, bounds)
    wanted = least_squares(lambda x: (model(torch.tensor(x)) - data).numpy(), true, x_scale=np.abs(true), method="lm")
    assert result.success and result.loss < wanted.cost * (1 + 1e-6)


def test_a_likelihood_slides_along_a_wall_to_the_optimum_inside():
    t = 2.5 * T
    nll = as_likelihood(lambda x: x[0] * torch.exp(-x[1] * t) - 3 * torch.exp(-0.5 * t), 0.05)
    result = fit(lambda x: math.inf if x[1] < 0.49 else nll(x), [1, 1])
    assert result.success
    agree(result.x, [3, 0.5], 1e-5)


class ExpInNumPy(torch.autograd.Function):
    """It has no forward mode and no vmap, and its backward cannot be differentiated."""

    @staticmethod
    def forward(ctx, x):
        ctx.result = np.exp(x.detach().numpy())
        return torch.tensor(ctx.result)

    @staticmethod
    def backward(ctx, cotangent):
        return torch.tensor(ctx.result * cotangent.detach().numpy())


class ExpOnce(ExpInNumPy):
    backward = staticmethod(torch.autograd.function.once_differentiable(ExpInNumPy.backward))


@pytest.mark.parametrize("exp", [ExpInNumPy.apply, ExpOnce.apply, lambda x: x.exp() if x.sum().item() < 99 else x])
def test_functions_that_only_backward_can_differentiate(exp):
    agree(fit(lambda x: x[0] * exp(-x[1] * T) - DECAY, [1, 1]).x, BEST_DECAY, 1e-6)


@pytest.mark.parametrize(
    "objective",
    [as_likelihood(lambda x: x[0] * ExpOnce.apply(-x[1] * T) - DECAY, 0.02), lambda x: decay(x[0], x[1].item())],
    ids=["no second backward", "cut"],
)
def test_a_wrong_derivative_gives_no_standard_errors(objective):
    with pytest.warns(OptimizeWarning, match=r"by x\[1\] disagree with finite differences"):
        result = fit(objective, [1, 1])
    assert result.standard_errors.isnan().all() and not result.success


def test_a_jacobian_takes_no_pass_for_each_residual():
    calls, passes = [], []

    def residuals(x):
        calls.append(x)
        x.register_hook(passes.append)
        return decay(*x)

    agree(fit(residuals, [1, 1]).x, BEST_DECAY, 1e-5)
    assert 0 < len(passes) <= len(calls)


FAULTS_OF_VALUES = ["raise", "nan", "infinite", "overflow", "huge"]
FAULTS_OF_DERIVATIVES = ["raise in backward", "nan in backward", "DerivativeError", "NaN derivative"]


def spoiled(fault, visits):
    """The minimum is at 9, and is overshot from afar into the faults beyond 10."""

    def fail(_):
        raise DerivativeError("not to be trusted")

    def residuals(x):
        value = (x - 9).atan().expand(2) + tensor(-0.1, 0.1)
        if x < 10:
            return value
        visits.append(x)
        value = 0 * value  # It would be the best point, were it not for its fault.
        if fault in ("raise", "nan"):
            return value + solve(lambda t, y: x * y**2, 1.0, [0, 1], on_failure=fault).y[-1]
        if fault in ("raise in backward", "nan in backward"):
            # At rest the value takes a few steps, but the derivative has to follow the forcing.
            func = lambda t, y, p: p * torch.sin(1000 * t)
            return (
                value
                + solve(func, 0.0, [0, 1], args=(x - x.detach(),), max_steps=50, on_failure=fault.split()[0]).y[-1]
            )
        if fault in ("DerivativeError", "NaN derivative"):
            value.register_hook(fail if fault == "DerivativeError" else lambda cotangent: cotangent * math.nan)
        return value + {"infinite": math.inf, "overflow": 1e200, "huge": 1e100}.get(fault, 0)

    return residuals


@both_kinds
@pytest.mark.filterwarnings("ignore::torch_odesens.AccuracyWarning")
@pytest.mark.parametrize("fault", [*FAULTS_OF_VALUES, *FAULTS_OF_DERIVATIVES])
def test_a_point_that_fails_is_rejected(fault, kind):
    visits = []
    result = fit(kind(spoiled(fault, visits)), -100.0)
    assert visits and result.success
    agree(result.x, 9, 1e-6)


@both_kinds
def test_a_search_that_ends_at_a_wall_says_so(kind):
    with pytest.warns(OptimizeWarning, match="stopped short"):
        result = fit(kind(lambda x: parabola(x) if x[1] < 1 else parabola(x) * math.nan), [0, 0, 0])
    assert not result.success and result.loss < kind(parabola)(torch.zeros(3)).square().sum()


def test_no_minimum_is_no_success():
    with pytest.warns(OptimizeWarning, match="stopped short|do not determine"):
        result = fit(lambda x: x, 0.0)
    assert not result.success and "stopped short" in result.message


@pytest.mark.parametrize(
    ("nll", "least"), [(lambda x: x.cos().sum(), -2), (lambda x: (x**2).diff()[0] + x[0] ** 4, -0.25)]
)
def test_a_likelihood_leaves_a_maximum_or_a_saddle(nll, least):
    result = fit(nll, [0, 0])
    assert result.success
    agree(result.loss, least, 1e-8)


@both_kinds
@pytest.mark.parametrize("bounds", [None, (0, None)])
@pytest.mark.parametrize("x0", [[1, 0], [0, 0], [1, 1]])
def test_a_tiny_rate_whose_first_guess_tells_no_size(kind, bounds, x0):
    result = fit(kind(lambda x: x[0] * torch.exp(-1e12 * x[1] * T) - DECAY), x0, bounds)
    assert result.success
    agree(result.x * tensor(1, 1e12), BEST_DECAY, 1e-5)


@pytest.mark.parametrize("dose", [T - 2.1, T, 1e3 * T + 5e4])
def test_separated_outcomes_determine_nothing(dose):
    nll = lambda x: -torch.distributions.Bernoulli(logits=x[0] + x[1] * dose).log_prob((T > 2.1).double()).sum()
    with pytest.warns(OptimizeWarning, match="do not determine"):
        assert fit(nll, [0, 0]).standard_errors.isinf().all()


def test_starts_that_fail_are_recorded():
    result = fit(spoiled("raise", []), 15.0, (0, 20), starts=11, seed=0)
    # x0, and the five strata of the hypercube above 10.
    assert result.losses.isinf().tolist() == [False] * 5 + [True] * 6 and result.losses[0] == result.loss
    assert len(result.failures) == 6 and isinstance(result.failures[0], SolveError)


def test_if_all_starts_fail_the_error_gives_the_first_cause():
    with pytest.raises(MaxStepsError, match=r"All 3 starts failed. At x0: .*steps") as caught:
        fit(lambda x: decay(*x, max_steps=2), [1, 1], (1, 2), starts=3)
    assert 0 < caught.value.t < 4
    with pytest.raises(NonFiniteError, match="NaN or infinite"):
        fit(lambda x: x.log(), [-1.0])
    with pytest.raises(DerivativeError, match="could not be computed"):
        fit(spoiled("nan in backward", []), 15.0)


@both_kinds
@pytest.mark.parametrize("error", [RuntimeError("mine"), ValueError("mine"), ZeroDivisionError("mine")])
@pytest.mark.parametrize("in_backward", [False, True])
def test_the_users_error_is_raised_as_it_is(error, in_backward, kind):
    def fail(_):
        raise error

    def residuals(x):
        if x[1] > 1:
            x.register_hook(fail) if in_backward else fail(x)
        return parabola(x)

    with pytest.raises(type(error)) as caught:
        fit(kind(residuals), [0, 0, 0])
    assert caught.value is error


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"bounds": (0, [2, 0.5, 2])}, ValueError, r"outside the bounds for x\[1\]\."),
        ({"bounds": (2, 0)}, ValueError, "lower bound is above"),
        ({"bounds": (math.nan, 2)}, ValueError, "NaN"),
        ({"bounds": [(0, 2)] * 3}, ValueError, r"pair \(lower, upper\)"),
        ({"bounds": ([0, 0], 2)}, ValueError, r"shape \[2\]"),
        ({"x0": {"a": 1}, "bounds": ({"b": 0}, 2)}, ValueError, r"name \['b'\]"),
        ({"starts": 2, "bounds": (0, [2, 2, math.inf])}, ValueError, r"not both finite for x\[2\]\."),
        ({"starts": 0}, ValueError, "starts must"),
        ({"workers": 0}, ValueError, "workers must"),
        ({"x0": [1, math.nan, 1]}, ValueError, "not finite"),
        ({"x0": []}, ValueError, "empty"),
        ({"x0": [1j]}, TypeError, "real"),
        ({"x0": "123"}, TypeError, "x0 must"),
        ({"objective": lambda x: parabola(x.detach())}, ValueError, "does not depend on x"),
        ({"objective": lambda x: x.sum().item()}, ValueError, "does not depend on x"),
        ({"objective": lambda x: torch.ones(9, requires_grad=True) * 2}, ValueError, "does not depend on x"),
        ({"objective": lambda x: 0 * x.sum() + 1}, ValueError, "does not depend on x"),
        ({"objective": lambda x: parabola(x)[: 25 if x[1] < 1.5 else 20]}, ValueError, "25 residuals at one .* 20 res"),
        ({"objective": lambda x: parabola(x) if x[1] < 1.5 else 1e6}, ValueError, "25 residuals at one .* a scalar"),
        ({"objective": lambda x: parabola(x) + (x[1] - 1).sqrt()}, NonFiniteError, r"derivative by x\[1\] is NaN"),
        ({"objective": lambda x: parabola(x)[T > 99]}, ValueError, "returned no residuals"),
        ({"objective": lambda x: [x, x]}, TypeError, "one torch tensor"),
    ],
)
def test_bad_input(arguments, error, words):
    with pytest.raises(error, match=words):
        fit(**{"objective": parabola, "x0": [1, 1, 1], **arguments})
