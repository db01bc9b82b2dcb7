"""Conditions, and functions that are noise, stay at zero, or can never fire."""

import math
import os
import signal
import threading

import pytest
import torch
from problems import TIGHT, close, close_to_second_order, scalar, tensor
from torch.autograd.functional import jacobian

from torch_odesens import AccuracyWarning, Event, solve

both_rules = pytest.mark.parametrize("rule", ["forward", "adjoint"])
rise = lambda t, y: 1 + 0 * y


@pytest.mark.parametrize(("level", "exact"), [(1, lambda x: x[2]), (8, lambda x: x[1] / x[0])])
def test_a_condition_fires_when_its_last_part_turns_true(level, exact, rule, engine):
    def when(x):
        both = Event(lambda t, y: (y > x[1]) & (t > x[2]))
        return solve(lambda t, y: x[0] + 0 * y, 0.0, [0, 9], events=both, sensitivity=rule, engine=engine).event_t[0]

    close_to_second_order(lambda x: when(x) ** 2, lambda x: exact(x) ** 2, tensor(1.2, level, 5))


@pytest.mark.parametrize(("direction", "times"), [(0, [5, 7, 11]), (1, [5, 7, 11]), (-1, [1, 5.5, 7.5])])
def test_a_condition_that_is_true_at_the_start_has_not_turned_true(direction, times):
    either = lambda t, y: (y < 1) | ((t - 5.25).abs() < 0.25) | ((y > 7) & ~(y > 7.5)) | (t >= 11)
    for _ in range(3):
        sol = solve(rise, 0.0, [0, 12], events=Event(either, direction=direction, terminal=False))
        close(sol.event_t, tensor(*times))


def test_conditions_with_resets(rule):
    def ours(x):
        refill = Event(lambda t, y: y < x[1:], reset=lambda t, y, fired: torch.where(fired, 1.0, y))
        sol = solve(lambda t, y: -x[0] * y, [1, 1], [0, 1.5], events=refill, sensitivity=rule, **TIGHT)
        assert sol.event_index.tolist() == [0, 1, 0]
        return sol.y[-1].sum()

    exact = lambda x: torch.exp(-1.5 * x[0]) * (1 / x[1] ** 2 + 1 / x[2])
    close_to_second_order(ours, exact, tensor(1, 0.5, 0.3))


def test_a_condition_in_python():
    sol = solve(rise, 0.0, [0, 9], events=lambda t, y: bool(y > 2) and bool(t > 1))
    close(sol.event_t, tensor(2), 1e-9)


@pytest.mark.parametrize(
    "function",
    [lambda t, y: (y > 0.5).double(), lambda t, y: torch.where(t > 0.5, 1.0, 0.0), lambda t, y: t % 0.4],
)
def test_a_function_that_cannot_fire_is_warned_of(function, engine):
    with pytest.warns(AccuracyWarning, match="without changing sign"):
        solve(rise, 0.0, [0, 1], events=Event(function, terminal=False), engine=engine)


def test_an_equality_in_time_is_refused():
    with pytest.raises(ValueError, match="t >= 5"):
        solve(rise, 0.0, [0, 9], events=lambda t, y: (t % 2 == 0) & (y > 1))


@both_rules
@pytest.mark.parametrize("as_condition", [False, True])
@pytest.mark.parametrize(("method", "end"), [("auto", 96.0), ("ode45", 500.0), ("ode15s", 1e6), ("radau", math.inf)])
def test_noise_beneath_atol_fires_nothing(method, end, as_condition, rule):
    def peak(k):
        top = lambda t, y: k[0] * y[0] < k[1] * y[1] if as_condition else k[0] * y[0] - k[1] * y[1]
        oral = lambda t, y: [-k[0] * y[0], k[0] * y[0] - k[1] * y[1]]
        return solve(oral, [1, 0], [0, end], events=Event(top, terminal=False), method=method, sensitivity=rule).event_t

    exact, k = lambda k: ((k[0] / k[1]).log() / (k[0] - k[1]))[None], tensor(1.5, 0.3)
    close(peak(k), exact(k), 1e-4)
    close(jacobian(peak, k), jacobian(exact, k), 1e-4)


@pytest.mark.parametrize("method", ["ode45", "auto", "radau"])
def test_each_dose_has_one_peak_however_long_the_pause(method):
    events = [Event(lambda t, y: 1.5 * y[0] + 1 - y[1], direction=-1, terminal=False)]
    events += [Event(time=[0, 300, 600], reset=lambda t, y: y + tensor(1, 0))]
    sol = solve(lambda t, y: [-1.5 * y[0], 1.5 * y[0] + 1 - y[1]], [0, 1], [0, 900], events=events, method=method)
    close(sol.event_t[sol.event_index == 0] % 300, torch.full((3,), 2 * math.log(1.5)), 1e-4)


@both_rules
@pytest.mark.parametrize("level", [1e-8, 1e-9, 1e-14])
def test_a_threshold_near_atol_is_crossed_at_speed(level, rule):
    def extinction(k):
        extinct = Event(lambda t, y: y[0] - level, direction=-1, reset=lambda t, y: [0 * y[0], y[1]])
        sol = solve(lambda t, y: [-k * y[0], y[0]], [1, 0], [0, 20], events=extinct, method="auto", sensitivity=rule)
        return torch.stack([sol.event_t[0], sol.y[-1, 1]])

    close(jacobian(extinction, scalar(2)), tensor(math.log(level), -1) / 4, 1e-3)


@both_rules
def test_a_switch_near_atol_is_crossed_at_speed(rule):
    func = lambda t, y, k: [-k * y[0], torch.where(y[0] > 1e-9, 1.0, 0.0)]
    ours = lambda k: solve(func, [1, 0], [0, 20], args=(k,), method="auto", sensitivity=rule).y[-1, 1]
    close(jacobian(ours, scalar(2)), math.log(1e-9) / 4, 1e-3)


def charged(end, overpotential=0.0, **options):
    """A cell is charged at a constant current, and then held at the voltage at which the event fires."""
    excess = lambda t, y: 3 + 1.2 * y[0] + 0.05 * y[1] + overpotential * torch.asinh(2 * y[1]) - 4.1
    cell = lambda t, y: [y[1] / 3600, torch.where(y[2] < 0.5, y[1] - 2, excess(t, y)), 0 * y[2]]
    full = Event(excess, reset=lambda t, y: [y[0], y[1], 1])
    return solve(cell, [0.2, 2, 0], [0, end], mass=[1, 0, 1], events=full, max_steps=1000, **options)


@pytest.mark.parametrize("method", ["auto", "radau"])
def test_a_function_that_stays_at_zero_costs_nothing(method, engine):
    sol = charged(1500, method=method, engine=engine)
    close(sol.y[-1, 0], 11 / 12 - math.exp(-360 / 150) / 12, 1e-5)
    sol = charged(1e4, 0.05, method=method, engine=engine)
    assert len(sol.event_t) == 1 and sol.stats["crossings"] < 5
    close(sol.y[-1, 0], 11 / 12, 1e-5)


def test_ctrl_c_ends_a_solve_whose_time_goes_into_its_margins(ctrl_c):
    """Each step is at rest, and is scanned for thousands of near misses."""
    wobble = Event(lambda t, y: y + 1.0001 + torch.sin(1e4 * t))
    run = lambda end: solve(lambda t, y: 0 * y, 0.0, [0, end], events=wobble, max_step=1.0)
    run(1.0)
    threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        run(9e5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("function", "level"),
    [
        (lambda t, y: y[0].log10() + 12, 1e-12),
        (lambda t, y: y.norm() < 1e-9, 1e-9 / 2**0.5),
        (lambda t, y: y[0].abs() < 1e-13, 1e-13),
    ],
)
def test_a_level_beneath_atol_that_is_not_linear_in_the_state(function, level, dtype):
    y0 = torch.ones(2, dtype=dtype)
    times = solve(lambda t, y: -0.5 * y, y0, [0, 1000], events=Event(function), method="auto").event_t
    assert times.tolist() == pytest.approx([-2 * math.log(level)], rel=1e-3)


def test_a_state_that_leaves_its_rest_at_speed_does_not_graze():
    started = Event(lambda t, y: (y > 0) & (t > 1))
    when = lambda lag: solve(lambda t, y: torch.where(t > lag, 1.0, 0.0) + 0 * y, 0.0, [0, 10], events=started).event_t
    close(jacobian(when, scalar(3)), tensor(1))


@pytest.mark.parametrize("method", ["auto", "ode15s", "radau"])
@pytest.mark.parametrize(
    ("func", "y0", "function", "time"),
    [
        (lambda t, y: [1.0], [1.7e9], lambda t, y: y[0] - (1.7e9 + 60), 60),
        (lambda t, y: [0.001], [101325], lambda t, y: y[0] - 101325.1, 100),
        (lambda t, y: [7500.0, 7501.0], [7e6 + 10, 7e6], lambda t, y: y[0] - y[1], 10),
        (lambda t, y: -0.1 * (y - 293), [373], lambda t, y: y[0] - 293.001, 10 * math.log(8e4)),
        (lambda t, y: [-y[0], 0.0], [1, 1e-9], lambda t, y: y[0] - y[1], math.log(1e9)),
    ],
    ids=["clock", "pressure", "overtaking", "cooling", "level in a state"],
)
def test_a_crossing_within_the_tolerance_fires_if_the_flow_passes_through(func, y0, function, time, method):
    times = solve(func, y0, [0, 300], events=Event(function, terminal=False), method=method).event_t
    assert times.tolist() == pytest.approx([time], rel=0.02)


@pytest.mark.parametrize("method", ["auto", "radau"])
def test_a_ball_that_starts_at_rest_within_the_tolerance_of_its_floor_bounces(method):
    bounce = Event(lambda t, y: y[0] - 6371000, direction=-1, reset=lambda t, y: [y[0], -0.8 * y[1]])
    close(solve(lambda t, y: [y[1], -10.0], [6371005, 0], [0, 2], events=bounce, method=method).y[-1, 1], -2, 1e-3)


def test_a_model_that_lies_wholly_near_atol_still_has_its_peak():
    oral, peak = lambda t, y: [-y[0], y[0] - 0.1 * y[1]], Event(lambda t, y: y[0] - 0.1 * y[1])
    assert 2 < solve(oral, [1e-8, 0], [0, 48], events=peak, method="auto").event_t.item() < 4


@pytest.mark.parametrize("method", ["auto", "ode15s"])
def test_a_gap_within_the_tolerance_closes_slowly(method):
    func, met = lambda t, y: [7000.0, 7000.01], Event(lambda t, y: y[0] - y[1])
    close(solve(func, [7e6 + 0.1, 7e6], [0, 1e4], events=met, method=method).event_t, tensor(10), 1e-4)


@pytest.mark.parametrize("method", ["auto", "ode15s", "radau"])
@pytest.mark.parametrize("level", [1e3, 1e5])
def test_a_function_that_has_rested_at_zero_fires_when_it_moves_again(level, method):
    func = lambda t, y: [10 * (level - y[0]), -0.1 * y[1]]
    either = Event(lambda t, y: torch.maximum(y[0] - level, 0.01 - y[1]))
    times = solve(func, [0.0, 1], [0, 200], events=either, method=method).event_t
    assert times.tolist() == pytest.approx([10 * math.log(100)], rel=1e-3)


def test_a_condition_on_a_staircase_fires_at_each_stair(engine):
    behind = Event(lambda t, y: torch.floor(t) > y[0], reset=lambda t, y: y + 1)
    assert solve(lambda t, y: 0 * y, [0.0], [0, 9.5], events=behind, engine=engine).y[-1] == 9


@pytest.mark.parametrize("offset", [0.25, 0.303])
def test_a_late_dose_into_a_float32_state_comes_on_time(offset, engine):
    dose = Event(time=[1e5 + offset], reset=lambda t, y: y + 1)
    y = solve(lambda t, y: -y, torch.zeros(1).float(), [1e5, 1e5 + 1], events=dose, method="tsit5", engine=engine).y
    assert abs(y[-1] - math.exp(offset - 1)) < 1e-5


def test_a_reactant_that_has_run_out_does_not_let_noise_fire_another_event():
    func = lambda t, y: [-5 * y[0].clamp(min=0) ** 0.5, -y[1], y[1] - 2 * y[2]]
    peak = Event(lambda t, y: y[1] - 2 * y[2], direction=-1, terminal=False)
    sol = solve(func, [2, 1, 0], [0, 3425], method="auto", nonnegative=[True, False, False], events=peak)
    close(sol.event_t, [math.log(2)], 1e-5)
