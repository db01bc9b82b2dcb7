"""A last time of infinity, against closed forms."""

import math

import pytest
import torch
from problems import close, close_to_second_order, robertson, scalar, tensor
from scipy.special import exp1
from torch.autograd.functional import jacobian

from torch_odesens import Event, SolveError, Status, sensitivities, solve

FOREVER = [0, math.inf]
FINE = {"rtol": 1e-9, "atol": 1e-12}
BOTH_RULES = pytest.mark.parametrize("rule", ["forward", "adjoint"])


def bound(x, **options):
    """A + B <-> C, which keeps A + C and B + C."""
    func = lambda t, y: (x[2] * y[0] * y[1] - x[3] * y[2]) * tensor(-1, -1, 1)
    return solve(func, [x[0], x[1], 0], FOREVER, **{**FINE, **options}).y[-1, 2]


def bound_exact(x):
    total = x[0] + x[1] + x[3] / x[2]
    return (total - (total**2 - 4 * x[0] * x[1]).sqrt()) / 2


@BOTH_RULES
@pytest.mark.parametrize("method", ["ode23", "auto", "ode15s", "radau"])
def test_conservation_makes_it_depend_on_the_start(method, rule):
    close_to_second_order(lambda x: bound(x, method=method, sensitivity=rule), bound_exact, tensor(1, 2, 3, 0.5), 1e-6)


@BOTH_RULES
def test_each_member_on_each_engine(rule, engine):
    members = torch.tensor([[1, 2, 3, 0.5], [5, 1, 1e3, 1e2]])
    gradients = lambda f: torch.func.vmap(torch.func.grad(f))(members)
    ours = lambda x: bound(x, method="radau", rtol=1e-5, atol=1e-8, sensitivity=rule, engine=engine)
    close(gradients(ours), gradients(bound_exact), 1e-4)


@BOTH_RULES
def test_derivatives_settle_even_if_the_state_starts_there(rule):
    ours = lambda x: solve(lambda t, y: x[0] - x[1] * y, x[2], FOREVER, sensitivity=rule, **FINE).y[-1]
    close_to_second_order(ours, lambda x: x[0] / x[1], tensor(2, 0.5, 4), 1e-6)


@pytest.mark.parametrize(("start", "end"), [(0.49, 0), (0.51, 1), (0.5001, 1)])
def test_it_is_the_one_that_the_solution_reaches(start, end):
    close(solve(lambda t, y: y * (1 - y) * (y - 0.5), start, FOREVER).y[-1], end, 1e-8)


@BOTH_RULES
@pytest.mark.parametrize("slow", [1e-4, 1e-10])
def test_a_slow_mode_is_waited_for(slow, rule):
    func = lambda t, y, level: [100 * (y[1] - y[0]), slow * (level - y[1])]
    ours = lambda level: solve(func, [0, 1], FOREVER, args=(level,), sensitivity=rule).y[-1, 0]
    close_to_second_order(lambda level: ours(level) ** 2, torch.square, scalar(3), 1e-5)


def test_a_solution_that_dies_away_slowly():
    y = solve(robertson, [1, 0, 0], FOREVER, args=(tensor(0.04, 1e4, 3e7),), method="auto", atol=1e-12).y[-1]
    close(y, tensor(0, 0, 1), 1e-8)


@BOTH_RULES
def test_what_happens_late_is_waited_for(rule):
    def ours(x):
        dose = Event(time=1e4, reset=lambda t, y: y + tensor(1, 0) * x[0])
        func = lambda t, y: tensor(-1, 1) * (torch.where(t < 1e6, 1.0, x[1]) * y[0] - y[1])
        return solve(func, [0, 0], [0, 1, math.inf], events=dose, sensitivity=rule, **FINE).y[-1, 1]

    close_to_second_order(ours, lambda x: x[0] * x[1] / (1 + x[1]), tensor(2, 3), 1e-6)
    close(solve(lambda t, y: torch.sigmoid(t - 1000) - y, 0.0, FOREVER).y[-1], 1, 1e-5)


def test_a_forcing_of_the_derivative_alone_is_right_or_refused():
    ours = lambda a, rule: solve(lambda t, y: a * torch.exp(-t) + 0 * y, 1.0, FOREVER, sensitivity=rule).y[-1]
    close(jacobian(lambda a: ours(a, "forward"), scalar(0)), 1, 1e-5)
    close(jacobian(lambda a: ours(a, "adjoint"), scalar(1)), 1, 1e-5)
    with pytest.raises(SolveError, match="forward"):
        jacobian(lambda a: ours(a, "adjoint"), scalar(0))


@BOTH_RULES
def test_it_feeds_a_second_solve_and_serves_a_dae(rule):
    def ours(x):
        func = lambda t, y, source: [source - y[1], y[1] - x[1] * y[0]]
        options = {"mass": [1, 0], "method": "auto", "sensitivity": rule, **FINE}
        rest = solve(func, [0, 0], FOREVER, args=(x[0],), **options).y[-1]
        return rest[1] * solve(func, rest, [0, 1], args=(0.0,), **options).y[-1, 0]

    close_to_second_order(ours, lambda x: x[0] ** 2 / x[1] * torch.exp(-x[1]), tensor(2, 0.5), 1e-6)


def test_finite_times_beside_it():
    func = lambda t, y, p: p - y
    s = sensitivities(func, [0.0], [0, 1, math.inf], [2.0], **FINE)
    close(s.V[:, 0, 0], tensor(0, 1 - math.exp(-1), 1), 1e-6)
    by_times = jacobian(lambda t: solve(func, 0.0, t, args=(2.0,), **FINE).y.sum(), tensor(0, 1, math.inf))
    close(by_times, tensor(-2, 2, 0) / math.e, 1e-6)
    close(solve(lambda t, y: y - 2, 0.0, [0, -math.inf]).y[-1], 2, 1e-6)


@pytest.mark.parametrize(
    "func",
    [
        lambda t, y: [y[1], -y[0]],
        lambda t, y: [y[1], 100 * (1 - y[0] ** 2) * y[1] - y[0]],
        lambda t, y: [1e-12, -y[1]],
        lambda t, y: [y[0], 0],
        lambda t, y: [t.sin() - y[0], 0],
    ],
)
def test_a_cycle_or_a_drift_is_an_error(func):
    with pytest.raises(SolveError, match="no steady state"):
        solve(func, [1, 1], FOREVER, max_steps=50_000)
    assert solve(func, [1, 1], FOREVER, on_failure="nan").status == Status.NO_STEADY_STATE


def test_a_lightly_damped_oscillation_is_no_cycle():
    close(solve(lambda t, y: [y[1], 1 - y[0] - 0.01 * y[1]], [0, 0], FOREVER, method="auto").y[-1], tensor(1, 0), 1e-6)


@pytest.mark.parametrize("options", [{"method": "rk4", "step_size": 0.1}, {"sensitivity": "discrete"}])
def test_what_cannot_reach_it_is_refused(options):
    with pytest.raises(ValueError, match="infinity"):
        solve(lambda t, y: -y, 1.0, FOREVER, **options)


@BOTH_RULES
@pytest.mark.parametrize("method", ["auto", "ode15s", "radau"])
def test_derivatives_that_swing_wider_before_they_die_away(method, rule):
    func = lambda t, y, k: [y[1], 1 - k * y[0] - 0.05 * y[1]]
    ours = lambda k: solve(func, [0, 0], FOREVER, args=(k,), method=method, sensitivity=rule).y[-1, 0]
    close_to_second_order(ours, torch.reciprocal, scalar(1), 1e-4)


@pytest.mark.parametrize("method", ["auto", "ode15s", "radau"])
def test_forcing_that_comes_to_an_end(method):
    daily = lambda t, y: [torch.where((t % 24 < 1) & (t < 72), 2.0, 0.0) - y[0], y[0]]
    close(solve(daily, [0, 0], FOREVER, method=method).y[-1], tensor(0, 6), 1e-5)
    wave = lambda t, y: torch.where(t < 500, t.sin(), 0.0) + 2 - y
    close(solve(wave, 0.0, FOREVER, method=method).y[-1], 2, 1e-5)
    close(solve(lambda t, y: y[0] ** 2 * tensor(-2, 1), [2, 0], FOREVER, method=method).y[-1], tensor(0, 1), 1e-5)
    with pytest.raises(SolveError, match="no steady state"):
        solve(lambda t, y: torch.where(t % 1000 < 1, 2.0, 0.0) - y, 0.0, FOREVER, method=method)


@pytest.mark.parametrize("rates", [(0.04, 2, 10, 50, 70), (0.005, 0.001, 600, 10, 50)])
def test_rounding_along_a_conserved_direction_is_no_drift(rates):
    def enzyme(t, y, p):
        switching, binding = p[0] * y[0] - (0.2 + p[1] * y[4]) * y[1], 1000 * (y[1] * y[2] - y[3])
        catalysis, reversal = p[2] * y[3], p[3] * y[4]
        return [
            -switching,
            switching - binding + catalysis,
            reversal - binding,
            binding - catalysis,
            catalysis - reversal,
        ]

    def product(p, end):
        y0 = tensor(1, 0, 0, 0, 0) + p[4] * tensor(0, 0, 1, 0, 0)
        return solve(enzyme, y0, [0, end], args=(p,), method="auto", sensitivity="forward", max_steps=3000).y[-1, 4]

    steady, late = (jacobian(lambda p, end=end: product(p, end), tensor(*rates)) for end in (math.inf, 1e5))
    close(steady, late, 1e-5)


@pytest.mark.parametrize("method", ["auto", "ode15s", "radau"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_rounding_of_float32_rates_is_no_leak(method, dtype):
    for size in 3, 3, 3, 5, 5, 12:
        moves = torch.rand(size, size).float().fill_diagonal_(0)
        q, y0 = (moves - moves.sum(0).diag()).to(dtype), torch.eye(size, dtype=dtype)[0]
        wanted = torch.linalg.solve(q.double() + 1, torch.ones(size))
        close(solve(lambda t, y, q=q: q @ y, y0, FOREVER, method=method).y[-1], wanted, 1e-4)


def test_float32_rates_on_the_torch_engine():
    q = torch.tensor([[-1.1, 0.3, 0.2], [0.7, -0.8, 0.6], [0.4, 0.5, -0.8]]).float().double()
    close(solve(lambda t, y: q @ y, [1, 0, 0], FOREVER, engine="torch").y[-1], tensor(34, 80, 67) / 181, 1e-4)


@pytest.mark.parametrize("slow", [1e-4, 1e-7])
def test_a_slow_loss_in_float32_is_real(slow):
    k = torch.tensor([0.7, 0.3, slow]).float()
    func = lambda t, y: torch.stack([k[1] * y[1] - k[0] * y[0] - k[2] * y[0], k[0] * y[0] - k[1] * y[1]])
    assert solve(func, torch.ones(2).float(), FOREVER, method="auto").y[-1].abs().max() < 1e-6


def mean_life(hazard, **options):
    return solve(lambda t, y: [-hazard(t) * y[0], y[0]], [1, 0], FOREVER, **options).y[-1, 1]


@BOTH_RULES
@pytest.mark.parametrize("method", ["auto", "ode15s", "radau"])
def test_a_rate_that_grows_after_all_has_died_away(method, rule):
    options = {"method": method, "sensitivity": rule}
    rayleigh = lambda a: mean_life(lambda t: 2 * a * t, **options)
    close_to_second_order(rayleigh, lambda a: (math.pi / 4 / a).sqrt(), scalar(0.3), 1e-4)
    gompertz, life = lambda a: mean_life(lambda t: a * torch.exp(0.1 * t), **options), 10 * math.exp(1e-3) * exp1(1e-3)
    close(gompertz(scalar(1e-4)), life, 1e-4)
    close(jacobian(gompertz, scalar(1e-4)), 10 * life - 1e5, 1e-4)
    close(solve(lambda t, y: torch.exp(t) * (3 - y), 0.0, FOREVER, method=method).y[-1], 3, 1e-5)


@pytest.mark.parametrize("method", ["auto", "ode15s", "radau"])
@pytest.mark.parametrize("t", [FOREVER, [0, 500, math.inf]])
def test_the_integral_of_a_state_that_a_switch_has_stopped(method, t):
    area = lambda rate: solve(lambda t, y: [-rate(y[0]), y[0]], [1, 0], t, method=method).y[-1, 1]
    for rate, exact in (lambda y: y.clamp(min=0), 1), (lambda y: (y > 0).double(), 0.5):
        ours = lambda k, rate=rate: area(lambda y: k * rate(y))
        close(ours(scalar(0.3)), exact / 0.3, 1e-4)
        close(jacobian(ours, scalar(0.3)), -exact / 0.09, 1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", ["auto", "ode15s", "radau"])
@pytest.mark.parametrize(("rule", "entry"), [("forward", 1), ("forward", 2), ("adjoint", 2), ("forward", 3)])
def test_means_over_a_gompertz_lifetime(rule, entry, method, dtype):
    """The age at death, summed in two ways, and exp(b age)."""

    def mean(p):
        hazard = lambda t: p[0] * torch.exp(p[1] * t)
        func = lambda t, y: y[0] * torch.stack([-hazard(t), t * hazard(t), torch.ones_like(t), hazard(t) ** 2 / p[0]])
        return solve(func, p.new_tensor([1, 0, 0, 0]), FOREVER, method=method, sensitivity=rule).y[-1, entry]

    a, b = 1e-4, 0.09
    age = math.exp(a / b) * exp1(a / b) / b
    by_a = (age - 1 / a) / b
    exact = [-b / a**2, 1 / a] if entry == 3 else [by_a, -(age + a * by_a) / b]
    assert jacobian(mean, torch.tensor([a, b], dtype=dtype)).tolist() == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("method", ["auto", "ode15s", "radau"])
def test_a_balance_that_a_growing_rate_tips_ever_further(method):
    func = lambda t, y: [-1e3 * t**2 * y[0] + 20 * y[1], 1e3 * t**2 * y[0] - 20 * y[1]]
    close(solve(func, [1e5, 0], [0, math.inf], method=method, atol=1e-4).y[-1], [0, 1e5], 1e-6)
