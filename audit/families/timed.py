"""Models that switch at known times: infusions, forcing and stimuli."""

import math

import torch
from torch import Tensor

from ..draws import Draws
from ..model import Clock, Entries, Model, Parameters
from .closed_forms import linear_flow, relax, time_since, time_within


def infusion(draw: Draws, clock: Clock) -> Model:
    """Two compartments in a chain, of which the first is fed between two times."""
    on, first = draw.time(1, 10), draw.number_or_zero(0.1, 10, zero_share=0.7)
    off = on + draw.time(1, 10)

    def slope(t: Tensor, y: Tensor, p: Parameters) -> Entries:
        running = ~clock.before(t, p.on) & clock.before(t, p.off)
        return [torch.where(running, p.rate, 0.0) - p.uptake * y[0], p.uptake * y[0] - p.clearance * y[1]]

    def exact(s: Tensor, p: Parameters) -> list[Tensor]:
        matrix = [[-p.uptake, 0.0], [p.uptake, -p.clearance]]
        y = linear_flow(matrix, [0.0, 0.0], [first, 0.0], time_within(s, 0.0, p.on))
        y = linear_flow(matrix, [p.rate, 0.0], y, time_within(s, p.on, p.off))
        return linear_flow(matrix, [0.0, 0.0], y, time_since(s, p.off))

    return Model(
        parameters={"rate": draw.number(0.1, 10), "uptake": draw.number(0.1, 2), "clearance": draw.number(0.1, 2)},
        moments={"on": on, "off": off},
        constants={"first": first},
        y0=lambda p: [first, 0.0],
        slope=slope,
        exact=exact,
        end=off + draw.time(0, 10),
        time_scale=0.25,
    )


def drip(draw: Draws, clock: Clock) -> Model:
    """One compartment at rest, which is fed from some time on, often for a whole number of its time constants."""
    on, lifetime = draw.time(1, 20), draw.number(0.5, 10)

    def slope(t: Tensor, y: Tensor, p: Parameters) -> Entries:
        return [torch.where(clock.before(t, p.on), 0.0, p.rate) - p.decay * y[0]]

    return Model(
        parameters={"rate": draw.number(0.1, 10), "decay": 1 / lifetime},
        moments={"on": on},
        y0=lambda p: [0.0],
        slope=slope,
        exact=lambda s, p: [relax(0.0, p.rate, p.decay, time_since(s, p.on))],
        end=on + draw.choice([lifetime, lifetime, 2 * lifetime, draw.time(1, 10)]),
        time_scale=lifetime / 5,
        resonant_steps=[lifetime],
    )


def forcing(draw: Draws, clock: Clock) -> Model:
    """Periodic forcing that is switched on after a rest, and that steps of a round length alias."""
    on, decay, cycles = draw.time(1, 8), draw.number_or_zero(0.1, 1), draw.number(0.25, 1)
    frequency = 2 * math.pi * cycles

    def slope(t: Tensor, y: Tensor, p: Parameters) -> Entries:
        wave = p.amplitude * torch.sin(frequency * clock.elapsed(t)) ** 2
        return [torch.where(clock.before(t, p.on), 0.0, wave) - decay * y[0]]

    def exact(s: Tensor, p: Parameters) -> list[Tensor]:
        # sin^2 = (1 - cos(w s)) / 2, and `periodic` solves y' = cos(w s) - decay y.
        w, since = 2 * frequency, time_since(s, p.on)
        periodic = lambda s: (decay * torch.cos(w * s) + w * torch.sin(w * s)) / (decay**2 + w**2)
        steady = since
        if decay:
            steady = -torch.expm1(-decay * since) / decay
        return [p.amplitude / 2 * (steady - periodic(p.on + since) + periodic(p.on) * torch.exp(-decay * since))]

    return Model(
        parameters={"amplitude": draw.number_or_zero(0.1, 10, zero_share=0.15)},
        moments={"on": on},
        constants={"decay": decay, "cycles": cycles},
        y0=lambda p: [0.0],
        slope=slope,
        exact=exact,
        end=on + draw.time(2, 8),
        resonant_steps=[1 / cycles, 2 / cycles],
    )


def stimulus(draw: Draws, clock: Clock) -> Model:
    """A fast reversible reaction whose forward rate is raised, long after it has come to rest."""
    late = draw.number(10, 1e5)

    def slope(t: Tensor, y: Tensor, p: Parameters) -> Entries:
        forward = p.forward * (1 + p.boost * torch.where(clock.before(t, clock.at(late)), 0.0, 1.0))
        flux = forward * y[0] - p.backward * y[1]
        return [-flux, flux]

    def exact(s: Tensor, p: Parameters) -> list[Tensor]:
        y: Entries = [1.0, 0.0]
        for forward, duration in [(p.forward, time_within(s, 0.0, late)), (p.forward * (1 + p.boost), s - late)]:
            rate, duration = forward + p.backward, time_since(duration, 0.0)
            y = states = [relax(y[0], p.backward, rate, duration), relax(y[1], forward, rate, duration)]
        return states

    return Model(
        parameters={"forward": draw.number(10, 1e3), "backward": draw.number(10, 1e4), "boost": draw.number(10, 1e5)},
        constants={"late": late},
        y0=lambda p: [1.0, 0.0],
        slope=slope,
        exact=exact,
        end=late * draw.choice([1.25, 2]),
        jumps=[late],
    )


def python_if(draw: Draws, clock: Clock) -> Model:
    """A box pulse written with Python's `if`. Either `jump_t` has its ends, or the output times resolve it."""
    on, length, announced = draw.time(2, 6), draw.number(0.5, 2), draw.chance(0.5)
    off = on + length

    def slope(t: Tensor, y: Tensor, p: Parameters) -> Entries:
        if on < clock.elapsed(t) < off:
            return [p.rate * (1 - y[0]) - p.decay * y[0]]
        return [-p.decay * y[0]]

    def exact(s: Tensor, p: Parameters) -> list[Tensor]:
        filled = relax(0.0, p.rate, p.rate + p.decay, time_within(s, on, off))
        return [filled * torch.exp(-p.decay * time_since(s, off))]

    return Model(
        parameters={"rate": draw.number(0.5, 2), "decay": draw.number(0.2, 1)},
        constants={"on": on, "off": off},
        y0=lambda p: [0.0],
        slope=slope,
        exact=exact,
        end=10.0,
        jumps=[on, off],
        jump_t=[on, off] if announced else [],
        spacing=None if announced else length / 4,
        time_scale=0.25,
    )
