"""A spring of unknown stiffness with an unknown friction law: one parameter and a network, fitted together.

The data are simulated, with quadratic drag and noise.
"""

import torch
from command_line import arguments, save, train
from matplotlib.figure import Figure
from torch import nn

from torch_odesens import ODEFlow, solve

STIFFNESS = 2.0


def true_friction(v):
    return 0.4 * v * v.abs()


class Spring(nn.Module):
    def __init__(self):
        super().__init__()
        self.stiffness = nn.Parameter(torch.tensor(1.5))
        self.network = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1))

    def friction(self, v):
        return v * self.network(v[..., None]).squeeze(-1)

    def forward(self, t, y):
        x, v = y
        return torch.stack([v, -self.stiffness * x - self.friction(v)])


def main():
    options = arguments(__doc__, steps=800)
    torch.manual_seed(0)
    t, y0 = torch.linspace(0, 8, 41), torch.tensor([[2.0, -1.5, 0.5], [0.0, 0.0, 1.0]])
    truth = solve(lambda t, y: [y[1], -STIFFNESS * y[0] - true_friction(y[1])], y0, t).y
    positions = truth[:, 0] + 0.02 * torch.randn(len(t), 3)

    flow = ODEFlow(Spring(), method="tsit5", rtol=1e-4, atol=1e-5)
    loss = lambda: (flow(y0, t)[:, 0] - positions).square().mean()
    train(loss, torch.optim.Adam(flow.parameters(), 0.03), options.steps)
    print(f"stiffness {flow.func.stiffness.item():.3f} (true: {STIFFNESS})")

    flow.requires_grad_(False)
    figure = Figure(figsize=(9, 3.8))
    left, right = figure.subplots(1, 2)
    left.plot(t, positions, "k.", ms=3)
    left.plot(t, flow(y0, t)[:, 0])
    left.set(xlabel="t", ylabel="position", title="data and fit")
    v = torch.linspace(truth[:, 1].min(), truth[:, 1].max(), 100)
    right.plot(v, true_friction(v), "k--", label="true")
    right.plot(v, flow.func.friction(v), label="learned")
    right.set(xlabel="speed", ylabel="friction")
    right.legend()
    save(figure, options.out / "learned_term.png")


if __name__ == "__main__":
    main()
