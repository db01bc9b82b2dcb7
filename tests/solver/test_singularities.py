"""Crossings at which the slope of a derivative is unbounded: the result is right, or refused."""

import math

import pytest
import torch
from problems import close, close_to_second_order, scalar, tensor
from scipy.integrate import solve_ivp
from torch.autograd.functional import hessian, jacobian

from torch_odesens import AccuracyWarning, Event, EventError, NonFiniteError, solve

FINE = {"method": "tsit5", "rtol": 1e-8, "atol": 1e-9}
both_rules = pytest.mark.parametrize("rule", ["forward", "adjoint"])


def after_onset(start, power, **options):
    return solve(lambda t, y: (t - start).clamp(min=0) ** power + 0 * y, 0.0, [0, 3], **FINE, **options).y[-1]


@both_rules
def test_a_root_after_an_onset_that_moves(rule):
    ours = lambda start: after_onset(start, 0.5, sensitivity=rule)
    close(jacobian(ours, scalar(1)), -math.sqrt(2), 1e-5)
    with pytest.raises(NonFiniteError, match="fractional power"):
        hessian(ours, scalar(1))
    ours = lambda start: after_onset(start, 1.5, sensitivity=rule)
    close_to_second_order(ours, lambda start: (3 - start) ** 2.5 / 2.5, scalar(1), 1e-5)


def test_the_discrete_rule_would_sample_the_singularity():
    with pytest.raises(NonFiniteError, match="other rules"):
        jacobian(lambda start: after_onset(start, 0.5, sensitivity="discrete"), scalar(1))


def test_an_onset_that_does_not_move_is_harmless():
    dose = Event(time=1.0, reset=lambda t, y, x: y + tensor(1, 0, 0))
    func = lambda t, y, x: [0, x[0] * y[0], y[1] ** x[1]]
    ours = lambda x: solve(func, [0, 0, 0], [0, 2], args=(x,), events=dose, **FINE).y[-1, 2]
    close_to_second_order(ours, lambda x: x[0] ** x[1] / (1 + x[1]), tensor(2, 0.8), 1e-5)


@both_rules
def test_the_second_derivative_after_a_tank_has_run_empty(rule):
    ours = lambda k: solve(lambda t, y: -k * y.clamp(min=0).sqrt(), 1.0, [0, 3], sensitivity=rule).y[-1]
    with pytest.raises(NonFiniteError, match="fractional power"):
        hessian(ours, scalar(1))


@both_rules
@pytest.mark.parametrize("method", ["radau", "dop853"])
def test_a_decay_that_crosses_zero_by_its_own_error(rule, method):
    func = lambda t, y, k: [-k * y[0], torch.where(y[0] > 0, 1.0, 0.0)]
    ours = lambda k: solve(func, [1, 0], [0, 100], args=(k,), method=method, sensitivity=rule).y[-1, 1]
    with pytest.raises(EventError, match="grazes"):
        jacobian(ours, scalar(1))


@pytest.mark.parametrize("pole", [1, 0.7, 1.2345])
def test_a_comparison_that_passes_a_pole(rule, pole):
    func = lambda t, y, s: torch.where(1 / (t - s) > 0, 1.0, 0.0) - y
    ours = lambda s: solve(func, 0.0, [0, 3], args=(s,), sensitivity=rule, **FINE).y[-1]
    close(jacobian(ours, scalar(pole)), -math.exp(pole - 3), 1e-6)
    with pytest.raises(NonFiniteError, match="pole"):
        hessian(ours, scalar(pole))


def test_a_bearing_jumps_where_its_denominator_passes_zero(rule):
    ours = lambda v: solve(lambda t, y: [-v, (1 / y[0]).atan()], [1, 0], [0, 3], sensitivity=rule, **FINE).y[-1, 1]
    area = lambda x: x * (1 / x).atan() + (1 + x * x).log() / 2
    close_to_second_order(ours, lambda v: (area(scalar(1)) - area(1 - 3 * v)) / v, scalar(1), 1e-6)


@pytest.mark.parametrize("method", ["ode15s", "radau"])
def test_a_dae_keeps_to_its_branch(method, engine):
    def free(total, k):
        return (total - 10 - k + math.sqrt((total - 10 - k) ** 2 + 4 * k * total)) / 2

    binding = lambda t, y, k, rate: [-rate, y[1] + 10 * y[1] / (k + y[1]) - y[0]]
    options = {"mass": [1, 0], "method": method, "engine": engine}
    dialysis = Event(time=1.0, reset=lambda t, y, *_: [0.05 * y[0], y[1]])
    close(solve(binding, [100, 90], [0, 2], args=(0.1, 0.0), events=dialysis, **options).y[-1, 1], free(5, 0.1), 1e-5)
    close(solve(binding, [100, 90], [0, 95], args=(1e-4, 1.0), **options).y[-1, 1], free(5, 1e-4), 1e-4)


@pytest.mark.parametrize("method", ["ode15s", "radau"])
def test_a_titration_keeps_its_acid_positive(method):
    func = lambda t, y: [-0.01, y[1] - 1e-14 / y[1] - y[0]]
    close(solve(func, [0.01, 0.01], [0, 2], mass=[1, 0], method=method, atol=[1e-9, 1e-18]).y[-1, 1], 1e-12, 1e-4)


@both_rules
@pytest.mark.parametrize("end", [86_400, math.inf])
def test_the_hessian_of_coasting_whose_speed_only_nears_its_kink(rule, end):
    func = lambda t, y, p: [y[1], -p[0] * y[1] - p[1] * y[1] * y[1].abs()]
    ours = lambda p: solve(func, [0, 30], [0, end], args=(p,), method="auto", sensitivity=rule).y[-1, 0]
    close_to_second_order(ours, lambda p: (30 * p[1] / p[0]).log1p() / p[1], tensor(0.01, 0.001), 1e-4)


@both_rules
@pytest.mark.parametrize("method", ["auto", "radau"])
@pytest.mark.parametrize("order", [0.25, 0.5])
@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_fuel_of_fractional_order_is_burnt_whatever_the_rate(rule, method, order, nonnegative):
    power = lambda y, n: y**n if nonnegative else y.clamp(min=0) ** n

    def temperature(x):
        burn = lambda t, y: (
            1e9 * x[0] * power(y[0], order) * torch.exp(-2e4 / y[1]) * torch.stack([-1 + 0 * x[1], x[1]])
        )
        return solve(burn, [1, 900], [0, 2], method=method, sensitivity=rule, nonnegative=nonnegative).y[-1, 1]

    close(jacobian(temperature, tensor(1, 1500)), tensor(0, 1), 1e-2)


@both_rules
@pytest.mark.parametrize("stiffness", [1, 1e3, 1e8])
def test_the_hessian_through_a_hertz_contact_is_right_or_warned_of(rule, stiffness):
    """Hertz's time of contact gives the position after the rebound."""
    contact = lambda t, y: [y[1], stiffness * (-y[0]).relu() ** 1.5]
    ours = lambda v: solve(contact, [1, -v], [0, 5], method="auto", sensitivity=rule).y[-1, 0]
    exact = lambda v: 5 * v - 1 - 2.9432751843 * (1.25 * v**2 / stiffness) ** 0.4
    close(jacobian(ours, scalar(1)), jacobian(exact, scalar(1)), 1e-3)
    if stiffness < 1e8:
        assert abs(hessian(ours, scalar(1)) - hessian(exact, scalar(1))) < 1e-3
    else:
        with pytest.warns(AccuracyWarning, match="fractional power"):
            hessian(ours, scalar(1))


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_reactant_that_runs_out_leaves_those_alone_that_have_done_so(nonnegative, rule):
    """Three amounts fall as their roots, of which one is empty from the start. Each product gets all of its own."""

    def products(x):
        flows = lambda y: x[:3] * y[0].clamp(min=0) ** 0.5
        func, y0 = lambda t, y: torch.stack([-flows(y), flows(y)]), torch.stack([tensor(0, 1, 4), torch.zeros(3)])
        return solve(func, y0, [0, 9], method="auto", sensitivity=rule, nonnegative=nonnegative).y[-1, 1]

    assert jacobian(products, tensor(1, 2, 1.5)).abs().max() < 1e-4


def test_a_fast_state_under_a_root_that_dies_away_keeps_its_total():
    """Newton's matrix does not exist where it dips below zero."""

    def func(t, y):
        made, passed = 2.5 * t**2 * y[0], 5e3 * y[1]
        return [-made, made - passed, passed - 5e4 * y[2] - 1e-9 * y[2].clamp(min=0) ** 1.5, 5e4 * y[2]]

    for rtol in 1e-5, 1e-6, 1e-7:
        sol = solve(func, [2.5, 0, 0, 0], [0, 68.5], method="ode15s", rtol=rtol, atol=1e-3 * rtol)
        close(sol.y[-1], tensor(0, 0, 0, 2.5), 10 * rtol)
        assert sol.stats["steps"] < 2000


def test_the_adjoint_of_a_hard_contact_in_float32():
    def height(drag, **options):
        func = lambda t, y: [y[1], 367072 * (-y[0]).clamp(min=0) ** 1.5 - 1 - drag * y[1]]
        return solve(func, torch.tensor([0.500873, 0], dtype=drag.dtype), [0, 6.85], method="tsit5", **options).y[-1, 0]

    def by_scipy(drag):
        func = lambda t, y: [y[1], 367072 * max(-y[0], 0) ** 1.5 - 1 - drag * y[1]]
        return solve_ivp(func, [0, 6.85], [0.500873, 0], "DOP853", rtol=1e-12, atol=1e-14, max_step=0.01).y[0, -1]

    drag = torch.tensor(0.25, dtype=torch.float32, requires_grad=True)
    [slope] = torch.autograd.grad(height(drag, engine="torch", sensitivity="adjoint", rtol=1e-5, atol=1e-8), drag)
    close(slope.double(), scalar((by_scipy(0.2501) - by_scipy(0.2499)) / 2e-4), 0.01)


@pytest.mark.parametrize("method", ["auto", "ode15s", "radau"])
def test_a_reactant_that_has_run_out_is_not_brought_back_by_noise(method):
    def total(k):
        def func(t, y):
            burnt, lost, removed = 1.7 * y[0].clamp(min=0) ** 0.3, k * y[0], 7 * y[2] / (3e-6 + y[2])
            passed = 25 * y[1].clamp(min=0) ** 2.5
            return [-burnt - lost, burnt - passed, passed - removed, lost + removed]

        return solve(func, [1.4, 0, 0, 0], [0, 136], method=method, sensitivity="adjoint").y[-1].sum()

    assert abs(jacobian(total, scalar(1.7))) < 1e-5
