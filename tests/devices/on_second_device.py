"""The public functions on an emulated accelerator. `test_second_device.py` runs this in a process of its own."""

import contextlib
import math

import pytest
import torch
from torch.autograd.functional import hessian

import torch_odesens as ours
from benchmarks.second_device import DEVICE, single_precision_only
from torch_odesens import Event, solve

LOOSE = {"rtol": 1e-4, "atol": 1e-6}
E = math.exp(-1)
decay = lambda t, y, k: -k * y


@pytest.fixture(params=["with float64", "float64 raises"])
def on(request, torchs_default_dtype):
    """Makes tensors on the device."""
    has_double = request.param == "with float64"
    dtype = torch.float64 if has_double else torch.float32
    with contextlib.nullcontext() if has_double else single_precision_only("zeros" in request.param):
        yield lambda x, grad=False: torch.tensor(x, dtype=dtype).to(DEVICE).requires_grad_(grad)


def near(got, want):
    assert got.device == DEVICE
    torch.testing.assert_close(got.detach().cpu().double(), torch.tensor(want).double(), rtol=3e-3, atol=1e-4)


def near_with_slope(value, x, want, slope):
    near(value, want)
    near(torch.autograd.grad(value, x)[0], slope)


@pytest.mark.parametrize("method", ["ode23", "ode45", "tsit5", "dop853", "rk4", "auto", "ode15s", "radau"])
def test_methods_and_rules(on, method, rule):
    if rule == "discrete" and method in ("ode15s", "radau"):
        pytest.skip("The discrete rule needs an explicit method.")
    k, options = on(1.0, True), {"step_size": 0.25} if method == "rk4" else LOOSE
    solution = solve(decay, on([1.0]), on([0, 1.0]), args=(k,), method=method, sensitivity=rule, **options)
    assert solution.t.device == solution.status.device == DEVICE
    near_with_slope(solution.y[-1, 0], k, E, -E)


def test_hessians(on, rule):
    end = lambda k: solve(decay, on([1.0]), [0, 1], args=(k,), method="tsit5", sensitivity=rule, **LOOSE).y[-1, 0]
    near(hessian(end, on(1.0)), E)


def test_sensitivities_by_a_list(on):
    s = ours.sensitivities(decay, on([1.0]), [0, 1], [1.0], order=2, method="tsit5", **LOOSE)
    near(torch.stack([s.V[-1, 0, 0], s.W[-1, 0, 0], s.H[-1, 0, 1, 1]]), [-E, E, E])


@pytest.mark.parametrize("front", [ours.ode23, ours.ode45, ours.ode15s])
def test_matlab_fronts(on, front):
    t, y = front(lambda t, y: -y, [0, 1], on([1.0]), **LOOSE)
    near(t[-1], 1.0), near(y[-1], [E])


@pytest.mark.parametrize("on", ["with float64", "float64 raises", "float64 gives zeros"], indirect=True)
@pytest.mark.parametrize("front", [ours.odeint, ours.odeint_adjoint])
@pytest.mark.parametrize("options", [LOOSE, {"method": "rk4", "options": {"step_size": 0.25}}])
def test_torchdiffeq_fronts(on, front, options):
    k, t = on(1.0, True), on([0, 1.0], True)
    near_with_slope(front(lambda t, y: -k * y, on([1.0]), t.detach(), **options)[-1, 0], k, E, -E)
    near(torch.autograd.grad(front(lambda t, y: -y, on([1.0]), t, **options)[-1, 0], t)[0][1], -E)


def test_odeint_event(on):
    y0 = on([1.0], True)
    when, _ = ours.odeint_event(lambda t, y: -y, y0, on(0.0), event_fn=lambda t, y: y[0] - E, **LOOSE)
    near_with_slope(when, y0, 1.0, [1.0])


def test_dense_output(on):
    near(solve(lambda t, y: -y, on([1.0]), [0, 2], dense_output=True, **LOOSE).at([1.0]), [[E]])
    near(ours.odeint_dense(lambda t, y: -y, on([1.0]), on(0.0), on(2.0), **LOOSE)(on(1.0)), [E])


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_doses_and_a_threshold(on, rule):
    k, half = on(1.0, True), lambda t, y, k: y + 0.5
    events = [Event(time=[0.0], reset=half), Event(time=on(0.0), reset=half)]
    events += [Event(lambda t, y, k: y[0] - E, direction=-1)]
    solution = solve(decay, on([0.0]), [0, 2], args=(k,), events=events, sensitivity=rule, jump_t=on([0.5]), **LOOSE)
    assert solution.event_index.device == solution.event_y.device == DEVICE
    near_with_slope(solution.event_t[-1], k, 1.0, -1.0)


def test_an_interpolant_with_knots_in_python(on):
    values = on([0.0, 2.0], True)
    u = ours.interpolant([0, 1], values)
    near_with_slope(solve(lambda t, y: u(t) + 0 * y, on(0.0), [0, 1], **LOOSE).y[-1], values, 1.0, [0.5, 0.5])


def test_lists_follow_the_state(on):
    u = ours.interpolant([0, 1], [0.0, 2.0])
    near(solve(lambda t, y: u(t) + u(y - y), on([0.0]), [0, 1], **LOOSE).y[-1], [1.0])
    assert ours.check_jacobians(decay, on([1.0]), 0.0, [0.5], f_Y=lambda t, y, k: torch.diag(-k))["f_Y"] < 1e-6


def test_global_control(on):
    k = on(1.0, True)
    solution = solve(decay, on([1.0]), [0, 1], args=(k,), method="tsit5", rtol=1e-3, error_control="global")
    assert solution.error.device == DEVICE
    near_with_slope(solution.y[-1, 0], k, E, -E)


def test_a_dae_a_steady_state_and_a_floor(on):
    k, options = on(1.0, True), {"method": "auto", **LOOSE}
    dae = lambda t, y: torch.stack([-k * y[1], y[0] - y[1]])
    near_with_slope(solve(dae, on([1.0, 0]), [0, 1], mass=[1, 0], **options).y[-1, 1], k, E, -E)
    near_with_slope(solve(lambda t, y: k - 2 * y, on(0.0), [0, math.inf], **options).y[-1], k, 0.5, 0.5)
    area = solve(lambda t, y: [-k, y[0]], on([1.0, 0]), [0, 2], nonnegative=True, **options).y[-1, 1]
    near_with_slope(area, k, 0.5, -0.5)


def test_a_batch_with_a_failure(on):
    one = lambda y0: solve(lambda t, y: y * y, y0, [0, 1], method="tsit5", on_failure="nan", **LOOSE)
    batch = torch.vmap(one)(on([0.5, 2.0]))
    near(torch.where(batch.status == 0, batch.y[:, -1], 0), [1.0, 0])


def test_a_flow(on):
    k = torch.nn.Parameter(on(1.0))
    near_with_slope(ours.ODEFlow(decay, args=(k,), **LOOSE)(on([1.0]), on([0, 1.0]))[-1, 0], k, E, -E)


def test_a_fit(on):
    data = on([1.0, math.exp(-0.5), E + 1e-3])
    residuals = lambda k: solve(decay, on(1.0), [0, 0.5, 1], args=(k,), method="tsit5", rtol=1e-5).y - data
    result = ours.fit(residuals, on(0.8), bounds=(on(0.1), 5))
    near(result.x, 1.0)
    assert result.interval()[0] < result.x


@pytest.mark.parametrize("count", [2, 6])
def test_the_solvers_sums_keep_their_precision_under_tf32(count, torchs_default_dtype):
    k, t = torch.linspace(0.5, 1.5, 400).to(DEVICE).requires_grad_(), torch.linspace(0, 1, count)
    torch.set_float32_matmul_precision("high")
    try:
        y = ours.odeint(lambda t, y: -k * y, torch.ones(400, device=DEVICE), t.to(DEVICE), rtol=1e-6, atol=1e-7)
        (gradient,) = torch.autograd.grad(y.sum(), k)
    finally:
        torch.set_float32_matmul_precision("highest")
    exact = -(t[:, None] * (-t[:, None] * k.detach().cpu().double()).exp()).sum(0)
    assert (gradient.cpu() / exact - 1).abs().max() < 3e-5


@pytest.mark.parametrize("compiles", [True, False])
def test_a_late_dose_keeps_the_digits_of_its_time(on, compiles):
    k, when = on(10.0, True), 100_000.003
    func = lambda t, y: -k * y if compiles or (y < 1e9) else y
    t = torch.tensor([100_000 - 0.1, when, 100_000.1], dtype=torch.float64)
    y = solve(func, on(0.0), t, events=Event(time=when, reset=lambda t, y: y + 1), method="tsit5", **LOOSE).y
    near(y[1], 0.0)
    near_with_slope(y[2], k, math.exp(-0.97), -0.097 * math.exp(-0.97))


@pytest.mark.parametrize("front", ["forward", "adjoint", "odeint"])
def test_a_late_infusion_keeps_the_digits_of_its_times(on, front):
    duration, begin = on(0.001, True), 86400
    func = lambda t, y: torch.where((t >= begin) & (t < begin + duration), 1 / duration, 0) - 100 * y * (t > begin)
    t = torch.tensor([0, begin + 0.01], dtype=torch.float64)
    if front == "odeint":
        y = ours.odeint(func, on(0.0), t, **LOOSE)
    else:
        y = solve(func, on(0.0), t, method="tsit5", sensitivity=front, **LOOSE).y
    near_with_slope(y[1], duration, E * math.expm1(0.1) / 0.1, 1000 * E * (math.exp(0.1) - math.expm1(0.1) / 0.1))


def test_doses_at_the_output_times(on):
    doses = Event(time=[0.1, 0.3, 0.7], reset=lambda t, y: y + 1)
    near(solve(lambda t, y: 0 * y, on(0.0), [0.1, 0.3, 0.7, 1], events=doses).y, [0.0, 1, 2, 3])


@pytest.mark.parametrize("kind", ["previous", "linear", "pchip"])
@pytest.mark.parametrize("front", [lambda *x: solve(*x, method="tsit5").y, ours.odeint])
def test_late_knots_keep_their_digits(on, kind, front):
    height = on(100.0, True)
    rate = ours.interpolant([86399, 86400, 86400.01, 86400.02, 86401], on([0.0, 0, 1, 0, 0]) * height, kind)
    y = front(lambda t, y: rate(t), on(0.0), torch.tensor([86399.5, 86400.5], dtype=torch.float64))
    near_with_slope(y[1], height, 1.0, 0.01)


def test_a_switch_time_for_each_subject(on):
    ends = torch.tensor([1.0, 2.0], dtype=torch.float32).to(DEVICE)
    y = solve(lambda t, y: torch.where(t < ends, 1.0, 0.0) - y, torch.zeros_like(ends), [0, 3], **LOOSE).y
    near(y[1], [(1 - E) * E**2, (1 - E**2) * E])


def test_a_reset_gets_the_time_that_was_given(on):
    times, scale = [0.1, 0.3, 0.7, 0.9], on(1.0, True)
    amount = ours.interpolant(times, on([1.0, 10, 100, 1000]), "previous")
    doses = Event(time=times, reset=lambda t, y: y + scale * amount(t))
    near_with_slope(solve(lambda t, y: 0 * y, on(0.0), [0, 1], events=doses).y[1], scale, 1111.0, 1111.0)


def test_knots_in_whole_seconds(on):
    rate = ours.interpolant(torch.tensor([0, 100, 300]).to(DEVICE) + 1_700_000_000, on([1.0, 1.5, 0]), "previous")
    near(solve(lambda t, y: rate(t), on(0.0), [1.7e9, 1.7e9 + 400], **LOOSE).y[1], 400.0)


def test_a_network_beside_a_late_wave(on):
    weights = on([[0.0] * 8] * 8, True)
    func = lambda t, y: (y @ weights).tanh() + torch.cos(t - 1.7e9)
    y = ours.odeint(func, on([0.0] * 8), torch.tensor([1.7e9, 1.7e9 + 10], dtype=torch.float64), **LOOSE)
    near(y[1, 0], math.sin(10))


@pytest.mark.parametrize("use", ["derivative", "first call", "black box", "reset"])
def test_a_time_that_must_be_rounded_is_warned_of(use, torchs_default_dtype):
    t, kept = torch.tensor([1.7e9, 1.7e9 + 10], dtype=torch.float64, requires_grad=use == "derivative"), {}
    func = {
        "derivative": lambda t, y: torch.cos(t - 1.7e9),
        "first call": lambda t, y: torch.cos(t - kept.setdefault("start", t)),
        "black box": lambda t, y: torch.cos(t - 1.7e9) if y < 9 else y,
        "reset": lambda t, y: -y,
    }[use]
    events = Event(time=1.7e9 + 1, reset=lambda t, y: y + (t < 1.7e9 + 2)) if use == "reset" else None
    with single_precision_only(), pytest.warns(ours.AccuracyWarning, match="far from zero"):
        solve(func, torch.zeros(()).to(DEVICE), t, events=events, **LOOSE)


def test_a_start_on_a_strict_switch(on):
    near(solve(lambda t, y: (t > 5) + 0 * y, on(0.0), [5, 6], **LOOSE).y[1], 1.0)


@pytest.mark.parametrize(("coupling", "method"), [(0.99, "tsit5"), (0.99, "radau"), (1.0, "radau")])
def test_a_mass_matrix_keeps_its_precision_under_tf32(coupling, method, torchs_default_dtype):
    k, mass = torch.tensor(1.1).to(DEVICE).requires_grad_(), 0.7 * torch.tensor([[1, coupling], [coupling, 1]])
    torch.set_float32_matmul_precision("high")
    try:
        y = solve(lambda t, y: -k * y, torch.ones(2, device=DEVICE), [0, 0.1], mass=mass, method=method).y[-1, 0]
        found = torch.stack([y, *torch.autograd.grad(y, k)]).detach().cpu()
    finally:
        torch.set_float32_matmul_precision("highest")
    time = 0.1 / (0.7 * (1 + coupling))
    torch.testing.assert_close(found, math.exp(-1.1 * time) * torch.tensor([1, -time]), rtol=5e-5, atol=0)
