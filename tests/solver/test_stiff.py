import math

import numpy as np
import pytest
import torch
from problems import REFERENCE, close, close_to_second_order, robertson, stat5, tensor
from scipy.integrate import solve_ivp
from scipy.sparse import diags, kron
from torch.autograd.functional import hessian, jacobian

from torch_odesens import StiffnessError, ode15s, sensitivities, solve
from torch_odesens.api.call import Call
from torch_odesens.api.options import Options
from torch_odesens.graph.sparsity import find_band

RATES = tensor(0.04, 1e4, 3e7)
STIFF = {"method": "ode15s", "rtol": 1e-9, "atol": 1e-13}
STAT5_P = tensor(
    0.026982514033029, 1.00067973851508e-5, 0.006170228086381, 0.0163679184468, 97749.3794024716, 15766.5070195731
)
STAT5_T = [0, 2.5, 5, 10, 15, 20, 30, 40, 50, 60, 80, 100, 120, 160, 200, 240]


def test_robertson():
    wanted = REFERENCE["robertson"]
    s = sensitivities(robertson, [1, 0, 0], [0, *wanted["t"].tolist()], RATES, **STIFF)
    torch.testing.assert_close(s.y[1:], wanted["y"], rtol=1e-6, atol=0)
    torch.testing.assert_close(s.V[1:], wanted["V"], rtol=1e-5, atol=0)
    assert s.engine == "native" and s.stats["factorisations"] < s.stats["steps"] / 2


def test_robertson_by_the_adjoint():
    ours = lambda p: solve(robertson, [1, 0, 0], [0, 0.4, 40, 4000, 4e5], args=(p,), sensitivity="adjoint", **STIFF).y[
        1:
    ]
    torch.testing.assert_close(jacobian(ours, RATES), REFERENCE["robertson"]["V"], rtol=1e-5, atol=0)


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_robertson_reaches_4e10(rule):
    p = RATES.clone().requires_grad_()
    solution = solve(robertson, [1, 0, 0], [0, 4e10], args=(p,), method="ode15s", atol=1e-16, sensitivity=rule)
    # Late on, y1 = p2^2 / (p1^2 p3 t).
    end = solution.y[-1, 0]
    assert (
        float(end.detach()) == pytest.approx(1e8 / (0.04**2 * 3e7 * 4e10), rel=1e-3) and solution.stats["steps"] < 2000
    )
    close(torch.autograd.grad(end.log(), p)[0] * p, tensor(-2, 2, -1), 1e-3)


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_stat5(rule):
    y0 = [207.6 * 0.693, 207.6 * 0.307, 0, 0, 0, 0, 0, 0]
    loss = lambda x: (
        solve(stat5, y0, STAT5_T, args=(x.exp(),), sensitivity=rule, **{**STIFF, "rtol": 1e-10, "atol": 1e-14})
        .y[1:]
        .square()
        .sum()
    )
    x = STAT5_P.log()
    close(loss(x), REFERENCE["boehm"]["loss"])
    torch.testing.assert_close(jacobian(loss, x), REFERENCE["boehm"]["gradient_wrt_log_p"], rtol=1e-5, atol=0)
    v = tensor(1, -1, 0.5, 2, 1, -0.3)
    close(hessian(loss, x) @ v, (jacobian(loss, x + 1e-3 * v) - jacobian(loss, x - 1e-3 * v)) / 2e-3, 1e-4)


def test_van_der_pol():
    func = lambda t, y: [y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]]
    t = np.linspace(0, 3000, 7)
    wanted = solve_ivp(func, (0, 3000), [2, 0], "Radau", t, rtol=1e-9, atol=1e-11).y.T
    close(solve(func, [2, 0], t, **STIFF).y, wanted, 1e-5)
    assert len(ode15s(func, [0, 3000], [2, 0])[0]) < 1500


def brusselator(t, y, p, roll=torch.roll, join=torch.cat):
    u, v = y[:200], y[200:]
    spread = lambda x: p[0] * (roll(x, 1) - 2 * x + roll(x, -1)) * 200**2
    return join([1 + u * u * v - (p[1] + 1) * u + spread(u), p[1] * u - u * u * v + spread(v)])


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_reaction_diffusion(rule):
    y0 = torch.cat([1 + torch.sin(torch.arange(200) * math.pi / 100), torch.full((200,), 3.0)])
    pattern = kron(np.ones((2, 2)), diags([1.0] * 5, [-199, -1, 0, 1, 199], (200, 200)))

    def radau(p):
        func = lambda t, y: brusselator(t, y, p.numpy(), np.roll, np.concatenate)
        return torch.from_numpy(
            solve_ivp(func, (0, 3), y0.numpy(), "Radau", rtol=1e-9, atol=1e-9, jac_sparsity=pattern).y[:, -1]
        )

    ours = lambda p: solve(
        brusselator, y0, [0, 3], args=(p,), method="ode15s", rtol=1e-8, engine="native", sensitivity=rule
    ).y[-1]
    p, v = tensor(0.02, 3), tensor(0.02, 1)
    close(ours(p), radau(p), 1e-6)
    close(
        jacobian(lambda p: ours(p)[:50].sum(), p) @ v,
        (radau(p + 1e-4 * v) - radau(p - 1e-4 * v))[:50].sum() / 2e-4,
        1e-4,
    )


def test_the_band_is_found_behind_the_order_of_the_states():
    model = Call(brusselator, torch.ones(400), [0, 1], Options(args=(tensor(0.02, 3),))).form.plan.model
    band = find_band(model.rhs, model.state)
    assert max(band.lower, band.upper) <= 6


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
@pytest.mark.parametrize("shape", ["full", "small", "lopsided band"])
def test_linear_systems_against_the_exponential(shape, rule):
    size = 8 if shape == "small" else 60
    rates, coupling = torch.logspace(-1, 4, size), torch.randn(size, size) / size
    func = lambda t, y, p: -p[0] * rates * y + p[1] * coupling @ (rates * y)
    if shape == "lopsided band":
        shifted = lambda y, k: torch.nn.functional.pad(y, (k, -k))
        func = lambda t, y, p: (
            -p[0] * rates * y + p[1] * (4 * shifted(rates * y, 2) - shifted(y, 1) + shifted(y, -1) / 99).div(3)
        )
    y0 = torch.rand(size)
    ours = lambda p: solve(func, y0, [0, 1], args=(p,), sensitivity=rule, **STIFF).y[-1].square().sum()
    exact = lambda p: (torch.matrix_exp(jacobian(lambda y: func(0, y, p), y0, create_graph=True)) @ y0).square().sum()
    close_to_second_order(ours, exact, tensor(1, 0.7), 1e-6)


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_a_func_that_cannot_be_recorded(rule):
    def ours(k):
        solution = solve(lambda t, y: -1e5 * (y - k * math.cos(t)), [0.0], [0, 1], method="ode15s", sensitivity=rule)
        assert solution.engine == "torch" and solution.stats["steps"] < 500
        return solution.y[-1, 0]

    close(jacobian(ours, tensor(2)), tensor(math.cos(1) + 1e-5 * math.sin(1)), 1e-5)


def test_a_numpy_func():
    func = lambda t, y: robertson(t, torch.from_numpy(y.numpy()), RATES)
    close(solve(func, [1, 0, 0], [0, 40], method="ode15s").y[-1], REFERENCE["robertson"]["y"][1], 1e-5)


def test_vmap():
    end = lambda p: solve(robertson, [1, 0, 0], [0, 40], args=(p,), **STIFF).y[-1]
    members = torch.stack([RATES, 2 * RATES, RATES / 3])
    got = torch.func.vmap(torch.func.jacrev(end))(members)
    assert torch.equal(got[1], torch.func.jacrev(end)(members[1]))
    torch.testing.assert_close(got[0], REFERENCE["robertson"]["V"][1], rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    ("method", "engine"),
    [("ode23", "native"), ("ode45", "native"), ("tsit5", "native"), ("dop853", "native"), ("ode23", "torch")],
)
def test_an_explicit_method_says_that_the_problem_is_stiff(method, engine):
    with pytest.raises(StiffnessError, match=r"stiff.*ode15s"):
        solve(robertson, [1, 0, 0], [0, 4e10], args=(RATES,), method=method, engine=engine)
