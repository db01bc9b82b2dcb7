"""A reset that names `fired` learns which entry of its event fired."""

import pytest
import torch
from problems import close, close_to_second_order, scalar, tensor

from torch_odesens import Event, ode45, odeint_event, solve

OPTIONS = {"method": "dop853", "rtol": 1e-8, "atol": 1e-10}

DOSES = {
    "index": lambda amounts, fired: amounts[fired].sum(),
    "product": lambda amounts, fired: (amounts * fired).sum(),
    "where": lambda amounts, fired: torch.where(fired, amounts, 0).sum(),
    "black box": lambda amounts, fired: amounts[fired.tolist().index(True)],
}


@pytest.mark.parametrize("name", DOSES)
def test_doses_of_different_size(name):
    rule = "adjoint" if name == "black box" else "forward"

    def solution(x):
        k, amounts, times = x[0], x[1:3], x[3:]
        doses = Event(time=times, reset=lambda t, y, *, fired: y + DOSES[name](amounts, fired))
        other = Event(time=0.1, reset=lambda t, y: y + 0)
        return solve(lambda t, y: -k * y, scalar(0), [0, 2], events=[other, doses], sensitivity=rule, **OPTIONS)

    exact = lambda x: (x[1:3] * (-x[0] * (2 - x[3:])).exp()).sum()
    x = tensor(0.3, 1, 2, 1.5, 0.5)
    if name == "black box":
        along = lambda f: lambda s: f(x * s[0])
        close_to_second_order(along(lambda x: solution(x).y[-1]), along(exact), tensor(1))
    else:
        close_to_second_order(lambda x: solution(x).y[-1], exact, x)
    for scale in 1.0, 1.1, 1.2:
        close(solution(scale * x).y[-1], exact(scale * x))
    assert solution(x).engine == ("torch" if name == "black box" else "native")


def by_assignment(t, y, fired):
    y = y.clone()
    y[fired] -= 0.5 * y[fired]
    return y


@pytest.mark.parametrize("reset", [lambda t, y, fired: torch.where(fired, 0.5 * y, y), by_assignment])
@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_events_along_a_batch_axis(reset, rule):
    """Each entry grows to one and is halved, once. Two do so at the same instant."""

    def solution(rates):
        halving = Event(lambda t, y: y - 1, direction=1, reset=reset)
        return solve(lambda t, y: rates.view(2, 2), torch.zeros(2, 2), [0, 1], events=halving, sensitivity=rule)

    rates = tensor(1.1, 1.3, 1.3, 1.4)
    close_to_second_order(lambda x: solution(x).y[-1].square().sum(), lambda x: (x - 0.5).square().sum(), rates)
    assert solution(rates).engine == "native"


def test_an_argument_that_is_called_fired_keeps_its_meaning():
    dose = Event(time=0.5, reset=lambda t, y, fired: y + fired)
    close(solve(lambda t, y, _: 0 * y, 0.0, [0, 1], args=scalar(3), events=dose).y[-1], scalar(3))


def test_the_fronts_return_one_end_for_events_at_one_instant():
    func, twice = lambda t, y: torch.ones_like(y), lambda t, y: y - 1
    when, y = odeint_event(func, torch.zeros(2), scalar(0), event_fn=twice)
    close(torch.cat([when[None], y.flatten()]), tensor(1, 0, 0, 1, 1))
    for times in [0, 2], [0, 0.5, 2]:
        t, y, *_ = ode45(func, times, torch.zeros(2), events=twice)
        assert (t.diff() > 0).all()
        close(y[-1], tensor(1, 1))
