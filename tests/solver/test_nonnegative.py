"""`nonnegative`, against closed forms."""

import math

import pytest
import torch
from problems import close, close_to_second_order, robertson, scalar, tensor
from torch.autograd.functional import jacobian

from torch_odesens import Event, NonFiniteError, ODEFlow, ode45, odeint, odeint_adjoint, sensitivities, solve

FINE = {"rtol": 1e-9, "atol": 1e-11, "nonnegative": True}
both_rules = pytest.mark.parametrize("rule", ["forward", "adjoint"])


def drained(x, **options):
    """A level x[0] falls at the rate x[1] to zero, and is filled at x[2] from t = 3 on. Then comes its area."""
    func = lambda t, y: [torch.where(t > 3, x[2], 0.0) - x[1], y[0]]
    return solve(func, [x[0], 0], [0, 2.5, 5], **{**FINE, **options}).y


def drained_exact(x):
    area, net = x[0] ** 2 / (2 * x[1]), x[2] - x[1]
    return torch.stack([x[0], 0 * area, 0 * area, area, 2 * net, area + 2 * net]).view(3, 2)


def loss(y):
    return (y.flatten() * tensor(1, 2, 3, 4, 5, 6)).sin().sum()


@pytest.mark.parametrize("method", ["ode23", "tsit5", "rk4"])
def test_it_stays_at_zero_until_its_slope_turns(method, rule, engine):
    options = {"method": method, "sensitivity": rule, "engine": engine, "step_size": 0.3 if method == "rk4" else None}
    close_to_second_order(lambda x: loss(drained(x, **options)), lambda x: loss(drained_exact(x)), tensor(1, 0.7, 2))


@both_rules
@pytest.mark.parametrize("method", ["ode15s", "radau"])
def test_stiff_methods(method, rule):
    ours = lambda x: loss(drained(x, method=method, sensitivity=rule))
    close_to_second_order(ours, lambda x: loss(drained_exact(x)), tensor(1, 0.7, 2), 1e-6)


@both_rules
def test_a_slope_that_turns_smoothly(rule):
    ours = lambda x: solve(lambda t, y: x[0] * t - x[1] + 0 * y, x[2], [0, 4], sensitivity=rule, **FINE).y[-1]
    exact = lambda x: x[0] * (4 - x[1] / x[0]) ** 2 / 2
    close_to_second_order(ours, exact, tensor(1, 2, 0.5))
    close_to_second_order(ours, exact, tensor(1, 2, 0))


def test_only_marked_states_stop():
    y = solve(lambda t, y: -1 + 0 * y, [1, 1], [0, 2], nonnegative=[True, False]).y[-1]
    assert y[0] == 0 and y[1] == pytest.approx(-1)
    masks = {"a": torch.tensor([False, True]), "b": True}
    y0, func = {"a": torch.ones(2), "b": scalar(1)}, lambda t, y: {"a": -torch.ones(2), "b": scalar(-1)}
    y = solve(func, y0, [0, 2], nonnegative=masks).y
    close(torch.cat([y["a"][-1], y["b"][-1:]]), tensor(-1, 0, 0))


@pytest.mark.parametrize("method", ["ode45", "auto", "radau"])
def test_func_never_sees_a_negative_state(method, rule):
    def func(t, y, k):
        assert (y >= 0).all()
        return torch.stack([-k, y[0]])

    options = {"method": method, "sensitivity": "adjoint" if rule == "discrete" and method != "ode45" else rule}
    ours = lambda k: solve(func, [1.0, 0], [0, 3], args=(k,), nonnegative=True, **options).y[-1, 1]
    close(jacobian(ours, scalar(2)), -1 / 8, 1e-4)


@both_rules
@pytest.mark.parametrize("method", ["tsit5", "auto", "radau"])
@pytest.mark.parametrize("order", [0.25, 0.5, 0.8])
def test_a_reactant_of_fractional_order_runs_out(order, method, rule):
    def ours(x):
        func = lambda t, y: [-x[0] * y[0] ** order, 3 * x[0] * y[0] ** order, y[0]]
        return solve(func, [x[1], 0, 0], [0, 20], method=method, sensitivity=rule, nonnegative=True).y[-1]

    exact = lambda x: torch.stack([0 * x[0], 3 * x[1], x[1] ** (2 - order) / (x[0] * (2 - order))])
    close(jacobian(ours, tensor(1, 2)), jacobian(exact, tensor(1, 2)), 1e-4)


@pytest.mark.parametrize("method", ["ode15s", "radau", "auto"])
def test_loose_tolerances_cannot_make_robertson_run_away(method):
    options = {"method": method, "rtol": 1e-2, "atol": 1e-3, "nonnegative": True, "max_steps": 2000}
    y = solve(robertson, [1, 0, 0], [0, 4e10, 4e11], args=(tensor(0.04, 1e4, 3e7),), **options).y
    assert (y >= 0).all()
    close(y[-1], tensor(0, 0, 1), 1e-2)


@both_rules
def test_a_state_that_is_zero_throughout_keeps_its_derivative(rule):
    ours = lambda y0: solve(lambda t, y: 2 * y * (1 - y), y0, [0, 1], sensitivity=rule, **FINE).y[-1]
    assert ours(scalar(0)) == 0
    close(jacobian(ours, scalar(0)), math.exp(2))


@both_rules
def test_doses_and_withdrawals(rule):
    def ours(x):
        events = [Event(time=[1, 4], reset=lambda t, y: [y[0] + x[0], y[1]])]
        events += [Event(time=4.5, reset=lambda t, y: [y[0] - 100, y[1]])]
        y = solve(lambda t, y: [-x[1], y[0]], [0, 0], [0, 6], events=events, sensitivity=rule, **FINE).y[-1]
        return y.sum()

    close_to_second_order(ours, lambda x: x[0] ** 2 / (2 * x[1]) + x[0] / 2 - x[1] / 8, tensor(2, 1.3))


def test_an_event_sees_it_reach_zero(rule):
    when = lambda k: solve(lambda t, y: -k + 0 * y, 1.0, [0, 3], events=lambda t, y: y, sensitivity=rule, **FINE)
    close_to_second_order(lambda k: when(k).event_t[0], torch.reciprocal, scalar(2))


@both_rules
def test_a_steady_state(rule):
    area = lambda k: solve(lambda t, y: [-k, y[0]], [1, 0], [0, math.inf], sensitivity=rule, **FINE).y[-1, 1]
    close_to_second_order(area, lambda k: 0.5 / k, scalar(2), 1e-6)


def test_members_stop_at_their_own_times():
    members = torch.tensor([[1, 0.7, 2], [0.2, 1, 3]])
    gradients = lambda f: torch.func.vmap(torch.func.grad(lambda x: loss(f(x))))(members)
    close(gradients(drained), gradients(drained_exact))


def test_the_other_fronts():
    func, y0, t = lambda t, y: -torch.ones_like(y), tensor(1), tensor(0, 0.5, 2)
    wanted = tensor(1, 0.5, 0)[:, None]
    close(ode45(func, t, y0, nonnegative=True)[1], wanted)
    close(ODEFlow(func, nonnegative=True)(y0, t), wanted)
    close(solve(func, y0, [0, 2], nonnegative=True, dense_output=True).at(t), wanted)
    close(solve(func, y0, t, nonnegative=True, error_control="global").y, wanted)
    for front in odeint, odeint_adjoint:
        for method in "dopri5", "rk4":
            ours = lambda y0, front=front, method=method: front(
                func, y0, t, method=method, options={"nonnegative": True}
            )
            close(ours(y0), wanted)
            close(jacobian(ours, y0).flatten(), tensor(1, 1, 0))
    s = sensitivities(lambda t, y, p: -p + 0 * y, y0, t, [1.0], nonnegative=True, f_P=lambda t, y, p: -torch.eye(1))
    close(s.V.flatten(), tensor(0, -0.5, 0))
    close(jacobian(lambda t: solve(func, y0, t, nonnegative=True).y.sum(), t), tensor(1, -1, 0))


@pytest.mark.parametrize(
    ("y0", "options", "error", "words"),
    [
        ([1, -1], {"nonnegative": True}, ValueError, "y0 is negative"),
        ([1, 1], {"nonnegative": [0, 1]}, TypeError, "mask of booleans"),
        ([1, 1], {"nonnegative": [True] * 3}, ValueError, "shape"),
        ([1j, 1], {"nonnegative": True}, ValueError, "real state"),
        ([1, 1], {"nonnegative": True, "mass": [1, 0], "method": "auto"}, ValueError, "algebraic"),
    ],
)
def test_bad_input(y0, options, error, words):
    with pytest.raises(error, match=words):
        solve(lambda t, y: -y, y0, [0, 1], **options)


@both_rules
@pytest.mark.parametrize(
    "gate", [lambda y: 1.0 * (y > 0), lambda y: torch.where(y > 0, 1.0, 0.0), torch.sign, lambda y: 1 - 1.0 * (y == 0)]
)
def test_a_state_that_has_stopped_compares_as_zero(gate, rule, engine):
    def moved(x):
        func = lambda t, y: [-x[0], x[0] * gate(y[0])]
        return solve(func, [x[1], 0], [0, 36], method="tsit5", sensitivity=rule, engine=engine, **FINE).y[-1, 1] * x[0]

    close_to_second_order(moved, lambda x: x[0] * x[1], tensor(10, 100))


@pytest.mark.parametrize(
    ("func", "condition", "time"),
    [
        (lambda t, y: 0 * y - 0.1, lambda t, y: (y <= 0) & (t > 1), 10),
        (lambda t, y: 0 * y + t - 4, lambda t, y: (y > 0) & (t > 2), 4),
    ],
)
def test_conditions_on_a_state_that_stops(func, condition, time):
    close(solve(func, 1.0, [0, 36], events=Event(condition), **FINE).event_t, tensor(time))


def test_a_state_stops_while_time_runs_backwards():
    area = lambda x: solve(lambda t, y: [x[0], -y[0]], [x[1], 0], [20, 0], **FINE).y[-1, 1]
    close_to_second_order(area, lambda x: x[1] ** 2 / (2 * x[0]), tensor(10, 100))


def test_members_may_not_run_in_both_directions():
    with pytest.raises(ValueError, match="same way"):
        torch.func.vmap(lambda t: solve(lambda t, y: -y, 1.0, t, **FINE).y)(tensor(0, 1, 1, 0).view(2, 2))


def test_a_first_order_decay_does_not_stop_at_zero_and_can_grow_again():
    func, options = lambda t, y: torch.where(t < 10, -4.0, 4.0) * y, {"method": "auto", "error_control": "global"}
    y = solve(func, torch.tensor(1e6, dtype=torch.float32), [0, 20], nonnegative=True, **options).y
    assert y[-1].item() == pytest.approx(1e6, rel=1e-4)


@both_rules
@pytest.mark.parametrize("method", ["ode45", "auto", "ode15s", "radau"])
def test_a_tank_that_is_refilled_forgets_its_past(method, rule):
    """It comes to the level at which its outflow equals the inflow."""
    func = lambda t, y, x: torch.where(t > 10, x[0], 0.0) - x[1] * y.sqrt()
    level = lambda x: solve(func, 1.0, [0, 30], args=(x,), method=method, sensitivity=rule, nonnegative=True).y[-1]
    close(jacobian(level, tensor(1, 2)), tensor(0.5, -0.25), 1e-5)


@both_rules
@pytest.mark.parametrize("method", ["ode45", "ode15s", "radau"])
def test_the_time_until_a_state_lifts_off_zero(method, rule):
    def out_of_stock(x):
        func = lambda t, y: [y[2] - x[0], (y[0] <= 0).double(), x[1] * (2 - y[2])]
        return solve(func, [0, 0, 0], [0, 10], method=method, sensitivity=rule, **FINE).y[-1, 1]

    close_to_second_order(out_of_stock, lambda x: -(1 - x[0] / 2).log() / x[1], tensor(1, 0.5), 1e-5)


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_a_floor_does_not_hide_that_a_half_order_runs_out(rule):
    func = lambda t, y, k: [-k * y[0].sqrt(), k * y[0].sqrt() - y[1]]
    made = lambda k: solve(func, [2.2, 0], [0, 1], args=(k,), nonnegative=True, sensitivity=rule).y[-1, 1]
    with pytest.raises(NonFiniteError, match="unbounded"):
        torch.autograd.functional.hessian(made, scalar(6.3))
