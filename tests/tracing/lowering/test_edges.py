"""Compiled operations mean what they mean in torch, also where the last bit or an infinity decides."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from problems import ROOT, TIGHT, close, scalar, tensor

from torch_odesens import solve

SINGLE = torch.tensor(0.7, dtype=torch.float32)
STAMP = torch.tensor(1_700_000_000_123_456_789)
SMALL = torch.tensor(200, dtype=torch.uint8)
PLACES = torch.tensor([2, 0])


def slope(operation, x, engine):
    """What the compiled operation gives, from one Euler step of length one."""
    func = lambda t, y: (torch.zeros_like(x), operation(y[0]).to(x.dtype))
    start = x, torch.zeros(operation(x).shape, dtype=x.dtype)
    solution = solve(func, start, [0, 1], method="euler", step_size=1, engine=engine)
    assert solution.fallback_reason is None
    return solution.y[1][-1]


def filled(x):
    out = torch.zeros(3)
    for i in range(3):
        out[i] -= x[i] ** 2
        out[i - 1] += x[i] - out[0]
    out[PLACES[0]] *= 2
    return out


EDGES = {
    "float32 parameter": (lambda x: torch.stack([SINGLE >= 0.7, SINGLE == 0.7]) + (10 * SINGLE).floor(), SINGLE),
    "float32 state": (lambda x: torch.stack([x >= 0.7, x == 0.7, x - 0.7 < 0, (2 * x).clamp(max=0.9) > 0.9]), SINGLE),
    "floor division of parameters": (lambda x: scalar(1) // 0.1 + scalar(1) % 0.1, scalar(0)),
    "floor division of the state": (lambda x: x // 0.1 + x % 0.1 + x.fmod(0.1), tensor(1, -1, 0.3, -0.3, 0.5, 0)),
    "halves": (torch.round, tensor(0.5, 1.5, 2.5, -0.5, -1.5)),
    "large integers": (lambda x: (STAMP + 100) - STAMP + (STAMP + 1 > STAMP) + STAMP % 1000, scalar(0)),
    "overflow": (lambda x: SMALL + SMALL, scalar(0)),
    "logaddexp": (lambda x: torch.logaddexp(x - tensor(torch.inf, 0), x - tensor(0, torch.inf)), tensor(1, 2)),
    "logsumexp": (lambda x: (x - torch.inf).logsumexp(0).exp(), tensor(1, 2)),
    "infinite bounds": (lambda x: x.clamp(-torch.inf, torch.inf) + x % torch.inf, tensor(1, 2)),
    "infinite divisor": (lambda x: x // torch.inf, tensor(1, -2, 0)),
    "broadcast views": (lambda x: torch.broadcast_tensors(x[:, None], x[None])[1], tensor(1, 2, 3)),
    "meshgrid": (lambda x: torch.stack(torch.meshgrid(x[:2], x[1:], indexing="ij")), tensor(1, 2, 3)),
    "tensors as numbers": (lambda x: x.narrow(0, PLACES[1], 2) + x[: PLACES[0]] + x[PLACES[0]], tensor(1, 2, 3)),
    "filled entry by entry": (filled, tensor(1, 2, 3)),
}


@pytest.mark.parametrize("name", EDGES)
def test_edges(name, engine):
    operation, x = EDGES[name]
    close(slope(operation, x, engine).double(), operation(x).double(), 1e-12)


def test_entries_that_tie_share_the_derivative_as_in_torch():
    x = tensor(1, 1, 0, 1, grad=True)
    operation = lambda x: x.amax() + 2 * x.max(0).values - (-x).min()
    close(*(torch.autograd.grad(y, x)[0] for y in (slope(operation, x, "native"), operation(x))))


@pytest.mark.parametrize("size", [2, 40])
def test_solving_by_a_constant_matrix_compiles(size):
    mass, y0 = (torch.rand(size, size) + size * torch.eye(size)).requires_grad_(), torch.rand(size)
    solution = solve(lambda t, y: torch.linalg.solve(2 * mass, -y), y0, [0, 1], **TIGHT)
    assert solution.engine == "native"
    exact = torch.matrix_exp(-torch.linalg.inv(2 * mass)) @ y0
    close(solution.y[-1], exact)
    close(*(torch.autograd.grad(y.square().sum(), mass)[0] for y in (solution.y[-1], exact)))


def test_a_sample_of_torchs_own_cases():
    pytest.importorskip("expecttest")
    program = Path(__file__).with_name("opinfo_samples.py")
    command = [sys.executable, "-c", f"import runpy; runpy.run_path({str(program)!r}, run_name='__main__')"]
    run = subprocess.run([*command, "--share", "0.01"], capture_output=True, text=True, cwd=ROOT)
    assert run.returncode == 0, run.stdout + run.stderr
