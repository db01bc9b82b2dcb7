"""SBML's rules for events, and the derivatives across them, against closed forms."""

import math

import pytest
import torch
from model_files import event, load
from problems import scalar, tensor
from torch.func import grad, hessian, vmap
from torch.testing import assert_close

from torch_odesens import EventError, Status, solve

CLOCK = {"parameters": {"clock": 0.0, "x": 0.0, "y": 0.0}, "rates": {"clock": "1"}}
# Each has its events, and x at the times 0, 1, 2, 3 and 4.
CASES = {
    "at an output": ([event("time >= 1", x="1")], [0, 1, 1, 1, 1]),
    "just after an output": ([event("time > 1", x="1")], [0, 0, 1, 1, 1]),
    "just after the start": ([event("time > 0", x="x + 1")], [0, 1, 1, 1, 1]),
    "at the last time": ([event("time >= 4", x="1")], [0, 0, 0, 0, 1]),
    "at an instant": ([event("time == 1.5 || time == 3", x="x + 1")], [0, 0, 1, 2, 2]),
    "true from the start": ([event("clock >= 0", x="1")], [0, 0, 0, 0, 0]),
    "false before the start": ([event("clock >= 0", initial=False, x="x + 1")], [1, 1, 1, 1, 1]),
    "repeated": ([event("time >= y + 1.25", y="time", x="x + 1")], [0, 0, 1, 2, 3]),
    "values of the trigger's time": ([event("time >= 1", delay="2", x="clock")], [0, 0, 0, 1, 1]),
    "values of the execution's time": ([event("clock > 0.5", delay="2", early=False, x="clock")], [0, 0, 0, 2.5, 2.5]),
    "persistent": ([event("clock > 0.5 && clock < 1", delay="2", x="1")], [0, 0, 0, 1, 1]),
    "cancelled": ([event("clock > 0.5 && clock < 1", delay="2", persistent=False, x="1")], [0, 0, 0, 0, 0]),
    "many waiting": (
        [event("time > y + 0.3", delay="0", y="time"), event("time > y + 0.2", delay="0.95", x="x + 1", early=False)],
        [0, 0, 3, 7, 10],
    ),
    "simultaneous": ([event("time > 1.5", y="5"), event("clock > 1.5", x="y + 1")], [0, 0, 1, 1, 1]),
    "priorities": (
        [event("time > 1.5", priority="1", early=False, x="2 * x"), event("time > 1.5", priority="2", x="3")],
        [0, 0, 6, 6, 6],
    ),
    "changing priorities": (
        [
            event("time > 1.5", priority="9", y="5"),
            event("time > 1.5", priority="3", early=False, x="2 * x"),
            event("time > 1.5", priority="y", x="3"),
        ],
        [0, 0, 6, 6, 6],
    ),
    "cancelled in the same instant": (
        [event("time > 1.5", priority="2", y="1"), event("time > 1.5 && y < 1", priority="1", persistent=False, x="1")],
        [0, 0, 0, 0, 0],
    ),
    "equal priorities that commute": (
        [event("time > 1.5", priority="1", x="1"), event("time > 1.5", priority="1", y="1")],
        [0, 0, 1, 1, 1],
    ),
    "a cascade that comes round ten times": (
        [event("time > 1.5 && y == 0 && x < 10", y="1", x="x + 1"), event("y == 1", y="0")],
        [0, 0, 10, 10, 10],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_rules(tmp_path, name):
    events, expected = CASES[name]
    found = load(tmp_path, *events, **CLOCK)(torch.arange(5.0), ["x"], engine="native")
    assert_close(found[:, 0], tensor(*expected))


def test_derivatives_by_a_threshold_and_a_delay(tmp_path):
    dose = event("x < level", delay="lag", x="x + 1")
    model = load(tmp_path, dose, parameters={"x": 1.0, "k": 1.0, "level": 0.5, "lag": 0.1}, rates={"x": "-k * x"})
    end = lambda p: model([1.4], ["x"], {"k": p[0], "level": p[1], "lag": p[2]})[0, 0]
    exact = lambda p: (p[1] + 1) * torch.exp(-p[0] * (1.4 + p[1].log() / p[0] - p[2]))
    points = torch.tensor([[1.0, 0.5, 0.3], [0.9, 0.4, 0.2]])
    for transform in grad, hessian:
        assert_close(vmap(transform(end))(points), vmap(transform(exact))(points), rtol=1e-5, atol=1e-7)


def test_events_that_coincide_keep_their_own_times(tmp_path, rule):
    events = event("time > a", x="1"), event("time > b", delay="1", y="1"), event("time > c", z="1")
    parameters = dict.fromkeys("abc", 1.0) | dict.fromkeys(["x", "y", "z", "area"], 0.0)
    model = load(tmp_path, *events, parameters=parameters, rates={"area": "x + 2 * y + 4 * z"})
    options = {"sensitivity": rule, "method": "tsit5"}
    area = lambda p: model([3.0], ["area"], dict(zip("abc", p, strict=True)), **options).sum()
    assert_close(grad(area)(torch.ones(3)), tensor(-1, -2, -4))


def test_a_bouncing_ball_until_its_bounces_pile_up(tmp_path):
    bounce = event("h <= 0", v="-e * v", count="count + 1")
    model = load(tmp_path, bounce, parameters={"h": 1.0, "v": 0.0, "e": 0.5, "count": 0.0}, rates={"h": "v", "v": "-2"})
    # It lands at 1, 1 + 2e and 1 + 2e + 2e^2.
    assert_close(model([2.25, 2.6], ["count"])[:, 0], tensor(2, 3))
    height = lambda e: 2 * e**2 * (1.2 - 2 * e) - (1.2 - 2 * e) ** 2
    assert_close(grad(lambda e: model([2.2], ["h"], {"e": e}).sum())(scalar(0.5)), grad(height)(scalar(0.5)))
    with pytest.raises(NotImplementedError, match="without end") as caught:
        model([4.0])
    assert isinstance(caught.value, EventError)  # So a fit goes on past such a point.


def test_resizing_a_compartment_keeps_the_amounts(tmp_path):
    species = {"A": 1.0, "B": 1.0, "D": 1.0}
    model = load(tmp_path, event("time > 1", C="4", D="3"), species=species, size=2.0, rates={"B": "0"})
    assert_close(model([2.0], ["[A]", "[B]", "D"])[0], tensor(0.5, 0.5, 6))


def test_an_algebraic_state_follows_an_event_and_sets_off_another(tmp_path):
    events = event("time >= 1", x="4"), event("z > 6", y="z")
    model = load(tmp_path, *events, parameters={"x": 1.0, "y": 0.0, "z": None}, algebraic=["z - 2 * x"])
    assert_close(model([0.5, 1, 2], ["z", "y"]), torch.tensor([[2.0, 0], [8, 8], [8, 8]]))


def test_a_steady_state_waits_for_events(tmp_path):
    model = load(tmp_path, event("time > 50", delay="50", y="2"), parameters={"x": 0.0, "y": 1.0}, rates={"x": "y - x"})
    assert_close(model([math.inf], ["x"])[0], tensor(2))


TIE = event("time > 1", priority="1", x="1"), event("time > 1", priority="1", x="2")


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (TIE, "random order"),
        ([event("time > 1 && x == 0", x="1"), event("x == 1", x="0")], "without end"),
        ([event("clock == 1", x="1")], "equality"),
    ],
)
def test_refusals(tmp_path, monkeypatch, events, message):
    monkeypatch.setattr("torch_odesens.sbml.dynamics.MOST_WAITING", 4)
    with pytest.raises(NotImplementedError, match=message):
        load(tmp_path, *events, **CLOCK)([2.0])


def test_the_ode_has_the_events_and_stops_where_it_cannot_honour_them(tmp_path):
    func, y0, names, options = load(tmp_path, event("time > 0.5", y="3"), *TIE, **CLOCK).ode()
    solution = solve(func, y0, [0, 0.75, 2], **options)
    assert solution.y[1, names.index("y")] == 3
    assert solution.status == Status.STOPPED and solution.y[2].isnan().all()


def derivative_by(model, name, value, t):
    x = torch.tensor(value, dtype=torch.float64, requires_grad=True)
    y = model(t, ["[A]"], {name: x})[:, 0]
    return y.detach(), torch.autograd.grad(y[-1], x)[0]


@pytest.mark.parametrize("trigger", [0, 1])
def test_a_delay_of_zero_has_the_derivative_of_a_short_one(trigger, tmp_path):
    dose = event(f"time >= {trigger}", "lag", initial=False, A="A + 1")
    model = load(tmp_path, dose, species={"A": 0.0}, parameters={"lag": 0.0}, rates={"A": "-A"})
    y, slope = derivative_by(model, "lag", 0.0, [trigger, 2])
    assert abs(y[0] - 1) < 1e-9 and abs(slope - math.exp(trigger - 2)) < 1e-6


def test_changing_priorities_of_coinciding_events_refuse_a_derivative(tmp_path):
    events = event("time >= a", priority="time", A="A + 1"), event("time >= 1", priority="2 * time", B="1")
    model = load(tmp_path, *events, species={"A": 0.0, "B": 0.0}, parameters={"a": 1.0}, rates={"A": "-A"})
    assert abs(model([2], ["[A]"]) - math.exp(-1)) < 1e-7
    assert abs(derivative_by(model, "a", 0.5, [2])[1] - math.exp(-1.5)) < 1e-6
    with pytest.raises(NotImplementedError, match="changing priorities"):
        derivative_by(model, "a", 1.0, [2])


def test_a_tiny_dose_is_resolved(tmp_path):
    dose = event("time >= 1", A="A + 1e-12")
    model = load(tmp_path, dose, species={"A": 0.0}, parameters={"k": 1.0}, rates={"A": "-k * A"})
    y, slope = derivative_by(model, "k", 1.0, [2, 5])
    assert abs(1e12 * y[-1] - math.exp(-4)) < 1e-7 and abs(1e12 * slope + 4 * math.exp(-4)) < 1e-6
