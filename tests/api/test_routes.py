"""What runs a call is told, and neither earlier calls nor the need for a gradient change a value."""

import pytest
import torch
from problems import close, tensor
from torch import nn
from torch.utils.checkpoint import checkpoint

from torch_odesens import odeint, solve


@pytest.mark.parametrize(
    ("func", "options", "executor"),
    [
        (lambda t, y: -y, {}, "compiled"),
        (lambda t, y: -y, {"engine": "torch"}, "interpreted"),
        (lambda t, y: -y if t < 5 else y, {}, "interpreted"),
        (lambda t, y: -nn.functional.dropout(y), {"method": "rk4", "step_size": 0.5}, "eager"),
    ],
)
def test_a_solution_tells_its_executor(func, options, executor):
    assert solve(func, torch.ones(3), [0, 1], **options).executor == executor


@pytest.mark.parametrize("options", [{"method": m} for m in ("radau", "ode15s", "auto", "tsit5")], ids=str)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_value_does_not_depend_on_what_needs_a_gradient(options, dtype):
    func = lambda t, y, k: [-k * (y[0] - torch.cos(t)), y[0]]
    given = [x.to(dtype) for x in (tensor(2, 0), torch.linspace(0, 5, 9), torch.tensor(1e3))]
    plain = solve(func, *given[:2], args=given[2:], rtol=1e-3, **options).y
    for k in range(3):
        y0, t, rate = (x.clone().requires_grad_(n == k) for n, x in enumerate(given))
        assert torch.equal(solve(func, y0, t, args=(rate,), rtol=1e-3, **options).y, plain)


def executors(caplog, call, sizes):
    caplog.clear()
    with caplog.at_level("DEBUG", "torch_odesens"):
        for size in sizes:
            call(torch.ones(size, 2, requires_grad=True)).sum().backward()
    return [record.getMessage().split()[1].rstrip(",") for record in caplog.records]


@pytest.mark.parametrize("kind", ["frozen", "tiny", "checkpointed"])
def test_shapes_that_keep_changing_are_not_compiled(kind, caplog):
    class Field(nn.Module):
        def __init__(self):
            super().__init__()
            width = 2 if kind == "tiny" else 16
            self.net = nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, 2))

        def forward(self, t, y):
            return self.net(y)

    field = Field().requires_grad_(kind != "frozen")
    plain = lambda y0: odeint(field, y0, tensor(0, 1), rtol=1e-4)
    call = (lambda y0: checkpoint(plain, y0, use_reentrant=False)) if kind == "checkpointed" else plain
    ran = executors(caplog, call, range(2, 10))
    assert ran[0] == "compiled"
    assert "compiled" not in ran[len(ran) // 2 :]


def test_equal_calls_give_equal_bits_under_deterministic_algorithms():
    net = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 2))
    func, starts = lambda t, y: net(y), [torch.randn(size, 2) for size in range(2, 6)]

    def results(y0):
        y = odeint(func, y0, tensor(0, 1), rtol=1e-3)
        return torch.cat([y.flatten(), torch.autograd.grad(y.sum(), net[0].weight)[0].flatten()])

    torch.use_deterministic_algorithms(True)
    try:
        first = [results(y0) for y0 in starts]
        for _ in range(6):
            assert torch.equal(results(starts[-1]), first[-1])
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_a_result_beyond_float32_is_a_failure(rule):
    k = torch.tensor(1.0, dtype=torch.float32)
    sol = solve(lambda t, y: k * y, k, [0, 50, 100], on_failure="nan", sensitivity=rule)
    assert sol.status < 0
    close(solve(lambda t, y: k * y, k, [0, 50], sensitivity=rule).y[-1].log(), 50.0, 1e-4)


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_the_first_call_and_the_warm_ones_give_the_same_bits_in_every_mode(rule):
    def end(k):
        return solve(lambda t, y: -k * y * y, tensor(1), [0, 1], method="tsit5", rtol=1e-10, sensitivity=rule).y[-1, 0]

    def derivatives():
        k = tensor(1, grad=True)
        found = [end(k)]
        for _ in range(3):
            found.append(torch.autograd.grad(found[-1], k, create_graph=True)[0][0])
        found.append(torch.autograd.functional.hessian(end, k, vectorize=True)[0, 0])
        return torch.stack([*found, torch.autograd.grad(end(k), k)[0][0]])

    first = derivatives()
    close(first, tensor(1 / 2, -1 / 4, 2 / 8, -6 / 16, 2 / 8, -1 / 4))
    assert all(torch.equal(derivatives(), first) for _ in range(3))
