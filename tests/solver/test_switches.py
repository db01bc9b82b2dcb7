import math

import pytest
import torch
from problems import TIGHT, close, close_to_second_order, scalar, tensor
from torch.autograd.functional import hessian, jacobian

from torch_odesens import AccuracyWarning, Event, EventError, solve

INFUSIONS = {
    "where": lambda t, a, s: torch.where(t < s, a, 0.0),
    "comparison": lambda t, a, s: a * (s >= t),
    "sign": lambda t, a, s: a * (1 + torch.sign(s - t)) / 2,
    "heaviside": lambda t, a, s: a * torch.heaviside(s - t, torch.ones(())),
    "both sides": lambda t, a, s: 2 * a * (t < s) + a * (t >= s) - a,
}


def infused(x):
    return x[0] * (1 - torch.exp(-x[1])) * torch.exp(x[1] - 2)


@pytest.mark.parametrize("name", INFUSIONS)
def test_a_switch_in_time(name, rule):
    ours = lambda x: solve(
        lambda t, y: INFUSIONS[name](t, *x) - y, 0.0, [0, 2], sensitivity=rule, engine="native", **TIGHT
    ).y[-1]
    close_to_second_order(ours, infused, tensor(1.5, 0.7))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "ode23"},
        {"method": "ode15s"},
        {"method": "rk4", "step_size": 0.03},
        {"engine": "torch", "method": "dop853"},
        {"jump_t": [0.7]},
    ],
)
def test_with_each_kind_of_method(options):
    ours = lambda x: solve(lambda t, y: INFUSIONS["where"](t, *x) - y, 0.0, [0, 2], rtol=1e-9, atol=1e-11, **options).y[
        -1
    ]
    close_to_second_order(ours, infused, tensor(1.5, 0.7), 1e-6)


def overflow(x, **options):
    """Grows until it reaches a level, and then relaxes to 5."""
    func = lambda t, y: torch.where(y < x[2], x[1] * y, 5 - y)
    return solve(func, x[0], [0, 2], **{**TIGHT, **options}).y[-1]


def overflow_exact(x):
    return 5 + (x[2] - 5) * torch.exp(torch.log(x[2] / x[0]) / x[1] - 2)


def test_a_switch_on_the_state(engine, rule):
    close_to_second_order(lambda x: overflow(x, engine=engine, sensitivity=rule), overflow_exact, tensor(1, 0.9, 2))


def test_third_order_across_a_switch():
    close(*(torch.func.jacfwd(torch.func.hessian(f))(tensor(1, 0.9, 2)) for f in (overflow, overflow_exact)))


def test_backwards_in_time(rule):
    ours = lambda x: solve(lambda t, y: -x[0] * (t > 2 - x[1]) + y, 0.0, [2, 0], sensitivity=rule, **TIGHT).y[-1]
    close_to_second_order(ours, infused, tensor(1.5, 0.7))


@pytest.mark.parametrize(
    "kink",
    [
        lambda y, c: y.clamp(max=c),
        lambda y, c: torch.minimum(y, c),
        lambda y, c: c - torch.relu(c - y),
        lambda y, c: (y + c - (y - c).abs()) / 2,
    ],
)
@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_second_derivatives_jump_at_a_kink(kink, rule):
    ours = lambda x: solve(lambda t, y: kink(y, x[1]), x[0], [0, 2], sensitivity=rule, **TIGHT).y[-1]
    close_to_second_order(ours, lambda x: x[1] * (3 - torch.log(x[1] / x[0])), tensor(1, 2))


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        (lambda t, w: (t > 50) & (t < 50 + w), lambda w: w),
        (lambda t, w: (t - 50).abs() < w, lambda w: 2 * w),
        (lambda t, w: (t - 50) ** 2 < w, lambda w: 2 * w.sqrt()),
        (lambda t, w: (t + 1) % 7 < w, lambda w: 14 * w),
        (lambda t, w: t.sin() > 1 - w, lambda w: 32 * torch.acos(1 - w)),
    ],
)
def test_narrow_pulses_are_not_stepped_over(pulse, area):
    close_to_second_order(
        lambda w: solve(lambda t, y: pulse(t, w) + 0 * y, 0.0, [0, 100], **TIGHT).y[-1], area, scalar(0.01)
    )


def test_simultaneous_switches(rule):
    ours = lambda s: (
        solve(lambda t, y: (t < s) * 1.0 - y, torch.zeros(30), [0, 2], sensitivity=rule, **TIGHT).y[-1].sum()
    )
    s = torch.full((30,), 0.7)
    close(jacobian(ours, s), torch.exp(s - 2))


def test_two_comparisons_of_the_same_pair_are_one_switch():
    ours = lambda y0: solve(lambda t, y: (y < 1) * 2.0 + (y > 1) * 3.0, y0, [0, 1], **TIGHT).y[-1]
    close_to_second_order(ours, lambda y0: 1 + 3 * (1 - (1 - y0) / 2), scalar(0.5))


def test_a_tank_that_empties(engine):
    func = lambda t, y, k: torch.where(y > 0, -k * y.sqrt(), 0)
    ours = lambda k: solve(func, 1.0, [0, 1, 3], args=(k,), engine=engine, method="ode45", rtol=1e-7).y
    close(ours(scalar(1.0)), tensor(1, 0.25, 0), 1e-6)
    close(jacobian(ours, scalar(1.0)), tensor(0, -0.5, 0), 1e-4)


@pytest.mark.parametrize("start", [0.0, 0.3, -1e3])
def test_an_output_on_a_switch_is_before_it(start, rule):
    ours = lambda s: solve(lambda t, y: torch.where(t < s, 1.0, 0.0) + 0 * y, 0.0, [start, 0.9, 2], sensitivity=rule).y
    close(jacobian(ours, scalar(0.9)), tensor(0, 0, 1))


def test_a_piecewise_constant_table(engine, rule):
    def ours(x):
        knots, levels = x[:3], x[3:]
        func = lambda t, y: levels[torch.searchsorted(knots, t, right=True)] * y
        return solve(func, 1.0, [0, 2], engine=engine, sensitivity=rule, **TIGHT).y[-1]

    exact = lambda x: torch.exp(torch.cat([tensor(0), x[:3], tensor(2)]).diff() @ x[3:])
    close_to_second_order(ours, exact, tensor(0.3, 0.9, 1.4, 1, -2, 0.5, 0.2))


def test_a_long_interpolated_table():
    knots, levels = torch.linspace(0, 10, 1001), torch.randn(1001, requires_grad=True)

    def func(t, y):
        i = torch.searchsorted(knots, t).clamp(1, 1000)
        return levels[i - 1] + (levels[i] - levels[i - 1]) * (t - knots[i - 1]) / (knots[i] - knots[i - 1])

    solution = solve(func, 0.0, [0, 10], engine="native")
    exact = torch.trapezoid(levels, knots)
    close(solution.y[-1], exact, 1e-10)
    close(*(torch.autograd.grad(y, levels)[0] for y in (solution.y[-1], exact)), 1e-9)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_jump_t_restarts_from_the_right_side(dtype):
    solution = solve(lambda t, y: y * 0 + (1 if t <= 0.7 else -2), torch.zeros(1, dtype=dtype), [0, 2], jump_t=[0.7])
    close(solution.y[-1], tensor(0.7 - 2.6), 10 * torch.finfo(dtype).eps)
    assert solution.stats["rejected_steps"] == 0


def test_a_python_branch_is_differentiated_through_jump_t(rule):
    def ours(x):
        a, s = x
        return solve(lambda t, y: a - y if t < s else -y, 0.0, [0, 2], jump_t=[s], sensitivity=rule, **TIGHT).y[-1]

    close_to_second_order(ours, infused, tensor(1.5, 0.7))


@pytest.mark.parametrize("condition", [lambda t, y, s: t < s, lambda t, y, s: y < 0.5])
def test_a_jump_that_cannot_be_accounted_for_warns(condition):
    ours = lambda s: solve(lambda t, y: 1 + 0 * y * s if condition(t, y, s) else 2 + 0 * y * s, 0.0, [0, 2]).y[-1]
    with pytest.warns(AccuracyWarning, match="crossed a switch"):
        jacobian(ours, scalar(0.7))


def test_a_kink_in_a_func_that_cannot_be_recorded_warns_at_second_order():
    ours = lambda y0: solve(lambda t, y: y.clamp(max=2) * math.cos(0 * t), y0, [0, 2], rtol=1e-8, method="ode45").y[-1]
    close(jacobian(ours, scalar(1.0)), scalar(2.0), 1e-5)
    with pytest.warns(AccuracyWarning, match="clamp"):
        hessian(ours, scalar(1.0))


@pytest.mark.parametrize("method", ["ode23", "ode15s"])
def test_sliding_is_an_error(engine, method):
    with pytest.raises(EventError, match="slides") as error:
        solve(lambda t, y: -torch.sign(y), 1.0, [0, 2], engine=engine, method=method)
    assert error.value.t == pytest.approx(1)


@pytest.mark.parametrize(("method", "others"), [("ode15s", 1), ("ode45", 100)])
@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_a_steep_ramp_is_not_stepped_over(method, others, rule):
    def end(start):
        func = lambda t, y: (1e4 * (t - start)).clamp(0, 1) + (y - 100).relu()
        return solve(func, torch.zeros(others), [0, 10], method=method, rtol=1e-4, atol=1e-4, sensitivity=rule).y[-1, 0]

    close(torch.func.vmap(torch.func.grad(end))(torch.linspace(1, 8, 9)), -torch.ones(9), 1e-3)


@pytest.mark.parametrize("method", ["ode23", "dop853", "ode15s"])
def test_a_pulse_between_kinks_is_met_from_rest(method, rule):
    rule = "adjoint" if (method, rule) == ("ode15s", "discrete") else rule
    func = lambda t, y, x: (x[0] - (t - x[1]).abs()).relu()
    end = lambda x: solve(func, 0.0, [0, 100], args=(x,), method=method, rtol=1e-9, sensitivity=rule).y[-1]
    close_to_second_order(end, lambda x: x[0] ** 2, tensor(0.5, 61), 1e-6)


@pytest.mark.parametrize(("method", "speed", "end"), [("ode15s", 1e4, 1e6), ("ode45", 10, 2e3)])
@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_a_state_that_hovers_on_a_kink(method, speed, end, rule):
    level = scalar(2.0, grad=True)
    late = Event(time=0.9 * end, terminal=False)
    func = lambda t, y: [speed * (y[1] - y[0]), speed * (y[0] - y[1]) + 0.1 * (level - torch.minimum(y[0], y[1]))]
    sol = solve(func, [1, 0], [0, end], method=method, sensitivity=rule, max_steps=100_000, events=late)
    assert sol.stats["crossings"] < 1000 and len(sol.event_t) == 1
    close(sol.y[-1], level.expand(2), 1e-5)
    close(torch.autograd.grad(sol.y[-1, 0], level)[0], 1.0, 1e-5)


def test_an_event_after_kinks_were_let_go(rule):
    # The first state gains 2 in each half turn, and meets its level in an odd or an even one.
    def landing(level):
        event = Event(lambda t, y: y - level)
        options = {"method": "tsit5", "rtol": 1e-9, "events": event, "sensitivity": rule}
        return solve(lambda t, y: t.sin().abs() + 0 * y, 0.0, [0, 1e5], **options).event_t[0]

    for level in (2001.0, 2003.0):
        close(jacobian(landing, scalar(level)), 1.0, 1e-3)
