"""How often a training step makes the host wait for the device, beside torchdiffeq. The device is emulated.

The emulation must be set up before any backward pass, so the count is made in a process of its own.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import torch
import torchdiffeq
from torch import nn

import torch_odesens

from .drop_in import WARM_UP, Func, network

LOOSE, RK4 = {"rtol": 1e-4, "atol": 1e-5}, {"method": "rk4", "options": {"step_size": 0.125}}
ROWS = {
    "`dopri5`, tanh": (nn.Tanh, 2, LOOSE),
    "`dopri5`, ReLU": (nn.ReLU, 2, LOOSE),
    "`dopri5`, tanh, 20 times": (nn.Tanh, 20, LOOSE),
    "`rk4`, 8 steps": (nn.Tanh, 2, RK4),
    "`rk4`, 8 steps, 9 times": (nn.Tanh, 9, RK4),
}
FRONTS = "odeint", "odeint_adjoint"


def count(solver, activation, times, options):
    from .second_device import DEVICE, counts

    torch.manual_seed(0)
    net = network([16, 64, 16], activation).to(DEVICE)
    func, y0, t = (
        Func(lambda t, y: net(y), net),
        torch.randn(32, 16).to(DEVICE),
        torch.linspace(0, 1, times).to(DEVICE),
    )
    for _ in range(WARM_UP + 1):
        counts.clear()
        solver(func, y0, t, **options).square().mean().backward()
    return counts["sync"]


def counted():
    """For each row, ours and theirs by each of `FRONTS`."""
    run = subprocess.run(
        [sys.executable, "-m", __name__], cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, check=True
    )
    return json.loads(run.stdout)


def table():
    header = ["waits in a training step", *(f"{whose} `{name}`" for name in FRONTS for whose in ("our", "their"))]
    return [header, *([title, *map(str, counts)] for title, counts in counted().items())]


if __name__ == "__main__":
    solvers = [getattr(library, name) for name in FRONTS for library in (torch_odesens, torchdiffeq)]
    print(json.dumps({title: [count(solver, *row) for solver in solvers] for title, row in ROWS.items()}), flush=True)
    os._exit(0)  # The emulated device's thread may abort an orderly exit.
