"""Fit a dosing model whose lag time is unknown. Each dose is an event, and the lag moves the events.

The data are simulated: three doses by mouth, saturable elimination, and noise.
"""

import torch
from command_line import arguments, save
from matplotlib.figure import Figure

from torch_odesens import Event, fit, solve

TRUE = {"lag time": 0.8, "absorption": 1.1, "fastest elimination": 2.5}
START = {"lag time": 0.2, "absorption": 0.6, "fastest elimination": 1.5}
DOSE, DOSE_TIMES, HALF_SATURATION = 10.0, [0.0, 8.0, 16.0], 6.0


def concentration(p, t):
    lag, absorption, elimination = p["lag time"], p["absorption"], p["fastest elimination"]

    def func(t, y):
        gut, blood = y
        return torch.stack([-absorption * gut, absorption * gut - elimination * blood / (HALF_SATURATION + blood)])

    doses = Event(time=torch.tensor(DOSE_TIMES) + lag, reset=lambda t, y: y + torch.tensor([DOSE, 0]))
    return solve(func, [0, 0], t, events=doses, method="tsit5", rtol=1e-8).y[:, 1]


def main():
    options = arguments(__doc__)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    t = torch.linspace(0, 24, 49)
    measured = concentration(TRUE, t) + 0.15 * torch.randn(len(t))

    result = fit(lambda p: concentration(p, t) - measured, START, bounds=(0, 6), starts=10, seed=0)
    result.interval(0.95)
    print(result)
    print("True values:", ", ".join(f"{name} {value}" for name, value in TRUE.items()))

    figure = Figure(figsize=(8, 3.8))
    axes, fine = figure.subplots(), torch.linspace(0, 24, 961)
    axes.plot(t, measured, "k.", label="data")
    axes.plot(fine, concentration(START, fine), ":", color="grey", label="first guess")
    axes.plot(fine, concentration(result.x, fine), label=f"fit, lag {result.x['lag time']:.2f} h")
    axes.plot(DOSE_TIMES, [0] * 3, "C3^", label="doses")
    axes.set(xlabel="hours", ylabel="concentration")
    axes.legend()
    save(figure, options.out / "dosing.png")
    save(result.plot(), options.out / "dosing_profiles.png")


if __name__ == "__main__":
    main()
