import numpy as np
import pytest
import torch
from problems import TIGHT, close, close_to_second_order, logistic, logistic_exact, tensor

from torch_odesens import DerivativeError, check_jacobians, sensitivities, solve

T, X = tensor(0, 0.4, 1), tensor(0.5, 1.5, 1.2, 3)


def f_Y(t, y, p):
    return torch.diag(p[0] * (1 - 2 * y / p[1]))


def f_P(t, y, p):
    return torch.stack([y * (1 - y / p[1]), p[0] * y**2 / p[1] ** 2], 1)


@pytest.mark.parametrize("given", [{"f_Y": f_Y}, {"f_P": f_P}, {"f_Y": f_Y, "f_P": f_P}])
def test_hessians_with_supplied_jacobians(given, rule):
    ours = lambda x: solve(logistic, x[:2], T, args=(x[2:],), sensitivity=rule, **given, **TIGHT).y.sin().sum()
    close_to_second_order(ours, lambda x: logistic_exact(x[:2], T, x[2:]).sin().sum(), X)


def test_they_are_used(engine):
    options = {"f_Y": f_Y, "engine": engine, **TIGHT}
    doubled = sensitivities(logistic, X[:2], T, X[2:], f_P=lambda *x: 2 * f_P(*x), **options).V
    close(doubled, 2 * torch.func.jacrev(lambda p: logistic_exact(X[:2], T, p))(X[2:]))


def test_other_tensors_keep_their_automatic_derivative(rule):
    def ours(x):
        given = {"f_Y": lambda *a: x[0] * f_Y(*a), "f_P": lambda *a: x[0] * f_P(*a)}
        return solve(
            lambda *a: x[0] * logistic(*a), x[1:2], T, args=(x[2:],), sensitivity=rule, **given, **TIGHT
        ).y.sum()

    close_to_second_order(ours, lambda x: logistic_exact(x[1:2], T * x[0], x[2:]).sum(), X)


def test_a_numpy_func_gets_hessians_from_them():
    func = lambda t, y, p: logistic(t, np.asarray(y), p.numpy())
    ours = lambda x: solve(func, x[:2], T, args=(x[2:],), f_Y=f_Y, f_P=f_P, **TIGHT).y.sum()
    close_to_second_order(ours, lambda x: logistic_exact(x[:2], T, x[2:]).sum(), X)


@pytest.mark.parametrize("name", ["f_Y", "f_P"])
def test_wrong_shapes_are_refused(name):
    with pytest.raises(ValueError, match=rf"{name} returned shape \(2,\).*\(2, 2\)"):
        sensitivities(logistic, X[:2], T, X[2:], **{name: lambda t, y, p: y})


def test_the_check():
    assert max(check_jacobians(logistic, X[:2], T, X[2:], f_Y=f_Y, f_P=f_P).values()) < 1e-12
    with pytest.raises(DerivativeError, match=r"f_P\[1, 0\]"):
        check_jacobians(logistic, X[:2], 0, X[2:], f_P=lambda *x: f_P(*x) + torch.tensor([[0, 0], [1e-4, 0]]))
