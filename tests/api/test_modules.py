"""Modules, `ODEFlow`, and the rest of torch round a solve."""

import copy
import io
import pickle

import pytest
import torch
from problems import TIGHT, close, scalar, tensor
from torch import nn
from torch.func import functional_call, grad, hessian, stack_module_state, vmap
from torch.nn.utils import parametrizations, parametrize
from torch.utils.checkpoint import checkpoint

from torch_odesens import ODEFlow, solve

Y0, T = tensor(1, -0.5), tensor(0, 0.4, 1)


class Linear(nn.Module):
    def __init__(self, recorded=True):
        super().__init__()
        self.layer, self.unused, self.recorded = nn.Linear(2, 2, bias=False), nn.Parameter(torch.ones(3)), recorded
        self.register_buffer("scale", scalar(2.0))

    def forward(self, t, y):
        return self.scale * self.layer(y) if self.recorded or t >= 0 else y

    def exact(self, weight=None):
        return torch.matrix_exp(2 * (self.layer.weight if weight is None else weight)) @ Y0


@pytest.fixture(params=[True, False], ids=["recorded", "called"])
def flow(request):
    return ODEFlow(Linear(request.param), **TIGHT)


def test_state_dict_keys_are_a_stored_format():
    flow = ODEFlow(Linear(), args=(nn.Parameter(Y0.clone()), T, 3.0), events=nn.Linear(1, 1, bias=False))
    assert set(flow.state_dict()) == {
        "arg0", "arg1", "func.unused", "func.scale", "func.layer.weight", "event_modules.0.weight",
    }  # fmt: skip


def test_an_optimiser_trains_it():
    flow, teacher = ODEFlow(Linear(), **TIGHT), Linear()
    optimiser = torch.optim.LBFGS(flow.parameters(), max_iter=60, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        loss = (flow(Y0, T)[-1] - teacher.exact().detach()).square().sum()
        loss.backward()
        return loss

    optimiser.step(closure)
    close(flow.func.exact(), teacher.exact(), 1e-4)
    assert flow.func.unused.grad is None


def test_copies_are_whole_and_separate(flow):
    flow(Y0, T)
    saved = io.BytesIO()
    torch.save(flow.state_dict(), saved)
    saved.seek(0)
    loaded = ODEFlow(Linear(), **TIGHT)
    loaded.load_state_dict(torch.load(saved))
    copies, want = [loaded, copy.deepcopy(flow), pickle.loads(pickle.dumps(flow))], flow.func.exact()
    nn.init.zeros_(flow.func.layer.weight)
    for other in copies:
        close(other(Y0, T)[-1], want)
    close(flow(Y0, T)[-1], Y0)


def test_to_another_precision():
    flow = ODEFlow(Linear(), method="ode45").to(torch.float32)
    y = flow(Y0.float(), T)[-1]
    assert y.dtype == torch.float32
    close(y, torch.matrix_exp(2 * flow.func.layer.weight) @ Y0.float(), 1e-4)


def test_functional_call(flow):
    end = lambda weight: functional_call(flow, {"func.layer.weight": weight}, (Y0, T))[-1].square().sum()
    exact = lambda weight: flow.func.exact(weight).square().sum()
    weight = torch.randn(2, 2) / 4
    close(torch.autograd.functional.hessian(end, weight), hessian(exact)(weight))
    close(grad(end)(weight), grad(exact)(weight))


def test_an_ensemble_of_modules(flow):
    flows = [flow, ODEFlow(Linear(), **TIGHT)]
    y = vmap(lambda *state: functional_call(flow, state, (Y0, T))[-1])(*stack_module_state(flows))
    close(y, torch.stack([one.func.exact() for one in flows]))


class Skew(nn.Module):
    def forward(self, x):
        return x - x.T


@pytest.mark.parametrize(
    "change",
    [
        parametrizations.weight_norm,
        parametrizations.orthogonal,
        lambda layer: parametrizations.spectral_norm(layer).eval(),
        lambda layer: parametrize.register_parametrization(layer, "weight", Skew()),
    ],
)
def test_parametrisations(flow, change):
    change(flow.func.layer)
    parameters = list(flow.func.layer.parameters())
    got, want = (torch.autograd.grad(y.sum(), parameters) for y in (flow(Y0, T)[-1], flow.func.exact()))
    for pair in zip(got, want, strict=True):
        close(*pair)


def test_frozen_parameters_and_modes_without_gradients(flow):
    want = flow.func.exact().detach()
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            y = flow(Y0 * 1, T * 1)
        assert not y.requires_grad
        close(y[-1], want)
    flow.requires_grad_(False)
    y0 = Y0.clone().requires_grad_()
    flow(y0, T)[-1].sum().backward()
    assert flow.func.layer.weight.grad is None
    close(y0.grad, torch.matrix_exp(2 * flow.func.layer.weight).sum(0))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda f: torch.compile(f, backend="aot_eager"),
        lambda f: lambda y0: checkpoint(f, y0, use_reentrant=False),
        lambda f: torch.autocast("cpu")(f),
    ],
    ids=["compile", "checkpoint", "autocast"],
)
def test_inside_other_machinery(flow, wrap):
    y = wrap(lambda y0: flow(2 * y0, T)[-1].sin())(Y0)
    weight = flow.func.layer.weight
    close(*(torch.autograd.grad(x.sum(), weight)[0] for x in (y, (2 * flow.func.exact()).sin())))


def test_a_compiled_func():
    func = Linear()
    y = solve(torch.compile(func, backend="aot_eager"), Y0, T, **TIGHT).y[-1]
    close(*(torch.autograd.grad(x.sum(), func.layer.weight)[0] for x in (y, func.exact())))


@pytest.mark.parametrize("style", ["as given", "detached", "cloned"])
@pytest.mark.parametrize("recorded", [True, False])
def test_a_hamiltonian_network(style, recorded, rule):
    def end(k):
        def func(t, y):
            with torch.enable_grad():
                y = {"as given": y, "detached": y.detach(), "cloned": y.clone().detach()}[style].requires_grad_(True)
                slope = torch.autograd.grad((k * y[0] ** 2 + y[1] ** 2) / 2, y, create_graph=True)[0]
            return torch.stack([slope[1], -slope[0]]) if recorded or t >= 0 else y

        return solve(func, tensor(1, 0), T, sensitivity=rule, **TIGHT).y[-1, 0]

    k = scalar(2.0)
    close(torch.autograd.functional.hessian(end, k), hessian(lambda k: k.sqrt().cos())(k), 1e-6)
    with torch.inference_mode():
        close(end(k), k.sqrt().cos())


def test_a_normalising_flow(rule):
    layer = nn.Linear(2, 2)

    def func(t, state):
        with torch.enable_grad():
            z = state[0].requires_grad_(True)
            slope = layer(z)
            trace = sum(torch.autograd.grad(slope[:, i].sum(), z, create_graph=True)[0][:, i] for i in range(2))
        return slope, -trace

    sol = solve(func, (torch.randn(4, 2), torch.zeros(4)), T, sensitivity=rule, **TIGHT)
    assert sol.engine == "native"
    close(torch.autograd.grad(sol.y[1][-1].sum(), layer.weight)[0], -4 * torch.eye(2))
