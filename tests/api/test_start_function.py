"""y0 as a function of args."""

import math
import pickle

import numpy as np
import pytest
import torch
from problems import close, tensor
from torch.autograd.functional import hessian, jacobian

from torch_odesens import DerivativeError, Event, ODEFlow, ode45, sensitivities, solve

P, T = tensor(0.7, 2.0), tensor(0, 0.5, 1.5)


def decay(t, y, p):
    return [-p[0] * y[0], p[0] * y[0]]


def start(p):
    return [p[1] ** 2 / p[0], 0.0]


def exact(p, t=T):
    first = p[1] ** 2 / p[0] * torch.exp(-p[0] * (t - t[0]))
    return torch.stack([first, p[1] ** 2 / p[0] - first], 1)


@pytest.mark.parametrize(
    "options",
    [
        {"sensitivity": "forward"},
        {"sensitivity": "adjoint"},
        {"sensitivity": "discrete"},
        {"method": "ode15s"},
        {"method": "radau", "sensitivity": "adjoint"},
        {"method": "rk4", "step_size": 0.01},
        {"error_control": "global"},
        {"nonnegative": True},
        {"engine": "torch"},
        {"engine": "torch", "sensitivity": "adjoint"},
    ],
    ids=str,
)
def test_values_and_derivatives(options):
    ours = lambda p: solve(decay, start, T, args=(p,), **{"method": "tsit5", "rtol": 1e-9, **options}).y
    for _ in range(3):
        close(ours(P), exact(P), 1e-6)
        close(jacobian(ours, P), jacobian(exact, P), 1e-6)
    close(hessian(lambda p: ours(p).square().sum(), P), hessian(lambda p: exact(p).square().sum(), P), 1e-5)


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_under_transforms(rule):
    ours = lambda p: solve(decay, start, T, args=(p,), rtol=1e-9, sensitivity=rule).y
    ps = P * torch.linspace(1, 2, 40)[:, None]
    for _ in range(3):
        close(torch.vmap(ours)(ps), torch.vmap(exact)(ps), 1e-6)
        close(torch.vmap(torch.func.jacrev(ours))(ps), torch.vmap(torch.func.jacrev(exact))(ps), 1e-6)
    close(torch.func.jacfwd(ours)(P), jacobian(exact, P), 1e-6)


def test_what_it_reads_through_a_closure_may_change():
    for number in 1.0, 1.0, 1.0, 3.0, 0.0:
        dose = torch.tensor(2.0 + number, requires_grad=True)
        sol = solve(lambda t, y: -y, lambda: dose * number + 1, [0, 1], rtol=1e-9)  # noqa: B023
        close(sol.y[-1], (dose.detach() * number + 1) / np.e, 1e-6)
        close(torch.autograd.grad(sol.y[-1], dose)[0], number / np.e, 1e-6)


def test_its_shape_may_change():
    for size in 2, 2, 2, 3, 3, 3, 2:
        sol = solve(lambda t, y, p: -y, lambda p: p[0] * torch.ones(size), [0, 1], args=(P,))  # noqa: B023
        close(sol.y[-1], torch.full((size,), 0.7 / np.e), 1e-5)


def test_one_that_does_not_compile_is_called_in_torch():
    branching = lambda p: start(p) if p[0] > 1 else [p[1], 0.0]
    for p in P, P, P, 2 * P:
        ours = lambda p: solve(decay, branching, T, args=(p,), rtol=1e-9)
        right = exact if p[0] > 1 else lambda p: exact(p) * p[0] / p[1]
        assert ours(p).engine == "native"
        close(jacobian(lambda p: ours(p).y, p), jacobian(right, p), 1e-6)  # noqa: B023


def test_a_random_one_draws_once_for_each_solve():
    torch.manual_seed(0)
    draws = [torch.rand(2) for _ in range(4)]
    torch.manual_seed(0)
    for draw in draws:
        assert torch.equal(solve(decay, lambda p: torch.rand(2), T, args=(P,)).y[0], draw)


def test_the_times_and_dense_output():
    for _ in range(3):
        ours = lambda t: solve(decay, start, t, args=(P,), rtol=1e-9).y
        close(jacobian(ours, T), jacobian(lambda t: exact(P, t), T), 1e-6)
        dense = lambda p: solve(decay, start, [0, 2], args=(p,), rtol=1e-9, dense_output=True).at(T)
        close(jacobian(dense, P), jacobian(exact, P), 1e-6)


def test_an_event_and_a_steady_state():
    half = lambda p: solve(decay, start, [0, 9], args=(p,), events=Event(lambda t, y, p: y[0] - 1), rtol=1e-9)
    for _ in range(3):
        close(jacobian(lambda p: half(p).event_t[0], P), jacobian(lambda p: start(p)[0].log() / p[0], P), 1e-6)
        end = lambda p: solve(decay, start, [0, np.inf], args=(p,), method="auto", rtol=1e-9).y[-1, 1]
        close(jacobian(end, P), jacobian(lambda p: start(p)[0], P), 1e-6)


def test_a_dae():
    func = lambda t, y, p: [-p[0] * y[0], y[0] + y[1] - p[1] ** 2 / p[0]]
    for rule in "forward", "adjoint", "forward":
        options = {"mass": [1.0, 0.0], "method": "radau", "rtol": 1e-9, "sensitivity": rule}
        close(jacobian(lambda p: solve(func, start, T, args=(p,), **options).y, P), jacobian(exact, P), 1e-6)  # noqa: B023


def test_the_other_fronts():
    for _ in range(3):
        found = sensitivities(decay, start, T, P, order=2, rtol=1e-9)
        close(found.V, jacobian(exact, P), 1e-6)
        close(found.W[-1, 0, 0], np.exp(-0.7 * 1.5), 1e-6)
        close(found.H[-1, 0, 2:, 2:], hessian(lambda p: exact(p)[-1, 0], P), 1e-5)
        close(ODEFlow(decay, args=(P,), rtol=1e-9)(start, T), exact(P), 1e-6)
        close(ode45(decay, T, start, args=(P,), rtol=1e-9, atol=1e-12)[1], exact(P), 1e-6)
        close(ode45(decay, [0, 1.5], start, args=(P,), rtol=1e-9, atol=1e-12)[1][-1], exact(P)[-1], 1e-6)
    close(pickle.loads(pickle.dumps(solve(decay, start, T, args=(P,), rtol=1e-9))).y, exact(P), 1e-6)


def test_its_errors_are_named():
    with pytest.raises(TypeError, match="y0"):
        solve(decay, lambda p: None, T, args=(P,))
    for _ in range(3):
        with pytest.raises(Exception, match="non-finite"):
            solve(decay, start, T, args=(P * 0,))


@pytest.mark.parametrize("options", [{}, {"dense_output": True}, {"nonnegative": True}])
@pytest.mark.parametrize("func", [lambda t, y, p: -p[0] * y, lambda t, y, p: -p[0] * y if t < 5 else y])
def test_one_that_is_called_in_torch_keeps_its_derivative_or_refuses(func, options):
    end = lambda start: lambda p: solve(func, start, [0, 1], args=(p,), **options).y[-1, 0]
    close(jacobian(end(lambda p: torch.tensor([p[1].exp()])), tensor(0.5, 0.5)), tensor(-1, 1), 1e-4)
    with pytest.raises(DerivativeError, match="derivative of y0 is cut"):
        jacobian(end(lambda p: p.new_ones(1) * math.exp(p[1])), tensor(0.5, 0.5))


@pytest.mark.parametrize("options", [{}, {"dense_output": True}, {"nonnegative": True}, {"engine": "torch"}])
@pytest.mark.parametrize("func", [lambda t, y, k, v: -k * y, lambda t, y, k, v: -k * y if t < 5 else y])
def test_a_member_that_divides_by_zero_spoils_no_shared_gradient(func, options):
    def total(x):
        start = lambda k, volume: [x[1] * k / volume, 0]
        one = lambda v: solve(func, start, [0, 1], args=(x[0] * (1 + v), v), on_failure="nan", rtol=1e-8, **options)
        sol = torch.vmap(one)(tensor(1, 0))
        return sol.y[sol.status == 0, -1].sum()

    x = tensor(0.3, 2)
    for derivative in jacobian, hessian:
        close(derivative(total, x), derivative(lambda x: x[1] * 2 * x[0] * (-2 * x[0]).exp(), x), 1e-5)


def test_a_complex_start_beside_an_odd_number_of_parameters():
    size = lambda p: solve(lambda t, y: 1j * p[0] * y, 2 * p, [0, 1], rtol=1e-8).y[-1].abs().square().sum()
    close(torch.vmap(torch.func.grad(size))(torch.tensor([[0.5, 2, 1]] * 2)), torch.tensor([[4.0, 16, 8]] * 2), 1e-5)


def test_one_that_draws_a_dose_draws_once_whatever_came_before():
    volume, doses = tensor(2.0), iter(range(10, 100, 10))
    simulate = lambda start: solve(lambda t, y: -y, lambda: start(volume), [0, 1]).y[0].item()
    assert [simulate(lambda v: v * v) for _ in range(3)] == [4, 4, 4]
    assert [simulate(lambda v: v * v * next(doses)) for _ in range(4)] == [40, 80, 120, 160]
