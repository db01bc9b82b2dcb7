"""Where `odeint` backpropagates through func itself, the derivative stays right or is refused."""

import math
import types
import warnings

import pytest
import torch
import torchdiffeq
from problems import close, scalar, tensor
from torch import nn

from benchmarks import accuracy, drop_in
from torch_odesens import AccuracyWarning, DerivativeError, odeint, odeint_adjoint, solve
from torch_odesens.api import backpropagation as direct
from torch_odesens.graph.calls import autograd_nodes
from torch_odesens.preparing import examination

SPAN, TORCH = tensor(0, 1), {"options": {"engine": "torch"}}
RK4 = {"method": "rk4", "options": {"step_size": 0.25, "engine": "torch"}}
SOLVERS = pytest.mark.parametrize("solver", [odeint, odeint_adjoint])


def counted(monkeypatch, module, name):
    calls, original = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args, **kwargs: calls.append(1) or original(*args, **kwargs))
    return calls


@pytest.fixture
def controlled(monkeypatch):
    return counted(monkeypatch, direct, "_controlled_gradients")


@pytest.fixture
def matrix():
    return (0.2 * torch.randn(12, 12)).requires_grad_()


def gradients(y, *inputs):
    return torch.autograd.grad(y.square().sum(), inputs, retain_graph=True)


def gradient(y, x):
    return gradients(y, x)[0]


@pytest.mark.parametrize("name", accuracy.CASES)
@pytest.mark.parametrize("activation", [nn.Tanh, nn.ReLU])
@pytest.mark.parametrize("times", [2, 4])
def test_the_hard_cases_beside_a_network(name, activation, times):
    case, net = accuracy.CASES[name], drop_in.network([3, 16, 3], activation)

    def beside_a_network(func, y0, t):
        both = lambda t, y: (func(t, y[0]), 1e-3 * net(y[1]))
        return odeint(both, (y0, torch.ones(8, 3)), torch.linspace(*t.tolist(), times), rtol=1e-6, **TORCH)[0]

    assert case.derivative(beside_a_network) == pytest.approx(case.exact, rel=2e-4)


@pytest.mark.parametrize(("end", "rate", "times"), [(10, 5, 2), (3, 5, 2), (3, 20, 2), (3, 9, 5), (2, 40, 9)])
def test_what_rests_beside_a_relu_network_that_moves(end, rate, times, torchs_default_dtype):
    net, t = drop_in.network([4, 24, 4], nn.ReLU), torch.linspace(0, end, times)
    a, angles = torch.zeros(1, requires_grad=True), torch.zeros(2, requires_grad=True)

    def derivative(func, y0, x):
        y = odeint(lambda t, y: (func(t, y[0]), 0.05 * net(y[1])), (y0, torch.randn(8, 4)), t, **TORCH)
        return torch.autograd.grad(y[0][-1, 0] + y[1].square().mean(), x)[0][0].item()

    forced = derivative(lambda t, y: a * (rate * t).sin(), torch.ones(1), a)
    assert rate * forced == pytest.approx(1 - math.cos(rate * end), abs=1e-3)
    swung = derivative(lambda t, y: rate / 5 * torch.stack([y[1], -y[0].sin()]), angles, angles)
    assert swung == pytest.approx(math.cos(rate / 5 * end), abs=1e-3)


@pytest.mark.parametrize("end", [1.0, 2.0, 3.0, 10.0])
@pytest.mark.parametrize("times", [2, 7])
def test_a_network_whose_last_layer_starts_at_zero(end, times):
    """The state rests, so nothing keeps the steps short."""
    first, last, y0 = torch.randn(16, 8), torch.zeros(8, 16, requires_grad=True), torch.randn(8)
    t = torch.linspace(0, end, times)
    y = odeint(lambda t, y: last @ (first @ y).relu() * (3 * t).cos(), y0, t, **TORCH)
    want = y0 + (3 * t).sin()[:, None] / 3 * (last @ (first @ y0).relu())
    close(gradient(y, last), gradient(want, last), 1e-5)


@SOLVERS
@pytest.mark.parametrize("method", ["dopri5", "bosh3", "dopri8"])
@pytest.mark.parametrize("t", [SPAN, tensor(1, 1, 0.7, 0.7, 0.2, 0)])
def test_a_linear_system_needs_no_second_solve(solver, method, t, matrix, controlled):
    y0 = torch.randn(12, requires_grad=True)
    y = solver(lambda t, y: matrix @ y, y0, t, method=method, rtol=1e-6, atol=1e-6, **TORCH)
    want = torch.matrix_exp((t - t[0])[:, None, None] * matrix) @ y0
    close(y, want, 2e-5)
    for x in matrix, y0:
        close(gradient(y, x), gradient(want, x), 1e-4)
    assert not controlled or solver is odeint_adjoint


@SOLVERS
@pytest.mark.parametrize("branches", [False, True])
def test_second_derivatives_and_batched_cotangents(solver, branches, matrix):
    def end(x):
        scaled = x * matrix
        return solver(lambda t, y: scaled @ y if not branches or t < 5 else y, torch.ones(12), SPAN, **TORCH)[-1, :2]

    exact = lambda x: torch.matrix_exp(x * matrix).sum(1)[:2]
    hessians = [
        torch.autograd.functional.hessian(lambda x, f=f: f(x).square().sum(), scalar(0.8)) for f in (end, exact)
    ]
    close(*hessians, 1e-6)
    close(*(torch.autograd.functional.jacobian(f, scalar(0.8), vectorize=True) for f in (end, exact)), 1e-6)


@SOLVERS
def test_inputs_that_depend_on_each_other_and_hooks(solver, matrix):
    derived, seen = matrix.sin(), []
    matrix.register_hook(lambda g: seen.append(g))
    y0 = matrix[0]
    got = gradient(solver(lambda t, y: (matrix + derived) @ y + derived[1] - derived[1], y0, SPAN, **TORCH)[-1], matrix)
    assert len(seen) == 1
    close(got, gradient(torch.matrix_exp(matrix + derived) @ y0, matrix), 1e-6)


@SOLVERS
@pytest.mark.parametrize("branches", [False, True])
@pytest.mark.parametrize("given", [TORCH, {**RK4, "options": {"step_size": 0.04, "engine": "torch"}}])
def test_names_that_change_before_backward(solver, branches, given, matrix):
    """The other tensor has the same values."""
    held, twin = types.SimpleNamespace(matrix=None), matrix.detach().requires_grad_()
    func = lambda t, y: held.matrix @ y if not branches or t < 5 else y
    want = gradient(torch.matrix_exp(matrix).sum(1), matrix)
    for later in twin, twin.detach(), 2 * twin, None:
        held.matrix = matrix
        y = solver(func, torch.ones(12), SPAN, **given)[-1]
        held.matrix = later
        close(gradient(y, matrix), want, 1e-6)


@SOLVERS
@pytest.mark.parametrize("t", [SPAN, SPAN.flip(0)])
def test_steps_end_on_a_pulse_in_time(solver, t, matrix, controlled):
    knots, heights = tensor(0.6, 0.601), tensor(0, 1000, 0)
    pulses = [
        lambda t: 1000.0 * ((t > 0.6) & (t <= 0.601)),
        lambda t: heights[torch.bucketize(t.detach(), knots)],
        lambda t: 1000.0 * ((t - 0.6005).abs() < 0.0005),
    ]
    want = torch.matrix_exp((t[1] - t[0]) * matrix).sum(1)
    for pulse in pulses:
        y = solver(lambda t, y, pulse=pulse: pulse(t) * matrix @ y, torch.ones(12), t, **TORCH)[-1]
        close(y, want, 1e-6)
        close(gradient(y, matrix), gradient(want, matrix), 1e-5)
    assert not controlled or solver is odeint_adjoint


@SOLVERS
@pytest.mark.parametrize("given", [TORCH, RK4])
def test_a_value_that_leaves_torch_in_a_later_branch(solver, given, matrix):
    func = lambda t, y: matrix @ y if t < 0.5 else matrix @ y + math.tanh(y[0])
    for _ in range(3):
        with pytest.raises(DerivativeError, match="cut"):
            solver(func, torch.ones(12), SPAN, rtol=1e-3, **given).sum().backward()


SWITCHED = {
    "if": lambda y: 1 if y[0] < 1 else 3,
    "any": lambda y: 3 if (y > 1).any() else 1,
    "where": lambda y: torch.where(y[0] < 1, 1, 3),
    "factor": lambda y: 1 + (y > 1) * (2 + 0 * y),
    "tested and used": lambda y: (1 + 2 * (past := y > 1)) * (1 if (past | ~past).all() else 0),
}


@SOLVERS
@pytest.mark.parametrize("name", SWITCHED)
def test_a_switch_on_the_state_of_a_black_box_is_warned_of_once_it_is_crossed(solver, name):
    rates, identity = torch.ones(40, 1, requires_grad=True), torch.eye(40).to_sparse()
    func = lambda t, y: identity @ rates * SWITCHED[name](y)
    end = lambda time: solver(func, torch.zeros(40, 1), time * SPAN, rtol=1e-3, atol=1e-3)[-1].sum()
    with warnings.catch_warnings():
        warnings.simplefilter("error", AccuracyWarning)
        for _ in range(3):
            close(torch.autograd.grad(end(0.9), rates)[0], torch.full((40, 1), 0.9))
    with pytest.warns(AccuracyWarning, match="crossed a switch"):
        end(2).backward()


def test_a_branch_on_the_state_is_followed_in_fixed_steps():
    """At first the state needs no derivative, so the branch looks like one on a constant."""
    k = scalar(1.0, grad=True)
    func = lambda t, y: k + 0 * y if y[0] < 0.5 else k * math.tanh(y[0]) + 0 * y
    for _ in range(4):
        with pytest.raises(DerivativeError, match="cut"):
            odeint(func, torch.zeros(1), SPAN, **RK4).sum().backward()


@SOLVERS
def test_a_tensor_that_only_a_later_branch_reads(solver, matrix):
    other = matrix.detach().T.clone().requires_grad_()
    want = torch.matrix_exp(other / 2) @ torch.matrix_exp(matrix / 2).sum(1)
    for _ in range(3):
        y = solver(lambda t, y: (matrix if t < 0.5 else other) @ y, torch.ones(12), SPAN, rtol=1e-5, atol=1e-5)[-1]
        close(*(torch.cat(gradients(end, matrix, other)) for end in (y, want)), 1e-5)


@SOLVERS
@pytest.mark.parametrize("branches", [False, True])
@pytest.mark.parametrize("given", [TORCH, {**RK4, "options": {"step_size": 0.04, "engine": "torch"}}])
def test_work_space_that_autograd_saves(solver, branches, given, matrix):
    inner, outer = torch.zeros(12), torch.zeros(12)
    func = lambda t, y: outer.copy_(matrix @ inner.copy_(y)) if not branches or t < 5 else y
    want = torch.matrix_exp(matrix).sum(1)
    for _ in range(3):
        y = solver(func, torch.ones(12), SPAN, **given)[-1]
        close(gradient(y, matrix), gradient(want, matrix), 1e-6)
        assert not (inner.requires_grad or outer.requires_grad)


@pytest.mark.parametrize("given", [TORCH, RK4])
def test_a_root_at_zero(given, matrix):
    mask = torch.zeros(12)
    y = odeint(lambda t, y: matrix.sum(1) + (mask * y).sqrt(), torch.zeros(12), SPAN, **given)[-1]
    close(gradient(y, matrix), gradient(matrix.sum(1), matrix))


def test_shapes_that_keep_changing_are_not_compiled_until_they_settle(monkeypatch, matrix):
    translations, traces = counted(monkeypatch, examination, "translate"), counted(monkeypatch, examination, "Trace")

    def check(size):
        y0 = torch.randn(size, 12)
        y = odeint(lambda t, y: y @ matrix, y0, SPAN, **TORCH)[-1]
        close(gradient(y, matrix), gradient(y0 @ torch.matrix_exp(matrix), matrix), 1e-6)

    for size in range(1, 5):
        check(size)
    traces.clear()
    for size in range(5, 10):
        check(size)
    assert len(translations) == 2 and not traces
    for _ in range(3):
        check(10)
    assert len(translations) == 3


def test_a_recognised_func_that_begins_to_store_tensors(matrix):
    held = types.SimpleNamespace(collects=False, penalties=[])

    def func(t, y):
        slope = matrix @ y if t < 5 else y
        if held.collects:
            held.penalties.append(slope)
        return slope

    for _ in range(4):
        odeint(func, torch.ones(12), SPAN)
    held.collects = True
    gradients = []
    for solver in odeint, torchdiffeq.odeint:
        held.penalties.clear()
        solver(func, torch.ones(12), SPAN, method="rk4")
        gradients.append(gradient(torch.stack(held.penalties), matrix))
    close(*gradients)


def test_batch_norm_counts_the_same_calls_once_it_is_recognised():
    norm = nn.BatchNorm1d(2)
    for solves in range(1, 5):
        odeint(lambda t, y: norm(y), torch.randn(3 + solves, 2), SPAN, method="rk4")
        assert norm.num_batches_tracked == 4 * solves
    norm.eval()
    odeint(lambda t, y: norm(y), torch.randn(3, 2), SPAN, method="rk4")
    assert norm.num_batches_tracked == 16


def test_a_second_derivative_across_a_kink_in_a_black_box_is_warned_of(matrix):
    y0 = torch.full((12,), -0.5, requires_grad=True)
    y = odeint(lambda t, y: 1 + y.relu() + 0 * matrix @ y if t < 5 else y, y0, SPAN, rtol=1e-4)[-1]
    [first] = torch.autograd.grad(y.sum(), y0, create_graph=True)
    with pytest.warns(AccuracyWarning, match="relu"):
        first.sum().backward()


@pytest.mark.parametrize("number", [lambda y: y.item(), float, lambda y: y.detach().item()])
def test_a_python_branch_on_a_number_from_the_state(number, recwarn):
    a = scalar(1.0, grad=True)
    func = lambda t, y: a + 0 * y if number(y) < 1 else 3 * a + 0 * y
    close(torch.autograd.grad(solve(func, 0.0, [0, 0.9]).y[-1], a)[0], scalar(0.9))
    assert not [w for w in recwarn if w.category is AccuracyWarning]
    with warnings.catch_warnings(), pytest.raises((AccuracyWarning, DerivativeError), match=r"item|float"):
        warnings.simplefilter("error", AccuracyWarning)
        solve(func, 0.0, [0, 2]).y[-1].backward()


def test_a_black_box_that_ignores_the_time_is_not_called_at_each_output():
    func = lambda t, y: -torch.sparse.mm(identity, y)
    identity = torch.eye(1).to_sparse()
    counts = [solve(func, torch.ones(1, 1), torch.linspace(0, 1, n)).stats["evaluations"] for n in (2, 200)]
    assert counts[0] == counts[1]


@SOLVERS
@pytest.mark.parametrize("method", ["dopri5", "auto", "radau", "LSODA"])
def test_a_mass_matrix_and_the_stiff_methods(solver, method):
    mass = tensor(2, 4, grad=True)
    y = solver(lambda t, y: -y, torch.ones(2), SPAN, method=method, options={"mass": mass})[-1]
    close(gradient(y, mass), gradient((-1 / mass).exp(), mass), 1e-5)


@SOLVERS
def test_the_other_options_of_solve(solver):
    k, options = scalar(3.0, grad=True), {"error_control": "global", "dense_output": True, "progress": True}
    y = solver(lambda t, y: k * y, torch.ones(1), SPAN, options=options)[-1]
    close(gradient(y, k), gradient(k.exp(), k), 1e-6)
    with pytest.raises(ValueError, match="no mass matrix"):
        solver(lambda t, y: k * y, torch.ones(1), SPAN, method="explicit_adams", options={"mass": 2.0})


@pytest.mark.parametrize("title", [title for title in drop_in.ROWS if "MLP" not in title and "latent" not in title])
@SOLVERS
def test_the_benchmarks_rows_agree_with_torchdiffeq(title, solver, torchs_default_dtype):
    step, outcomes = drop_in.ROWS[title](), []
    for chosen in torchdiffeq.odeint, drop_in.on_torch_engine(solver):
        torch.manual_seed(1)
        loss = step(chosen, 0).square().mean()
        leaves = [
            node.variable for node in autograd_nodes(loss) if isinstance(getattr(node, "variable", 0), nn.Parameter)
        ]
        gradients = torch.autograd.grad(loss, sorted(leaves, key=id))
        outcomes.append(torch.cat([x.flatten() for x in gradients]))
    assert (outcomes[0] - outcomes[1]).norm() < (0.1 if "conv" in title else 0.01) * outcomes[0].norm()


def test_equal_calls_give_equal_bits_under_deterministic_algorithms(matrix):
    def run(size):
        y = odeint(lambda t, y: (y @ matrix).tanh(), torch.ones(size, 12), SPAN)[-1]
        return torch.cat([y, gradient(y, matrix)])

    torch.use_deterministic_algorithms(True)
    try:
        first = [run(size) for size in range(1, 5)][-1]
        assert all(torch.equal(run(4), first) for _ in range(5))
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sensitivity": "adjoint"}, "executor compiled, derivatives by the rule adjoint"),
        ({"engine": "torch"}, "executor eager, derivatives by the rule checked"),
    ],
)
def test_the_logger_tells_what_ran(options, words, matrix, caplog):
    with caplog.at_level("DEBUG", "torch_odesens"):
        odeint(lambda t, y: y @ matrix, torch.ones(2, 12), SPAN, options=options)
    assert words in caplog.text


@pytest.mark.parametrize("form", ["bell", "bump"])
def test_a_narrow_feature_is_found_at_every_batch_size(form):
    k = torch.tensor(0.1, requires_grad=True)
    bell = lambda t, y: k * torch.exp(-(((t - 7) / 0.05) ** 2)) + 0 * y
    bump = lambda t, y: torch.stack([1 + 0 * y[0], k * (1 - 4 * (y[0] - 7).abs()).relu()])
    func, area = (bell, 0.05 * torch.pi**0.5) if form == "bell" else (bump, 0.25)
    for size in range(2, 7):
        y = odeint(func, torch.zeros(2, size), torch.tensor([0.0, 24]))
        assert y[-1, 1, 0].item() == pytest.approx(0.1 * area, rel=1e-5)


def test_a_large_network_does_not_step_over_a_pulse():
    net = torch.nn.Sequential(torch.nn.Linear(64, 256), torch.nn.Tanh(), torch.nn.Linear(256, 64))
    func = lambda t, y: 1e-9 * net(y) + torch.exp(-(((t - 7) / 0.05) ** 2))
    y = odeint(func, torch.zeros(16, 64), torch.tensor([0.0, 24]), rtol=1e-5, atol=1e-7)
    assert y[-1].mean().item() == pytest.approx(0.05 * torch.pi**0.5, rel=1e-3)
