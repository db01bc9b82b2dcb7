"""A derivative that nobody asked for need not exist."""

import math

import pytest
import torch
from problems import close, close_to_second_order, scalar, tensor
from torch.autograd.functional import hessian, jacobian

from torch_odesens import SolveError, solve

FOREVER = [0, math.inf]
FINE = {"method": "auto", "rtol": 1e-8, "atol": 1e-11, "max_steps": 5000}
both_rules = pytest.mark.parametrize("rule", ["forward", "adjoint"])


def baseline(q, **options):
    """Any dose q[3] would bind without end."""
    func = lambda t, y, q: [q[0] - q[1] * y[0] - q[2] * q[3] * y[0], q[2] * q[3] * y[0]]
    return solve(func, [0, 0], FOREVER, args=(q,), **FINE, **options).y[-1].sum()


undosed = lambda p, **options: baseline(torch.cat([p, torch.zeros(1)]), **options)
P = tensor(2, 0.5, 3)


@both_rules
def test_a_zero_dose_among_the_parameters(rule):
    close_to_second_order(lambda p: undosed(p.exp(), sensitivity=rule), lambda p: (p[0] - p[1]).exp(), P, 1e-5)


@pytest.mark.parametrize("options", [{"on_failure": "nan"}, {"error_control": "global"}])
def test_with_other_options(options):
    close(jacobian(lambda p: undosed(p, **options), P), tensor(2, -8, 0), 1e-5)


@pytest.mark.parametrize(
    "transform",
    [
        torch.func.grad,
        torch.func.jacrev,
        torch.func.jacfwd,
        torch.func.hessian,
        lambda f: lambda p: torch.func.vmap(torch.func.grad(f))(torch.stack([p, p + 1])),
        lambda f: lambda p: jacobian(lambda p: torch.func.vmap(f)(torch.stack([p, p + 1])), p, vectorize=True),
    ],
)
def test_under_transforms(transform):
    close(transform(undosed)(P), transform(lambda p: p[0] / p[1])(P), 1e-5)


@both_rules
def test_what_is_asked_for_is_still_refused(rule):
    p = P.clone().requires_grad_()
    q = torch.cat([p, torch.zeros(1)])
    with pytest.raises(SolveError, match="steady"):
        torch.autograd.grad(baseline(q, sensitivity=rule), q)
    with pytest.raises(SolveError, match="steady"):
        jacobian(lambda x: baseline(x.flip(0), sensitivity=rule), tensor(0, 3, 0.5, 2))


@both_rules
def test_a_matrix_of_rates_that_is_built_outside_func(rule):
    def closed(x):
        on, off = x.exp(), 1 / x
        q = torch.stack([torch.stack([-x.exp(), off]), torch.stack([on, -1 / x])])
        return solve(lambda t, y: q @ y, [1, 0], FOREVER, sensitivity=rule, **FINE).y[-1, 0]

    close_to_second_order(closed, lambda x: 1 / (1 + x * x.exp()), scalar(0.7), 1e-5)


@both_rules
def test_a_matrix_of_rates_in_float32(rule):
    def generator(rates):
        moves = rates * (1 - torch.eye(3, dtype=rates.dtype))
        return moves - moves.sum(0).diag()

    def ours(rates):
        q, y0 = generator(rates), torch.tensor([1, 0, 0], dtype=torch.float32)
        return solve(lambda t, y: q @ y, y0, FOREVER, method="auto", sensitivity=rule, max_steps=5000).y[-1, 0]

    exact = lambda rates: torch.linalg.solve(generator(rates) + 1, torch.ones(3))[0]
    rates = torch.tensor([[0, 0.3, 0.2], [0.7, 0, 0.6], [0.4, 0.5, 0]])
    close(jacobian(ours, rates.float()), jacobian(exact, rates), 1e-3)


@both_rules
def test_a_zero_in_y0_from_which_an_epidemic_would_start(rule):
    def susceptible(x):
        func = lambda t, y: [x[1] * (2 - y[0]) - 9 * y[0] * y[1], 9 * y[0] * y[1] - y[1]]
        return solve(func, [x[0], 0], [0, 100], sensitivity=rule, method="tsit5", rtol=1e-8).y[-1, 0]

    close_to_second_order(susceptible, lambda x: 2 + (x[0] - 2) * torch.exp(-100 * x[1]), tensor(1, 0.01), 1e-5)


@both_rules
@pytest.mark.parametrize("power", [0.5, 1.5])
def test_a_zero_in_y0_under_a_root(rule, power):
    def ours(x):
        func = lambda t, y: [-x[1] * y[0] + y[1] ** power, -y[1]]
        return solve(func, [x[0], 0], [0, 1], sensitivity=rule, **FINE).y[-1, 0]

    close_to_second_order(ours, lambda x: x[0] * torch.exp(-x[1]), tensor(1, 0.5), 1e-5)


def test_a_start_that_an_earlier_solve_gave_in_float32():
    """What is left of the first state has a derivative by its start that is mere noise."""
    p = torch.tensor([0.0153991, 165623.0], dtype=torch.float32, requires_grad=True)
    start, rate, supply = torch.cat([p, p.new_zeros(1)])
    func = lambda t, y: [-100 * rate * y[0] ** 2, 100 * rate * y[0] ** 2, supply - y[2].clamp(min=0) ** 0.5]
    options = {"method": "auto", "sensitivity": "adjoint", "rtol": 1e-5, "atol": 1e-10}
    first = solve(func, start * p.new_tensor([1, 0, 0]), [0, 0.532362], **options).y[-1]
    [gradient] = torch.autograd.grad(solve(func, first, [0.532362, 34.4005], **options).y[-1].sum(), p)
    close(gradient[0].double(), torch.tensor(1.0, dtype=torch.float64), 1e-4)


@pytest.mark.parametrize("method", ["ode15s", "radau"])
@pytest.mark.parametrize("second", [hessian, lambda f, x: torch.func.hessian(f)(x)])
def test_a_matrix_of_rates_over_a_million_time_constants(method, second):
    def share(k):
        rates = torch.stack([torch.stack([-k[0], k[1]]), torch.stack([k[0], -k[1]])])
        return solve(lambda t, y: rates @ y, [1, 0], [0, 1e5], method=method).y[-1, 1]

    exact, k = lambda k: k[0] / k.sum(), tensor(3, 7)
    close(jacobian(share, k), jacobian(exact, k), 1e-6)
    close(second(share, k), hessian(exact, k), 1e-6)


@pytest.mark.parametrize("inside", [True, False])
def test_a_fast_matrix_of_rates_leaves_its_neighbours_alone(inside):
    def share(k):
        rates = torch.stack([torch.stack([-k[0], k[1]]), torch.stack([k[0], -k[1]])])
        return solve(lambda t, y: rates @ y, [1, 0], [0, 1], method="ode15s").y[-1, 1]

    def gradients(k):
        if inside:
            return torch.vmap(torch.func.grad(share))(k)
        return jacobian(lambda k: torch.vmap(share)(k).sum(), k)

    k = torch.tensor([[3, 7], [3e7, 7e7]], dtype=torch.float64)
    assert torch.equal(gradients(k), torch.cat([gradients(k[:1]), gradients(k[1:])]))
    close(gradients(k)[1], tensor(7e-9, -3e-9), 1e-6)
