"""In a func that cannot be traced, a derivative that lacks a jump or a term is warned of or refused."""

import contextlib
import math

import pytest
import torch
from problems import close, scalar, tensor
from torch.autograd.functional import hessian, jacobian
from torch.nn import functional
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

from torch_odesens import AccuracyWarning, DerivativeError, solve

EULER = {"method": "euler", "step_size": 0.25}


def end_of(operation):
    """The operation gets x = t - offset, which passes zero."""
    func = lambda t, y, offset: operation((t - offset)[None]).sum() + y if t >= 0 else y
    return lambda offset: solve(func, 0.0, [0, 1], args=(offset,), **EULER).y[-1]


both = lambda x: torch.cat([-x, x])
JUMPS = {
    "max": lambda x: both(x).max(0)[1],
    "sort": lambda x: both(x).sort().indices[0],
    "topk": lambda x: tensor(1, 2)[both(x).topk(1).indices],
    "isclose": lambda x: torch.isclose(x, tensor(1), atol=1),
    "allclose": lambda x: x * torch.allclose(x, tensor(1), atol=1),
    "count_nonzero": lambda x: x.relu().count_nonzero(),
    "atan2": lambda x: torch.atan2(x, tensor(-1)),
    "angle": lambda x: torch.complex(tensor(-1), x).angle(),
    "cast": lambda x: (x + 1).to(torch.int32),
    "div": lambda x: torch.div(x, 1, rounding_mode="floor"),
    "in place": lambda x: x.clone().remainder_(1),
}
KINKS = {
    "norm 1": lambda x: torch.cat([x, x]).norm(p=1),
    "norm inf": lambda x: torch.linalg.vector_norm(both(x) + 1, math.inf),
    "norm of a number": torch.linalg.norm,
    "dist": lambda x: torch.dist(both(x), torch.zeros(2), p=1),
    "softshrink": lambda x: functional.softshrink(x, 0.2),
    "hardswish": lambda x: functional.hardswish(x + 3),
    "aminmax": lambda x: torch.cat([x, 0 * x + 0.01, x + 5]).aminmax().min,
    "in place": lambda x: x.clone().relu_(),
    "values of max": lambda x: both(x).max(0).values,
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_warns(name):
    with pytest.warns(AccuracyWarning, match="crossed a switch"):
        jacobian(end_of(JUMPS[name]), scalar(0.4))


@pytest.mark.parametrize("name", KINKS)
def test_a_kink_warns_only_at_second_order(name):
    try:
        jacobian(KINKS[name], tensor(0.4))
    except RuntimeError as error:
        if "is not implemented" in str(error):
            pytest.skip("this torch has no derivative for it")
    jacobian(end_of(KINKS[name]), scalar(0.4))
    with pytest.warns(AccuracyWarning, match="crossed a switch"):
        hessian(end_of(KINKS[name]), scalar(0.4))


def test_an_activation_in_place_keeps_its_derivative():
    end = lambda k: solve(lambda t, y: -functional.elu(k * y, inplace=True) if t >= 0 else y, 1.0, [0, 1], **EULER).y[
        -1
    ]
    close(jacobian(end, scalar(1.0)), -(scalar(0.75) ** 3))


def test_an_angle_that_turns_smoothly_does_not_warn():
    assert jacobian(end_of(lambda x: torch.atan2(tensor(1), x)), scalar(0.4)) > 0


def test_jump_t_accounts_only_for_its_own_switches():
    def end(p, jump_t):
        func = lambda t, y: (1.0 if t < p[0] else 0.0) + (1.0 if t < p[1] else 0.0) - y
        return solve(func, 0.0, [0, 2], jump_t=jump_t(p), method="rk4", step_size=0.25).y[-1]

    p = tensor(0.7, 1.3)
    close(jacobian(lambda p: end(p, lambda p: p), p), (p - 2).exp(), 1e-3)
    for jump_t in (lambda p: p[:1], lambda p: [p[0], 1.3]):
        with pytest.warns(AccuracyWarning, match="crossed a switch"):
            jacobian(lambda p: end(p, jump_t), p)  # noqa: B023


@pytest.mark.parametrize(
    "term",
    [
        lambda t, y, p: 1e-20 * math.exp(p[1]),
        lambda t, y, p: 1e-9 * max(0.0, p[1].item()),
        lambda t, y, p: 1e-20 * y.item(),
        lambda t, y, p: 1e-20 * torch.Tensor([p[1]])[0],
        lambda t, y, p: 1e-20 * p.tolist()[1] if t == 0.25 else 0,
        lambda t, y, p: float(t) < float(p[1]),
    ],
)
def test_a_value_that_leaves_torch_is_refused_however_small_its_term(term):
    end = lambda p: solve(lambda t, y: -p[0] * y + term(t, y, p), 1.0, [0, 1], **EULER).y[-1]
    with pytest.raises(DerivativeError, match="leaves torch"):
        jacobian(end, tensor(1, 0.6))


def test_a_value_that_is_only_logged_or_is_detached_is_not_refused():
    log = []

    def end(k):
        func = lambda t, y: log.append((k * y).item()) or -k * y + 0 * k.detach().item()
        return solve(func, 1.0, [0, 1], **EULER).y[-1]

    close(jacobian(end, scalar(1.0)), -(scalar(0.75) ** 3))
    assert all(0 < x <= 1.01 for x in log)


def infusion(t):
    return torch.where((t > 0.7) & (t < 0.71), 100.0, 0.0)


class Hooked(torch.nn.Module):
    def forward(self, t):
        return infusion(t).clone()


@pytest.mark.parametrize("form", ["if", "checkpoint", "flops", "float32"])
def test_a_short_pulse_between_two_comparisons_of_the_time(form):
    k, module = torch.tensor(0.5, requires_grad=True), Hooked()
    rate = {"checkpoint": lambda t: checkpoint(infusion, t, use_reentrant=False), "flops": module}.get(
        form, lambda t: 100.0 if 0.7 < t < 0.71 else 0.0
    )
    y0 = torch.zeros(1, dtype=torch.float32 if form == "float32" else torch.float64)
    with FlopCounterMode(display=False) if form == "flops" else contextlib.nullcontext():
        sol = solve(lambda t, y: rate(t) - k * y, y0, [0, 2], method="tsit5", rtol=1e-6)
    exact = 100 / k * ((-1.29 * k).exp() - (-1.3 * k).exp())
    assert sol.engine == "torch"
    assert sol.y[-1].item() == pytest.approx(exact.item(), rel=1e-5)
    assert torch.autograd.grad(sol.y[-1], k)[0] == pytest.approx(torch.autograd.grad(exact, k)[0], rel=1e-5)


def test_a_members_switch_time_is_no_stop_for_its_neighbours():
    one = lambda end: solve(lambda t, y: -y if t < end else -2 * y, 1.0, [0, 2], method="tsit5").y[-1]
    ends = torch.tensor([0.5, 1.0, 1.5])
    assert torch.vmap(one)(ends)[0] == torch.vmap(one)(ends[:2])[0]
