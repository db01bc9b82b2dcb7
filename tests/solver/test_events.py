import math

import pytest
import torch
from problems import TIGHT, close, close_to_second_order, scalar, tensor
from torch.autograd.functional import jacobian
from torch.func import vmap

from torch_odesens import AccuracyWarning, Event, EventError, Status, ode15s, ode45, sensitivities, solve

BALL = tensor(2, 9.8, 0.8, 0.1)  # height, gravity, restitution, floor


def bouncing(x, t=(0, 2), direction=-1, called=False, **options):
    fall = lambda t, y: torch.stack([y[1], -x[1]]) if not called or t >= 0 else None
    bounce = Event(lambda t, y: y[0] - x[3], direction=direction, reset=lambda t, y: torch.stack([y[0], -x[2] * y[1]]))
    return solve(fall, [x[0], 0], t, events=bounce, **{**TIGHT, **options})


def bouncing_exact(x):
    """The times of two bounces, the speed at the second, and the height at t = 2."""
    speed = torch.sqrt(2 * x[1] * (x[0] - x[3]))
    first, second = speed / x[1], speed / x[1] * (1 + 2 * x[2])
    return first, second, -x[2] * speed, x[3] + x[2] ** 2 * speed * (2 - second) - x[1] * (2 - second) ** 2 / 2


def summed(first, second, speed, height):
    return first**2 + second * speed + height.sin()


@pytest.mark.parametrize("options", [{}, {"direction": 0}, {"engine": "torch"}, {"called": True}, {"method": "ode23"}])
def test_a_bouncing_ball(options, rule):
    def ours(x):
        solution = bouncing(x, sensitivity=rule, **options)
        assert solution.event_index.tolist() == [0, 0] and solution.status == Status.SUCCESS
        return summed(*solution.event_t, solution.event_y[1, 1], solution.y[-1, 0])

    close_to_second_order(ours, lambda x: summed(*bouncing_exact(x)), BALL)


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_events_with_the_stiff_method(rule):
    ours = lambda x: bouncing(x, method="ode15s", sensitivity=rule).y[-1, 0]
    close_to_second_order(ours, lambda x: bouncing_exact(x)[3], BALL, 1e-6)


def test_a_terminal_event(engine, rule):
    def stop(x):
        func, level = lambda t, y: -x[0] * y, lambda t, y: y - x[1]
        return solve(
            func, x[2], torch.cat([x[3:], tensor(0.5, 9)]), events=level, engine=engine, sensitivity=rule, **TIGHT
        )

    x = tensor(0.7, 0.5, 2, 0.1)
    solution = stop(x)
    assert solution.status == Status.STOPPED and solution.y.isnan().tolist() == [False, False, True]
    ours = lambda x: (lambda s: s.event_t[0] * s.event_y[0] + s.y.square()[1])(stop(x))
    exact = lambda x: (x[3] + torch.log(x[2] / x[1]) / x[0]) * x[1] + (x[2] * torch.exp(x[0] * (x[3] - 0.5))) ** 2
    close_to_second_order(ours, exact, x)


def test_doses_at_given_times(engine, rule):
    t = tensor(0, 1, 2, 3)

    def ours(x):
        dose = Event(time=x[2] + tensor(0, 1.2), reset=lambda t, y: y + x[1])
        return (
            solve(lambda t, y: -x[0] * y, 0.0, t, events=dose, engine=engine, sensitivity=rule, **TIGHT)
            .y.square()
            .sum()
        )

    def exact(x):
        since = t[:, None] - x[2] - tensor(0, 1.2)
        return (x[1] * torch.exp(-x[0] * since) * (since > 0)).sum(1).square().sum()

    close_to_second_order(ours, exact, tensor(0.6, 2, 0.3))


def test_doses_at_the_start_on_an_output_and_at_once():
    events = [Event(time=[0, 1, 2], reset=lambda t, y: y + 1), Event(time=1, reset=lambda t, y: y + 10)]
    solution = solve(lambda t, y: 0 * y, 0.0, [0, 0.5, 1, 1.5, 2], events=events)
    assert solution.y.tolist() == [0, 1, 1, 12, 12] and solution.event_index.tolist() == [0, 1, 3]


def test_directions_and_many_occurrences():
    func = lambda t, y: torch.stack([y[1], -y[0]])
    for direction, times in [(0, range(1, 101)), (-1, range(1, 101, 2)), (1, range(2, 101, 2))]:
        event = Event(lambda t, y: y[0], direction=direction, terminal=False)
        close(solve(func, [0, 1], [0, 100.5 * math.pi], events=event, **TIGHT).event_t, math.pi * tensor(*times))


def test_each_member_has_its_own_events(rule):
    members = torch.stack([BALL, BALL * tensor(4, 1, 1, 1), BALL * tensor(20, 1, 1, 1)])
    times = vmap(lambda x: bouncing(x).event_t)(members)
    assert times.isfinite().sum(1).tolist() == [2, 1, 0]
    loss = lambda x: (lambda s: s.event_t.nansum() + s.y[-1, 0])(bouncing(x, sensitivity=rule))
    close(vmap(torch.func.hessian(loss))(members), torch.stack([torch.func.hessian(loss)(x) for x in members]), 1e-12)
    close(times[0], torch.stack(bouncing_exact(BALL)[:2]))


def test_sensitivities_across_a_reset():
    dose = Event(lambda t, y, p: t - p[1], reset=lambda t, y, p: 2 * y + 1)
    s = sensitivities(lambda t, y, p: -p[0] * y, [1.0], [0, 2], tensor(0.5, 0.8), events=dose, **TIGHT)
    close(s.V[-1, 0], jacobian(lambda p: 2 * torch.exp(-2 * p[0]) + torch.exp(p[0] * (p[1] - 2)), tensor(0.5, 0.8)))


@pytest.mark.parametrize("front", [ode45, ode15s])
@pytest.mark.parametrize("ts", [[0, 9], [0, 0.5, 1, 9]])
def test_the_matlab_fronts_end_on_a_terminal_event(front, ts):
    k = scalar(1.0, grad=True)
    t, y, te, ye, ie = front(lambda t, y: -k * y, ts, [1.0], events=lambda t, y: y[0] - 0.5, rtol=1e-9, atol=1e-9)
    close(te, tensor(math.log(2)), 1e-6)
    assert t[-1] == te and y[-1] == ye and ie == 0 and (t.diff() > 0).all()
    close(y[:, 0], torch.exp(-t), 1e-6)
    close(torch.autograd.grad(t[-1], k)[0], -math.log(2), 1e-6)


@pytest.mark.parametrize("restitution", [0.9, 0.5, 0.05])
@pytest.mark.parametrize("floor", [0.0, 100.0])
def test_ever_lower_bounces_are_an_error(restitution, floor):
    with pytest.raises(EventError, match="chattering") as error:
        bouncing(tensor(floor + 2, 9.8, restitution, floor), t=(0, 50))
    assert error.value.t == pytest.approx(math.sqrt(4 / 9.8) * (1 + restitution) / (1 - restitution), rel=1e-3)


def test_bad_events():
    with pytest.raises(TypeError, match="either a function or a time"):
        Event()
    with pytest.raises(ValueError, match="direction"):
        Event(abs, direction=2)
    with pytest.raises(TypeError, match="cross zero"):
        solve(lambda t, y: -y, 1.0, [0, 1], events=lambda t, y: y.long())
    with pytest.raises(ValueError, match="reset returned shape"):
        solve(lambda t, y: -y, [1, 2], [0, 1], events=Event(time=0.5, reset=lambda t, y: y[0]))


@pytest.mark.parametrize("late", [86_400.0, 1e6])
def test_a_crossing_in_float32_soon_after_a_late_dose(late, engine, torchs_default_dtype):
    k = torch.tensor(0.5, requires_grad=True)
    events = [
        Event(time=late, reset=lambda t, y: y + 100),
        Event(lambda t, y: y - 50, direction=-1, reset=lambda t, y: y + 10),
    ]
    options = {"events": events, "method": "tsit5", "engine": engine, "dense_output": True}
    sol = solve(lambda t, y: -k * y, torch.zeros(()), [0, late + 2], **options)
    end = 100 * 1.2**2 / math.e
    close(torch.stack([sol.y[-1], *torch.autograd.grad(sol.y[-1], k)]), [end, -2 * end], 1e-4)
    close(sol.at([late, late + 0.02]), [0, 100 * math.exp(-0.01)], 1e-4)


@pytest.mark.parametrize("find", [lambda x, t: (x == t).int().argmax(), lambda x, t: (x <= t).sum() - 1])
def test_a_reset_finds_its_dose_in_a_table_of_float32(find, engine, torchs_default_dtype):
    times, amounts = [0.1, 0.3, 0.7], torch.tensor([1.0, 10, 100])
    table = torch.tensor(times)
    doses = Event(time=times, reset=lambda t, y: y + amounts[find(table, t)])
    assert solve(lambda t, y: 0 * y, torch.zeros(()), [0, 1], events=doses, engine=engine).y[-1] == 111


@pytest.mark.parametrize("t", [[0, 1], [0, 0.7, 1], torch.tensor([0, 0.7, 1], dtype=torch.float32)])
def test_events_that_coincide_in_float32_fire_in_the_order_given(t):
    doubling = Event(time=0.7, reset=lambda t, y: 2 * y)
    dose = Event(time=torch.tensor(0.7, dtype=torch.float32), reset=lambda t, y: y + 1)
    for events, end in ([doubling, dose], 3), ([dose, doubling], 4):
        assert solve(lambda t, y: 0 * y, 1.0, t, events=events).y[1:].tolist() == [1] * (len(t) - 2) + [end]


def test_a_time_that_is_nan_is_warned_of():
    dosed = lambda times: solve(lambda t, y: 0 * y, 0.0, [0, 2], events=Event(time=times, reset=lambda t, y: y + 1)).y[
        -1
    ]
    assert dosed([1, math.inf]) == 1
    with pytest.warns(AccuracyWarning, match="NaN"):
        dosed([1, math.nan])


@pytest.mark.parametrize("times", [[], torch.zeros(0)])
def test_a_subject_without_doses(times):
    doses, low = Event(time=times, reset=lambda t, y: y + 1), Event(lambda t, y: y - 0.5)
    sol = solve(lambda t, y: -y, 1.0, [0, 1], events=doses)
    assert sol.y[-1].item() == pytest.approx(math.exp(-1), rel=1e-5) and not len(sol.event_t)
    sol = solve(lambda t, y: -y, 1.0, [0, 1], events=[doses, low])
    assert sol.event_t.item() == pytest.approx(math.log(2), rel=1e-5) and sol.event_index.item() == 0
