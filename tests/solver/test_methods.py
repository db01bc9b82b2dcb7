import math

import numpy as np
import pytest
import torch
from problems import TIGHT, close, close_to_second_order, logistic, logistic_exact, scalar, tensor
from torch.autograd import gradcheck, gradgradcheck
from torch.autograd.functional import hessian, jacobian

from torch_odesens import sensitivities, solve
from torch_odesens.methods import METHODS

ORDERS = {"euler": 1, "midpoint": 2, "heun": 2, "rk4": 4, "ode23": 3, "ode45": 5, "tsit5": 5, "dop853": 8}
DENSE_ORDERS = {"ode23": 3, "ode45": 4, "tsit5": 4, "dop853": 7}


def with_step(method, h):
    """An adaptive method takes its longest step when any error will do."""
    if METHODS[method].adaptive:
        return {"method": method, "first_step": h, "max_step": h, "rtol": 1e6, "atol": 1e6}
    return {"method": method, "step_size": h}


def errors(t, **options):
    func = lambda t, y, p: p[0] * torch.cos(t) * y * y
    exact = lambda p: 1 / (1 - p[0] * torch.sin(t))
    p = tensor(0.4)
    s = sensitivities(func, tensor(1), t, p, **options)
    return torch.stack([(s.y[:, 0] - exact(p)).abs().max(), (s.V[:, 0] - jacobian(exact, p)).abs().max()])


@pytest.mark.parametrize("method", ORDERS)
def test_order_of_the_value_and_of_the_derivative(method, engine):
    h = {"dop853": 1, "ode45": 1 / 16, "tsit5": 1 / 16}.get(method, 1 / 32)
    coarse, fine = (errors(torch.linspace(0, 2, 5), engine=engine, **with_step(method, step)) for step in (h, h / 4))
    measured = torch.log2(coarse / fine) / 2
    assert (measured > ORDERS[method] - 0.4).all() and (measured < ORDERS[method] + 1.2).all(), measured


@pytest.mark.parametrize("method", DENSE_ORDERS)
def test_order_of_the_dense_output(method):
    def inside_one_step(h):
        t = tensor(0, 0.37 * h, h)
        return (
            solve(logistic, tensor(0.5), t, args=(tensor(1, 3),), **with_step(method, h)).y
            - logistic_exact(0.5, t, (1, 3))
        )[1, 0].abs()

    h = 0.4 if method == "dop853" else 0.05
    assert torch.log2(inside_one_step(h) / inside_one_step(h / 2)) > DENSE_ORDERS[method] + 0.6


@pytest.mark.parametrize("method", [name for name, method in METHODS.items() if not method.stiff])
def test_tableaux_are_consistent(method):
    tableau = METHODS[method]
    weights = tableau.matrix[tableau.stages - 1]
    rounding = 2.0**-52 * tableau.order * abs(weights) @ (1 + abs(tableau.matrix).sum(axis=1))
    for k in range(tableau.order):
        assert weights @ tableau.nodes**k == pytest.approx(1 / (k + 1), abs=rounding)
    np.testing.assert_allclose(tableau.estimates.sum(axis=1), 0, atol=1e-15)


@pytest.mark.parametrize("method", [name for name, method in METHODS.items() if method.adaptive])
@pytest.mark.parametrize("rule", ["forward", "adjoint"])
@pytest.mark.parametrize("end", [2.0, -2.0])
def test_each_adaptive_method_under_each_rule(method, rule, end):
    t = torch.linspace(0, end, 7)
    ours = lambda x: (
        solve(logistic, x[:1], t, args=(x[1:],), method=method, sensitivity=rule, rtol=1e-9, atol=1e-11)
        .y.square()
        .sum()
    )
    close_to_second_order(ours, lambda x: logistic_exact(x[:1], t, x[1:]).square().sum(), tensor(0.5, 1.2, 3), 1e-6)


@pytest.mark.parametrize("rule", ["forward", "discrete"])
def test_fixed_steps_are_differentiated_exactly(rule, engine):
    def by_hand(x):
        y = x[:1]
        for _ in range(10):
            y = y + 0.1 * logistic(0, y + 0.05 * logistic(0, y, x[1:]), x[1:])
        return y[0]

    ours = lambda x: solve(
        logistic, x[:1], [0, 1], args=(x[1:],), method="midpoint", step_size=0.1, sensitivity=rule, engine=engine
    ).y[-1, 0]
    close_to_second_order(ours, by_hand, tensor(0.5, 1.2, 3), 1e-13)


@pytest.mark.parametrize("method", ["euler", "rk4", "ode23", "ode45", "dop853"])
def test_the_discrete_rule_is_exact_with_interpolated_outputs(method, engine):
    f = lambda y0, p: (
        solve(
            logistic,
            y0,
            [0, 0.1, 0.2, 0.9, 1.3],
            args=(p,),
            sensitivity="discrete",
            engine=engine,
            **with_step(method, 0.7),
        ).y
    )
    inputs = tensor(0.5, grad=True), tensor(1.2, 3, grad=True)
    assert gradcheck(f, inputs, atol=1e-8, rtol=1e-7, fast_mode=True)
    assert gradgradcheck(f, inputs, atol=1e-8, rtol=1e-7, fast_mode=True)


def test_fixed_steps_move_with_the_times():
    f = lambda t: solve(lambda t, y: t - y * y, tensor(1), t, method="heun", step_size=0.3).y
    t = tensor(0.1, 0.5, 1.2, grad=True)
    close(f(t), f(t.detach()), 1e-14)
    assert gradcheck(f, t, atol=1e-8, rtol=1e-7)


def test_the_adjoint_of_a_fixed_step_method_converges():
    ours = lambda k: solve(
        lambda t, y: -k * y, tensor(1), [0, 0.33, 1], method="rk4", step_size=0.02, sensitivity="adjoint"
    ).y.sum()
    close(hessian(ours, scalar(1.0)), scalar(0.33**2 * math.exp(-0.33) + math.exp(-1)), 1e-7)


@pytest.mark.parametrize(
    ("name", "same"),
    [("RK23", "ode23"), ("RK45", "ode45"), ("DOP853", "dop853"), ("BDF", "ode15s"), ("Tsit5", "tsit5")],
)
def test_other_spellings(name, same):
    assert torch.equal(*(solve(lambda t, y: -y, tensor(1), [0, 1], method=method).y for method in (name, same)))


def test_states_of_any_shape_and_both_precisions(engine):
    a = torch.randn(3, 3) / 2
    for dtype, tolerance in [(torch.float64, 1e-5), (torch.float32, 2e-4)]:
        matrix, y0 = a.to(dtype).clone().requires_grad_(), torch.randn(2, 3, 4, dtype=dtype)
        y = solve(lambda t, y, m: m @ y, y0, [0, 1], args=(matrix,), engine=engine).y
        assert y.dtype == dtype and y.shape == (2, 2, 3, 4)
        exact = torch.matrix_exp(matrix) @ y0
        close(y[-1], exact, tolerance)
        close(*(torch.autograd.grad(x.sum(), matrix)[0] for x in (y[-1], exact)), tolerance)


def test_atol_by_component():
    y = solve(
        lambda t, y: -tensor(1, 20) * y, tensor(1, 1e-12), [0, 1], **{**TIGHT, "rtol": 1e-8, "atol": [1e-8, 1e-30]}
    ).y
    assert float(y[-1, 1]) == pytest.approx(1e-12 * math.exp(-20), rel=1e-6, abs=0)
