"""`error_control="global"`: the true error of values and derivatives, against closed forms."""

import math
import pickle
import warnings

import pytest
import torch
from torch.func import grad, hessian, jacfwd, jacrev, vmap

from torch_odesens import AccuracyWarning, Event, ODEFlow, StepSizeError, ode45, sensitivities, solve

pytestmark = pytest.mark.filterwarnings("error::torch_odesens.AccuracyWarning")

ADAPTIVE = ["ode23", "ode45", "tsit5", "dop853", "ode15s", "radau", "auto"]
GLOBAL = {"error_control": "global"}
T = torch.linspace(0, 60, 7)


def excess(got, exact, rtol=1e-6, atol=1e-9):
    return ((got - exact).abs() / (atol + rtol * exact.abs().amax(0))).max().item()


def relative(got, exact):
    return ((got - exact).norm() / exact.norm()).item()


def kepler(t, y):
    return torch.cat([y[2:], -y[:2] / y[:2].square().sum() ** 1.5])


def orbit(e, t):
    anomaly = t + 0.85 * e * t.sin().sign()
    for _ in range(30):
        anomaly = anomaly - (anomaly - e * anomaly.sin() - t) / (1 - e * anomaly.cos())
    rate, minor = 1 / (1 - e * anomaly.cos()), (1 - e**2) ** 0.5
    return torch.stack(
        [anomaly.cos() - e, minor * anomaly.sin(), -anomaly.sin() * rate, minor * anomaly.cos() * rate], -1
    )


def spring(t, y, p):
    return torch.stack([y[1], -(p[0] ** 2) * y[0] + p[1]])


def swing(p, t=T):
    rest = p[1] / p[0] ** 2
    return torch.stack([rest + (1 - rest) * (p[0] * t).cos(), -p[0] * (1 - rest) * (p[0] * t).sin()], -1)


def swung(p, t=T, **options):
    return solve(spring, torch.tensor([1.0, 0.0]), t, args=(p,), **{"method": "ode45", **GLOBAL, **options})


def lorenz(t, y):
    return torch.stack([10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]])


P = torch.tensor([2.0, 0.5])


@pytest.mark.parametrize("method", ADAPTIVE)
def test_an_eccentric_orbit_and_its_estimate(method):
    t = torch.linspace(0, 20, 11)
    exact = orbit(0.9, t)
    plain, solution = (solve(kepler, exact[0], t, method=method, error_control=x) for x in ("step", "global"))
    assert plain.error is None and excess(plain.y, exact) > 2
    assert excess(solution.y, exact) < 1.5
    assert solution.error.shape == exact.shape and excess(exact + solution.error, exact) <= 1.01
    assert 0.2 < solution.error.max() / (solution.y - exact).abs().max() < 20
    assert solution.stats["evaluations"] > 2 * plain.stats["evaluations"]


def test_gradients_hessians_and_tangents(rule):
    loss = lambda y: y[1:, 0].sum() + y[-1, 1]
    ours, exact = lambda p: loss(swung(p, sensitivity=rule).y), lambda p: loss(swing(p))
    for derive in grad, jacfwd, hessian:
        assert relative(derive(ours)(P), derive(exact)(P)) < 2e-6
    assert relative(torch.autograd.functional.hessian(ours, P), hessian(exact)(P)) < 2e-6


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_a_gradient_far_smaller_than_its_terms(rule):
    w = torch.tensor(2.0, requires_grad=True)
    slopes = jacrev(lambda w: swing(torch.stack([w, P[1]]))[-2:, 0])(w.detach())
    weights = torch.stack([slopes[1], -slopes[0] * (1 - 1e-4)])
    y = swung(torch.stack([w, P[1]]), sensitivity=rule).y
    assert relative(torch.autograd.grad(y[-2:, 0] @ weights, w)[0], slopes @ weights) < 2e-6


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_a_gradient_beneath_atol_and_one_that_is_zero(rule):
    decayed = lambda k: solve(lambda t, y: -k * y, 1.0, [0, 30], sensitivity=rule, **GLOBAL).y[-1]
    assert grad(decayed)(torch.tensor(1.0)).item() == pytest.approx(-30 * math.exp(-30), rel=2e-6, abs=0)

    def total(k):
        flow = lambda t, y: torch.stack([-k * y[0] + y[1], k * y[0] - y[1]])
        return solve(flow, torch.tensor([1.0, 0.3]), [0, 3], sensitivity=rule, **GLOBAL).y[-1].sum()

    assert abs(grad(total)(torch.tensor(0.7))) < 1e-13


def test_a_row_of_a_hessian_that_cancels_gets_no_warning():
    # The solution is sin(w^2 t) whatever the rate, and zero at both outputs.
    func = lambda t, y, p: p[0] ** 2 * (p[0] ** 2 * t).cos() - 1e3 * p[1] * (y - (p[0] ** 2 * t).sin())
    last = lambda p: solve(func, 0.0, [0, math.pi], args=(p,), method="ode45", **GLOBAL).y[-1]
    found = torch.autograd.functional.hessian(last, torch.tensor([1.0, 1e-3]))
    assert relative(found, torch.tensor([[-2 * math.pi, 0], [0, 0]])) < 2e-6


@pytest.mark.parametrize("method", ["ode45", "dop853", "ode15s", "radau"])
def test_growth_from_beneath_atol(method):
    t = torch.tensor([0.0, 45.0])
    y = solve(lambda t, y: y * (1 - y), 1e-18, t, method=method, **GLOBAL).y
    assert excess(y, 1 / (1 + 1e18 * (-t).exp())) < 1.5
    # This one dips to 2e-22 on its way.
    y = solve(lambda t, y: (t - 10) * y, 1.0, [0, 20], method=method, **GLOBAL).y
    assert excess(y, torch.ones(2)) < 1.5


@pytest.mark.parametrize("method", ["ode23", "dop853", "radau"])
@pytest.mark.parametrize("bound", [{"max_step": 0.2}, {"jump_t": torch.linspace(0, 30, 151)}])
def test_the_check_takes_other_steps_where_a_bound_sets_them(method, bound):
    t = torch.tensor([0.0, 30.0])
    solution = swung(P, t, method=method, rtol=0.3, atol=0.3, first_step=0.2, **bound)
    true = (solution.y - swing(P, t)).abs().max()
    assert 0.5 < solution.error.max() / true < 2


@pytest.mark.parametrize("method", ADAPTIVE)
def test_a_pulse_that_long_steps_pass_over(method):
    for centre in 37.3, 61.0, 88.8:
        pulse = lambda t, y, centre: torch.exp(-(((t - centre) / 0.3) ** 2)) + 0 * y
        y = solve(pulse, 0.0, [0, 100], args=(torch.tensor(centre),), method=method, **GLOBAL).y
        assert y[-1].item() == pytest.approx(0.3 * math.sqrt(math.pi), rel=1.5e-6)


def test_each_member_is_controlled_on_its_own():
    ps = torch.tensor([[0.05, 0.0], [2.0, 0.5], [9.0, 0.1]])
    together = vmap(swung)(ps)
    for k, p in enumerate(ps):
        alone = swung(p)
        assert together.stats["steps"][k] == alone.stats["steps"]
        assert excess(together.y[k], swing(p)) < 1.5
        torch.testing.assert_close(together.error[k], alone.error, rtol=0.01, atol=1e-12)


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_jacobians_of_a_batch_in_either_nesting(rule):
    ps, t = torch.tensor([[0.5, 0.0], [2.0, 0.5], [3.0, 0.1]]), torch.tensor([0.0, 20.0])
    last = lambda p: swung(p, t, sensitivity=rule).y[-1]
    exact = vmap(jacrev(lambda p: swing(p, t)[-1]))(ps)
    inside, outside = vmap(jacrev(last))(ps), jacrev(lambda ps: vmap(last)(ps))(ps).sum(2)
    for got in inside, outside:
        assert ((got - exact).norm(dim=-1) / exact.norm(dim=-1)).max() < 2e-6


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_the_times_of_events(rule):
    p = torch.tensor([2.0, 0.0], requires_grad=True)
    # A late start must not loosen the times.
    solution = swung(p, 1000 + T, events=Event(lambda t, y, p: y[0], terminal=False), sensitivity=rule, method="ode15s")
    exact = (torch.arange(38) + 0.5) * math.pi / 2
    assert (solution.event_t - 1000 - exact).abs().max() < 1.5e-6 * 60
    slope = torch.autograd.grad(solution.event_t[-1], p)[0]
    assert relative(slope, torch.stack([-exact[-1] / 2, torch.tensor(-0.125)])) < 2e-6


def test_sensitivities_and_the_other_fronts():
    y0 = torch.tensor([1.0, 0.0])
    found = sensitivities(spring, y0, T, P, order=2, **GLOBAL)
    assert excess(found.y, swing(P)) < 1.5 and found.error.shape == found.y.shape
    assert excess(found.V, jacfwd(swing)(P)) < 1.5
    assert excess(found.H[:, :, 2:, 2], hessian(swing)(P)[..., 0]) < 1.5
    assert excess(ODEFlow(spring, args=(P,), **GLOBAL)(y0, T), swing(P)) < 1.5
    assert excess(ode45(spring, T, y0, args=(P,), **GLOBAL)[1], swing(P), 1e-3, 1e-6) < 1.5


def test_the_torch_engine_with_a_tuple_state():
    w, t = torch.tensor(2.0, requires_grad=True), torch.tensor([0.0, 5.0])
    options = {"engine": "torch", "method": "ode45", "rtol": 1e-4, **GLOBAL}
    for rule in "forward", "adjoint":
        y0 = torch.tensor(1.0), torch.tensor(0.0)
        solution = solve(lambda t, y: (y[1], -w * w * y[0]), y0, t, sensitivity=rule, **options)
        assert excess(solution.y[0], (w * t).cos(), 1e-4) < 1.5 and solution.error[1].shape == (2,)
        assert torch.autograd.grad(solution.y[0][-1], w)[0].item() == pytest.approx(-5 * math.sin(10), rel=2e-4)


def test_chaos_gets_a_warning_with_the_error():
    with pytest.warns(AccuracyWarning, match=r"estimated error is \d"):
        solution = solve(lorenz, torch.ones(3), [0, 5, 80], **GLOBAL)
    assert solution.error[1].max() < 1e-6 and solution.error[2].max() > 0.1
    ends = torch.tensor([[0.0, 1.0], [0.0, 80.0]])
    with pytest.warns(AccuracyWarning, match="batch member 1:"):
        vmap(lambda t: solve(lorenz, torch.ones(3), t, **GLOBAL).y)(ends)


def test_a_failure_is_reported_as_under_step_control():
    blow_up = lambda y0, **options: solve(lambda t, y: y * y, y0, [0, 1], **GLOBAL, **options)
    with pytest.raises(StepSizeError):
        blow_up(torch.tensor(2.0))
    y0 = torch.tensor([0.5, 2.0], requires_grad=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solution = vmap(lambda y0: blow_up(y0, on_failure="nan"))(y0)
        solution.y[:, -1].nansum().backward()
    assert solution.status[1] < 0 and solution.error[1].isnan().all()
    torch.testing.assert_close(y0.grad, torch.tensor([4.0, 0.0]), rtol=2e-6, atol=0)


def test_a_dae_and_its_steady_state():
    k, t = torch.tensor(2.0, requires_grad=True), torch.tensor([0, 1, math.inf])
    func = lambda t, y: torch.stack([1 - k * y[0], y[1] - y[0] ** 2])
    y = solve(func, torch.zeros(2), t, mass=torch.tensor([1.0, 0.0]), method="ode15s", **GLOBAL).y
    first = (1 - (-2 * t).exp()) / 2
    assert excess(y, torch.stack([first, first**2], 1)) < 1.5
    assert torch.autograd.grad(y[-1, 1], k)[0].item() == pytest.approx(-0.25, rel=2e-6)


def test_the_estimate_is_pickled():
    solution = swung(P)
    assert torch.equal(pickle.loads(pickle.dumps(solution)).error, solution.error)


def test_what_is_refused():
    with pytest.raises(ValueError, match="step, global"):
        swung(P, error_control="tight")
    with pytest.raises(ValueError, match="adaptive"):
        swung(P, method="rk4", step_size=0.1)
    with pytest.raises(ValueError, match="random"):
        solve(lambda t, y: torch.randn(()) - y, 1.0, [0, 1], **GLOBAL)


@pytest.mark.parametrize(
    ("method", "people", "rtol"), [("ode15s", 1e6, 1e-3), ("radau", 1e8, 1e-3), ("ode15s", 8e9, 1e-6)]
)
def test_a_stiff_method_does_not_hold_an_epidemic_back(method, people, rtol):
    func = lambda t, y: -0.5 * y * (people - y) / people
    sol = solve(func, people - 1, [0, 365], method=method, rtol=rtol, error_control="global")
    assert abs(sol.y[-1]) < rtol * people
