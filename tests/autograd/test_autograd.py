"""Every way to ask torch for a derivative, against a closed form."""

import itertools
import math

import pytest
import torch
from problems import TIGHT, close, close_to_second_order, logistic, logistic_exact, scalar, tensor
from torch.autograd import forward_ad, functional, gradcheck, gradgradcheck
from torch.func import grad, jacfwd, jacrev, jvp, vmap

from torch_odesens import sensitivities, solve

T = tensor(0, 0.4, 1)
X = tensor(0.5, 1.5, 1.2, 3)


def losses(**options):
    return (
        lambda x: solve(logistic, x[:2], T, args=(x[2:],), **TIGHT, **options).y.sin().sum(),
        lambda x: logistic_exact(x[:2], T, x[2:]).sin().sum(),
    )


@pytest.mark.parametrize("order", [1, 2, 3])
def test_every_nesting_of_forward_and_reverse(order, rule):
    for transforms in itertools.product([jacrev, jacfwd], repeat=order):
        ours, exact = losses(sensitivity=rule)
        for transform in transforms:
            ours, exact = transform(ours), transform(exact)
        close(ours(X), exact(X))


def test_nestings_of_grad_and_jvp(rule):
    v = tensor(1, -2, 0.5, 0.3)
    along = lambda f: lambda x: jvp(f, (x,), (v,))[1]
    across = lambda f: lambda x: grad(f)(x) @ x
    for transforms in itertools.product([along, across], repeat=3):
        ours, exact = losses(sensitivity=rule)
        for transform in transforms:
            ours, exact = transform(ours), transform(exact)
        close(ours(X), exact(X))


def test_fourth_order():
    ours, exact = (jacrev(jacfwd(torch.func.hessian(f))) for f in losses())
    close(ours(X), exact(X), 1e-6)


def test_both_engines_to_second_order(engine, rule):
    close_to_second_order(*losses(engine=engine, sensitivity=rule), X)


@pytest.mark.parametrize(
    "derive",
    [
        lambda f: functional.jacobian(f, X, vectorize=True),
        lambda f: functional.jacobian(f, X, vectorize=True, strategy="forward-mode"),
        lambda f: functional.hessian(f, X, vectorize=True),
        lambda f: functional.hessian(f, X, vectorize=True, outer_jacobian_strategy="forward-mode"),
        lambda f: functional.hvp(f, X, X.flip(0))[1],
        lambda f: functional.vhp(f, X, X.flip(0))[1],
        lambda f: functional.jvp(f, X, X.flip(0))[1],
        lambda f: functional.jacobian(lambda x: functional.hessian(f, x, create_graph=True, vectorize=True), X),
        lambda f: vmap(torch.func.hessian(f))(torch.stack([X, 1.1 * X])),
        lambda f: torch.func.hessian(lambda x: vmap(f)(torch.stack([x, x * x])).sum())(X),
    ],
)
def test_functional_interfaces(derive, rule):
    ours, exact = losses(sensitivity=rule)
    close(derive(ours), derive(exact))


def test_dual_numbers_in_a_closure(engine, rule):
    with forward_ad.dual_level():
        k = forward_ad.make_dual(scalar(0.5), scalar(2.0))
        y = solve(lambda t, y: -k * y, tensor(1), T, engine=engine, sensitivity=rule, **TIGHT).y
        close(forward_ad.unpack_dual(y).tangent[:, 0], -2 * T * torch.exp(-0.5 * T))


def test_gradcheck_with_times(rule):
    f = lambda y0, t, p: solve(logistic, y0, t, args=(p,), sensitivity=rule, **TIGHT).y
    inputs = tensor(0.5, grad=True), tensor(0.1, 0.4, 1, grad=True), tensor(1.2, 3, grad=True)
    assert gradcheck(f, inputs, check_forward_ad=True, check_batched_grad=True, check_batched_forward_grad=True)
    assert gradgradcheck(f, inputs, check_fwd_over_rev=True, check_batched_grad=True)


@pytest.mark.parametrize("times", [(0.3, 0.8, 1.4), (1.4, 0.8, 0.3)])
def test_times_to_third_order(times, rule):
    ours = lambda x: solve(lambda t, y: x[3] * t.cos() * y, x[4], x[:3], sensitivity=rule, **TIGHT).y.square().sum()
    exact = lambda x: (x[4] * torch.exp(x[3] * (x[:3].sin() - x[0].sin()))).square().sum()
    x = tensor(*times, 0.7, 1.3)
    close_to_second_order(ours, exact, x)
    close(jacfwd(torch.func.hessian(ours))(x), jacfwd(torch.func.hessian(exact))(x))


def test_times_on_the_torch_engine():
    ours = lambda t: solve(lambda t, y: t * y, tensor(1), t, engine="torch", **TIGHT).y.sum()
    close_to_second_order(ours, lambda t: torch.exp((t**2 - t[0] ** 2) / 2).sum(), tensor(0.2, 1))


def test_the_value_does_not_depend_on_the_gradient(rule, engine):
    run = lambda x: solve(logistic, x[:2], T, args=(x[2:],), sensitivity=rule, engine=engine, rtol=1e-4).y
    assert torch.equal(run(X), run(X.clone().requires_grad_()))


def test_the_rows_of_a_hessian_share_one_solve():
    calls = []

    def func(t, y, p):
        calls.append(1)
        return -p * y if t >= 0 else y

    x = torch.full((3,), 0.5, requires_grad=True)
    loss = solve(func, torch.ones(3), [0, 1], args=(x,), sensitivity="forward").y.square().sum()
    (gradient,) = torch.autograd.grad(loss, x, create_graph=True)
    torch.autograd.grad(gradient[0], x, retain_graph=True)
    calls.clear()
    close(torch.autograd.grad(gradient[1], x)[0], torch.tensor([0, 4 / math.e, 0]), 1e-4)
    assert not calls


def test_only_the_wanted_columns_are_integrated():
    # The derivative by y0 is infinite here, and nobody asks for it.
    k = scalar(2.0, grad=True)
    y = solve(lambda t, y: torch.stack([y[0].sqrt(), -k * y[1]]), tensor(0, 1), T, **TIGHT).y
    close(torch.autograd.grad(y[-1].sum(), k)[0], -torch.exp(-k))


def test_sensitivities_can_be_differentiated():
    information = lambda x, t: sensitivities(logistic, x[:1], t, x[1:], **TIGHT).V.square().sum()
    exact = lambda x, t: jacfwd(lambda p: logistic_exact(x[:1], t, p))(x[1:]).square().sum()
    close(grad(information)(X[1:], T), grad(exact)(X[1:], T))
    close(grad(information, 1)(X[1:], T), grad(exact, 1)(X[1:], T))


def test_the_result_may_be_changed_in_place(rule):
    k = scalar(1.0, grad=True)
    y = solve(lambda t, y: -k * y, tensor(1), T, sensitivity=rule, **TIGHT).y
    y.mul_(2)
    for _ in range(2):
        close(torch.autograd.grad(y[-1, 0], k, retain_graph=True)[0], -2 * torch.exp(-k))
