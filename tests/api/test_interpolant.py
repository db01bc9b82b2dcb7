"""`interpolant` against SciPy's interpolators and their exact integrals."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline, PchipInterpolator, PPoly
from torch.func import hessian, jacfwd, vmap

from torch_odesens import interpolant, solve

KINDS = ["linear", "previous", "cubic", "pchip"]
TIGHT = {"method": "ode45", "rtol": 1e-10, "atol": 1e-12}


def data(count, *shape):
    return (torch.rand(count) + 0.2).cumsum(0), torch.randn(count, *shape)


def scipys(knots, values, kind):
    x, y = knots.detach().numpy(), values.detach().numpy()
    if kind == "cubic":
        return CubicSpline(x, y)
    if kind == "pchip":
        return PchipInterpolator(x, y)
    if kind == "previous":
        return PPoly(y[None, :-1], x)
    return PPoly(np.stack([(np.diff(y, axis=0).T / np.diff(x)).T, y[:-1]]), x)


def integral(knots, values, kind, end):
    """From 0, before the first knot, to `end`, after the last."""
    inside = scipys(knots, values, kind).integrate(float(knots[0]), float(knots[-1]))
    return torch.as_tensor(inside) + knots[0] * values[0] + (end - knots[-1]) * values[-1]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("count", [2, 3, 4, 5, 6, 37])
def test_values(kind, count):
    knots, values = data(count, 2, 3)
    u = interpolant(knots, values, kind)
    x = knots[0] + torch.rand(10, 5) * (knots[-1] - knots[0])
    torch.testing.assert_close(u(x), torch.tensor(scipys(knots, values, kind)(x)), rtol=1e-11, atol=1e-11)
    assert u(knots).equal(values)
    assert u([-math.inf, -1, 100, math.inf]).equal(values[[0, 0, -1, -1]])
    assert u(float(x[0, 0])).equal(u(x)[0, 0]) and u(math.nan).isnan().all()


@pytest.mark.parametrize("kind", KINDS)
def test_plain_numbers_and_single_precision(kind):
    assert interpolant([1], [3], kind)(0) == 3
    assert interpolant([0, 1, 2, 4], [0, 0, 1, 1], kind)(3).dtype == torch.float64
    knots, values = (x.float() for x in data(6))
    u = interpolant(knots, values, kind)
    assert u(1.0).dtype == u(torch.ones(2)).dtype == torch.float32
    y = solve(lambda t, y: u(t), torch.zeros((), dtype=torch.float32), [0, 8]).y[-1]
    torch.testing.assert_close(y, integral(knots, values, kind, 8).float(), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_derivatives_in_all_modes(kind):
    inputs = [x.requires_grad_() for x in (*data(5, 2), torch.tensor([-1.0, 1.3, 2.2, 9.0]))]
    function = lambda knots, values, x: interpolant(knots, values, kind)(x)
    assert torch.autograd.gradcheck(function, inputs, check_forward_ad=True, check_batched_grad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, inputs, check_fwd_over_rev=True, fast_mode=True)
    batch = [torch.stack([x, 1.1 * x]) for x in inputs]
    torch.testing.assert_close(vmap(function)(*batch)[1], function(*(x[1] for x in batch)))
    torch.testing.assert_close(vmap(function, (None, None, 0))(*inputs), function(*inputs))


def test_pchip_has_a_finite_gradient_on_a_plateau():
    values = torch.tensor([0.0, 0, 0, 1, 1], requires_grad=True)
    result = interpolant(range(5), values, "pchip")(torch.linspace(0, 4, 9))
    assert result.min() == 0 and result.max() == 1
    assert torch.autograd.grad(result.sum(), values)[0].sum() == pytest.approx(9)


@pytest.mark.parametrize(
    ("kind", "rule"), [("linear", "forward"), ("previous", "adjoint"), ("cubic", "adjoint"), ("pchip", "forward")]
)
def test_a_solve_has_the_derivatives_of_the_integral(kind, rule):
    (knots, values), directions = data(5, 2), 0.1 * torch.randn(2, 5, 3)

    def moved(x):
        shift = (x[:, None, None] * directions).sum(0)
        return knots + shift[:, 0], values + shift[:, 1:]

    def solved(x):
        u = interpolant(*moved(x), kind)
        return solve(lambda t, y: u(t) * y, torch.ones(2), [0, 7], engine="native", sensitivity=rule, **TIGHT).y[-1, 1]

    exact = lambda x: integral(*moved(x), kind, 7)[1].exp()
    x, steps = torch.zeros(2), 1e-3 * torch.eye(2)
    slopes = lambda x: torch.stack([exact(x + h) - exact(x - h) for h in steps]) / 2e-3
    torch.testing.assert_close(solved(x), exact(x))
    torch.testing.assert_close(jacfwd(solved)(x), slopes(x), rtol=1e-5, atol=1e-7)
    curvature = torch.stack([slopes(x + h) - slopes(x - h) for h in steps]) / 2e-3
    torch.testing.assert_close(torch.autograd.functional.hessian(solved, x), curvature, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("kind", ["linear", "cubic"])
def test_built_inside_func_for_a_batch(kind, engine):
    knots, values = data(5, 3)
    func = lambda t, y, knots, values: interpolant(knots, values, kind)(t)
    final = lambda *args: solve(func, 0.0, [0, 7], args=args, engine=engine, **TIGHT).y[-1]
    torch.testing.assert_close(vmap(final, (None, 1))(knots, values), integral(knots, values, kind, 7))
    with pytest.raises(ValueError, match="increasing"):
        vmap(final, (0, None))(torch.stack([knots, knots.flip(0)]), values[:, 0])


def test_a_function_of_the_state():
    """y' = 1 + y up to y = 1, and 2 from there on."""
    u = interpolant([0, 1], [1, 2])
    final = lambda y0: solve(lambda t, y: u(y), y0, [0, 2], engine="native", **TIGHT).y[-1].sum()
    y0 = torch.tensor([0.2, 0.5])
    torch.testing.assert_close(final(y0), (5 - 2 * torch.log(2 / (1 + y0))).sum())
    torch.testing.assert_close(hessian(final)(y0), torch.diag(-2 / (1 + y0) ** 2))


def test_in_a_func_that_does_not_compile():
    knots, values = data(5)
    u = interpolant(knots, values.requires_grad_(), "cubic")
    sol = solve(lambda t, y: u(t) * float(t >= 0), 0.0, [0, 7], jump_t=knots, **TIGHT)
    assert sol.engine == "torch"
    expected = integral(knots, torch.eye(5), "cubic", 7)
    torch.testing.assert_close(torch.autograd.grad(sol.y[-1], values)[0], expected)


def test_a_hundred_thousand_knots():
    knots = torch.linspace(0, 100, 100_000)
    values = knots.sin().requires_grad_()
    u = interpolant(knots, values, "cubic")
    y = solve(lambda t, y: u(t), 0.0, [1, 1.01], engine="native", **TIGHT).y[-1]
    assert y.item() == pytest.approx(math.cos(1) - math.cos(1.01), rel=1e-9)
    assert torch.autograd.grad(y, values)[0].sum() == pytest.approx(0.01)


class Driven(torch.nn.Module):
    def __init__(self, knots, values):
        super().__init__()
        self.u = interpolant(knots, torch.nn.Parameter(values), "cubic")

    def forward(self, t, y):
        return self.u(t)


def test_in_a_module_that_is_trained_copied_and_pickled():
    knots, values = data(5)
    module, weights = Driven(knots, values.clone()), integral(knots, torch.eye(5), "cubic", 7)
    optimiser = torch.optim.SGD(module.parameters(), lr=1)
    for _ in range(2):
        optimiser.zero_grad()
        solve(module, 0.0, [0, 7], **TIGHT).y[-1].backward()
        optimiser.step()
    for twin in (module, copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        torch.testing.assert_close(solve(twin, 0.0, [0, 7], **TIGHT).y[-1], weights @ (values - 2 * weights))


def test_it_follows_changes_in_place():
    knots, values = data(5)
    u = interpolant(knots, values, "cubic")
    before = u(2.0)
    values.data *= 2
    torch.testing.assert_close(u(2.0), 2 * before)
    knots[1] = 50
    with pytest.raises(ValueError, match=r"knots\[2\] is not above knots\[1\]"):
        solve(lambda t, y: u(t), 0.0, [0, 1])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([0, 2, 1], [1, 2, 3]), ValueError, r"knots\[2\] is not above"),
        (([0, 1, 1], [1, 2, 3]), ValueError, "strictly increasing"),
        (([0, math.nan], [1, 2]), ValueError, r"knots\[1\] is NaN"),
        (([0, 1], [[1, 2], [math.nan, 3]]), ValueError, r"values\[1\] holds NaN"),
        (([0, 1], [1, 2, 3]), ValueError, "each of the 2 knots"),
        (([], []), ValueError, "not empty"),
        (([0, 1], [1, 2], "quadratic"), ValueError, "kind must be"),
        (([0, 1], [1, 2j], "pchip"), TypeError, "must be real"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        interpolant(*arguments)


def test_slopes_under_nested_transforms():
    u, points = interpolant([0, 1, 3], [1, 2, 0]), torch.tensor([0.5, 2.0])
    for slope in torch.func.grad(u), torch.func.jacfwd(u):
        assert torch.func.vmap(slope)(points).tolist() == [1, -1]
