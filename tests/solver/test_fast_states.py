"""The slope of a fast state amplifies its error. Crossings, and derivatives by times, need that slope."""

import math
import warnings

import pytest
import torch
from problems import close, scalar, tensor
from torch.autograd.functional import hessian, jacobian

from torch_odesens import AccuracyWarning, Event, solve

pytestmark = pytest.mark.parametrize("rule", ["forward", "adjoint"])
methods = pytest.mark.parametrize("method", ["auto", "radau"])


def receptor(t, y, elimination, rate=1e8):
    """The drug is c = 10 exp(-elimination t), and the occupancy c / (1 + c)."""
    return [-elimination * y[0], rate * (y[0] * (1 - y[1]) - y[1])]


@methods
def test_a_fast_state_at_an_event(method, rule):
    options = {"method": method, "sensitivity": rule, "rtol": 1e-7}
    ours = lambda x: solve(receptor, [10, 0], [0, 24], args=(x[0],), events=lambda t, y, _: y[0] - x[1], **options)
    close(jacobian(lambda x: ours(x).event_y[0, 1], tensor(0.5, 1)), tensor(0, 0.25), 1e-4)


@methods
@pytest.mark.parametrize("output", [1, 2])
def test_a_fast_state_by_an_output_time(method, rule, output):
    options, bound = {"method": method, "sensitivity": rule}, 1 / (1 + math.exp(2) / 10)
    ours = lambda s: solve(receptor, [10, 0], s * tensor(0, 1, 2) / output, args=(0.5,), **options).y[output, 1]
    close(jacobian(ours, scalar(4)), -0.5 * bound * (1 - bound), 1e-4)


@pytest.mark.parametrize(("method", "rate"), [("tsit5", 100), ("radau", 1e9)])
def test_a_second_derivative_by_an_output_time_is_right_or_warned_of(method, rate, rule):
    def effect(end, rate):
        func = lambda t, y: [-0.1 * y[0], rate * (y[0] - y[1])]
        return solve(func, [100, 0], end * tensor(0, 1), method=method, sensitivity=rule).y[-1, 1]

    close(hessian(lambda end: effect(end, 1.0), scalar(24)), math.exp(-2.4) / 0.9, 1e-3)
    with pytest.warns(AccuracyWarning, match="by an output time"):
        hessian(lambda end: effect(end, rate), scalar(24))


@methods
def test_a_threshold_on_a_fast_state(method, rule):
    func = lambda t, y, k: [*receptor(t, y, k, 1e6), torch.where(y[1] > 0.5, 1.0, 0.0)]
    ours = lambda k: solve(func, [10, 0, 0], [0, 24], args=(k,), method=method, sensitivity=rule).y[-1, 2]
    close(jacobian(ours, scalar(0.5)), -4 * math.log(10), 1e-4)


@methods
def test_mains_through_a_nanosecond(method, rule):
    func = lambda t, y, a: (a * torch.sin(100 * math.pi * t) - y) / 1e-9
    options = {"events": Event(lambda t, y, a: y - 2.5, direction=1), "method": method, "sensitivity": rule}
    ours = lambda a: solve(func, 0.0, [0, 0.01], args=(a,), **options).event_t[0]
    close(jacobian(ours, scalar(5)), -0.1 / math.sqrt(0.75) / (100 * math.pi), 1e-4)


def test_the_hessian_across_a_kink_of_a_fast_state(rule):
    func = lambda t, y, level: [*receptor(t, y, 0.5, 1e5), (y[1] - level).relu()]
    ours = lambda x: solve(func, [10, 0, 0], [0, 24], args=(x,), method="radau", sensitivity=rule).y[-1, 2]
    close(hessian(ours, scalar(0.5)), 8, 1e-3)


@pytest.mark.parametrize("resistance", [1e3, 10, 0.1, 1e-3])
def test_the_hessian_by_a_switch_time_is_right_or_warned_of(rule, resistance):
    def shared(start):
        def func(t, y):
            current = torch.where(t < start, 0.0, 1 / resistance) * (y[0] - y[1])
            return [-current / 1e-6, (current - y[1] / 1e6) / 2e-6]

        return solve(func, [5, 0], [0, 2], method="auto", sensitivity=rule).y[-1, 1]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        found = hessian(shared, scalar(1))
    assert not (caught and resistance > 100)
    if not caught:
        close(found, 5 / 27 * math.exp(-1 / 3), 0.05)


def test_the_hessian_of_an_event_time_by_an_explicit_method(rule):
    def time(level, rate):
        func, event = lambda t, y: [-0.1 * y[0], rate * (y[0] - y[1])], Event(lambda t, y: y[1] - level, direction=-1)
        return solve(func, [100, 0], [0, 100], events=event, sensitivity=rule).event_t[0]

    close(hessian(lambda level: time(level, 1.0), scalar(1)), 10, 1e-3)
    close(hessian(lambda level: time(level, 100.0), scalar(1)), 10, 1e-3)
