"""Units, idle states and sizes must not change a derivative."""

import math

import pytest
import torch
from problems import close, scalar, tensor
from torch.autograd.functional import jacobian

from torch_odesens import AccuracyWarning, NonFiniteError, SolveError, solve

both_rules = pytest.mark.parametrize("rule", ["forward", "adjoint"])


@both_rules
@pytest.mark.parametrize("idle", [0, 250])
def test_a_trace_species_beside_an_abundant_one(rule, idle):
    def loss(x):
        p = tensor(1e7, 1, 1e-11) * x.exp()
        func = lambda t, y: torch.cat(
            [torch.stack([p[0] * (1 + t.sin()) - p[1] * y[0], -p[2] * 1e9 * y[1]]), 0 * y[2:]]
        )
        y0 = torch.cat([tensor(1e7, 1e-3), torch.zeros(idle)])
        return solve(func, y0, [0, 20], method="ode15s", rtol=1e-8, atol=1e-12, sensitivity=rule).y[-1, :2].log().sum()

    def exact(x):
        source, k, fade = x[0].exp(), x[1].exp(), torch.exp(-20 * x[1].exp())
        wave = (k * math.sin(20) - math.cos(20) + fade) / (1 + k * k)
        return (fade + source * ((1 - fade) / k + wave)).log() - 0.2 * x[2].exp()

    close(jacobian(loss, torch.zeros(3)), jacobian(exact, torch.zeros(3)), 2e-6)


@both_rules
@pytest.mark.parametrize("method", ["tsit5", "ode15s"])
@pytest.mark.parametrize("unit", [1e-12, 1e6, 1e12])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_states_in_unlike_units(rule, method, unit, start):
    func = lambda t, y: torch.stack([-y[0] + y[1] / unit, 5 * y[2], -5 * y[1]])
    options = {"method": method, "sensitivity": rule, "atol": 1e-9 * tensor(1, unit, unit)}
    got = jacobian(lambda y0: solve(func, y0, [0, 10], **options).y[-1, 0], tensor(0, start * unit, 0))[1] * unit
    close(got, (math.cos(50) + 5 * math.sin(50) - math.exp(-10)) / 26, 2e-3)


@both_rules
@pytest.mark.parametrize("at", [0.0, 1e-12])
def test_a_huge_entry_does_not_loosen_the_others(rule, at):
    func = lambda t, y, p: torch.stack([1e12 * p, p * torch.sin(5 * t)])
    end = lambda p: solve(func, [0, 0], [0, 10], args=(p,), method="tsit5", sensitivity=rule).y[-1, 1]
    close(jacobian(end, scalar(at)), (1 - math.cos(50)) / 5, 1e-4)


def test_a_huge_idle_state_in_the_loss_does_not_loosen_the_adjoint():
    func = lambda t, y: torch.stack([y[1], -y[0].sin(), 0 * y[2]])
    loss = lambda y0: solve(func, y0, [0, 20], method="tsit5", sensitivity="adjoint").y[-1, ::2].sum()
    close(jacobian(loss, tensor(0, 0, 1e12)), tensor(math.cos(20), math.sin(20), 1), 1e-4)


def test_the_forward_rule_does_not_stall_on_fast_binding():
    def loss(x, **options):
        p = tensor(1e-4, 1e-2, 1e4, 1e6, 0.1, 1e4) * x.exp()

        def func(t, y):
            bind, turn = p[0] * y[0] * y[1] - p[1] * y[2], p[2] * y[2]
            return [p[3] - bind + turn - p[4] * y[0], -bind + p[5] * y[3], bind - turn, turn - p[5] * y[3]]

        return solve(func, [0, 1e7, 0, 0], [0, 3600], method="ode15s", max_steps=5000, **options).y[-1, 3]

    def steady(x):
        p = tensor(1e-4, 1e-2, 1e4, 1e6, 0.1, 1e4) * x.exp()
        return 1e7 / (1 + p[5] / p[2] * (1 + (p[1] + p[2]) * p[4] / (p[0] * p[3])))

    close(jacobian(loss, torch.zeros(6)), jacobian(steady, torch.zeros(6)), 1e-5)


@pytest.mark.parametrize("guard", [lambda c: c, lambda c: c.clamp(min=0)])
@pytest.mark.parametrize("method", ["ode15s", "radau"])
def test_a_hill_term_whose_substrate_runs_out(guard, method):
    """The forward rule gives this gradient too, by other code."""

    def total(p):
        def func(t, y):
            c = guard(y[1]) ** p[2]
            rate = p[0] * c / (p[1] ** p[2] + c)
            return [-2 * y[0], 2 * y[0] - rate - 1.5 * y[1], rate]

        return solve(func, [10, 0, 0], [0, 1, 4, 24, 200], method=method, sensitivity="adjoint").y[:, 2].sum()

    close(jacobian(total, tensor(5, 0.5, 1.5)), tensor(2.64001, -6.40883, 1.13521), 1e-4)


@both_rules
def test_a_failed_derivative_is_named_and_spoils_no_other(rule):
    shift = scalar(0, grad=True)
    one = lambda y0: solve(lambda t, y: y.sqrt(), y0 + shift, [0, 1], on_failure="nan", sensitivity=rule, rtol=1e-8)
    batch = torch.func.vmap(one)(tensor(1, 0, 4))
    assert batch.status.tolist() == [0, 0, 0]
    with pytest.warns(AccuracyWarning, match="batch member 1 could not"):
        batch.y[:, -1].sum().backward()
    close(shift.grad, 1.5 + 1.25, 1e-5)


@both_rules
def test_the_overflow_of_a_chaotic_derivative_is_named(rule):
    lorenz = lambda t, y, r: [10 * (y[1] - y[0]), y[0] * (r - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]
    end = lambda r: solve(lorenz, [1, 1, 1], [0, 1000], args=(r,), method="tsit5", sensitivity=rule).y[-1, 2]
    with pytest.raises(NonFiniteError, match=r"overflowed.*chaotic"):
        jacobian(end, scalar(28))


def test_a_failure_names_the_way_out():
    with pytest.raises(SolveError, match="on_failure"):
        solve(lambda t, y, k: -k * y, 1.0, [0, 1], args=(scalar(math.inf),))
