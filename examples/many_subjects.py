"""Fit one drug model to 256 simulated subjects, shared among processes by DistributedDataParallel.

    torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/many_subjects.py --out out

With plain `python` it is one process. Either way it saves its first gradient, for comparison.
"""

import os
import sys

import torch
import torch.distributed as distributed
from command_line import arguments, save
from matplotlib.figure import Figure
from torch import nn
from tqdm import trange

from torch_odesens import solve

NAMES, TRUE = ["absorption", "elimination", "volume", "weight exponent"], [1.2, 0.25, 30.0, 0.75]
SUBJECTS = 256


class Population(nn.Module):
    def __init__(self, values):
        super().__init__()
        self.logs = nn.Parameter(torch.tensor(values).log())

    def subject(self, dose, weight, t):
        absorption, elimination, volume, exponent = self.logs.exp()
        rate = elimination * weight ** (exponent - 1)
        func = lambda t, y: torch.stack([-absorption * y[0], absorption * y[0] - rate * y[1]])
        amounts = solve(func, torch.stack([dose, 0 * dose]), t, method="tsit5").y
        return amounts[1:, 1] / (volume * weight)

    def forward(self, doses, weights, times):
        return torch.func.vmap(self.subject)(doses, weights, times)


def simulated_trial():
    """Doses, relative weights, each subject's own sampling times, and the concentrations."""
    torch.manual_seed(0)
    doses, weights = 100 + 200 * torch.rand(SUBJECTS), 0.5 + torch.rand(SUBJECTS)
    times = torch.tensor([0, 0.5, 1, 2, 4, 8, 12]) * (0.8 + 0.4 * torch.rand(SUBJECTS, 7))
    exact = Population(TRUE)(doses, weights, times).detach()
    return doses, weights, times, exact * (0.1 * torch.randn_like(exact)).exp()


def plot(model, doses, weights, times, measured):
    figure = Figure(figsize=(5, 4.5))
    axes = figure.subplots()
    axes.loglog(model(doses, weights, times).detach().flatten(), measured.flatten(), ".", ms=2)
    axes.axline((1, 1), (2, 2), color="k", lw=1)
    axes.set(xlabel="predicted concentration", ylabel="measured concentration")
    return figure


def main():
    options = arguments(__doc__, steps=300)
    torch.set_default_dtype(torch.float64)
    rank, processes = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    model = parallel = Population([2.0, 0.1, 20.0, 1.0])
    if processes > 1:
        if os.environ["MASTER_ADDR"] == "127.0.0.1" and sys.platform == "linux":
            os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
        distributed.init_process_group("gloo")
        parallel = nn.parallel.DistributedDataParallel(model)
    trial = simulated_trial()
    *inputs, measured = (x[rank::processes] for x in trial)

    optimiser, losses = torch.optim.Adam(model.parameters(), 0.05), []
    for step in trange(options.steps, desc="fitting", disable=rank > 0):
        # The processes' gradients are averaged.
        loss = (parallel(*inputs) / measured).log().square().sum() * processes / trial[-1].numel()
        optimiser.zero_grad()
        loss.backward()
        if step == rank == 0:
            torch.save(model.logs.grad, options.out / f"first_gradient_{processes}.pt")
        optimiser.step()
        losses.append(loss.item())

    if rank == 0:
        print(f"loss {losses[0]:.3e} -> {losses[-1]:.3e}")
        for name, value, true in zip(NAMES, model.logs.detach().exp(), TRUE, strict=True):
            print(f"{name:16}{value:8.4g} (true: {true})")
        save(plot(model, *trial), options.out / "many_subjects.png")
    if processes > 1:
        distributed.destroy_process_group()


if __name__ == "__main__":
    main()
