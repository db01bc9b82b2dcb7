"""A func that keeps state, changes buffers or lets tensors out does what it would do in plain torch."""

import collections
import copy
import math
import types

import numpy as np
import pytest
import torch
import torchdiffeq
from problems import TIGHT, close, scalar, tensor
from torch import nn
from torch.func import grad, vmap

from torch_odesens import AccuracyWarning, DerivativeError, odeint, odeint_adjoint, solve

EULER = {"method": "euler", "step_size": 0.25}
RK4 = {"method": "rk4", "options": {"step_size": 0.25}}
SPAN = tensor(0, 1)


@pytest.mark.parametrize("traceable", [True, False])
def test_noise_from_the_first_call_is_kept_and_drawn_once(traceable):
    k, kept = scalar(2.0, grad=True), types.SimpleNamespace(noise=None)

    def func(t, y):
        if kept.noise is None:
            kept.noise = torch.randn_like(y)
        return k * kept.noise if traceable or t >= 0 else y

    for seed in range(4):
        torch.manual_seed(seed)
        noise, following = torch.randn(3), torch.rand(1)
        torch.manual_seed(seed)
        kept.noise = None
        solution = solve(func, torch.zeros(3), SPAN)
        assert (solution.engine == "native") == traceable and torch.rand(1) == following
        close(solution.y[-1], k * noise)
        close(torch.autograd.grad(solution.y[-1].sum(), k)[0], noise.sum())


def test_a_remembered_start_keeps_its_derivative():
    def end(y0):
        kept = {}
        func = lambda t, y: -(kept.setdefault("start", y) ** 2)
        return solve(func, y0, SPAN, **TIGHT).y[-1]

    for _ in range(3):
        close(torch.autograd.functional.jacobian(end, scalar(3.0)), scalar(-5.0))
    close(vmap(grad(end))(tensor(1, 3)), tensor(-1, -5))


def test_a_lazy_module():
    layer = nn.LazyLinear(2, bias=False)
    y = solve(lambda t, y: layer(y), tensor(1, 2), SPAN, **TIGHT).y[-1]
    want = torch.matrix_exp(layer.weight) @ tensor(1, 2)
    close(*(torch.autograd.grad(x.sum(), layer.weight)[0] for x in (y, want)))


class Busy(nn.Module):
    """Has one kind of side effect, and counts its calls."""

    def __init__(self, kind):
        super().__init__()
        self.kind, self.calls, self.seen, self.recent = kind, 0, [], collections.deque(maxlen=3)
        self.layer, self.norm = nn.Linear(2, 2), nn.BatchNorm1d(2)
        self.total = self.last = torch.zeros(())
        self.register_buffer("count", torch.zeros(()))

    def forward(self, t, y):
        self.calls += 1
        h = self.layer(y)
        if self.kind == "batch norm":
            h = self.norm(h)
        elif self.kind == "dropout":
            h = nn.functional.dropout(h, 0.3)
        elif self.kind == "numpy noise":
            h = h * np.random.rand()
        elif self.kind == "list":
            self.seen.append((t, h.square().sum()))
        elif self.kind == "deque":
            self.recent.append(h.square().sum())
        elif self.kind == "attribute":
            self.last = h.square().sum()
        elif self.kind == "sum in place":
            self.total += h.square().sum()
        elif self.kind == "counter":
            self.count += 1
        elif self.kind == "data":
            self.count.data = self.count.data + h.detach().sum()
        return h.tanh()

    def penalty(self):
        return sum(t * x for t, x in self.seen) + sum(self.recent) + self.total + self.last


@pytest.mark.parametrize("solver", [odeint, odeint_adjoint])
@pytest.mark.parametrize(
    "kind", ["batch norm", "dropout", "numpy noise", "list", "deque", "attribute", "sum in place", "counter", "data"]
)
def test_each_stage_calls_func_once_and_backward_never(kind, solver):
    def outcome(solver, func):
        torch.manual_seed(1), np.random.seed(1)
        y = solver(func, y0, SPAN, **RK4)
        loss = y.square().sum() + func.penalty()
        slope = torch.autograd.grad(loss, func.layer.weight)[0]
        parts = [y, loss, slope, *func.buffers(), torch.tensor(func.calls), torch.rand(1)]
        return torch.cat([x.flatten() for x in parts])

    y0 = torch.randn(4, 2)
    for _ in range(2):
        func = Busy(kind)
        close(outcome(solver, copy.deepcopy(func)), outcome(torchdiffeq.odeint, func), 1e-12)


def test_torchdiffeqs_own_adaptive_steps_are_not_taken_twice():
    def outcome(solver, func):
        y = solver(func, y0, SPAN, method="fehlberg2", rtol=1e-3, atol=1e-3)
        return torch.cat([func.norm.running_mean, torch.autograd.grad(y.square().sum(), func.norm.weight)[0]])

    func, y0 = Busy("batch norm"), torch.randn(4, 2)
    close(outcome(odeint, copy.deepcopy(func)), outcome(torchdiffeq.odeint, func), 1e-12)


def test_a_module_is_compiled_again_in_eval_mode():
    func, y0 = Busy("batch norm"), torch.randn(4, 2)
    assert "in place" in solve(func, y0, SPAN, **EULER).fallback_reason
    func.eval()
    close(odeint(func, y0, SPAN), torchdiffeq.odeint(func, y0, SPAN), 1e-6)


def test_a_func_that_begins_to_store_after_many_solves():
    log = types.SimpleNamespace(on=False, seen=[], start=None)

    def func(t, y):
        if log.on:
            log.seen.append(y)
            log.start = y if log.start is None else log.start
        return -y

    for log.on in (False, False, False, True):
        y = solve(func, tensor(1), SPAN, **EULER).y
    close(torch.cat([log.start, *log.seen]), 0.75 ** tensor(0, 0, 1, 2, 3))
    assert not y.requires_grad and not log.start.requires_grad


def test_a_hook_collects_each_stage():
    layer, seen = nn.Tanh(), []
    layer.register_forward_hook(lambda module, given, result: seen.append(result))
    solve(lambda t, y: layer(y), tensor(1), SPAN, **EULER)
    assert len(seen) == 4


@pytest.mark.parametrize("options", [{"method": "ode15s"}, {"sensitivity": "adjoint"}, {"engine": "native"}])
def test_side_effects_that_cannot_be_kept_warn(options):
    seen = []
    with pytest.warns(AccuracyWarning, match="side effects"):
        y = solve(lambda t, y: seen.append(y) or -y, 1.0, SPAN, **options).y
    close(y[-1], scalar(-1).exp(), 1e-4)


def test_side_effects_out_of_reach_or_in_a_late_branch_warn():
    kept, seen = set(), []
    for func in (lambda t, y: kept.add(y) or -y, lambda t, y: seen.append(y) or -y if t > 0.5 else -y):
        with pytest.warns(AccuracyWarning, match="side effects"):
            solve(func, 1.0, SPAN, **EULER)


def test_work_space_and_recomputed_weights_are_no_side_effects():
    out, k, holder = torch.zeros(2), scalar(0.5, grad=True), types.SimpleNamespace()

    def reuses(t, y):
        out[:] = -k * y
        return out

    def recomputes(t, y):
        holder.rate = k.abs()
        return -holder.rate * y

    for func in (reuses, recomputes) * 3:
        solution = solve(func, tensor(1, 1), SPAN, **TIGHT)
        assert solution.sensitivity == "forward"
        close(torch.autograd.grad(solution.y[-1, 0], k)[0], -(-k).exp())


def test_stages_keep_what_a_trace_would_keep():
    """The slope is built by torch.tensor, from a gradient."""
    k, seen = scalar(0.5, grad=True), []

    def func(t, y):
        seen.append(y)
        y = y.detach().requires_grad_()
        return torch.tensor([-torch.autograd.grad(k * y.square().sum() / 2, y)[0][0]])

    y = solve(func, tensor(1), SPAN, **EULER).y[-1, 0]
    close(torch.autograd.grad(y, k)[0], -((1 - k / 4) ** 3))


def test_stages_object_to_what_plain_autograd_would_lose():
    k, seen = scalar(0.5, grad=True), []
    y = solve(lambda t, y: seen.append(y) or math.exp(k.item()) - k * y, 1.0, SPAN, **EULER).y[-1]
    with pytest.raises(DerivativeError, match="leaves torch"):
        y.backward()
    y = solve(lambda t, y: seen.append(y) or torch.where(t < k, k, -y), 1.0, SPAN, **EULER).y[-1]
    with pytest.warns(AccuracyWarning, match="switch"):
        y.backward()


def test_adjoint_params_limit_the_gradient_of_a_random_func():
    a, b = scalar(0.5, grad=True), scalar(0.2, grad=True)
    func = lambda t, y: a + b + 0 * torch.rand_like(y)
    odeint_adjoint(func, tensor(1), SPAN, adjoint_params=[a])[-1].backward()
    assert b.grad is None
    close(a.grad, scalar(1))


@pytest.mark.parametrize("layer", [lambda: nn.Dropout(0.1), lambda: nn.BatchNorm1d(3)], ids=["dropout", "BatchNorm"])
def test_auto_does_what_tsit5_does_where_func_needs_its_stages_in_order(layer):
    def train(method):
        torch.manual_seed(0)
        net, y0 = nn.Sequential(nn.Linear(3, 3), layer()), torch.randn(8, 3)
        y = solve(lambda t, y: net(y), y0, SPAN, method=method, rtol=1e-2, atol=1e-2).y
        return y, *torch.autograd.grad(y.square().sum(), list(net.parameters())), *net.buffers()

    assert all(map(torch.equal, train("auto"), train("tsit5")))


def test_auto_with_the_discrete_rule():
    k = scalar(2.0, grad=True)
    y = solve(lambda t, y: -k * y, 1.0, SPAN, method="auto", sensitivity="discrete").y[-1]
    close(torch.autograd.grad(y, k)[0], -math.exp(-2), 1e-5)


@pytest.mark.parametrize("run", [lambda *x, **options: solve(*x, **options).y, odeint])
def test_auto_gives_up_side_effects_for_a_stiff_model(run):
    seen = []

    def func(t, y):
        seen.append(y * 2)
        return 1e9 * (t.cos() - y)

    with pytest.warns(AccuracyWarning, match="side effects"):
        close(run(func, scalar(1), SPAN, method="auto")[-1], math.cos(1), 1e-5)


def test_a_lazy_module_after_a_random_one_of_the_same_class():
    class Field(torch.nn.Module):
        def __init__(self, layer):
            super().__init__()
            self.layer = layer

        def forward(self, t, y):
            return self.layer(y)

    step = lambda field: solve(field, torch.ones(2), [0, 1], method="euler", step_size=1.0).y[-1]
    for _ in range(3):
        step(Field(torch.nn.Dropout(0.1)))
    lazy = Field(torch.nn.LazyLinear(2))
    torch.testing.assert_close(step(lazy), 1 + lazy.layer(torch.ones(2)))
