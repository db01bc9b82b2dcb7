"""A training step of scripts written for torchdiffeq, with only the import changed.

Each entry is our CPU time over torchdiffeq's, at the same arguments. For some rows only:

    python -m benchmarks.drop_in relu flow
"""

import argparse
import statistics
import time
from functools import partial
from itertools import pairwise

import torch
import torchdiffeq
from torch import nn

import torch_odesens

SPAN = torch.tensor([0.0, 1.0], dtype=torch.float32)
LOOSE = {"rtol": 1e-4, "atol": 1e-5}
# Each library takes this many steps before the clock starts, since the first ones trace and compile.
WARM_UP = 3
LEAST_ROUNDS, MOST_ROUNDS, SECONDS_PER_ENTRY = 3, 15, 0.3


class Func(nn.Module):
    """`slope(t, y)` with the modules that it reads, where torchdiffeq's adjoint looks for parameters."""

    def __init__(self, slope, *modules):
        super().__init__()
        self.slope, self.parts = slope, nn.ModuleList(modules)

    def forward(self, t, y):
        return self.slope(t, y)


def network(sizes, activation=nn.Tanh):
    layers = [nn.Linear(sizes[0], sizes[1])]
    for before, after in pairwise(sizes[1:]):
        layers += [activation(), nn.Linear(before, after)]
    return nn.Sequential(*layers)


def mlp(sizes, batch, activation, times):
    net, t = network(sizes, activation), torch.linspace(0, 1, times)
    func = Func(lambda t, y: net(y), net)
    return lambda odeint, k: odeint(func, torch.randn(batch, sizes[0]), t)


def latent_states():
    net, t = network([4, 20, 20, 4], partial(nn.ELU, inplace=True)), torch.linspace(0, 6, 100)
    func = Func(lambda t, y: net(y), net)
    return lambda odeint, k: odeint(func, torch.randn(1000, 4, requires_grad=True), t) - torch.randn(100, 1000, 4)


def conv_block(make_norm, channels=32):
    norms = [make_norm(channels) for _ in range(3)]
    convolutions = [nn.Conv2d(channels + 1, channels, 3, padding=1) for _ in range(2)]

    def slope(t, y):
        for norm, convolution in zip(norms, convolutions, strict=False):
            y = norm(y).relu()
            y = convolution(torch.cat([torch.ones_like(y[:, :1]) * t, y], 1))
        return norms[2](y)

    func = Func(slope, *norms, *convolutions)
    return lambda odeint, k: odeint(
        func, torch.randn(16, channels, 6, 6, requires_grad=True), SPAN, rtol=1e-3, atol=1e-3
    )


class Flow(nn.Module):
    """FFJORD's, with Hutchinson's estimate of the divergence."""

    def __init__(self):
        super().__init__()
        self.net, self.probe = network([3, 64, 64, 2], nn.Softplus), None

    def forward(self, t, states):
        z = states[0]
        if self.probe is None:
            self.probe = torch.randn_like(z)
        with torch.enable_grad():
            z.requires_grad_(True)
            slope = self.net(torch.cat([z, t.expand(len(z), 1)], 1))
            pulled = torch.autograd.grad(slope, z, self.probe, create_graph=True)[0]
        return slope, -(pulled * self.probe).sum(1, keepdim=True)


def flow():
    func = Flow()

    def step(odeint, k):
        func.probe = None
        return torch.cat(odeint(func, (torch.randn(256, 2), torch.zeros(256, 1)), SPAN, rtol=1e-5, atol=1e-5), -1)

    return step


def ode_rnn(size, batch):
    net, cell = network([size, 2 * size, size]), nn.GRUCell(4, size)
    func = Func(lambda t, y: net(y), net)

    def step(odeint, k):
        h, t = torch.zeros(batch, size), torch.rand(21).cumsum(0) / 20
        for n in range(20):
            h = cell(torch.randn(batch, 4), odeint(func, h, t[n : n + 2], method="euler")[-1])
        return h

    return step


def controlled():
    net, knots = network([8, 64, 8 * 3]), torch.arange(10.0)

    def step(odeint, k):
        # Hermite's cubics through random points, as torchcde makes them.
        rises = 0.3 * torch.randn(32, 10, 3)
        b, bend = rises[:, :-1], rises.diff(dim=1)

        def slope(t, y):
            piece = (torch.bucketize(t.detach(), knots) - 1).clamp(0, 8)
            x = t - knots[piece]
            rate = b[:, piece] + (4 - 3 * x) * x * bend[:, piece]
            return (net(y).tanh().view(32, 8, 3) @ rate.unsqueeze(-1)).squeeze(-1)

        return odeint(Func(slope, net), torch.randn(32, 8), knots[[0, -1]], rtol=1e-4, atol=1e-6)

    return step


def changing_edges(growth):
    layer = nn.Linear(16, 16)

    def step(odeint, k):
        source, target = torch.randint(100, (2, 400 + growth * k))
        slope = lambda t, y: (torch.zeros_like(y).index_add(0, target, layer(y)[source]) / 4).tanh() - y
        return odeint(Func(slope, layer), torch.randn(100, 16), SPAN, **LOOSE)

    return step


def changing_batch():
    layer = nn.Linear(16, 16)
    func = Func(lambda t, y: layer(y).tanh(), layer)
    return lambda odeint, k: odeint(func, torch.randn(90 + k, 16), SPAN, **LOOSE)


def sparse_product():
    layer, adjacency = nn.Linear(16, 16), ((torch.rand(200, 200) < 0.02) / 4).to_sparse()
    func = Func(lambda t, y: torch.sparse.mm(adjacency, layer(y)).tanh() - y, layer)
    return lambda odeint, k: odeint(func, torch.randn(200, 16), SPAN, **LOOSE)


def python_if(is_usual, **given):
    net = network([8, 32, 32, 8])
    func = Func(lambda t, y: net(y) if is_usual(t, y) else -y, net)
    return lambda odeint, k: odeint(func, torch.randn(32, 8), SPAN, **given)


def reused_buffer():
    net = network([8, 32, 32, 8])

    def step(odeint, k):
        buffer = torch.empty(32, 8)
        func = Func(lambda t, y: buffer.detach_().copy_(net(y)).clone(), net)
        return odeint(func, torch.randn(32, 8), SPAN, **LOOSE)

    return step


# Each makes a function that, given an `odeint` and the number of the step, returns what the loss squares.
ROWS = {
    **{
        f"MLP {'-'.join(map(str, sizes))}, {name}, batch {batch}": partial(mlp, sizes, batch, activation, times)
        for sizes, batch, times in (([2, 50, 2], 20, 10), ([16, 64, 64, 16], 32, 2), ([64, 256, 256, 64], 64, 2))
        for name, activation in (("tanh", nn.Tanh), ("ELU", nn.ELU), ("ReLU", nn.ReLU))
    },
    "1,000 latent states of size 4 at 100 times": latent_states,
    "conv block with GroupNorm": partial(conv_block, partial(nn.GroupNorm, 8)),
    "conv block with BatchNorm": partial(conv_block, nn.BatchNorm2d),
    "normalising flow": flow,
    "ODE-RNN of one-step solves, size 16": partial(ode_rnn, 16, 32),
    "ODE-RNN of one-step solves, size 64": partial(ode_rnn, 64, 128),
    "spline-driven CDE": controlled,
    "graph whose edges change": partial(changing_edges, 0),
    "graph whose edges change in number": partial(changing_edges, 1),
    "batch whose size changes": changing_batch,
    "`sparse.mm`": sparse_product,
    "Python `if`": partial(python_if, lambda t, y: t < 5, **LOOSE),
    "Python `if` on the state": partial(python_if, lambda t, y: y.norm() < 100, **LOOSE),
    "Python `if`, `rk4`": partial(python_if, lambda t, y: t < 5, method="rk4", options={"step_size": 0.25}),
    "reused output buffer": reused_buffer,
}


def on_torch_engine(odeint):
    return lambda *args, options=None, **given: odeint(*args, options={**(options or {}), "engine": "torch"}, **given)


def seconds(step, odeint, k):
    torch.manual_seed(k)
    start = time.process_time()
    step(odeint, k).square().mean().backward()
    return time.process_time() - start


def compare(step, name):
    """torchdiffeq's time, and ours over it on each engine. They take turns on the same data."""
    theirs, ours = getattr(torchdiffeq, name), getattr(torch_odesens, name)
    times, ratios = [], ([], [])
    for k in range(WARM_UP):
        seconds(step, ours, k)
        seconds(step, on_torch_engine(ours), k)
    while len(times) < LEAST_ROUNDS or (len(times) < MOST_ROUNDS and sum(times) < SECONDS_PER_ENTRY):
        k = WARM_UP + len(times)
        times.append(seconds(step, theirs, k))
        for found, odeint in zip(ratios, (ours, on_torch_engine(ours)), strict=True):
            found.append(seconds(step, odeint, k) / times[-1])
    return [f"{1000 * statistics.median(times):.0f} ms", *(f"{statistics.median(found):.2f}" for found in ratios)]


def row(title, names=("odeint", "odeint_adjoint")):
    torch.manual_seed(0)
    step = ROWS[title]()
    return [title, *(entry for name in names for entry in compare(step, name))]


def table(titles=tuple(ROWS)):
    """On one thread, as CPU time would count the others' waiting."""
    header = ["training step"]
    for name in "`odeint`", "`odeint_adjoint`":
        header += [f"their {name}", "ours / theirs", 'with `engine="torch"`']
    threads, dtype = torch.get_num_threads(), torch.get_default_dtype()
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float32)
    try:
        return [header, *map(row, titles)]
    finally:
        torch.set_num_threads(threads)
        torch.set_default_dtype(dtype)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.drop_in", description=__doc__)
    parser.add_argument("words", nargs="*", default=[""], help="run the rows whose titles have one of these")
    words = [word.lower() for word in parser.parse_args().words]
    for entries in table([title for title in ROWS if any(word in title.lower() for word in words)]):
        print(" | ".join(entries))


if __name__ == "__main__":
    main()
