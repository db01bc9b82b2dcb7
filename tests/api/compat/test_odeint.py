"""The drop-in, side by side with torchdiffeq."""

import inspect

import pytest
import torch
import torchdiffeq
from problems import close, scalar, tensor
from torch import nn
from torch.autograd.functional import hessian

import torch_odesens
from torch_odesens import DerivativeError, EventError, MaxStepsError, odeint, odeint_adjoint, odeint_event

T = tensor(0, 0.33, 0.7, 1)
FIXED = ["euler", "midpoint", "heun2", "heun3", "rk4", "explicit_adams", "implicit_adams", "fixed_adams"]
ADAPTIVE = ["dopri8", "dopri5", "bosh3", "fehlberg2", "adaptive_heun", None]


class Spiral(nn.Module):
    def __init__(self):
        super().__init__()
        self.matrix = nn.Parameter(torch.tensor([[-0.1, 1.0], [-1.0, -0.1]]))

    def forward(self, t, y):
        return y.sin() @ self.matrix * (1 + t / 2)


def outcome(solver, func=None, t=T, timed=False, **options):
    """The states, and a loss's gradient by everything."""
    func, y0, t = func or Spiral(), tensor(1, 0.5, grad=True), t.clone().requires_grad_(timed)
    y = solver(func, y0, t, **options)
    gradients = torch.autograd.grad(y.square().sum(), [y0, func.matrix, *[t] * timed])
    return torch.cat([x.flatten() for x in (y, *gradients)])


def reference(**options):
    return outcome(torchdiffeq.odeint, rtol=1e-11, atol=1e-13, **options)


@pytest.mark.parametrize("name", ["odeint", "odeint_adjoint", "odeint_event"])
def test_signatures(name):
    def described(module):
        parameters = inspect.signature(getattr(module, name)).parameters.values()
        return [(p.name, p.kind, getattr(p.default, "__name__", p.default)) for p in parameters]

    assert described(torch_odesens) == described(torchdiffeq)


@pytest.mark.parametrize("method", FIXED)
@pytest.mark.parametrize("options", [None, {"step_size": 0.15}, {"step_size": 0.15, "interp": "cubic"}])
@pytest.mark.parametrize(("t", "timed"), [(T, False), (T.flip(0), False), (T, True)])
def test_fixed_steps_agree_to_rounding(method, options, t, timed):
    ours, theirs = (outcome(f, t=t, timed=timed, method=method, options=options) for f in (odeint, torchdiffeq.odeint))
    close(ours, theirs, 1e-12)


@pytest.mark.parametrize("method", ADAPTIVE)
@pytest.mark.parametrize("solver", [odeint, odeint_adjoint])
def test_adaptive_methods(method, solver):
    tolerances = {"rtol": 1e-6, "atol": 1e-7}
    close(
        outcome(solver, timed=True, method=method, **tolerances),
        reference(timed=True),
        1e-3 if method == "fehlberg2" else 3e-5,
    )


@pytest.mark.parametrize("solver", ["RK45", "LSODA"])
def test_scipys_solvers_gain_a_gradient(solver):
    close(outcome(odeint, method="scipy_solver", options={"solver": solver}), reference(), 1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"first_step": 0.01},
        {"safety": 0.7, "ifactor": 3.0, "dfactor": 0.3},
        {"min_step": 1e-4, "max_step": 0.1},
        {"max_num_steps": 20},
        {"step_t": tensor(0.5), "jump_t": tensor(0.2)},
        {"dtype": torch.float64},
        {"dtype": torch.float32},
        {"norm": lambda x: x.abs().max()},
    ],
    ids=lambda options: " ".join(options),
)
@pytest.mark.parametrize("solver", [odeint, odeint_adjoint])
def test_options_of_adaptive_methods(options, solver):
    close(outcome(solver, method="dopri5", options=options), reference(), 2e-6)


@pytest.mark.parametrize(
    "options", [{"grid_constructor": lambda f, y0, t: tensor(0, 0.1, 0.6, 1)}, {"step_size": 0.1, "perturb": True}]
)
def test_options_of_fixed_step_methods(options):
    close(*(outcome(f, method="rk4", options=options) for f in (odeint, torchdiffeq.odeint)), 1e-12)


def test_no_option_is_silently_ignored():
    with pytest.raises(MaxStepsError):
        outcome(odeint, method="dopri5", options={"max_num_steps": 1})
    with pytest.warns(UserWarning, match="Unexpected arguments"):
        outcome(odeint, method="dopri5", options={"step_size": 0.1})
    with pytest.raises(ValueError, match="Invalid method"):
        outcome(odeint, method="dopri6")
    coarse = outcome(odeint, method="bosh3", options={"min_step": 0.5, "first_step": 0.5})
    assert 1e-4 < (coarse - reference()).abs().max() < 1


@pytest.mark.parametrize(
    "given",
    [
        {"adjoint_rtol": 1e-9, "adjoint_atol": 1e-11},
        {"adjoint_method": "bosh3"},
        {"adjoint_method": "rk4", "adjoint_options": {"step_size": 0.02}},
        {"method": "rk4", "options": {"step_size": 0.01, "interp": "cubic"}},
        {"method": "rk4", "options": {"step_size": 0.01}, "adjoint_method": "dopri5", "adjoint_options": {}},
        {"adjoint_method": "implicit_adams", "adjoint_options": {"step_size": 0.001}},
        {"adjoint_options": {"norm": "seminorm"}},
        {"adjoint_options": {"norm": lambda parts: max(x.abs().max() for x in parts)}},
    ],
)
def test_adjoint_arguments(given):
    close(outcome(odeint_adjoint, **given), reference(), 2e-5)


def test_a_loose_adjoint_tolerance_takes_effect():
    errors = [
        (outcome(odeint_adjoint, t=8 * T, adjoint_rtol=x, adjoint_atol=x) - reference(t=8 * T)).norm()
        for x in (1e-2, 1e-8)
    ]
    assert errors[0] > 30 * errors[1]


def test_adjoint_params_limit_the_gradient():
    a, b = scalar(0.5, grad=True), scalar(0.2, grad=True)
    odeint_adjoint(lambda t, y: -(a + b) * y, tensor(1), T, adjoint_params=iter([a]))[-1].backward()
    assert b.grad is None
    close(a.grad, -scalar(-0.7).exp(), 1e-6)


@pytest.mark.parametrize("solver", [odeint, odeint_adjoint])
def test_callbacks_see_the_steps_that_they_see_in_torchdiffeq(solver):
    def steps(solver):
        func, seen = Spiral(), []
        func.callback_accept_step = lambda t0, y0, dt: seen.append(float(t0.detach()))
        return outcome(solver, func), seen

    (result, ours), (_, theirs) = steps(solver), steps(torchdiffeq.odeint)
    assert ours == pytest.approx(theirs) and ours
    close(result, reference(), 2e-6)


def test_adjoint_callbacks_run_and_refuse_a_second_order():
    func, seen = Spiral(), []
    func.callback_step_adjoint = lambda t0, y0, dt: seen.append(t0)
    close(outcome(odeint_adjoint, func), reference(), 2e-6)
    assert seen
    with pytest.raises(DerivativeError, match="second derivatives"):
        hessian(lambda y0: odeint_adjoint(func, y0, T).square().sum(), tensor(1, 0.5))


@pytest.mark.parametrize("solver", [odeint, odeint_adjoint])
@pytest.mark.parametrize("options", [None, {"norm": lambda parts: max(x.abs().max() for x in parts)}])
def test_tuple_states_with_their_own_tolerances_and_a_hessian(solver, options):
    def end(k):
        func = lambda t, y: (y[1].expand(3), -k * y[0].mean())
        y = solver(func, (torch.ones(3), scalar(0)), T, rtol=(1e-8, 1e-9), atol=(1e-10, 1e-10), options=options)
        assert isinstance(y, tuple) and y[0].shape == (4, 3)
        return y[0][-1, 0]

    close(hessian(end, scalar(2)), hessian(lambda k: k.sqrt().cos(), scalar(2)), 1e-6)


def test_float32_at_the_default_tolerances():
    func, y0 = Spiral().float(), tensor(1, 0.5).float()
    y = odeint(func, y0, T.float())
    assert y.dtype == torch.float32
    close(y, torchdiffeq.odeint(func, y0, T.float()), 1e-5)


@pytest.mark.parametrize("interface", [odeint, odeint_adjoint, torchdiffeq.odeint_adjoint])
@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("options", [{}, {"method": "rk4", "options": {"step_size": 0.1, "interp": "cubic"}}])
def test_a_falling_ball(interface, reverse, options):
    def landing(x):
        t0, height, g, floor = x
        func, event_fn = (lambda t, y: (y[1], -g)), lambda t, y: y[0] - floor
        given = {"event_fn": event_fn, "reverse_time": reverse, "odeint_interface": interface, **options}
        t, (heights, speeds) = odeint_event(func, (height, scalar(0)), t0, **given)
        assert t.shape == () and heights.shape == (2,)
        return t * speeds[-1]

    def exact(x):
        flight = (-1 if reverse else 1) * (2 * (x[1] - x[3]) / x[2]).sqrt()
        return (x[0] + flight) * -x[2] * flight

    x = tensor(0.5, 10, 9.8, 0.2)
    close(landing(x), exact(x), 1e-6)
    close(hessian(landing, x), hessian(exact, x), 1e-6)


def test_event_fn_in_odeint():
    given = {"event_fn": lambda t, y: torch.stack([y[0] + 5, y[1] - 1])}
    for pair in zip(*(f(Spiral(), tensor(1, 0.5), T[:2], **given) for f in (odeint, torchdiffeq.odeint)), strict=True):
        close(*pair, 1e-6)


def test_an_event_with_a_callback_keeps_its_derivative():
    func, level = Spiral(), scalar(1.0, grad=True)
    run = lambda: odeint_event(func, tensor(1, 0.5), scalar(0), event_fn=lambda t, y: y[1] - level)[0]
    want = torch.autograd.grad(run(), level)[0]
    func.callback_step = lambda t0, y0, dt: None
    close(torch.autograd.grad(run(), level)[0], want, 1e-6)


@pytest.mark.parametrize("func", [lambda t, y: -y, lambda t, y: y, lambda t, y: t.cos() + 0 * y])
def test_an_event_that_never_comes(func):
    with pytest.raises(EventError, match="never came"):
        odeint_event(func, tensor(1), scalar(0), event_fn=lambda t, y: y + 5)


@pytest.mark.parametrize("engine", ["native", "torch"])
def test_errors_are_averaged_over_a_tensor_but_not_over_a_tuple(engine):
    rates, options = torch.cat([tensor(3), torch.zeros(9999)]), {"options": {"engine": engine}, "rtol": 1e-5}
    func = lambda t, y: rates * (5 * t).cos() * y
    averaged = odeint(func, torch.ones(10_000), T, **options)[:, 0]
    apart = odeint(lambda t, y: func(t, torch.cat(y)).split([1, 9999]), (tensor(1), torch.ones(9999)), T, **options)[0]
    errors = [(y.flatten() - (0.6 * (5 * T).sin()).exp()).abs().max() for y in (averaged, apart)]
    assert 10 * errors[1] < errors[0] < 0.1 and errors[1] < 2e-4
