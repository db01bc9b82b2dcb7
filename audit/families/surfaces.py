"""Models with switches and kinks whose times the solver has to find."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..draws import Draws
from ..model import Clock, Entries, Model, Parameters
from .closed_forms import relax, time_since, time_to_reach, time_within

# Ways to write relu(x).
RAMPS: dict[str, Callable[[Tensor], Tensor]] = {
    "relu": torch.relu,
    "norm": lambda x: (x + torch.linalg.vector_norm(x[None])) / 2,
}
# Ways to write how far a positive y is above a level.
MARGINS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "difference": lambda y, level: y - level,
    "ratio": lambda y, level: y / level - 1,
}


def _rise(draw: Draws) -> tuple[dict[str, float], float]:
    """The numbers of y' = source - decay y, which passes `level` on its way from zero, and when it does."""
    decay, level, overshoot = draw.number(0.1, 1), draw.number(0.5, 5), draw.number(2, 5)
    crossing = math.log(overshoot / (overshoot - 1)) / decay
    return {"source": overshoot * decay * level, "decay": decay, "level": level}, crossing


def threshold(draw: Draws, clock: Clock) -> Model:
    """A source that changes when the state passes a level."""
    parameters, crossing = _rise(draw)

    def exact(s: Tensor, p: Parameters) -> list[Tensor]:
        when = time_to_reach(p.level, 0.0, p.source, p.decay)
        below = relax(0.0, p.source, p.decay, time_within(s, 0.0, when))
        return [relax(below, p.above, p.decay, time_since(s, when))]

    return Model(
        parameters={**parameters, "above": parameters["source"] * draw.choice([0.75, 2, 3])},
        y0=lambda p: [0.0],
        slope=lambda t, y, p: [torch.where(y[0] < p.level, p.source, p.above) - p.decay * y[0]],
        exact=exact,
        end=math.ceil(crossing) + draw.time(1, 10),
        crossings=[crossing],
    )


def two_spellings(draw: Draws, clock: Clock) -> Model:
    """A speed that changes at a level. The surface is written once for each side, and the state may land on it."""
    below, level, spelling = draw.number(0.5, 2), draw.number(0.5, 5), draw.choice(list(MARGINS))

    def slope(t: Tensor, y: Tensor, p: Parameters) -> Entries:
        before = torch.heaviside(p.level - y[0], torch.zeros_like(y[0]))
        after = torch.heaviside(MARGINS[spelling](y[0], p.level), torch.ones_like(y[0]))
        return [p.below * before + p.above * after]

    def exact(s: Tensor, p: Parameters) -> list[Tensor]:
        when = p.level / p.below
        return [p.below * time_within(s, 0.0, when) + p.above * time_since(s, when)]

    return Model(
        parameters={"below": below, "above": draw.number(0.5, 5), "level": level},
        constants={"spelling": spelling},
        y0=lambda p: [0.0],
        slope=slope,
        exact=exact,
        end=math.ceil(level / below) + draw.time(1, 5),
        crossings=[level / below],
    )


def kink(draw: Draws, clock: Clock) -> Model:
    """An overflow that sets in when the state passes a level."""
    parameters, crossing = _rise(draw)
    spelling = draw.choice(list(RAMPS))

    def exact(s: Tensor, p: Parameters) -> list[Tensor]:
        when = time_to_reach(p.level, 0.0, p.source, p.decay)
        below = relax(0.0, p.source, p.decay, time_within(s, 0.0, when))
        return [relax(below, p.source + p.overflow * p.level, p.decay + p.overflow, time_since(s, when))]

    return Model(
        parameters={**parameters, "overflow": draw.number(0.2, 5)},
        constants={"spelling": spelling},
        y0=lambda p: [0.0],
        slope=lambda t, y, p: [p.source - p.decay * y[0] - p.overflow * RAMPS[spelling](y[0] - p.level)],
        exact=exact,
        end=math.ceil(crossing) + draw.time(1, 5),
        crossings=[crossing],
        kinks=True,
    )


def daylight(draw: Draws, clock: Clock) -> Model:
    """Gathers the part of a daily wave that is above a horizon, for up to a hundred days."""
    horizon, days = draw.number_or_zero(0.1, 0.5), math.ceil(draw.number(2, 100))
    # A start on the kink has no second derivative by the horizon.
    phase = draw.choice([0.25, 0.75, 0.0 if horizon else 0.75])

    def slope(t: Tensor, y: Tensor, p: Parameters) -> Entries:
        return [p.gain * torch.relu(torch.sin(2 * math.pi * (clock.elapsed(t) + phase)) - p.horizon)]

    def exact(s: Tensor, p: Parameters) -> list[Tensor]:
        dawn = torch.asin(p.horizon)

        def since_midnight(angle: Tensor) -> Tensor:
            angle = dawn + time_within(angle, dawn, math.pi - dawn)
            return dawn.cos() - angle.cos() - p.horizon * (angle - dawn)

        def gathered(time: Tensor) -> Tensor:
            whole = torch.floor(time + 0.25)
            day = since_midnight(torch.full_like(time, 1.5 * math.pi))
            return whole * day + since_midnight(2 * math.pi * (time - whole))

        return [p.gain / (2 * math.pi) * (gathered(s + phase) - gathered(torch.full_like(s, phase)))]

    dawn = math.asin(horizon) / (2 * math.pi)
    crossings = [day + time - phase for day in range(days + 2) for time in (dawn, 0.5 - dawn)]
    return Model(
        parameters={"gain": draw.number(0.1, 10), "horizon": horizon},
        constants={"phase": phase},
        y0=lambda p: [0.0],
        slope=slope,
        exact=exact,
        end=days,
        crossings=[s for s in crossings if s > 0],
        time_scale=0.05,
        kinks=True,
    )


def window(draw: Draws, clock: Clock) -> Model:
    """A source that is on while a bell-shaped margin is positive. Far from the bell the margin is flat."""
    centre, width, level = draw.time(3, 8) + draw.choice([0, 0.3, 0.5]), draw.number(0.1, 1), draw.number(0.1, 0.5)

    def slope(t: Tensor, y: Tensor, p: Parameters) -> Entries:
        bell = torch.exp(-(((t - p.centre) / clock.unit / p.width) ** 2))
        return [torch.where(bell > p.level, p.source, 0.0) - p.decay * y[0]]

    def exact(s: Tensor, p: Parameters) -> list[Tensor]:
        half = p.width * torch.sqrt(-p.level.log())
        filled = relax(0.0, p.source, p.decay, time_within(s, p.centre - half, p.centre + half))
        return [filled * torch.exp(-p.decay * time_since(s, p.centre + half))]

    half = width * math.sqrt(-math.log(level))
    return Model(
        parameters={"source": draw.number(0.1, 10), "decay": draw.number(0.05, 0.5), "width": width, "level": level},
        moments={"centre": centre},
        y0=lambda p: [0.0],
        slope=slope,
        exact=exact,
        end=draw.time(11, 20),
        crossings=[centre - half, centre + half],
    )


def wrapped_angle(draw: Draws, clock: Clock) -> Model:
    """Integrates an angle that `atan2` wraps, so that the slope jumps with no comparison in sight."""
    speed, end = draw.number(1, 5), draw.time(2, 6)

    def exact(s: Tensor, p: Parameters) -> list[Tensor]:
        angle = p.speed * s
        wrapped = angle - 2 * math.pi * torch.round(angle.detach() / (2 * math.pi))
        return [angle, wrapped**2 / (2 * p.speed)]

    return Model(
        parameters={"speed": speed},
        y0=lambda p: [0.0, 0.0],
        slope=lambda t, y, p: [p.speed, torch.atan2(y[0].sin(), y[0].cos())],
        exact=exact,
        end=end,
        crossings=[(2 * turn + 1) * math.pi / speed for turn in range(math.ceil(speed * end))],
    )
