"""Poles, dips and pulses that a step's stages would miss, and stiffness that fades."""

import math
import warnings

import pytest
import torch
from problems import close, scalar, tensor
from scipy.integrate import quad
from scipy.special import i0e
from torch.autograd.functional import hessian, jacobian

from torch_odesens import StiffnessError, solve

SATURATING = {
    "Michaelis-Menten": lambda y, k: y / (k + y),
    "inverted": lambda y, k: 1 / (1 + k / y),
    "Hill": lambda y, k: y**2 / (k**2 + y**2),
    "scaled Hill": lambda y, k: (y / k) ** 4 / (1 + (y / k) ** 4),
    "squared": lambda y, k: (y / (k + y)) ** 2,
    "inhibited": lambda y, k: y / (k + y + y * y / 100),
    "by a power": lambda y, k: y * (k + y) ** -1,
    "hidden": lambda y, k: y / (k + y) if k > 0 and y < 1e9 else y,
}


@pytest.mark.parametrize("form", SATURATING)
@pytest.mark.parametrize("method", ["auto", "ode15s", "radau"])
def test_a_saturated_elimination_ends_at_zero(method, form):
    for k, end in (1e-3, 30), (1e-5, 1e12), (1e-7, 30), (1e-11, 1e6):
        y = solve(lambda t, y, k=k: -0.5 * SATURATING[form](y, k), 10.0, [0, end], method=method).y[-1]
        assert abs(y) < max(k, 1e-8)


@pytest.mark.parametrize("method", ["auto", "ode15s", "radau"])
def test_noise_does_not_carry_a_dimerisation_below_zero(method, engine):
    func = lambda t, y: [-y[0], y[0] - 1e3 * y[1] ** 2, 1e3 * y[1] ** 2]
    y = solve(func, [1, 0, 0], [0, 1e12], method=method, rtol=1e-3, atol=1e-6, engine=engine).y[-1]
    close(y, tensor(0, 0, 1), 1e-4)


def test_an_explicit_method_does_not_jump_the_pole_either():
    assert abs(solve(lambda t, y: -0.5 * y / (1e-4 + y), 10.0, [0, 30], method="ode45").y[-1]) < 1e-7
    too_stiff = lambda t, y: -y / (1e-6 + y)
    with pytest.raises(StiffnessError):
        solve(too_stiff, 10.0, [0, 20], method="ode45")
    assert abs(solve(too_stiff, 10.0, [0, 20], method="ode45", error_control="global").y[-1]) < 1e-8


@pytest.mark.parametrize("rtol", [1e-4, 1e-11])
def test_a_quotient_of_two_zeros_is_passed(rtol, engine):
    rate = lambda v: (v + 40) / (1 - torch.exp(-(v + 40) / 10))
    sol = solve(lambda t, y: [10, rate(y[0])], [-65, 0], [0, 5], method="tsit5", rtol=rtol, engine=engine)
    close(sol.y[-1, 1], quad(lambda v: v / -math.expm1(-v / 10), -25, 25, points=[0])[0] / 10, rtol)
    assert sol.stats["rejected_steps"] < 5


@pytest.mark.parametrize("method", ["ode23", "auto", "ode15s", "radau"])
def test_a_peak_detector(method):
    """The reference is CVODES and LSODA with a longest step."""
    diode = lambda t, y: (1e-12 * (torch.exp((5 * torch.sin(314 * t) - y) / 0.026) - 1) - y / 1e5) / 1e-4
    close(solve(diode, 0.0, [0, 1], method=method).y[-1], 4.447743, 1e-4)


PULSES = {
    "bell": (lambda t: torch.exp(-(((t - 61) / 0.01) ** 2)), 0.01 * math.sqrt(math.pi)),
    "window": (lambda t: torch.sigmoid(500 * (t - 61)) * torch.sigmoid(500 * (61.1 - t)), 0.1),
    "soliton": (lambda t: torch.cosh(100 * (t - 61)) ** -2, 0.02),
    "train": (lambda t: torch.exp(1e4 * (torch.cos(2 * math.pi * (t - 5) / 10) - 1)), 100 * i0e(1e4)),
    "power of a wave": (lambda t: torch.sin(math.pi * t / 10) ** 2000, 100 * math.comb(2000, 1000) / 2**2000),
}


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
@pytest.mark.parametrize("name", PULSES)
@pytest.mark.parametrize("method", ["tsit5", "radau"])
def test_smooth_pulses_between_the_outputs(method, name, rule):
    pulse, area = PULSES[name]
    ours = lambda a: solve(lambda t, y: a * pulse(t) + 0 * y, 0.0, [0, 100], method=method, sensitivity=rule).y[-1]
    close(ours(scalar(2)), 2 * area, 1e-4)
    close(jacobian(ours, scalar(2)), area, 1e-4)


GATES = {
    "to a level": (lambda t, y, k: [k * (1 - y[0]) - 0.1 * y[0], -y[1]], [1.0, 0]),
    "to a wave": (lambda t, y, k: [k * (y[1] - y[0]) - 0.1 * y[0], y[2], -y[1]], [1.0, 1, 0]),
    "between fast pairs": (
        lambda t, y, k: [k * (y[2] - y[0]) + 1e5 * (y[1] - y[0]) - y[0], 1e5 * (y[0] - y[1]), k * (y[0] - y[2]) + 0.1],
        [1.0, 1, 1],
    ),
}


def by_exponentials(func, y0, rate, step=2e-3):
    """y(20) of a func that is affine in y and in its rate, which is held over each short step."""
    extended = lambda z, k: torch.stack([*(z[-1] * x for x in func(0, z[:-1] / z[-1], k)), 0 * z[-1]])
    z = torch.cat([y0, tensor(1)])
    closed, opened = (jacobian(lambda z, k=k: extended(z, k), z) for k in (0, 1))
    rates = rate(torch.arange(step / 2, 20, step))[:, None, None]
    for factor in torch.matrix_exp(step * (closed + rates * (opened - closed))):
        z = factor @ z
    return z[:-1]


@pytest.mark.parametrize("name", GATES)
@pytest.mark.parametrize(("rate", "steepness", "when"), [(1e8, 20, 15), (1e11, 100, 7.3), (1e5, 3, 10)])
def test_a_gate_that_closes(name, rate, steepness, when):
    func, y0 = GATES[name]
    wanted = by_exponentials(func, tensor(*y0), lambda t: (rate * torch.sigmoid(steepness * (when - t))).clamp(max=1e6))
    ours = lambda t, y: func(t, y, rate * torch.sigmoid(steepness * (when - t)))
    for method in "auto", "ode15s", "radau":
        close(solve(ours, y0, [0, 20], method=method).y[-1], wanted, 1e-4)


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
@pytest.mark.parametrize("method", ["ode15s", "radau"])
def test_a_gate_that_only_the_derivative_feels(method, rule):
    func = lambda t, y, a: a - 1e9 * torch.sigmoid(50 * (10 - t)) * y
    ours = lambda a: solve(func, 0.0, [0, 20], args=(a,), method=method, sensitivity=rule).y[-1]
    close(jacobian(ours, scalar(0)), 10 - (math.log(1e9 / 50) + 0.5772156649) / 50, 1e-4)


@pytest.mark.parametrize("method", ["auto", "radau"])
def test_a_gate_in_an_algebraic_equation(method, engine):
    divider = lambda t, y: [y[1] - y[0], 1e12 * torch.sigmoid(20 * (10 - t)) * (5 - y[1]) - y[1]]
    sol = solve(divider, [5.0, 5], [0, 20], mass=[1, 0], method=method, engine=engine, rtol=1e-4)
    assert abs(sol.y[-1, 1]) < 1e-8


LATE_PULSES = {
    "bell": (lambda u: torch.exp(-(u**2)), math.pi**0.5),
    "power of e": (lambda u: math.e ** -(u**2), math.pi**0.5),
    "power of two": (lambda u: 2 ** (-u * u), (math.pi / math.log(2)) ** 0.5),
    "two edges": (lambda u: torch.sigmoid(20 * u) * torch.sigmoid(20 * (2 - u)), 2),
    "one sigmoid": (lambda u: torch.sigmoid(1e4 * (1 - u**2)), 2),
}


@pytest.mark.parametrize("form", LATE_PULSES)
@pytest.mark.parametrize(("height", "rule"), [(2, "forward"), (0, "forward"), (0, "adjoint")])
def test_the_derivative_by_the_height_of_a_late_pulse(height, rule, form):
    pulse, area = LATE_PULSES[form]
    end = lambda a: solve(lambda t, y: a * pulse((t - 37) / 0.2) + 0 * y, 1.0, [0, 100], sensitivity=rule).y[-1]
    assert end(scalar(height)).item() == pytest.approx(1 + 0.2 * area * height, rel=1e-4)
    assert jacobian(end, scalar(height)).item() == pytest.approx(0.2 * area, rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "radau"])
def test_the_adjoint_counts_pulses_that_the_value_does_not_feel(method):
    func = lambda t, y, a: a * torch.sin(math.pi * t / 24) ** 100 + 0 * y
    end = lambda a: solve(func, 1.0, [0, 240], args=(a,), method=method, sensitivity="adjoint").y[-1]
    assert jacobian(end, scalar(0)).item() == pytest.approx(240 * math.comb(100, 50) / 2**100, rel=1e-4)


def test_a_late_pulse_is_waited_for_on_the_way_to_infinity():
    func = lambda t, y: [2 * torch.exp(-(((t - 168) / 0.5) ** 2)) - y[0], y[0]]
    assert solve(func, [0.0, 0], [0, math.inf], method="auto").y[-1, 1].item() == pytest.approx(math.pi**0.5, rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "ode15s", "radau"])
def test_a_slow_particle_is_turned_back_by_a_narrow_barrier(method):
    func = lambda t, y: [y[1], 200 * y[0] * torch.exp(-(y[0] ** 2))]
    assert solve(func, [-100.0, 1], [0, 200], method=method).y[-1, 1].item() == pytest.approx(-1, abs=1e-3)


ramp = lambda x: torch.nn.functional.softplus(x, beta=20)


@pytest.mark.parametrize(
    "pulse",
    [
        lambda t, clock: torch.sigmoid((clock - 50) * 50) * torch.sigmoid((51 - clock) * 50),
        lambda t, clock: ramp(t - 50) - 2 * ramp(t - 51) + ramp(t - 52),
    ],
)
def test_a_window_on_a_state_and_a_triangle_of_ramps(pulse):
    area = solve(lambda t, y: [1 + 0 * y[0], pulse(t, y[0])], [0.0, 0], [0, 1000], method="auto").y[-1, 1]
    assert area.item() == pytest.approx(1, rel=1e-3)


def test_a_step_that_is_taken_back_from_a_pole_does_not_end_just_past_it():
    def func(t, y):
        forth, loss = 2e-6 * y[0] / (4e-8 + y[0]) - 1e-5 * y[1], 2.5e-6 * y[1] ** 2 / (0.25 + y[1] ** 2)
        return [-forth, forth - loss]

    assert abs(solve(func, [2.5, 0], [0, 6.85e9], method="ode15s", rtol=1e-5, atol=1e-8).y[-1, 0]) < 1e-8


@pytest.mark.parametrize("method", ["auto", "ode15s", "radau"])
@pytest.mark.parametrize("ratio", [0.1, 1.0, 3.0])
def test_a_pair_in_balance_does_not_slip_below_zero_together(method, ratio):
    def func(t, y):
        used, released = 1e-5 * y[0] ** 2 / (0.04 + y[0] ** 2), 0.01 * (y[2] - ratio * y[0])
        return [released - used, used, -released]

    for end in 1e15, 1e17, 3e18:
        solution = solve(func, [1.4, 0, 0.45], [0, end], method=method, on_failure="nan")
        # From 1e15 time constants on, Newton's matrix may be singular to rounding.
        assert abs(solution.y[-1, 1] - 1.85) < 1e-4 or (end > 1e15 and solution.status < 0)


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_the_hessian_by_the_frequency_of_narrow_pulses_is_right_or_warned_of(rule):
    """A second state has a large atol, which must not excuse the first."""
    func = lambda t, y, w: [100 * torch.exp(-(1 + torch.cos(w * t)) / 1e-4), 0 * y[1]]
    total = lambda w: solve(func, [0, 1e9], [0, 43], args=(w,), method="ode15s", sensitivity=rule, atol=[1e-9, 1e3])
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        curvature = hessian(lambda w: total(w).y[-1, 0], scalar(1.0))
    close(curvature, scalar(2 * 7 * 200 * math.pi * i0e(1e4)), 0.05 if seen else 1e-3)
