"""Round numbers, restarts and pulses, where an error estimate alone is fooled."""

import itertools
import math

import pytest
import torch
from problems import close, scalar, tensor
from torch.autograd.functional import jacobian

from torch_odesens import Event, StepSizeError, odeint, solve

ADAPTIVE = ["ode23", "ode45", "tsit5", "dop853", "ode15s", "radau", "auto"]
each_method = pytest.mark.parametrize("method", ADAPTIVE)


@pytest.mark.parametrize("rtol", [1e-6, 1e-10])
def test_a_dose_after_rest(rtol, engine):
    dose = Event(time=8.0, reset=lambda t, y: y + 100)
    y = solve(lambda t, y: -0.1 * y, 0.0, [0, 18], events=dose, rtol=rtol, engine=engine).y[-1]
    close(y, 100 / math.e, 30 * rtol)


def test_infusions_in_round_numbers():
    func = lambda t, y, x: torch.where((t > x[0]) & (t < x[0] + x[1]), 1.0, 0.0) - x[2] * y
    for start, length, rate in itertools.product([1, 2, 8, 10, 24], [0.5, 1, 2, 10], [0.1, 0.5, 1, 2]):
        y = solve(func, 0.0, [0, start + length + 1 / rate], args=(tensor(start, length, rate),)).y[-1]
        close(y, -math.expm1(-rate * length) / rate / math.e, 2e-5)


@pytest.mark.parametrize("options", [{"first_step": 1}, {"first_step": 1, "max_step": 1}, {"max_step": 1}])
@each_method
def test_round_steps(options, method):
    close(solve(lambda t, y: -y, 1.0, [0, 2], method=method, **options).y[-1], math.exp(-2), 5e-5)
    wave = lambda t, y: torch.sin(4 * math.pi * t) ** 2 + 0 * y
    close(solve(wave, 0.0, [0, 4], method=method, **options).y[-1], 2, 1e-4)


def test_the_adjoint_restarts_at_round_output_times():
    loss = lambda k: solve(lambda t, y: k - y, torch.ones(40), [0, 1, 2, 3, 4]).y[1:].sum()
    close(jacobian(loss, torch.ones(40)), torch.full((40,), 4 - sum(math.exp(-t) for t in range(1, 5))), 1e-5)


@each_method
def test_a_wave_that_starts_after_rest(method):
    func = lambda t, y: torch.where(t > 2, torch.sin(2 * math.pi * t) ** 2, 0.0)
    close(solve(func, 0.0, [0, 6], method=method).y[-1], 2, 1e-4)


@each_method
@pytest.mark.parametrize("compiles", [True, False])
def test_a_pulse_that_the_outputs_resolve(method, compiles):
    exp = torch.exp if compiles else math.exp
    y = solve(lambda t, y: exp(-((t - 400) ** 2) / 50) + 0 * y, 0.0, torch.linspace(0, 700, 141), method=method).y
    close(y[-1], math.sqrt(50 * math.pi), 1e-4)


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_a_pulse_of_no_height_has_a_derivative(rule):
    func = lambda t, y, height: height * torch.exp(-((t - 400) ** 2) / 50)
    end = lambda height: solve(func, 0.0, torch.linspace(0, 700, 141), args=(height,), sensitivity=rule).y[-1]
    close(jacobian(end, scalar(0)), math.sqrt(50 * math.pi), 1e-4)


def test_a_pulse_written_with_if():
    func = lambda t, y: (1.0 if 5 < t < 6 else 0.0) * (1 - y) - y
    y = odeint(func, scalar(0), torch.linspace(0, 10, 100))
    close(y[-1], (1 - math.exp(-2)) * math.exp(-4) / 2, 1e-4)


def stimulated(p, start, compiles=True, **options):
    def func(t, y):
        boost = torch.where(t < start, 0.0, p[1]) if compiles else 0.0 if t < start else p[1]
        v = p[0] * (1 + boost) * y[0] - p[2] * y[1]
        return torch.stack([-v, v])

    return solve(func, [5e5, 100], [0, start, start + 6], **options).y[-1, 1]


@pytest.mark.parametrize("start", [24, 1e7])
@pytest.mark.parametrize("rule", ["forward", "adjoint"])
@pytest.mark.parametrize("method", ["ode15s", "radau", "auto"])
def test_a_late_stimulus_on_a_fast_reaction(start, rule, method):
    p, exact = tensor(1e3, 1e5, 1e4), lambda p: 500100 * p[0] * (1 + p[1]) / (p[0] * (1 + p[1]) + p[2])
    ours = lambda p: stimulated(p, start, method=method, sensitivity=rule)
    close(jacobian(ours, p) * p, jacobian(exact, p) * p, 1e-4)


def test_a_late_stimulus_written_with_if():
    close(stimulated(tensor(1e3, 1e5, 1e4), 1e6, False, method="ode15s"), 500100 * (1 - 1e-4), 1e-5)


@pytest.mark.parametrize("func", [lambda t, y: 1 / (t - 1) ** 2, lambda t, y: (2 * t).tan(), lambda t, y: y * y])
def test_no_pole_is_stepped_over(func):
    with pytest.raises(StepSizeError):
        solve(func, 1.0, [0, 2], method="tsit5")


@pytest.mark.parametrize("rate", [6.0, 12.5, 40.0])
def test_the_interpolant_of_dop853_at_the_edge_of_its_stability(rate):
    t = torch.linspace(0, 30, 301)
    y = solve(lambda t, y: rate * (1 - y), 0.0, t, method="dop853", rtol=1e-6, atol=1e-9).y
    close(y, 1 - torch.exp(-rate * t), 4e-5)
