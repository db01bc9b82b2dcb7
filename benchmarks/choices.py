"""Where the rules and the engines cross over, which is what `auto` goes by."""

import torch
from torch import nn

from torch_odesens import solve

from .scaling import BASE, gradient
from .timing import seconds


def ratio(first, second):
    first(), second()
    return f"{seconds(first, 0.3) / seconds(second, 0.3):.2f}"


def rules():
    """The time of the forward rule over that of the adjoint."""
    columns = [4, 8, 16, 32, 64, 128]
    rows = [["states, batch, method", *(f"{n} columns" for n in columns)]]
    for states, batch, method in [
        (4, 1, "tsit5"),
        (4, 64, "tsit5"),
        (200, 1, "tsit5"),
        (4, 1, "ode15s"),
        (200, 1, "ode15s"),
    ]:
        sizes = [{**BASE, "states": states, "batch": batch, "parameters": n} for n in columns]
        jobs = ([gradient(x, method=method, sensitivity=rule) for rule in ("forward", "adjoint")] for x in sizes)
        rows.append([f"{states}, {batch}, {method}", *(ratio(*pair) for pair in jobs)])
    return rows


def network_gradient(states, hidden, batch, engine):
    torch.manual_seed(0)
    net, y0 = nn.Sequential(nn.Linear(states, hidden), nn.Tanh(), nn.Linear(hidden, states)), torch.randn(batch, states)
    options = {"method": "tsit5", "rtol": 1e-4, "atol": 1e-4, "engine": engine}
    return lambda: solve(lambda t, y: net(y), y0, torch.linspace(0, 5, 10), **options).y.square().mean().backward()


def engines():
    """The time of the native engine over that of the torch engine."""
    rows = [["network", "batch", "multiplications", "native / torch"]]
    for states, hidden, batch in [
        (2, 50, 20),
        (8, 64, 64),
        (2, 64, 1024),
        (16, 128, 64),
        (32, 128, 128),
        (128, 512, 1),
        (256, 1024, 1),
        (64, 256, 64),
        (64, 256, 256),
    ]:
        jobs = (network_gradient(states, hidden, batch, engine) for engine in ("native", "torch"))
        rows.append([f"{states}-{hidden}-{states}", str(batch), f"{2 * states * hidden * batch:,}", ratio(*jobs)])
    return rows
