"""Writes the files in `stored/`. Run it with release 0.1.0 (commit 4f26ef8) on the path, and with no later one.

The pickles name the functions and modules here, as users' pickles name their own.
"""

import pickle
from pathlib import Path

import torch
from torch import nn

from torch_odesens import Event, ODEFlow, sensitivities, solve

FOLDER = Path(__file__).parent / "stored"
TIGHT = {"method": "tsit5", "rtol": 1e-10, "atol": 1e-12}


def number(value):
    return torch.tensor(value, dtype=torch.float64)


class Decay(nn.Module):
    def __init__(self, rate):
        super().__init__()
        self.rate = nn.Parameter(number(rate))

    def forward(self, t, y, source, scale):
        return scale * (source - self.rate * y)

    def doubled(self, t, y):
        return -2 * self.rate * y


class Dose(nn.Module):
    def __init__(self, amount):
        super().__init__()
        self.amount = nn.Parameter(number(amount))

    def forward(self, t, y, *args):
        return y + self.amount


def dosed_flow(rate, source, scale, amount):
    args, dose = (nn.Parameter(number(source)), number(scale)), Event(time=[1.0], reset=Dose(amount))
    return ODEFlow(Decay(rate), args=args, events=[dose], max_step=0.5, sensitivity="adjoint", **TIGHT)


def decay(t, y, rate):
    return -rate * y


def fall(t, y):
    return y[1], -2 + 0 * y[1]


def height(t, y):
    return y[0]


def rebound(t, y):
    return y[0], -y[1] / 2


def objects():
    bounce, dropped = Event(height, direction=-1, reset=rebound), (number(1.0), number(0.0))
    return {
        "flow": dosed_flow(rate=0.5, source=0.25, scale=2.0, amount=3.0),
        "flow_of_a_method": ODEFlow(Decay(0.5).doubled, **TIGHT),
        "flow_of_a_function": ODEFlow(decay, args=(0.5,), **TIGHT),
        "bounce": bounce,
        "stop": Event(time=0.5, terminal=True),
        "solution": solve(decay, [1.0, 2.0], [0, 1, 2], args=(0.5,), **TIGHT),
        "solution_with_events": solve(fall, dropped, [0, 0.5, 2.25], events=[Event(time=9.0), bounce], **TIGHT),
        "stopped_solution": solve(fall, dropped, [0, 0.5, 2], events=Event(height), engine="torch", **TIGHT),
        "batch": torch.func.vmap(lambda rate: solve(decay, 1.0, [0, 1], args=(rate,), **TIGHT))(number([0.5, 1.0])),
        "sensitivities": sensitivities(decay, [2.0], [0, 1], [0.5], order=2, **{**TIGHT, "method": "ode15s"}),
    }


def main():
    FOLDER.mkdir(exist_ok=True)
    made = objects()
    for name, value in made.items():
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(value))
    torch.save(made["flow"].state_dict(), FOLDER / "state_dict.pt")
    for name, value in made.items():
        if hasattr(value, "stats"):
            print(name, value.stats)


if __name__ == "__main__":
    # Pickles must name this module, and not __main__.
    import make_stored

    make_stored.main()
