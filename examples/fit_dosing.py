"""Fit a dosing model whose lag time is unknown. Each dose is an event, and the lag moves the events.

The data are simulated: three doses by mouth, saturable elimination, and noise.
"""

import torch
from command_line import arguments, save
from matplotlib.figure import Figure
from torch.autograd.functional import hessian
from tqdm import trange

from torch_odesens import Event, solve

NAMES, TRUE = ["lag time", "absorption", "fastest elimination"], [0.8, 1.1, 2.5]
DOSE, DOSE_TIMES, HALF_SATURATION = 10.0, [0.0, 8.0, 16.0], 6.0


def concentration(log_p, t):
    lag, absorption, elimination = log_p.exp()

    def func(t, y):
        gut, blood = y
        return torch.stack([-absorption * gut, absorption * gut - elimination * blood / (HALF_SATURATION + blood)])

    doses = Event(time=torch.tensor(DOSE_TIMES) + lag, reset=lambda t, y: y + torch.tensor([DOSE, 0]))
    return solve(func, [0, 0], t, events=doses, method="tsit5", rtol=1e-8).y[:, 1]


def main():
    options = arguments(__doc__, steps=300)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    t, start = torch.linspace(0, 24, 49), torch.tensor([0.2, 0.6, 1.5]).log()
    measured = concentration(torch.tensor(TRUE).log(), t) + 0.15 * torch.randn(len(t))
    loss = lambda log_p: (concentration(log_p, t) - measured).square().sum() / 2

    log_p = start.clone().requires_grad_()
    optimiser, losses = torch.optim.Adam([log_p], 0.05, betas=(0.8, 0.95)), []
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, options.steps)
    for _ in trange(options.steps, desc="fitting"):
        optimiser.zero_grad()
        (value := loss(log_p)).backward()
        optimiser.step()
        schedule.step()
        losses.append(value.item())

    log_p = log_p.detach()
    errors = (torch.linalg.inv(hessian(loss, log_p)).diag() * 2 * loss(log_p) / (len(t) - 3)).sqrt()
    print(f"loss {losses[0]:.3e} -> {losses[-1]:.3e}")
    for name, value, error, true in zip(NAMES, log_p.exp(), errors, TRUE, strict=True):
        print(f"{name:20}{value:7.3f} +- {value * error:.3f} (true: {true})")

    figure = Figure(figsize=(8, 3.8))
    axes, fine = figure.subplots(), torch.linspace(0, 24, 961)
    axes.plot(t, measured, "k.", label="data")
    axes.plot(fine, concentration(start, fine), ":", color="grey", label="first guess")
    axes.plot(fine, concentration(log_p, fine), label=f"fit, lag {log_p[0].exp():.2f} h")
    axes.plot(DOSE_TIMES, [0] * 3, "C3^", label="doses")
    axes.set(xlabel="hours", ylabel="concentration")
    axes.legend()
    save(figure, options.out / "dosing.png")


if __name__ == "__main__":
    main()
