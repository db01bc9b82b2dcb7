"""In the lanes of vector registers, each member gets the very bits and counts that the ordinary drivers give it."""

import math

import pytest
import torch
from problems import close, logistic, logistic_exact, lotka_volterra, tensor
from torch.func import grad, hessian, jacfwd, vmap

from torch_odesens import Event, Status, interpolant, odeint, solve
from torch_odesens.runtime import lanes

COUNT = 37  # so that lanes are refilled, and some are idle at the end
T = torch.linspace(0, 4, 9, dtype=torch.float64)


def members(*typical):
    spread = torch.rand(COUNT, len(typical), generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    return tensor(*typical) * (0.5 + spread)


@pytest.fixture
def same_in_lanes(monkeypatch):
    """Gives the tensors of `job()`, having checked that lanes were used and changed none of their bits."""
    runs, run = [], lanes.Team.run
    monkeypatch.setattr(lanes.Team, "run", lambda *args: runs.append(1) or run(*args))

    def check(job, used=True):
        monkeypatch.setattr(lanes, "FEWEST_MEMBERS", math.inf)
        want = job()
        monkeypatch.setattr(lanes, "FEWEST_MEMBERS", 2)
        runs.clear()
        got = job()
        assert bool(runs) == used
        torch.testing.assert_close(got, want, rtol=0, atol=0, equal_nan=True)
        return got

    return check


def with_gradient(one, x):
    """The states, their gradient, the status and the counts of a batch."""
    x = x.clone().requires_grad_()
    sol = vmap(one)(x)
    return sol.y.detach(), torch.autograd.grad(sol.y.nan_to_num().square().sum(), x)[0], sol.status, dict(sol.stats)


def forced(t, y, p):
    return p[0] * torch.sin(3 * t) - p[1] * y


METHODS = {
    "ode23": {"rtol": 1e-8},  # with more steps than lie between the checks for stiffness
    "ode45": {"rtol": 1e-8},
    "tsit5": {"rtol": 1e-8, "jump_t": [1.0, 1.3]},
    "dop853": {"rtol": 1e-8},
    "auto": {"rtol": 1e-8},
    "euler": {"step_size": 0.003},
    "rk4": {"step_size": 0.07},
}


@pytest.mark.parametrize("method", METHODS)
def test_each_method(method, rule, same_in_lanes):
    x = members(1, 2, 1)
    one = lambda x: solve(forced, x[0], T, args=(x[1:],), method=method, sensitivity=rule, **METHODS[method])

    def exact(x):
        y0, a, k = x[:, :, None].unbind(1)
        return y0 * (-k * T).exp() + a * (k * (3 * T).sin() - 3 * (3 * T).cos() + 3 * (-k * T).exp()) / (k * k + 9)

    y, gradient, *_ = same_in_lanes(lambda: with_gradient(one, x))
    tolerance = {"euler": 2e-2, "rk4": 1e-4}.get(method, 1e-6)
    close(y, exact(x), tolerance)
    close(gradient, grad(lambda x: exact(x).square().sum())(x), tolerance)


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_neither_the_neighbours_nor_threads_matter(rule, same_in_lanes):
    x, order = members(34, 5.9, 0.55, 0.028, 0.8, 0.024), torch.randperm(COUNT)[:13]
    t = torch.cat([torch.linspace(0, 1, 200), tensor(1, 9)])  # many outputs in a step
    one = lambda x: solve(lotka_volterra, x[:2], t, args=(x[2:],), method="dop853", sensitivity=rule)
    whole = same_in_lanes(lambda: with_gradient(one, x))
    torch.set_num_threads(2)
    try:
        some = with_gradient(one, x[order])
    finally:
        torch.set_num_threads(1)
    assert torch.equal(some[0], whole[0][order]) and torch.equal(some[1], whole[1][order])


def test_second_derivatives_with_times_of_their_own_in_both_directions(rule, same_in_lanes):
    x = members(0.5, 1, 3)
    times = x[:, :1] + T[:3] * torch.where(torch.arange(COUNT) < 12, x[:, 1], -x[:, 1] / 4)[:, None]
    options = {"method": "tsit5", "rtol": 1e-9, "sensitivity": rule}
    ours = lambda x, t: solve(logistic, x[:1], t, args=(x[1:],), **options).y.square().sum()
    exact = lambda x, t: logistic_exact(x[:1], t, x[1:]).square().sum()
    close(same_in_lanes(lambda: vmap(hessian(ours))(x, times)), vmap(hessian(exact))(x, times), 1e-6)


def test_a_member_that_fails_spoils_no_other(rule, same_in_lanes):
    y0 = members(0.3)
    y0[[2, 9, 20], 0] = tensor(5, math.nan, 1e200)
    options = {"method": "ode45", "rtol": 1e-9, "on_failure": "nan", "sensitivity": rule}
    y, gradient, status, _ = same_in_lanes(
        lambda: with_gradient(lambda y0: solve(lambda t, y: y * y, y0, [0, 1], **options), y0)
    )
    good = status == Status.SUCCESS
    assert (~good).nonzero().flatten().tolist() == [2, 9, 20] and y[~good].isnan().all()
    close(y[good, 1], y0[good] / (1 - y0[good]), 1e-7)
    close(gradient[good], 2 * y0[good] * (1 + (1 - y0[good]) ** -3), 1e-6)


def test_a_stiff_member_gives_up_and_one_that_runs_dry_goes_on(same_in_lanes):
    x = members(1, 0.1, 0.1)
    x[3, 1], x[5, 2] = 1e9, 2
    func = lambda t, y, p: torch.stack([p[0] * (1 - y[0]), -p[1] * y[1] ** 1.5])
    one = lambda x: solve(func, x[0].expand(2), T, args=(x[1:],), max_steps=3000, on_failure="nan")
    y, _, status, _ = same_in_lanes(lambda: with_gradient(one, x))
    good = status == Status.SUCCESS
    assert status[3] == Status.STIFF and good.sum() == COUNT - 1
    close(y[good, :, 1], (x[good, :1] ** -0.5 + x[good, 2:] * T / 2) ** -2, 1e-4)


def test_members_meet_their_own_events_and_switches(rule, same_in_lanes):
    x = members(1, 1)

    def one(x):
        func = lambda t, y: torch.where(y > 0.9, -2 * x[1] * y, -x[1] * y)
        refill = Event(lambda t, y: y - 0.1, reset=lambda t, y: y + 0.3)
        return solve(func, x[0], T, events=refill, method="ode45", rtol=1e-9, sensitivity=rule)

    y, _, _, stats = same_in_lanes(lambda: with_gradient(one, x))
    y0, k = x[:, :, None].unbind(1)
    fall = k * T + (y0 / 0.9).log().clamp(min=0).minimum(2 * k * T) / 2 - (y0 / 0.1).log()
    close(y, 0.1 * (-torch.where(fall < 0, fall, fall % math.log(4) - math.log(4))).exp(), 1e-7)
    assert len(stats["crossings"].unique()) > 2


def test_a_pulse_that_only_the_output_times_resolve(same_in_lanes):
    x, t = members(2), torch.linspace(0, 4, 401)
    one = lambda x: solve(lambda t, y: torch.exp(-(((t - x) / 0.02) ** 2)), tensor(0), t, method="dop853").y[-1]
    close(same_in_lanes(lambda: vmap(one)(x)), torch.full((COUNT, 1), 0.02 * math.pi**0.5), 1e-4)


def test_elementary_functions_tables_and_loops(rule, same_in_lanes):
    knots, weights = torch.linspace(0, 4, 30), torch.linspace(0.1, 1, 14)

    def one(x):
        u = interpolant(knots, x[0] * knots.cos(), kind="cubic")

        def func(t, y):
            first = y[0].tanh() * y[1].sigmoid() + (1 + y[2] ** 2).log() ** x[1] + torch.atan2(y[3], x[1]).erf()
            return weights * (y.roll(1) - y) + 0.1 * first + u(t) / (1 + y * y)

        return solve(func, weights, T, method="tsit5", sensitivity=rule)

    assert (same_in_lanes(lambda: with_gradient(one, members(1, 2)))[2] == Status.SUCCESS).all()


def test_float32_and_the_averaged_norm_of_odeint(same_in_lanes):
    x = members(1, 2, 1, 1).float()
    ours = lambda x: odeint(lambda t, y: -x[3] * y, x[:3], T.float(), rtol=1e-6, atol=1e-7)
    exact = lambda x: x[:3] * (-x[3] * T[:, None]).exp()
    for derive in (jacfwd, lambda f: grad(lambda x: f(x).sum())):
        got = same_in_lanes(lambda derive=derive: vmap(derive(ours))(x))
        assert got.dtype == torch.float32
        close(got, vmap(derive(exact))(x), 1e-4)


@pytest.mark.parametrize("budget", [2**15, 2**29])
def test_a_trajectory_outgrows_its_room(budget, same_in_lanes):
    x = members(1)
    x[4] = 100
    func = lambda t, y, w: torch.stack([w[0] * y[1], -w[0] * y[0]])
    options = {"method": "ode45", "rtol": 1e-9, "sensitivity": "adjoint", "memory_budget": budget}
    ours = lambda w: solve(func, tensor(0, 1), [0, 1], args=(w,), **options).y[-1, 0]
    close(same_in_lanes(lambda: vmap(grad(ours))(x)), x.cos(), 1e-6)


def test_a_model_with_long_sums_is_left_to_the_ordinary_drivers(same_in_lanes):
    one = lambda k: solve(lambda t, y: -k * y.mean().expand(20), torch.ones(20), T).y[:, 0]
    close(same_in_lanes(lambda: vmap(one)(members(1)), used=False), (-members(1) * T).exp(), 1e-4)


DOSES = tensor(0, 0.5, 1.25, 2.5, 3.9)


def dosed(x):
    """A bolus at each of the times, and an infusion that ends at a time of the member's own."""
    k, size, stop = x[..., None].unbind(-2)
    since = T[:, None] - DOSES
    infused = ((-k * (T - stop).clamp(min=0)).exp() - (-k * T).exp()) / k
    return size * ((-k[..., None] * since).exp() * (since > 0)).sum(-1) + infused


@pytest.mark.parametrize("method", ["tsit5", "dop853", "auto"])
@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_timed_doses(method, rule, same_in_lanes):
    def one(x):
        func, dose = lambda t, y: torch.where(t < x[2], 1.0, 0.0) - x[0] * y, lambda t, y: y + x[1]
        return solve(func, 0.0, T, events=Event(time=DOSES, reset=dose), method=method, rtol=1e-9, sensitivity=rule)

    x = members(3, 1, 2)
    y, gradient, *_ = same_in_lanes(lambda: with_gradient(one, x))
    close(y, dosed(x), 1e-7)
    close(gradient, grad(lambda x: dosed(x).square().sum())(x), 1e-6)


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_auto_hands_over_the_members_that_turn_stiff(rule, same_in_lanes):
    x = members(1, 1)
    x[::5, 1] *= 1e6
    func = lambda t, y, k: -k * (y - torch.cos(t)) - torch.sin(t)
    one = lambda x: solve(func, x[0], 5 * T, args=(x[1],), method="auto", rtol=1e-8, sensitivity=rule)
    exact = lambda x: (5 * T).cos() + (x[:, :1] - 1) * (-x[:, 1:] * 5 * T).exp()
    y, gradient, _, stats = same_in_lanes(lambda: with_gradient(one, x))
    assert (stats["factorisations"][::5] > 0).all() and not stats["factorisations"][1::5].any()
    close(y, exact(x), 1e-6)
    close(gradient, grad(lambda x: exact(x).square().sum())(x), 1e-5)


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_saturable_rate_that_runs_out(rule, nonnegative, same_in_lanes):
    x, options = members(1, 0.5, 1e-3), {"method": "tsit5", "rtol": 1e-8, "nonnegative": nonnegative}
    one = lambda x: solve(lambda t, y: -x[1] * y / (x[2] + y), x[0], T, sensitivity=rule, **options)
    y = same_in_lanes(lambda: with_gradient(one, x))[0]
    y0, most, half = x[:, :, None].unbind(1)
    is_left = y > 1e-4
    close((y0 - y + half * (y0 / y).log())[is_left], (most * T)[is_left], 1e-6)
    assert (y[~is_left].abs() < 1e-4).all() and (~is_left).any()


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_a_start_that_is_computed(rule, same_in_lanes):
    one = lambda x: solve(lambda t, y, x: -x[0] * y, lambda x: x[1] ** 2, T, args=(x,), rtol=1e-8, sensitivity=rule)
    exact, x = lambda x: x[:, 1:] ** 2 * (-x[:, :1] * T).exp(), members(1, 2)
    close(same_in_lanes(lambda: with_gradient(one, x))[1], grad(lambda x: exact(x).square().sum())(x), 1e-6)
