"""An SBML model that lacks a reaction, and a small network that learns it from data.

The file has A turning into B and back. In the simulated data, an enzyme also removes B.
"""

from pathlib import Path

import torch
from command_line import arguments, save, train
from matplotlib.figure import Figure
from torch import nn

from torch_odesens import sbml, solve

MODEL = sbml.load(Path(__file__).parent / "data/conversion/model.xml")
TIMES = torch.linspace(0, 8, 17, dtype=torch.float64)
DOSES = torch.tensor([0.5, 1.0, 2.0], dtype=torch.float64)


def true_removal(b):
    return 0.3 * b / (0.2 + b)


def simulate(removal):
    """The concentrations as [dose, time, species], if B is also removed at that rate."""

    def experiment(dose):
        func, y0, names, options = MODEL.ode({"[A]": dose}, rtol=1e-5)
        b = names.index("[B]")
        direction = torch.eye(len(y0), dtype=y0.dtype)[b]
        return solve(lambda t, y: func(t, y) - removal(y[b]) * direction, y0, TIMES, **options).y

    return torch.func.vmap(experiment)(DOSES)


def main():
    options = arguments(__doc__, steps=400)
    torch.manual_seed(0)
    truth = simulate(true_removal)
    data = truth + 0.005 * torch.randn_like(truth)

    network = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1), nn.Softplus()).double()
    removal = lambda b: b * network(b[..., None]).squeeze(-1)
    loss = lambda: (simulate(removal) - data).square().mean()
    train(loss, torch.optim.Adam(network.parameters(), 0.05), options.steps)

    network.requires_grad_(False)
    figure = Figure(figsize=(9, 3.8))
    left, right = figure.subplots(1, 2)
    left.plot(TIMES, data[..., 1].T, "k.", ms=3)
    left.plot(TIMES, simulate(removal)[..., 1].T)
    left.set(xlabel="t", ylabel="[B]", title="data and fit")
    b = torch.linspace(0, truth[..., 1].max(), 100, dtype=torch.float64)
    right.plot(b, true_removal(b), "k--", label="true")
    right.plot(b, removal(b), label="learned")
    right.set(xlabel="[B]", ylabel="rate of removal")
    right.legend()
    save(figure, options.out / "sbml_learned_term.png")


if __name__ == "__main__":
    main()
