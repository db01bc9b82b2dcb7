import pytest
import torch
from problems import TIGHT, close, lotka_volterra, tensor
from torch.autograd import gradcheck, gradgradcheck

from torch_odesens import check_jacobians, sensitivities, solve

T = tensor(0, 0.5, 1)


def number(value):
    return torch.tensor(value, dtype=torch.complex128, requires_grad=True)


def test_schroedinger(engine, rule):
    h, y0 = number([[1, 0.5 - 1j], [0.5 + 1j, -1]]), number([1, 1j])
    y = solve(lambda t, y: -1j * h @ y, y0, T, engine=engine, sensitivity=rule, **TIGHT).y[-1]
    exact = torch.matrix_exp(-1j * h) @ y0
    close(y, exact)
    for got, want in zip(*(torch.autograd.grad(x[0].abs() + x[1].imag, (h, y0)) for x in (y, exact)), strict=True):
        close(got, want)


def test_gradcheck_of_a_func_that_is_not_holomorphic(rule):
    f = lambda y0, k: solve(lambda t, y: k * y.abs() ** 2 * y.conj() - y, y0, T, sensitivity=rule, **TIGHT).y
    inputs = number([0.5 + 0.2j]), number(0.3 - 1j)
    assert gradcheck(f, inputs, check_forward_ad=True)
    assert gradgradcheck(f, inputs)


@pytest.mark.parametrize("method", ["ode45", "ode15s"])
@pytest.mark.parametrize("called", [False, True])
def test_a_complex_parameter_makes_a_real_state_complex(method, called):
    k = number(-0.5 + 2j)
    y = solve(lambda t, y: k * y if not called or t >= 0 else None, tensor(1), T, method=method, rtol=1e-8).y
    close(y[:, 0], torch.exp(k * T), 1e-6)
    close(torch.autograd.grad(y[-1, 0].real, k)[0], k.exp().conj(), 1e-6)


def test_the_complex_step(engine):
    func = lambda t, y, p: (
        lotka_volterra(t, y, p) + (y.tanh() * p[0]).sin() * y.sqrt() / (1 + y**2.5) - y.log().exp() / 9
    )
    p, options = tensor(1.5, 1, 3, 1), {"method": "rk4", "step_size": 0.1, "engine": engine}
    wanted = sensitivities(func, tensor(1, 0.5), T, p, **options).V
    got = [solve(func, tensor(1, 0.5), T, args=(p + 1e-30j * e,), **options).y.imag / 1e-30 for e in torch.eye(4)]
    close(torch.stack(got, -1), wanted, 1e-13)


@pytest.mark.parametrize("supplied", [False, True])
def test_complex_sensitivities(supplied):
    p, y0 = number([-0.5 + 2j]).detach(), number([1 - 1j]).detach()
    jacobians = {"f_Y": lambda t, y, p: p[None], "f_P": lambda t, y, p: y[None]} if supplied else {}
    s = sensitivities(lambda t, y, p: p * y, y0, T, p, order=2, **jacobians, **TIGHT)
    close(s.V[-1], (y0 * p.exp())[None])
    close(s.W[-1], p.exp()[None])
    close(s.H[-1, 0], p.exp() * torch.stack([torch.cat([0 * p, 0 * p + 1]), torch.cat([0 * p + 1, y0])]))
    if supplied:
        assert check_jacobians(lambda t, y, p: p * y, y0, 0, p, **jacobians) == {"f_Y": 0, "f_P": 0}
        assert gradcheck(lambda p: solve(lambda t, y, p: p * y, y0, T, args=(p,), **jacobians, **TIGHT).y, number([1j]))
