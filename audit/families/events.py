"""Models whose state is reset: doses, spikes and bounces."""

import math

import torch
from torch import Tensor

from ..draws import Draws
from ..model import Clock, Entries, Model, Parameters, Reset, vector
from .closed_forms import relax, time_since, time_to_reach


def _decayed(s: Tensor, amount: Tensor | float, given: Tensor | float, decay: Tensor) -> Tensor:
    return torch.where(s > given, amount * torch.exp(-decay * time_since(s, given)), 0.0)


def bolus(draw: Draws, clock: Clock) -> Model:
    """One dose after a rest, which often decays for a whole number of time constants."""
    given, lifetime = draw.time(1, 20), draw.number(0.5, 10)
    return Model(
        parameters={"amount": draw.number(0.1, 100), "decay": 1 / lifetime},
        moments={"given": given},
        y0=lambda p: [0.0],
        slope=lambda t, y, p: [-p.decay * y[0]],
        resets=[Reset(lambda t, y, p: [y[0] + p.amount], time=lambda p: p.given)],
        exact=lambda s, p: [_decayed(s, p.amount, p.given, p.decay)],
        end=given + draw.choice([lifetime, lifetime, 2 * lifetime, draw.time(1, 10)]),
        time_scale=lifetime / 5,
        resonant_steps=[lifetime],
    )


def doses(draw: Draws, clock: Clock) -> Model:
    """Three doses whose amounts are looked up by their time, and one more, which may coincide with one of them."""
    first, interval = draw.choice([0.0, draw.time(1, 8)]), draw.time(2, 12)
    schedule = [first + k * interval for k in range(3)]
    # The last amount belongs to no dose. A reset that sees too late a time picks it.
    amounts = [draw.number(0.1, 10) for _ in range(4)]
    extra = draw.choice([schedule[1], draw.time(1, 20)])
    times, table = clock.at(vector(schedule)), vector(amounts)

    def scheduled(t: Tensor, y: Tensor, p: Parameters) -> Entries:
        return [y[0] + p.share * table[clock.before(times, t).sum()]]

    def exact(s: Tensor, p: Parameters) -> list[Tensor]:
        y = _decayed(s, p.bolus, p.extra, p.decay)
        for time, amount in zip(schedule, amounts, strict=False):
            y = y + _decayed(s, p.share * amount, time, p.decay)
        return [y]

    return Model(
        parameters={"decay": draw.number(0.05, 2), "share": draw.number(0.2, 1), "bolus": draw.number(0.1, 10)},
        moments={"extra": extra},
        constants={"schedule": schedule, "amounts": amounts[:3]},
        y0=lambda p: [0.0],
        slope=lambda t, y, p: [-p.decay * y[0]],
        resets=[
            Reset(scheduled, time=lambda p: times),
            Reset(lambda t, y, p: [y[0] + p.bolus], time=lambda p: p.extra),
        ],
        exact=exact,
        end=schedule[-1] + draw.time(0, 10),
        jumps=schedule,
        time_scale=0.25,
    )


def cut_off(draw: Draws, clock: Clock) -> Model:
    """An event whose function changes sign by a jump."""
    moment, first = draw.time(1, 10), draw.number_or_zero(0.1, 1)

    def margin(t: Tensor, y: Tensor, p: Parameters) -> Tensor:
        return y[0] + torch.where(clock.before(t, p.moment), 1.0, -100.0)

    return Model(
        parameters={"decay": draw.number(0.05, 2), "bolus": draw.number(0.1, 10)},
        moments={"moment": moment},
        constants={"first": first},
        y0=lambda p: [first],
        slope=lambda t, y, p: [-p.decay * y[0]],
        resets=[Reset(lambda t, y, p: [y[0] + p.bolus], function=margin, direction=-1)],
        exact=lambda s, p: [first * torch.exp(-p.decay * s) + _decayed(s, p.bolus, p.moment, p.decay)],
        end=moment + draw.time(1, 10),
        crossings=[moment],
        time_scale=0.25,
    )


def one_surface(draw: Draws, clock: Clock) -> Model:
    """Integrate and fire, with two events on one surface: the first halves a trace, and the second adds to it."""
    decay, level, overshoot = draw.number(0.2, 1), draw.number(0.5, 2), draw.number(2, 4)
    period, spikes = math.log(overshoot / (overshoot - 1)) / decay, draw.choice([1, 2, 3, 4])

    def exact(s: Tensor, p: Parameters) -> list[Tensor]:
        gap = time_to_reach(p.level, 0.0, p.source, p.decay)
        count = torch.floor(s / gap).detach()
        return [relax(0.0, p.source, p.decay, s - count * gap), p.step * 2 * (1 - 0.5**count)]

    surface = lambda t, y, p: y[0] - p.level
    return Model(
        parameters={"source": overshoot * decay * level, "decay": decay, "level": level, "step": draw.number(0.5, 2)},
        y0=lambda p: [0.0, 0.0],
        slope=lambda t, y, p: [p.source - p.decay * y[0], 0.0],
        resets=[
            Reset(lambda t, y, p: [0.0, y[1] / 2], function=surface, direction=1),
            Reset(lambda t, y, p: [y[0], y[1] + p.step], function=surface, direction=1),
        ],
        exact=exact,
        end=(spikes + 0.5) * period,
        crossings=[(k + 1) * period for k in range(spikes)],
        time_scale=period / 10,
    )


def bounce(draw: Draws, clock: Clock) -> Model:
    """A ball that bounces up to three times."""
    height, gravity, restitution = draw.number(1, 10), draw.number(0.5, 2), draw.choice([0.5, 0.8, 0.9, 1.0])
    fall, bounces = math.sqrt(2 * height / gravity), draw.choice([1, 2, 3])
    landings = [fall * (1 + 2 * sum(restitution ** (j + 1) for j in range(k))) for k in range(bounces + 1)]

    def exact(s: Tensor, p: Parameters) -> list[Tensor]:
        position, velocity = p.height - p.gravity * s**2 / 2, -p.gravity * s
        landing = torch.sqrt(2 * p.height / p.gravity)
        speed = p.gravity * landing
        for _ in range(bounces):
            speed, flight = p.restitution * speed, s - landing
            position = torch.where(flight > 0, speed * flight - p.gravity * flight**2 / 2, position)
            velocity = torch.where(flight > 0, speed - p.gravity * flight, velocity)
            landing = landing + 2 * speed / p.gravity
        return [position, velocity]

    return Model(
        parameters={"height": height, "gravity": gravity, "restitution": restitution},
        y0=lambda p: [p.height, 0.0],
        slope=lambda t, y, p: [y[1], -p.gravity],
        resets=[Reset(lambda t, y, p: [y[0], -p.restitution * y[1]], function=lambda t, y, p: y[0], direction=-1)],
        exact=exact,
        end=(landings[-2] + landings[-1]) / 2,
        crossings=landings[:-1],
        time_scale=fall / 50,
    )
