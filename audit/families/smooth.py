"""Models with no switch: linear ones, manufactured solutions and pulses."""

import math

import torch
from torch import Tensor

from ..draws import Draws
from ..model import Clock, Entries, Model, Parameters
from .closed_forms import linear_flow, relax


def balance(draw: Draws, clock: Clock) -> Model:
    """Relaxes to a level, or starts there, so that only the derivatives move."""
    level, lifetime = draw.number(0.1, 10), draw.number(0.2, 10)
    first = draw.choice([level, level, 0.0])
    return Model(
        parameters={"level": level, "rate": 1 / lifetime},
        constants={"first": first},
        y0=lambda p: [first],
        slope=lambda t, y, p: [p.rate * (p.level - y[0])],
        exact=lambda s, p: [relax(first, p.rate * p.level, p.rate, s)],
        end=lifetime * draw.choice([1, 4, 4, 10]),
        time_scale=lifetime / 5,
        resonant_steps=[lifetime],
        smooth=True,
    )


def oscillator(draw: Draws, clock: Clock) -> Model:
    """A damped rotation that feeds a decaying state. It may start at rest, or with the third state in balance."""
    decay, source = draw.number(0.1, 5), draw.number_or_zero(0.1, 10)
    third = draw.choice([source / decay, 0.0, 1.0])

    def matrix(p: Parameters) -> list[Entries]:
        return [[-p.damping, p.frequency, 0.0], [-p.frequency, -p.damping, 0.0], [1.0, 0.0, -p.decay]]

    def slope(t: Tensor, y: Tensor, p: Parameters) -> Entries:
        rotation = [p.frequency * y[1] - p.damping * y[0], -p.frequency * y[0] - p.damping * y[1]]
        return [*rotation, y[0] - p.decay * y[2] + p.source]

    return Model(
        parameters={
            "first": draw.number_or_zero(0.1, 10),
            "damping": draw.number(0.1, 1),
            "frequency": draw.number(0.2, 5),
            "decay": decay,
            "source": source,
        },
        constants={"third": third},
        y0=lambda p: [p.first, 0.0, third],
        slope=slope,
        exact=lambda s, p: linear_flow(matrix(p), [0.0, 0.0, p.source], [p.first, 0.0, third], s),
        end=draw.time(2, 10),
        smooth=True,
    )


def _attracted(draw: Draws, clock: Clock, rate: float) -> Model:
    """y = a sin(w s) + e, where e' = -rate e - e^2 is Bernoulli's equation. A second state integrates a wave."""

    def slope(t: Tensor, y: Tensor, p: Parameters) -> Entries:
        phase = p.frequency * clock.elapsed(t)
        gap = y[0] - p.amplitude * phase.sin()
        return [p.amplitude * p.frequency * phase.cos() - p.rate * gap - gap**2, p.amplitude * phase.sin()]

    def exact(s: Tensor, p: Parameters) -> list[Tensor]:
        phase = p.frequency * s
        gap = p.gap * torch.exp(-p.rate * s) / (1 - p.gap / p.rate * torch.expm1(-p.rate * s))
        return [p.amplitude * phase.sin() + gap, p.amplitude * (1 - phase.cos()) / p.frequency]

    return Model(
        parameters={
            "gap": draw.number_or_zero(0.1, 2),
            "amplitude": draw.number_or_zero(0.1, 2, zero_share=0.3),
            "frequency": draw.number(0.25, 1) * draw.choice([1, 2 * math.pi]),
            "rate": rate,
        },
        y0=lambda p: [p.gap, 0.0],
        slope=slope,
        exact=exact,
        end=draw.time(2, 8),
        smooth=True,
    )


def manufactured(draw: Draws, clock: Clock) -> Model:
    """A nonlinear model that is drawn to a wave, whose amplitude may be zero."""
    return _attracted(draw, clock, draw.number(1, 5))


def stiff_manufactured(draw: Draws, clock: Clock) -> Model:
    """The same with a fast attraction, after Prothero and Robinson, Math. Comp. 28 (1974)."""
    return _attracted(draw, clock, draw.number(1e2, 1e6))


def unlike_sizes(draw: Draws, clock: Clock) -> Model:
    """One parameter, which may be zero, drives a huge ramp and a small wave. Only the wave needs short steps."""
    ratio, frequency = draw.number(1e3, 1e9), draw.number(1, 5)
    return Model(
        parameters={"amplitude": draw.number_or_zero(0.1, 10, zero_share=0.7)},
        constants={"ratio": ratio, "frequency": frequency},
        y0=lambda p: [0.0, 0.0],
        slope=lambda t, y, p: [ratio * p.amplitude, p.amplitude * torch.sin(frequency * clock.elapsed(t))],
        exact=lambda s, p: [ratio * p.amplitude * s, p.amplitude * (1 - torch.cos(frequency * s)) / frequency],
        end=draw.time(2, 10),
        smooth=True,
    )


def idle(draw: Draws, clock: Clock) -> Model:
    """An abundant driven species and a scarce, slowly decaying one, among 250 states that do nothing."""
    pool = draw.number(1e3, 1e9)

    def slope(t: Tensor, y: Tensor, p: Parameters) -> Entries:
        return [pool * p.source * (1 + clock.elapsed(t).sin()) - p.decay * y[0], -p.binding * y[1]]

    def exact(s: Tensor, p: Parameters) -> list[Tensor]:
        wave = (p.decay * s.sin() - s.cos() + torch.exp(-p.decay * s)) / (1 + p.decay**2)
        return [pool * (relax(1.0, p.source, p.decay, s) + p.source * wave), torch.exp(-p.binding * s)]

    return Model(
        parameters={"source": draw.number(0.1, 10), "decay": draw.number(0.2, 5), "binding": draw.number(1e-3, 0.1)},
        constants={"pool": pool},
        y0=lambda p: [pool, 1.0],
        slope=slope,
        exact=exact,
        end=draw.time(5, 20),
        smooth=True,
        idle=250,
    )


def pulse(draw: Draws, clock: Clock) -> Model:
    """A Gaussian pulse after a long rest, which the output times resolve."""
    width = draw.number(0.05, 0.5)

    def slope(t: Tensor, y: Tensor, p: Parameters) -> Entries:
        return [p.area / p.width * torch.exp(-(((t - p.centre) / clock.unit / p.width) ** 2)) * (1 - y[0])]

    def exact(s: Tensor, p: Parameters) -> list[Tensor]:
        gathered = math.sqrt(math.pi) / 2 * (torch.erf((s - p.centre) / p.width) + torch.erf(p.centre / p.width))
        return [-torch.expm1(-p.area * gathered)]

    return Model(
        parameters={"area": draw.number(0.1, 2), "width": width},
        moments={"centre": draw.time(3, 8)},
        y0=lambda p: [0.0],
        slope=slope,
        exact=exact,
        end=draw.time(10, 20),
        spacing=width / 2,
        time_scale=width / 2,
        smooth=True,
    )
