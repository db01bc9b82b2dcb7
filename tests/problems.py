"""The models that many tests share, and ways to compare with closed forms."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.autograd.functional import hessian, jacobian

from benchmarks import problems as workloads

ROOT = Path(__file__).parents[1]
REFERENCE = {
    name: {key: torch.tensor(value, dtype=torch.float64) for key, value in values.items()}
    for name, values in json.loads((ROOT / "tests/data/reference.json").read_text()).items()
}
TIGHT = {"method": "dop853", "rtol": 1e-10, "atol": 1e-12}


def tensor(*values, grad=False):
    return torch.tensor(values, dtype=torch.float64, requires_grad=grad)


def scalar(value, grad=False):
    return torch.tensor(value, dtype=torch.float64, requires_grad=grad)


def lotka_volterra(t, y, p):
    return torch.stack([(p[0] - p[1] * y[1]) * y[0], -(p[2] - p[3] * y[0]) * y[1]])


PAPER_X = tensor(1000, 20, 0.015, 1e-4, 0.03, 1e-4)
PAPER_T = torch.linspace(0, 1000, 101, dtype=torch.float64)


def robertson(t, y, p):
    first, third = -p[0] * y[0] + p[1] * y[1] * y[2], p[2] * y[1] ** 2
    return torch.stack([first, -first - third, third])


def stat5(t, y, p):
    return torch.stack(workloads.stat5(t, y, p, torch.exp))


def logistic(t, y, p):
    return p[0] * y * (1 - y / p[1])


def logistic_exact(y0, t, p):
    return p[1] / (1 + (p[1] / y0 - 1) * torch.exp(-p[0] * (t - t[0]))[:, None])


def close(got, want, tolerance=1e-7):
    """Entries agree to `tolerance` times the largest wanted one."""
    want = torch.as_tensor(want).detach()
    scale = float(want.abs().max()) if want.numel() else 0
    torch.testing.assert_close(got.detach(), want.to(got.dtype), rtol=0, atol=tolerance * (scale or 1))


def close_to_second_order(function, exact, x, tolerance=1e-7):
    close(function(x), exact(x), tolerance)
    close(jacobian(function, x), jacobian(exact, x), tolerance)
    close(hessian(function, x), hessian(exact, x), tolerance)


def run_python(*args, **environment):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1", **environment}
    done = subprocess.run(
        [sys.executable, *map(str, args)], capture_output=True, text=True, timeout=300, cwd=ROOT, env=environment
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def import_pyro():
    if not hasattr(torch.jit, "script"):
        pytest.skip("Pyro needs TorchScript, which this torch lacks")
    return pytest.importorskip("pyro")
