"""How time and peak memory grow when one size of a gradient's job is multiplied by ten. Needs Linux.

The model is a ring of coupled cells, with a drive that all parameters shape.
As a grid, it needs a sparse factorisation.
"""

import json
import math
import subprocess
import sys
from pathlib import Path

import torch

from torch_odesens import solve

from .timing import seconds

BASE = {"states": 200, "parameters": 10, "output times": 50, "horizon": 20, "batch": 4}
WAYS = {
    "forward": {"method": "tsit5", "sensitivity": "forward"},
    "adjoint": {"method": "tsit5", "sensitivity": "adjoint"},
    "discrete": {"method": "tsit5", "sensitivity": "discrete"},
    "ode15s, forward": {"method": "ode15s", "sensitivity": "forward"},
    "ode15s, adjoint": {"method": "ode15s", "sensitivity": "adjoint"},
    "ode15s, adjoint, on a grid": {"method": "ode15s", "sensitivity": "adjoint", "grid": True},
}


def gradient(sizes, grid=False, **options):
    cells = torch.arange(sizes["states"])
    p = torch.linspace(0.5, 1, sizes["parameters"], dtype=torch.float64, requires_grad=True)
    y0 = (cells + torch.arange(sizes["batch"])[:, None]).double().sin()
    t = torch.linspace(0, sizes["horizon"], sizes["output times"], dtype=torch.float64)
    reaches = [1, math.isqrt(sizes["states"])] if grid else [1]
    func = lambda t, y: sum(y.roll(k) - 2 * y + y.roll(-k) for k in reaches) - y.tanh() + (p * t.sin()).sin().mean()
    return lambda: torch.autograd.grad(
        torch.func.vmap(lambda y0: solve(func, y0, t, **options).y)(y0).square().sum(), p
    )


def megabytes(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) / 1024 for line in lines if line.startswith(field))


def measure(way, grown):
    """Seconds, and the most megabytes above those at the start, in this process."""
    gradient({**BASE, "states": 30, "output times": 2, "horizon": 0.1}, **WAYS[way])()
    sizes = {name: size * (10 if name == grown else 1) for name, size in BASE.items()}
    gradient({**sizes, "output times": 2, "horizon": 0.1, "batch": 1}, **WAYS[way])()
    job, before = gradient(sizes, **WAYS[way]), megabytes("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")  # starts the peak afresh
    job()
    return megabytes("VmHWM") - before, seconds(job)


def table():
    rows = [["rule", "base", *(f"10x {name}" for name in BASE)]]
    for way in WAYS:
        command = [sys.executable, "-m", "benchmarks.scaling", way]
        (memory, base), *grown = (json.loads(subprocess.check_output([*command, name])) for name in ["base", *BASE])
        rows.append([way, f"{1e3 * base:.0f} ms, {memory:.0f} MB", *(f"{s / base:.1f}x, {m:.0f} MB" for m, s in grown)])
    return rows


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:])))
