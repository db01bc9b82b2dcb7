"""Mass matrices and DAEs, against closed forms and the IVP test set."""

import math

import pytest
import torch
from problems import REFERENCE, TIGHT, close, close_to_second_order, scalar, tensor
from torch.autograd.functional import jacobian

from torch_odesens import Event, ODEFlow, SolveError, Status, ode15s, sensitivities, solve

FINE = {"rtol": 1e-9, "atol": 1e-11}
EACH = pytest.mark.parametrize(
    ("method", "rule"), [("ode15s", "forward"), ("ode15s", "adjoint"), ("radau", "forward"), ("radau", "adjoint")]
)


@pytest.mark.parametrize(
    "options", [TIGHT, {"method": "rk4", "step_size": 0.01}, {"method": "auto", "sensitivity": "adjoint", **FINE}]
)
def test_a_regular_matrix_is_differentiated_like_any_tensor(options):
    a, y0 = torch.tensor([[-1.0, 2], [-3, -1]]), tensor(1, 2)
    ours = lambda m: solve(lambda t, y: a @ y, y0, [0, 1], mass=m.view(2, 2), **options).y[-1].square().sum()
    exact = lambda m: (torch.matrix_exp(m.view(2, 2).inverse() @ a) @ y0).square().sum()
    close_to_second_order(ours, exact, tensor(2, 0, 0, 3), 1e-6)


def test_a_diagonal_for_a_tuple_state():
    y = solve(lambda t, y: (-y[0], -y[1]), (tensor(1), tensor(1, 1)), [0, 1], mass=[1, 2, 4], **TIGHT).y
    close(torch.cat(y, 1)[-1], torch.exp(-1 / tensor(1, 2, 4)))


def rooted(x, t=(0, 0.5, 1), **options):
    """x' = -k z with z^2 = x^2 + 0, from a wrong guess of z, and w = sin(t) + c z."""
    func = lambda t, y: [-x[1] * y[1], y[1] ** 2 - y[0] ** 2, t.sin() + x[2] * y[1] - y[2]]
    return solve(func, [x[0], 5, 0], t, mass=[1, 0, 0], **{**FINE, **options}).y


def rooted_exact(x, t=(0, 0.5, 1)):
    t = torch.as_tensor(t)
    z = x[0] * torch.exp(-x[1] * (t - t[0]))
    return torch.stack([z, z, t.sin() + x[2] * z], 1)


@EACH
def test_algebraic_states_are_made_consistent(method, rule):
    loss = lambda y: y.sin().sum()
    ours = lambda x: loss(rooted(x, method=method, sensitivity=rule))
    close_to_second_order(ours, lambda x: loss(rooted_exact(x)), tensor(1.5, 0.7, 2), 1e-6)


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_a_batch_on_each_engine(rule, engine):
    loss = lambda x: rooted(x, method="radau", sensitivity=rule, engine=engine, rtol=1e-5).sum()
    members = torch.tensor([[1.5, 0.7, 2], [0.5, 1, -1]])
    gradients = lambda f: torch.func.vmap(torch.func.grad(f))(members)
    close(gradients(loss), gradients(lambda x: rooted_exact(x).sum()), 1e-5)


def test_derivatives_by_the_times():
    x = tensor(1.5, 0.7, 2)
    ours = lambda t: rooted(x, t, method="radau").square().sum()
    close_to_second_order(ours, lambda t: rooted_exact(x, t).square().sum(), tensor(0.2, 0.5, 1), 1e-6)


@EACH
def test_a_switch_moves_an_algebraic_state(method, rule):
    def ours(x):
        func = lambda t, y: [y[1] - y[0], y[1] ** 3 - torch.where(t < x[0], x[1], 2 * y[0]) ** 3]
        return solve(func, [0, 1], [0, 2], mass=[1, 0], method=method, sensitivity=rule, **FINE).y[-1].sum()

    close_to_second_order(
        ours, lambda x: 3 * x[1] * (1 - torch.exp(-x[0])) * torch.exp(2 - x[0]), tensor(0.8, 1.5), 1e-6
    )


@EACH
def test_an_event_on_an_algebraic_state_with_a_reset(method, rule):
    def ours(x):
        refill = Event(lambda t, y: y[1] - x[1], reset=lambda t, y: [y[0] + 1, y[1]])
        func = lambda t, y: [-x[0] * y[0], y[1] - y[0] ** 2]
        sol = solve(func, [1, 0], [0, 1], mass=[1, 0], events=refill, method=method, sensitivity=rule, **FINE)
        assert len(sol.event_t) == 1
        return sol.event_t[0] * sol.y[-1, 1]

    def exact(x):
        when = -x[1].log() / (2 * x[0])
        return when * ((x[1].sqrt() + 1) * torch.exp(x[0] * (when - 1))) ** 2

    close_to_second_order(ours, exact, tensor(1.1, 0.3), 1e-6)


@pytest.mark.parametrize("method", ["ode15s", "radau", "auto"])
def test_robertson_as_a_dae(method):
    def func(t, y, p):
        first = -p[0] * y[0] + p[1] * y[1] * y[2]
        return torch.stack([first, -first - p[2] * y[1] ** 2, y.sum() - 1])

    wanted = REFERENCE["robertson"]
    options = {"mass": [1, 1, 0], "method": method, "rtol": 1e-9, "atol": 1e-13}
    s = sensitivities(func, [1, 0, 0.3], [0, *wanted["t"].tolist()], [0.04, 1e4, 3e7], **options)
    torch.testing.assert_close(s.y[1:], wanted["y"], rtol=1e-6, atol=0)
    torch.testing.assert_close(s.V[1:], wanted["V"], rtol=1e-5, atol=0)
    assert not s.W[:, :, 2].abs().max() > 1e-12


@EACH
def test_a_singular_matrix_that_is_not_diagonal(method, rule):
    """A capacitor c between two nodes, each with a resistor to earth, and a source e behind the first."""

    def ours(x):
        c, e, r = x
        func = lambda t, u: [e - u[0], -u[1] / r]
        mass = c * torch.tensor([[1.0, -1], [-1, 1]])
        return solve(func, [1, 0], [0, 1], mass=mass, method=method, sensitivity=rule, **FINE).y[:, 1].square().sum()

    def exact(x):
        c, e, r = x
        return (r * (e - 1) / (1 + r) * torch.exp(-tensor(0, 1) / (c * (1 + r)))).square().sum()

    close_to_second_order(ours, exact, tensor(0.5, 3, 2), 1e-6)


def test_sensitivities_and_events_see_the_users_own_states():
    func, mass = lambda t, u, p: [p[0] - u[0], -u[1]], [[1.0, -1], [-1, 1]]
    s = sensitivities(func, [1, 0], [0, 1], [3.0], mass=mass, method="radau", **FINE)
    close(s.V[-1, 1, 0], math.exp(-0.5) / 2)
    close(s.W[-1, 1], tensor(-1, 1) * math.exp(-0.5) / 2)
    *_, when, state, _ = ode15s(
        func, [0, 9], [1, 0], args=([3.0],), mass=mass, events=lambda t, u, p: u[1] - 0.5, **FINE
    )
    close(torch.cat([when, state[0]]), tensor(2 * math.log(2), 2.5, 0.5), 1e-6)


def amplifier(amplitude, **options):
    """The problem and its solution at t = 0.2 are from Mazzia and Magherini's Test Set for IVP Solvers."""
    mass = torch.zeros(8, 8)
    for k, (first, last) in enumerate([(0, 2), (2, 3), (3, 5), (5, 6), (6, 8)], 1):
        mass[first:last, first:last] = k * 1e-6 * (1 - 2 * torch.eye(last - first))

    def func(t, y):
        first, second = (1e-6 * torch.expm1((y[k] - y[k + 1]) / 0.026) for k in (1, 4))
        r, source = 9000, amplitude * torch.sin(200 * math.pi * t)
        return [
            (y[0] - source) / 1000, (2 * y[1] - 6) / r + 0.01 * first, y[2] / r - first, (y[3] - 6) / r + 0.99 * first,
            (2 * y[4] - 6) / r + 0.01 * second, y[5] / r - second, (y[6] - 6) / r + 0.99 * second, y[7] / r,
        ]  # fmt: skip

    return solve(func, [0, 3, 3, 6, 3, 3, 6, 0], [0, 0.2], mass=mass, **options).y[-1]


@pytest.mark.parametrize("method", ["ode15s", "radau"])
def test_the_transistor_amplifier(method):
    y = amplifier(0.1, method=method, rtol=1e-8, atol=1e-8)
    wanted = tensor(-0.005562145012, 3.006522471903, 2.849958788608, 2.926422536206, 2.704617865011, 2.761837778393)
    close(y, torch.cat([wanted, tensor(4.770927631617, 1.236995868092)]), 1e-5)
    for tolerance in torch.logspace(-2, -7, 11).tolist():
        for atol in tolerance, tolerance / 1000:
            close(amplifier(0.1, method=method, rtol=tolerance, atol=atol)[-1], 1.236995868092, 10 * tolerance)


@EACH
@pytest.mark.parametrize("tolerance", [1e-5, 1e-7])
def test_the_gradient_of_the_transistor_amplifier(method, rule, tolerance):
    ours = lambda a: amplifier(a, method=method, sensitivity=rule, rtol=tolerance, atol=tolerance)[-1]
    close(jacobian(ours, scalar(0.1)), 0.9643214, 100 * tolerance)


@pytest.mark.parametrize("capacitors", [(3.3e-6, 4.7e-6), (1e-9, 2.2e-7)])
def test_the_rank_of_a_float32_matrix_is_that_of_its_own_precision(capacitors):
    mass = torch.zeros(3, 3).float()
    for k, c in enumerate(capacitors):
        mass[k : k + 2, k : k + 2] += c * torch.tensor([[1, -1], [-1, 1]]).float()
    currents = lambda t, u: [(1 - u[0]) / 1e3, -u[1] / 2e3, -u[2] / 3e3]
    close(solve(currents, [0, 0, 0], [0, 1], mass=mass, method="auto").y[0], torch.full((3,), 6 / 11), 1e-4)


@EACH
@pytest.mark.parametrize("dissociation", [0.1, 1e-6])
def test_a_reset_keeps_to_the_old_branch(method, rule, dissociation):
    def free(dose):
        binding = lambda t, y: [0 * y[0], y[1] ** 2 + (1 + dissociation - y[0]) * y[1] - dissociation * y[0]]
        bolus = Event(time=1.0, reset=lambda t, y: [y[0] + dose, y[1]])
        return solve(binding, [0, 0], [0, 2], mass=[1, 0], events=bolus, method=method, sensitivity=rule).y[-1, 1]

    half = lambda dose: (dose - 1 - dissociation) / 2
    exact = lambda dose: half(dose) + (half(dose) ** 2 + dissociation * dose).sqrt()
    close_to_second_order(lambda dose: free(dose) ** 2, lambda dose: exact(dose) ** 2, scalar(10), 1e-5)


@EACH
def test_pipes_that_start_from_rest(method, rule):
    def outflow(ramp):
        def func(t, y):
            flow = y[:2]
            push = torch.stack([y[3] - y[2], y[2] - 1e5]) - torch.where(flow.abs() > 0.1, 10 * flow * flow.abs(), flow)
            return [push[0], push[1], flow[0] - flow[1], ramp * t - push[0]]

        return solve(func, [0, 0, 1e5, 1e5], [0, 2], mass=[1, 1, 1, 0], method=method, sensitivity=rule).y[-1, 1]

    close(jacobian(outflow, scalar(1)), 0.1846, 1e-3)


@EACH
def test_the_right_hessian_of_a_pendulum_gets_no_warning(method, rule):
    def quarter_period(g):
        rod = lambda y: y[2] ** 2 + y[3] ** 2 - y[4] * (y[0] ** 2 + y[1] ** 2) - g * y[1]
        func = lambda t, y: [y[2], y[3], -y[4] * y[0], -y[4] * y[1] - g, rod(y)]
        options = {"mass": [1, 1, 1, 1, 0], "events": lambda t, y: y[0], "method": method, "sensitivity": rule}
        return solve(func, [1, 0, 0, 0, 0], [0, 2], **options).event_t[0]

    close_to_second_order(quarter_period, lambda g: 1.8540746773 / g.sqrt(), scalar(9.81), 1e-4)


def test_a_higher_index_and_an_inconsistent_start_are_named(engine):
    options = {"method": "ode15s", "engine": engine}
    pendulum = lambda t, y: [y[2], y[3], -y[4] * y[0], -y[4] * y[1] - 1, y[0] ** 2 + y[1] ** 2 - 1]
    with pytest.raises(SolveError, match="index higher than 1"):
        solve(pendulum, [1, 0, 0, 0, 0], [0, 1], mass=[1, 1, 1, 1, 0], **options)
    with pytest.raises(SolveError, match="index higher than 1"):
        solve(lambda t, y: [y[1], y[0] - t.sin()], [0, 1], [0, 1], mass=[1, 0], **options)
    no_root = lambda t, y: [-y[0], y[1] ** 2 + y[0]]
    with pytest.raises(SolveError, match="no consistent"):
        solve(no_root, [1, 0.5], [0, 1], mass=[1, 0], **options)
    assert solve(no_root, [1, 0.5], [0, 1], mass=[1, 0], on_failure="nan", **options).status == Status.INCONSISTENT


@pytest.mark.parametrize(
    ("mass", "error", "words"),
    [
        ([1, 0], ValueError, "stiff method"),
        (torch.ones(3, 3), ValueError, "shape"),
        ([1, math.nan], ValueError, "non-finite"),
        (lambda t, y: y, TypeError, "constant"),
    ],
)
def test_bad_masses(mass, error, words):
    with pytest.raises(error, match=words):
        solve(lambda t, y: -y, [1, 1], [0, 1], mass=mass)


def test_a_flow_owns_its_mass():
    flow = ODEFlow(lambda t, y: -y, mass=torch.nn.Parameter(tensor(2)), **TIGHT)
    flow(tensor(1), [0, 1])[-1].backward()
    assert list(flow.state_dict()) == ["mass"]
    close(flow.mass.grad[0], jacobian(lambda m: torch.exp(-1 / m), scalar(2)))


@pytest.mark.parametrize("method", ["auto", "ode15s", "radau"])
@pytest.mark.parametrize("kd", [1e-4, 1e-6, 1e-9])
def test_tight_binding_keeps_to_its_root_where_the_other_comes_close(kd, method):
    func = lambda t, y: [1 + 0 * y[0], (y[0] - y[1]) * (10 - y[1]) - kd * y[1]]
    total = 110 + kd
    close(
        solve(func, [0.0, 0], [0, 100], mass=[1, 0], method=method).y[-1, 1],
        scalar(2e3 / (total + (total**2 - 4e3) ** 0.5)),
        1e-5,
    )


def test_a_titration_stays_above_the_pole_beneath_atol():
    func = lambda t, y: [0.01 + 0 * y[0], y[1] + y[0] - 0.1 - 1e-14 / y[1]]
    assert 0 < solve(func, [0.0, 0.1], [0, 20], mass=[1, 0], method="auto").y[-1, 1] < 1e-9


@pytest.mark.parametrize("method", ["ode15s", "radau"])
def test_tight_binding_keeps_to_its_root_through_a_wash_out(method):
    func = lambda t, y: [0 * y[0], (y[0] - y[1]) * (0.9 - y[1]) - 2e-6 * y[1]]
    wash = Event(time=1, reset=lambda t, y: [0.01 * y[0], y[1]])
    close(solve(func, [2, 0], [0, 2], mass=[1, 0], events=wash, method=method, rtol=1e-5).y[-1, 1], 0.02, 1e-4)


def test_a_state_that_flickers_round_zero_does_not_keep_the_order_low():
    def func(t, y):
        exchange = 6000 * torch.exp(22254.2 * (1e-3 - 1 / y[2])) * (y[3] - y[0])
        return [exchange - 33.5 * y[0], 33.5 * y[0] - y[4], 1.4e-4 * (1000 - y[2]), -exchange, 21 * y[1] - y[4]]

    options = {"mass": [1, 1, 1, 1, 0], "method": "ode15s", "rtol": 1e-7, "atol": [1e-16, 1e-16, 1e-7, 1e-16, 6e-13]}
    y = solve(func, [1.5e-6, 0, 300, 2.3e-6, 0], [0, 18500, 3e7], **options).y
    assert y[1, 2].item() == pytest.approx(1000 - 700 * math.exp(-1.4e-4 * 18500), rel=2e-6)


def test_a_slow_crossing_keeps_the_derivative_of_an_integral():
    """The first state reaches zero by its own error alone, at a slope of next to nothing."""
    start = torch.tensor(100.0, requires_grad=True)
    func = lambda t, y: [-y[3], y[3], y[1], 100 * (y[0] / 100).clamp(min=0) ** 1.5 - y[3]]
    options = {"mass": [1, 1, 1, 0], "method": "ode15s", "rtol": 1e-6, "atol": 1e-7, "sensitivity": "forward"}
    y = solve(func, [start, 0, 0, 0], [0, 7e7], **options).y
    assert torch.autograd.grad(y[-1, 2], start)[0].item() == pytest.approx(7e7, rel=1e-5)


def test_radaus_steps_grow_beside_a_root_of_a_state_that_stays_zero():
    func = lambda t, y: [-y[2], -0.1 * y[1].clamp(min=0) ** 0.5, 0.2 * y[0] ** 2 - y[2]]
    y = solve(func, [5, 0, 0], [0, 13700], mass=[1, 1, 0], method="radau", max_steps=2000).y
    assert y[-1, 0].item() == pytest.approx(5 / 13701, rel=1e-4)
