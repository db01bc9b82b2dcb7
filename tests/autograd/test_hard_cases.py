"""Where solvers commonly give a wrong derivative."""

import math

import pytest
import torch
from problems import TIGHT, close, close_to_second_order, scalar, tensor
from torch.autograd.functional import hessian, jacobian

from torch_odesens import NonFiniteError, SolveError, sensitivities, solve

T = tensor(0, 1)


@pytest.fixture(params=["native", "torch", "called"])
def run(request):
    """A solve on each path: compiled, interpreted, and with a func that cannot be recorded."""

    def run(func, y0, t=T, **options):
        called = request.param == "called"
        wrapped = (lambda t, y, *args: func(t, y, *args) if t > -1e9 else None) if called else func
        solution = solve(wrapped, y0, t, engine="auto" if called else request.param, **{**TIGHT, **options})
        assert solution.engine == ("native" if request.param == "native" else "torch")
        return solution.y

    return run


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
@pytest.mark.parametrize("angle", [0.0, 1e-14])
def test_a_pendulum_at_rest(run, rule, angle):
    end = lambda y0: run(lambda t, y: torch.stack([y[1], -y[0].sin()]), y0, [0, 20], sensitivity=rule, rtol=1e-8)[-1, 0]
    close(jacobian(end, tensor(angle, 0)), tensor(math.cos(20), math.sin(20)), 1e-6)


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_parameters_that_are_zero_or_of_very_different_sizes(rule):
    func = lambda t, y, p: -1e9 * p[0] * y + 1e-9 * p[1] * torch.sin(9 * t) + p[2] * torch.cos(30 * t)
    p = tensor(1e-9, 1e9, 0)
    got = jacobian(lambda p: solve(func, tensor(1), T, args=(p,), sensitivity=rule, rtol=1e-8).y[-1, 0], p)

    def exact(p):
        k, decay = 1e9 * p[0], torch.exp(-1e9 * p[0])
        sine = (k * math.sin(9) - 9 * math.cos(9) + 9 * decay) / (k * k + 81)
        return decay + 1e-9 * p[1] * sine + p[2] * (k * math.cos(30) + 30 * math.sin(30) - k * decay) / (k * k + 900)

    torch.testing.assert_close(got, jacobian(exact, p), rtol=1e-5, atol=0)


@pytest.mark.parametrize("exponent", [0.5, 1.0, 1.5, 2.0, 2.3])
def test_powers_of_a_state_that_starts_at_zero(run, exponent):
    ours = lambda p: run(lambda t, y: torch.stack([p[0], y[0] ** p[1]]), tensor(0, 0), rtol=1e-8, atol=1e-9)[-1, 1]
    close_to_second_order(ours, lambda p: p[0] ** p[1] / (p[1] + 1), tensor(1.5, exponent), 1e-6)


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
@pytest.mark.parametrize("start", [0.0, 5.0])
def test_a_root_of_a_state_that_starts_at_zero(rule, start):
    ours = lambda x: solve(lambda t, y: [x[1], y[0].sqrt()], [x[0], 0], start + T, sensitivity=rule, rtol=1e-9).y[-1, 1]
    close(jacobian(ours, tensor(0, 4)), tensor(0.5, 1 / 6), 1e-6)


def test_a_derivative_that_does_not_exist_is_refused():
    with pytest.raises(SolveError, match="derivative"):
        jacobian(lambda y0: solve(lambda t, y: y.sqrt(), y0, T).y[-1], tensor(0))


def test_drag_from_rest(run, rule):
    ours = lambda p: run(lambda t, v: tensor(0.6, 0.8) - p * v.norm() * v, tensor(0, 0), sensitivity=rule)[-1].norm()
    close(jacobian(ours, scalar(0.5)), jacobian(lambda p: torch.tanh(p.sqrt()) / p.sqrt(), scalar(0.5)))


def test_a_masked_branch_may_be_nan(engine, rule):
    func = lambda t, y, k: torch.where(y > 0, k * y.log(), -k * y)
    ours = lambda k: solve(func, tensor(-1), T, args=(k,), engine=engine, sensitivity=rule, **TIGHT).y[-1, 0]
    close_to_second_order(ours, lambda k: -torch.exp(-k), scalar(0.8))


def test_func_returns_its_input(run):
    close_to_second_order(
        lambda y0: run(lambda t, y: y, y0)[-1].square().sum(), lambda y0: (math.e * y0).square().sum(), tensor(1, 2)
    )


def test_func_changes_its_input(run):
    y0 = tensor(1, 2, grad=True)
    y = run(lambda t, y: y.mul_(-1), y0)
    close(torch.autograd.grad(y[-1].sum(), y0)[0], tensor(1, 1) / math.e)
    assert y0.tolist() == [1, 2]


def test_func_reuses_a_buffer(run, rule):
    buffer = torch.zeros(2)

    def end(w):
        def func(t, y):
            buffer[0] = y[1]
            buffer[1] = -w * w * y[0]
            return buffer

        return run(func, tensor(1, 0), sensitivity=rule)[-1, 0]

    close_to_second_order(end, torch.cos, scalar(1.3))
    close(torch.func.grad(end)(scalar(1.3)), -scalar(1.3).sin())
    assert not buffer.requires_grad


def test_a_python_number_changes_between_calls(run):
    class Decay:
        def __call__(self, t, y):
            return -self.rate * y**self.power

    func, y0, results = Decay(), tensor(1, grad=True), []
    for func.rate, func.power in [(1.0, 1), (2.0, 1), (3, 2)]:
        results.append(run(func, y0)[-1, 0])
    close(torch.stack(results), tensor(math.exp(-1), math.exp(-2), 1 / 4))
    close(torch.cat([torch.autograd.grad(y, y0)[0] for y in results]), tensor(math.exp(-1), math.exp(-2), 1 / 16))


def test_a_closure_is_rebound_before_backward(run, rule):
    rates, total = [scalar(0.5, grad=True), scalar(2.0, grad=True)], 0
    for k in rates:
        total = total + run(lambda t, y: -k * y, tensor(1), sensitivity=rule)[-1, 0]  # noqa: B023
    k = None
    close(torch.stack(torch.autograd.grad(total, rates)), -torch.exp(-tensor(0.5, 2)))


@pytest.mark.parametrize(
    "derive", [jacobian, hessian, lambda f, x: torch.func.jacfwd(f)(x), lambda f, x: torch.func.grad(f)(x)]
)
def test_a_tensor_read_only_in_a_later_branch(derive):
    def end(x):
        early, late = x[0], x[1]
        return solve(lambda t, y: -early * y if t < 0.5 else -late * y, tensor(1), T, jump_t=[0.5], **TIGHT).y[-1, 0]

    close(derive(end, tensor(1, 2)), derive(lambda x: torch.exp(-x.sum() / 2), tensor(1, 2)))


def test_tensors_that_depend_on_each_other(run):
    def end(a):
        b = a.square()
        return run(lambda t, y, c: -(a + b + c) * y, a, args=(a,))[-1]

    close_to_second_order(end, lambda a: a * torch.exp(-2 * a - a * a), scalar(0.4))


def test_a_detached_parameter_gets_no_gradient(run):
    k = scalar(0.5, grad=True)
    y = run(lambda t, y: -(k + k.detach()) * y, tensor(1))
    close(torch.autograd.grad(y[-1, 0], k)[0], -torch.exp(-2 * k))


def test_sensitivities_are_by_the_argument_alone():
    p = tensor(0.5)
    close(sensitivities(lambda t, y, q: -(p + q) * y, tensor(1), T, p, **TIGHT).V[-1], -torch.exp(-2 * p)[None])
    assert not sensitivities(lambda t, y, q: -y, tensor(1), T, p).V.any()


@pytest.mark.parametrize("needs_grad", [False, True])
def test_a_tensor_changed_in_place_before_backward(run, rule, needs_grad):
    k, y0 = scalar(0.5, grad=needs_grad), tensor(1, grad=True)
    y = run(lambda t, y: -k * y, y0, sensitivity=rule)
    with torch.no_grad():
        k.mul_(2)
    with pytest.raises(RuntimeError, match="inplace"):
        y.sum().backward()


def test_a_slope_that_is_nan_at_the_start(run):
    with pytest.raises(NonFiniteError, match="t = 0"):
        run(lambda t, y: y.log(), tensor(-1))
