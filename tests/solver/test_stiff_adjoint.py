"""Where the adjoint would amplify the error of the stored solution, or step over what the solution did not feel."""

import math
import warnings

import pytest
import torch
from problems import close, scalar, tensor
from torch.autograd.functional import hessian, jacobian

from torch_odesens import AccuracyWarning, Event, SolveError, solve

FOREVER = [0, math.inf]
stiff_methods = pytest.mark.parametrize("method", ["ode15s", "radau", "auto"])


def exchange(volumes, flow, **options):
    """Two compartments that are kept at y[0] = y[1]^2."""

    def func(t, y):
        flux = flow * (y[0] - y[1] ** 2)
        return [(-flux - 0.1 * y[0]) / volumes[0], flux / volumes[1]]

    return solve(func, [100, 10], [0, 30], sensitivity="adjoint", **options).y[-1, 1]


def exchange_at_once(volumes):
    """With x = y[1], the time is (2 V0 log(10 / x) + V1 (1 / x - 0.1)) / 0.1. Newton's method inverts that."""
    x = scalar(1)
    for _ in range(20):
        missed = 2 * volumes[0] * (10 / x).log() + volumes[1] * (1 / x - 0.1) - 3
        x = x + missed / (2 * volumes[0] / x + volumes[1] / x**2)
    return x


@stiff_methods
@pytest.mark.parametrize("flow", [1e6, 1e8])
def test_the_volumes_of_compartments_in_fast_exchange(method, flow):
    volumes = tensor(1, 3)
    close(jacobian(lambda x: exchange(x, flow, method=method), volumes), jacobian(exchange_at_once, volumes), 1e-4)


def test_their_hessian_and_checkpoints():
    volumes = tensor(1, 3)
    ours = lambda x: exchange(x, 1e6, method="ode15s", rtol=1e-8, memory_budget=60_000)
    close(hessian(ours, volumes), hessian(exchange_at_once, volumes), 1e-5)


def test_the_same_on_the_torch_engine():
    volumes = tensor(1, 3)
    ours = lambda x: exchange(x, 1e6, method="ode15s", engine="torch", rtol=1e-4)
    close(jacobian(ours, volumes), jacobian(exchange_at_once, volumes), 3e-3)


@stiff_methods
@pytest.mark.parametrize(("count", "spread"), [(2, 9), (33, 9), (5, 999), (33, 999)])
def test_a_steady_state_whose_conservation_law_depends_on_the_parameters(method, count, spread):
    capacities, start = 1.0 + spread * (torch.arange(count) % 3), tensor(100, *[20] * (count - 1))
    options = {"method": method, "sensitivity": "adjoint", "max_steps": 5000}
    ours = lambda x: solve(lambda t, u: 0.1 * (u.mean() - u), start, FOREVER, mass=x, **options).y[-1, 0]
    close(jacobian(ours, capacities), jacobian(lambda x: x @ start / x.sum(), capacities), 1e-4)


@stiff_methods
def test_a_rate_has_no_bearing_on_where_diffusion_ends(method):
    func = lambda t, u, rate: rate * (u.roll(1) + u.roll(-1) - 2 * u)
    ours = lambda rate: solve(func, [100, 0, 0, 0, 0], FOREVER, args=(rate,), method=method, sensitivity="adjoint").y[
        -1, 0
    ]
    assert abs(jacobian(ours, scalar(0.1))) < 1e-6


def test_rounding_that_is_amplified_for_1e15_time_constants_is_left_to_the_forward_rule():
    ours = lambda x: solve(
        lambda t, u: u.flip(0) - u, [100, 20], [0, 3600], mass=x, method="radau", sensitivity="adjoint"
    )
    x = tensor(1e-12, 1e-11)
    close(jacobian(lambda x: ours(x).y[-1, 0], x), jacobian(lambda x: (100 * x[0] + 20 * x[1]) / x.sum(), x), 1e-4)


def test_an_adjoint_that_does_not_settle_points_to_the_forward_rule():
    def level(x, rule):
        shut = Event(lambda t, y: y[0] - x, reset=lambda t, y: y + tensor(0, 1))
        func = lambda t, y: [(100 - y[0]) * (1 - y[1]), 0]
        return solve(func, [0, 0], FOREVER, events=shut, method="auto", sensitivity=rule).y[-1, 0]

    close(jacobian(lambda x: level(x, "forward"), scalar(99)), 1, 1e-6)
    with pytest.raises(SolveError, match='sensitivity="forward"'):
        jacobian(lambda x: level(x, "adjoint"), scalar(99))


@pytest.mark.parametrize("method", ["auto", "ode23", "radau"])
def test_a_pulse_in_jump_t_that_only_the_adjoint_feels(method):
    options, pulse = (
        {"jump_t": [12], "method": method, "sensitivity": "adjoint"},
        lambda t: (-100 * (t - 12) ** 2).exp(),
    )
    area = 0.1 * math.sqrt(math.pi)
    close(jacobian(lambda x: solve(lambda t, y: x * pulse(t), 1.0, [0, 24], **options).y[-1], scalar(0)), area, 1e-4)
    by_start = jacobian(lambda x: solve(lambda t, y: -10 * pulse(t) * y, x, [0, 24], **options).y[-1], scalar(0))
    close(by_start, math.exp(-10 * area), 1e-4)


@pytest.mark.parametrize("method", ["auto", "ode15s", "radau"])
@pytest.mark.parametrize("end", [1e4, 1e8, 1e12, math.inf])
def test_a_long_tail_does_not_hide_the_transient(method, end):
    def area(p, **options):
        oral = lambda t, y: [-p[0] * y[0], p[0] * y[0] - p[1] * y[1], y[1] / p[2]]
        return solve(oral, [100, 0, 0], [0, end], method=method, sensitivity="adjoint", **options).y[-1, 2]

    close(jacobian(area, tensor(1.5, 0.1, 20)), tensor(0, -500, -2.5), 1e-4)
    close(jacobian(lambda p: area(p, error_control="global"), tensor(1.5, 0.1, 20)), tensor(0, -500, -2.5), 1e-6)


def test_the_area_of_each_of_forty_subjects_by_the_default_rule():
    y0, rates = torch.eye(3)[:, :1].expand(3, 40) * 100, torch.linspace(0.1, 0.3, 40)
    oral = lambda t, y, k: torch.stack([-1.5 * y[0], 1.5 * y[0] - k * y[1], y[1]])
    area = lambda k: solve(oral, y0, [0, math.inf], args=(k,), method="auto").y[-1, 2].sum()
    close(jacobian(area, rates), -100 / rates**2, 1e-4)


REACTANTS, PRODUCTS = (
    torch.tensor([[1.0, 1, 1], [0, 0, 1], [1, 0, 0]]),
    torch.tensor([[1.0, 1, 1], [0, 0, 0], [0, 1, 0]]),
)
CATALYSES = {
    "terms": lambda v, y: [-v[0] + v[0] - v[1] + v[1] - v[2] + v[2], -v[2], v[1] - v[0]],
    "multiples": lambda v, y: [(-2 * v[0] - v[1] / 3 + 2 * v[0] + v[1] / 3) / 1.5, -v[2], v[1] - v[0]],
    "retyped": lambda v, y: [-7e4 * y[0] * y[2] + y[2] * y[0] * 7e4, -v[2], v[1] - v[0]],
    "matrices": lambda v, y: PRODUCTS @ torch.stack(v) - REACTANTS @ torch.stack(v),
}


@pytest.mark.parametrize("method", ["auto", "radau"])
@pytest.mark.parametrize("spelling", CATALYSES)
def test_a_catalyst_on_both_sides(method, spelling):
    def func(t, y, slopes):
        first, second, third = slopes([7e4 * y[0] * y[2], 1.2e6 * y[0], 0.02 * y[0] * y[1]], y)
        return [first, second + 1e8 + 0.02 * y[2], third]

    def gradient(slopes, **options):
        end = lambda y0: solve(func, y0, [0, 1], args=(slopes,), method=method, max_steps=3000, **options).y[-1, 1]
        return jacobian(lambda y0: end(y0) ** 2, tensor(336, 3e5, 6e4))

    wanted = gradient(lambda v, y: [0, -v[2], v[1] - v[0]], sensitivity="forward", rtol=1e-9)
    torch.testing.assert_close(gradient(CATALYSES[spelling], sensitivity="adjoint")[:2], wanted[:2], rtol=1e-3, atol=0)


def test_a_step_whose_reciprocal_lies_beyond_float32():
    k, t = torch.tensor(1e30, dtype=torch.float32, requires_grad=True), torch.tensor([0, 1e-30], dtype=torch.float32)
    options = {"method": "ode15s", "engine": "torch", "sensitivity": "adjoint", "first_step": 1e-41}
    y = solve(lambda t, y: -k * y, torch.ones(1, dtype=torch.float32), t, **options).y[-1, 0]
    assert torch.autograd.grad(y, k)[0].item() * 1e30 == pytest.approx(-math.exp(-1), rel=1e-3)


@pytest.mark.parametrize(("k", "dtype"), [(1e8, torch.float32), (1e8, torch.float64), (1e10, torch.float64)])
def test_the_adjoint_through_a_stiff_contact(k, dtype):
    """The mass flies back as fast as it came, so it ends at 3 - x - pi / sqrt(k)."""
    func = lambda t, y: [y[1], k * torch.relu(-y[0])]
    end = lambda y0: solve(func, y0, [0, 3], method="auto", sensitivity="adjoint").y[-1, 0]
    assert jacobian(end, torch.tensor([1, -1], dtype=dtype))[0].item() == pytest.approx(-1, rel=2e-3)


def test_a_cotangent_that_outgrows_its_own_differences_is_left_to_the_forward_rule():
    def area(k, end):
        flux = lambda y: 4 * y[0] * y[1] - k * y[2]
        func, options = lambda t, y: [-flux(y), -flux(y), flux(y), y[2]], {"method": "radau", "atol": 1e-4}
        return solve(func, [1e4, 2e4, 0, 0], [0, end], sensitivity="adjoint", **options).y[-1, 3] / end

    total = lambda k: 3e4 + k / 4
    bound = lambda k: (total(k) - (total(k) ** 2 - 8e8).sqrt()) / 2
    for end in 1e3, 3e11:
        close(jacobian(lambda k: area(k, end), scalar(2e5)), jacobian(bound, scalar(2e5)), 1e-4)  # noqa: B023


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_a_gradient_past_a_sharp_front(rule):
    """The source runs dry at t = 1000. What is then left of the second state is a Gaussian integral."""
    k = torch.tensor(0.005, requires_grad=True)

    def func(t, y):
        supply = 0.1 * k * y[0] / (2.5e-10 + y[0])
        return [-supply, supply - 2000 * y[0] * y[1]]

    y = solve(func, [0.5, 0], [0, 3e6], method="ode15s", sensitivity=rule, rtol=1e-6, atol=1e-10).y[-1, 1]
    exact = (torch.pi * 0.1 * k / 4000).sqrt()
    assert torch.autograd.grad(y, k)[0].item() == pytest.approx(torch.autograd.grad(exact, k)[0].item(), rel=1e-4)


def test_a_tail_without_a_cotangent_loosens_nothing():
    def gradient(times):
        c = torch.tensor(4.0, requires_grad=True)
        func = lambda t, y: [-0.01 * y[0] * y[1], -0.01 * y[0] * y[1], y[0]]
        y = solve(func, [c, 0.2, 0], times, method="ode15s", sensitivity="adjoint", rtol=1e-6, atol=1e-9).y[1, 2]
        exact = 100 * ((c * (0.01 * (c - 0.2) * 100).exp() - 0.2) / (c - 0.2)).log()
        return torch.autograd.grad(y - exact, c)[0].abs() / exact

    assert gradient([0, 100, 1e12]) < 3e-6


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_a_hessian_past_a_sharp_front_is_right_or_warned_of(rule):
    def rest(k):
        func = lambda t, y: [-y[2], y[2] - 2000 * y[0] * y[1], 0.1 * k * y[0] / (2.5e-10 + y[0]) - y[2]]
        options = {"method": "auto", "sensitivity": rule, "mass": [1, 1, 0], "atol": [1e-10, 1e-10, 2e-8]}
        return solve(func, [0.5, 0, 0], [0, 3e6], **options).y[-1, 1]

    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", AccuracyWarning)
        got = hessian(rest, scalar(0.005))
    if not any(x.category is AccuracyWarning for x in seen):
        close(got, hessian(lambda k: (torch.pi * 0.1 * k / 4000).sqrt(), scalar(0.005)), 1e-3)
