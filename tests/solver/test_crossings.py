"""The rules of `docs/events.md`, one by one."""

import math

import pytest
import torch
from problems import TIGHT, close, close_to_second_order, scalar, tensor
from torch.autograd.functional import jacobian

from torch_odesens import Event, EventError, odeint_event, solve

fall = lambda t, y: [y[1], -9.8]


@pytest.mark.parametrize(
    "ground",
    [
        lambda t, y: torch.where(y[0] < 0, -1.0, 1.0),
        lambda t, y: 1 - (y[0] <= 0).double(),
        lambda t, y: y[0].clamp(min=0),
        lambda t, y: y[0].floor() + 0.5,
    ],
)
def test_an_event_fires_however_its_sign_changes(ground, rule):
    when = lambda height: solve(fall, [height, 0], [0, 20], events=ground, sensitivity=rule).event_t[0]
    close_to_second_order(when, lambda height: (height / 4.9).sqrt(), scalar(10), 1e-6)


def test_an_event_that_a_jump_in_time_causes(engine, rule):
    def charge(x):
        current = lambda t: torch.where(t < x[0], 1.0, 5.0)
        cut_off = Event(lambda t, q: q - 0.15 * current(t), direction=-1)
        sol = solve(lambda t, q: -x[1] * q, 1.0, [0, 9], events=cut_off, engine=engine, sensitivity=rule, **TIGHT)
        return sol.event_t[0] * sol.event_y[0]

    close_to_second_order(charge, lambda x: x[0] * torch.exp(-x[0] * x[1]), tensor(2, 0.3))


def test_an_event_that_another_ones_reset_causes(rule):
    def ours(x):
        dose, toxic = Event(time=x[0], reset=lambda t, y: y + x[1]), Event(lambda t, y: y - 2, direction=1)
        sol = solve(lambda t, y: -y, 1.0, [0, 9], events=[toxic, dose], sensitivity=rule, **TIGHT)
        assert sol.event_index.tolist() == [1, 0]
        return sol.event_t[1] * sol.event_y[1]

    close_to_second_order(ours, lambda x: x[0] * (torch.exp(-x[0]) + x[1]), tensor(0.7, 3))


def test_a_function_that_stays_at_zero_in_a_black_box():
    deadline = lambda t, y: torch.zeros_like(t) if t > 2 else y[0]
    close(odeint_event(lambda t, y: torch.ones_like(y), torch.ones(1), scalar(0), event_fn=deadline)[0], 2, 1e-9)


def test_touching_zero_is_no_event():
    touch = Event(lambda t, y: (t - 1) ** 2, terminal=False)
    assert not len(solve(lambda t, y: -y, 1.0, [0, 1, 2], events=touch, jump_t=[1]).event_t)


@pytest.mark.parametrize("width", [0.3, 1e-3])
@pytest.mark.parametrize("place", [lambda t, y: t, lambda t, y: y[0]])
def test_a_bell_shaped_margin(width, place):
    func = lambda t, y: [1, (torch.exp(-(((place(t, y) - 5.3) / width) ** 2)) > math.exp(-1)).double()]
    close(solve(func, [0, 0], [0, 10]).y[-1, 1], 2 * width, 1e-9)
    event = Event(lambda t, y: 1 / torch.cosh((place(t, y) - 7.7) / width) - 0.5, terminal=False)
    found = solve(lambda t, y: [1, 0], [0, 0], [0, 10], events=event).event_t
    close(found, 7.7 + width * math.acosh(2) * tensor(-1, 1), 1e-12)


@pytest.mark.parametrize("start", [0.0, 0.1, -7.3])
def test_a_timed_event_gets_exactly_its_time(start, engine):
    times, amounts = tensor(0.1, 0.3, 12, 24), tensor(1, 10, 100, 1000, 1e4)
    doses = Event(time=times, reset=lambda t, y: y + amounts[torch.searchsorted(times, t)])
    sol = solve(lambda t, y: 0 * y, 0.0, [start, 30], events=doses, engine=engine)
    assert sol.y[-1] == 1111 and torch.equal(sol.event_t, times)


@pytest.mark.parametrize("time", [0.1, 0.7])
def test_a_dose_at_a_start_of_another_precision(time):
    for t, when in (torch.tensor([time, 1]).float(), time), (tensor(time, 1), torch.tensor(time).float()):
        y = solve(lambda t, y: 0 * y, 0.0, t, events=Event(time=when, reset=lambda t, y: y + 1)).y
        assert y.tolist() == [0, 1]


def test_all_events_on_one_surface_fire_in_their_order(engine, rule):
    def ours(x):
        refill = Event(lambda t, y: y[0] - x[0], direction=1, reset=lambda t, y: [0, y[1] + t])
        double = Event(lambda t, y: 3 * y[0] ** 2 - 3 * x[0] ** 2, direction=1, reset=lambda t, y: [y[0], 2 * y[1]])
        sol = solve(lambda t, y: [x[1], 0], [0, 0], [0, 2], events=[refill, double], engine=engine, sensitivity=rule)
        assert sol.event_index.tolist() == [0, 1, 0, 1]
        return sol.y[-1].prod()

    close_to_second_order(ours, lambda x: (2 * x[1] - 2 * x[0]) * 8 * x[0] / x[1], tensor(1.1, 1.3))


@pytest.mark.parametrize(
    "above",
    [
        lambda y: torch.heaviside(y - 1, scalar(1)),
        lambda y: (3 * y > 3).double(),
        lambda y: (y.log() + 7 > 7).double(),
    ],
)
def test_two_spellings_of_one_surface(above, rule):
    func = lambda t, y, a: a * (1 - y > 0) + 3 * a * above(y)
    end = lambda a: solve(func, 0.0, [0, 2], args=(a,), sensitivity=rule).y[-1] ** 2
    close_to_second_order(end, lambda a: (6 * a - 2) ** 2, scalar(1.3))


@pytest.mark.parametrize("method", ["ode23", "tsit5", "ode15s"])
def test_kinks_that_are_crossed_regularly_stay_located(method):
    sol = solve(lambda t, y: torch.sin(2 * math.pi * t).relu(), 0.0, [0, 365], method=method, rtol=1e-9)
    close(sol.y[-1], 365 / math.pi, 1e-5)
    assert sol.stats["crossings"] >= 729


def test_kinks_in_time_are_located_among_any_number():
    centres = torch.linspace(1, 99, 100)
    y = solve(lambda t, y: (1e-3 - (t - centres).abs()).relu(), torch.zeros(100), [0, 100]).y[-1]
    close(y, torch.full((100,), 1e-6), 1e-6)


def test_a_regularised_sign_jumps_like_one(rule):
    func = lambda t, y, s: (s - t) / (s - t).abs().clamp(min=1e-12) + 0 * y
    close(jacobian(lambda s: solve(func, 0.0, [0, 1], args=(s,), sensitivity=rule).y[-1], scalar(0.4)), 2, 1e-3)


def test_a_comparison_with_nan_is_false_as_in_torch(engine):
    func = lambda t, y: [1, (y[0].sqrt() >= 0.5).double()]
    close(solve(func, [-1, 0], [0, 2], engine=engine).y[-1, 1], 0.75)


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_the_time_at_which_a_tank_runs_empty_is_refused(rule):
    def tank(k, level=0.0):
        func, empty = lambda t, h: -k * h.clamp(min=0).sqrt(), Event(lambda t, h: h - level)
        return solve(func, 2.0, [0, 5, 40], method="tsit5", events=empty, sensitivity=rule)

    with pytest.raises(EventError, match="slope vanishes"):
        jacobian(lambda k: tank(k).event_t[0], scalar(0.1))
    close(jacobian(lambda k: tank(k).y[1], scalar(0.1)), -5 * (math.sqrt(2) - 0.25), 1e-5)
    close(jacobian(lambda k: tank(k, 0.01).event_t[0], scalar(0.1)), -200 * (math.sqrt(2) - 0.1), 1e-4)


@pytest.mark.parametrize(("direction", "slopes"), [(1, (-1, 1)), (-1, (-5, 5))])
def test_the_derivative_by_an_output_time_on_a_switch_is_from_before_it(direction, slopes):
    func = lambda t, y: torch.where(t < 1, 1.0, 5.0) + 0 * y
    close(jacobian(lambda t: solve(func, 0.0, t).y[1], tensor(1 - direction, 1)), tensor(*slopes))
    close(jacobian(lambda t: solve(func, 0.0, t).y.sum(), tensor(1, 1 - direction)), tensor(*slopes))


@pytest.mark.parametrize("method", ["ode23", "auto", "dop853"])
def test_an_output_on_a_bounce_comes_before_it(method, rule):
    def speeds(gravity):
        bounce = Event(lambda t, y: y[0], direction=-1, reset=lambda t, y: [y[0], -0.5 * y[1]])
        options = {"method": method, "sensitivity": "adjoint" if (method, rule) == ("auto", "discrete") else rule}
        return solve(lambda t, y: [y[1], -gravity], [1, 0], [0, 1, 2], events=bounce, **options).y[1:, 1]

    close(speeds(scalar(2)), tensor(-2, -1), 1e-9)
    close(torch.autograd.functional.jacobian(speeds, scalar(2)), tensor(-1, -1.25), 1e-6)
