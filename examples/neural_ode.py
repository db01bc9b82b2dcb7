"""Train a neural ODE on short pieces of a spiral. With torchdiffeq, only the import would differ."""

import torch
from command_line import arguments, save
from matplotlib.figure import Figure
from torch import nn
from tqdm import trange

from torch_odesens import odeint

PIECE = 10


class Field(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2, 50), nn.Tanh(), nn.Linear(50, 2))

    def forward(self, t, y):
        return self.layers(y)


def spiral(t, y):
    return torch.stack([-0.15 * y[0] + y[1], -y[0].sin() - 0.15 * y[1]])


def main():
    options = arguments(__doc__, steps=1500)
    torch.manual_seed(0)
    t = torch.linspace(0, 20, 201)
    truth = odeint(spiral, torch.tensor([2.5, 0.0]), t)

    field, losses = Field(), []
    optimiser = torch.optim.Adam(field.parameters(), 0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, options.steps)
    for _ in (progress := trange(options.steps, desc="training")):
        pieces = truth[torch.arange(PIECE)[:, None] + torch.randint(len(t) - PIECE, (20,))]
        loss = (odeint(field, pieces[0], t[:PIECE], rtol=1e-4, atol=1e-5) - pieces).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        losses.append(loss.item())
        progress.set_postfix(loss=f"{losses[-1]:.2e}", refresh=False)
    print(f"loss {losses[0]:.3e} -> {losses[-1]:.3e}")

    figure = Figure(figsize=(9, 3.8))
    left, right = figure.subplots(1, 2)
    left.semilogy(losses)
    left.set(xlabel="step", ylabel="mean squared error")
    right.plot(*truth.T, "k.", ms=3, label="data")
    right.plot(*odeint(field, truth[0], t).detach().T, label="neural ODE, from the first point")
    right.set(xlabel="angle", ylabel="speed")
    right.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    save(figure, options.out / "neural_ode.png")


if __name__ == "__main__":
    main()
