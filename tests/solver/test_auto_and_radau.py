import math

import numpy as np
import pytest
import torch
from problems import REFERENCE, close, close_to_second_order, lotka_volterra, robertson, tensor
from scipy.integrate import solve_ivp
from torch.autograd.functional import jacobian

from torch_odesens import Event, StiffnessError, sensitivities, solve

RATES = tensor(0.04, 1e4, 3e7)


def test_radau_is_of_order_five():
    def error(h):
        options = {"method": "Radau", "first_step": h, "max_step": h, "rtol": 1e-3, "atol": 1e6}
        return solve(lambda t, y: t.cos() - y, 0.5, [0, 2], **options).y[-1] - (math.cos(2) + math.sin(2)) / 2

    assert 4.7 < math.log2(error(0.25) / error(0.125)) < 5.3


def test_radaus_outputs_within_a_long_stiff_step():
    t = torch.linspace(0, 10, 200)
    close(solve(lambda t, y: t.cos() - 1e8 * (y - t.sin()), 0.0, t, method="radau").y, t.sin(), 5e-6)


@pytest.mark.parametrize("method", ["radau", "LSODA"])
@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_robertson(method, rule):
    wanted = REFERENCE["robertson"]
    options = {"method": method, "sensitivity": rule, "rtol": 1e-9, "atol": 1e-13}
    ours = lambda p: solve(robertson, [1, 0, 0], [0, *wanted["t"].tolist()], args=(p,), **options).y[1:]
    torch.testing.assert_close(ours(RATES), wanted["y"], rtol=1e-6, atol=0)
    torch.testing.assert_close(jacobian(ours, RATES), wanted["V"], rtol=1e-5, atol=0)


@pytest.mark.parametrize("method", ["radau", "auto"])
@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_doses_into_a_fast_compartment(method, rule, engine):
    def ours(x):
        dose, func = (
            Event(time=x[0], reset=lambda t, y: y + tensor(1, 0)),
            lambda t, y: [-1e5 * y[0], 1e5 * y[0] - x[1] * y[1]],
        )
        options = {"method": method, "sensitivity": rule, "engine": engine, "rtol": 1e-4, "atol": 1e-5}
        return solve(func, [0, 0], [0, 2], events=dose, **options).y[-1, 1]

    exact, x = lambda x: torch.exp(x[1] * (x[0] - 2)) / (1 - x[1] / 1e5), tensor(0.5, 0.7)
    if engine == "native":
        close_to_second_order(ours, exact, x, 2e-3)
    else:
        close(jacobian(ours, x), jacobian(exact, x), 2e-3)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-10])
def test_auto_factorises_nothing_on_an_easy_model(rtol):
    s = sensitivities(lotka_volterra, [30, 4], [0, 200], [0.5, 0.025, 0.8, 0.025], method="auto", rtol=rtol)
    spring = solve(lambda t, y: [y[1], -1e4 * y[0]], [1, 0], [0, 3], method="auto", rtol=rtol)
    assert s.stats["factorisations"] == spring.stats["factorisations"] == 0


def test_auto_moves_both_ways():
    """The model is stiff only in the middle, and the rest is many turns of a wave that suits the explicit method."""
    rate = lambda t: 1e6 * torch.exp(-((t - 5) ** 2))
    func = lambda t, y: [y[1], -y[0], -rate(t) * (y[2] - t.sin()) + t.cos()]
    auto, stiff = (solve(func, [0, 1, 0], [0, 5, 500], method=method, rtol=1e-8) for method in ("auto", "ode15s"))
    close(auto.y[:, 2], auto.t.sin(), 1e-5)
    assert auto.stats["factorisations"] > 0 and auto.stats["steps"] < 0.6 * stiff.stats["steps"]


def test_van_der_pol():
    func = lambda t, y: [y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]]
    t = np.linspace(0, 1500, 4)
    wanted = solve_ivp(func, (0, 1500), [2, 0], "LSODA", t, rtol=1e-11, atol=1e-12).y.T
    for method in ("radau", "auto"):
        close(solve(func, [2, 0], t, method=method, rtol=1e-9, atol=1e-11).y, wanted, 1e-5)


def test_auto_stays_explicit_where_no_jacobian_fits():
    sol = solve(lambda t, y: -y - y.mean(), torch.ones(300), [0, 1], method="auto", max_memory=100_000)
    close(sol.y[-1], torch.full((300,), math.exp(-2)), 1e-5)


def test_the_stiffness_error_points_to_auto():
    with pytest.raises(StiffnessError, match='method="auto"'):
        solve(robertson, [1, 0, 0], [0, 4e10], args=(RATES,))


def test_radau_leaves_a_closed_gate_beside_the_root_of_a_state_that_rests():
    def func(t, y):
        flow = 200 * torch.sigmoid((80_000 - t) / 223.646) * (y[2] - y[0])
        return [flow - 2e-5 * y[0] / (2e-7 + y[0]), -1e-5 * y[1].clamp(min=0) ** 0.5, -flow]

    slope = lambda t, y: torch.stack(func(torch.tensor(t), torch.tensor(y))).numpy()
    closed = solve_ivp(slope, [0, 1e5], [2.0, 0, 0.3], "LSODA", rtol=1e-10, atol=1e-13).y[2, -1]
    close(solve(func, [2.0, 0, 0.3], [0, 3e16], method="radau").y[-1, 2], closed, 1e-5)


@pytest.mark.parametrize("method", ["radau", "ode15s"])
def test_pulses_refill_a_tank_that_is_far_beneath_atol(method):
    func = lambda t, y: 2500 * torch.exp(-(1 + torch.cos(1256.64 * t)) / 0.0016) - 200 * y.clamp(min=0) ** 0.5
    slope = lambda t, y: func(torch.tensor(t), torch.tensor(y)).numpy()
    want = solve_ivp(slope, [0.03, 0.03425], [0.0], rtol=1e-9, atol=1e-12, first_step=1e-5, max_step=1e-5).y[0, -1]
    close(solve(func, 2.0, [0, 0.03425], method=method, rtol=1e-7, atol=1e-10).y[-1], want, 1e-5)
