"""A model as a user would pose it: in units of any size, from any start time, forwards or backwards."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_odesens import Event, Solution, solve

from .draws import Draws
from .families import FAMILIES
from .model import Clock, Model, Reset, vector

# The least distance between an output and a crossing, in the model's time. A crossing is found only to the tolerance.
CLEARANCE = 0.04
# The share of problems that are left in natural units, where round numbers stay round.
PLAIN_SHARE = 0.4


@dataclass(frozen=True)
class Problem:
    """A model with its units and its output times, which are in the model's time.

    Each state gets `atol` in its own unit or, with `shares_atol`, in the smallest of all, which is only stricter.
    """

    model: Model
    clock: Clock
    outputs: Tensor
    state_units: Tensor
    parameter_units: Tensor
    shares_atol: bool

    def inputs(self) -> Tensor:
        """The parameters and the moments as the solver sees them."""
        parameters = vector(list(self.model.parameters.values())) * self.parameter_units
        return vector([*parameters, *(self.clock.at(s) for s in self.model.moments.values())])

    def input_units(self) -> Tensor:
        """The derivative of `inputs` by the model's own."""
        return vector([*self.parameter_units, *[self.clock.unit] * len(self.model.moments)])

    def solve(self, inputs: Tensor, *, atol: float, **options: Any) -> tuple[Tensor, Solution]:
        """The states in natural units, and the solution itself. `atol` and steps are given in natural units."""
        model, clock, units = self.model, self.clock, self.state_units
        divisors = vector([*self.parameter_units, *[1.0] * len(model.moments)])
        size, idle = len(units), torch.zeros(model.idle, dtype=torch.float64)

        def call(function: Any, t: Tensor, y: Tensor) -> Any:
            return function(t, y[:size] / units, model.named(inputs / divisors))

        def func(t: Tensor, y: Tensor) -> Tensor:
            return torch.cat([vector(call(model.slope, t, y)) * units / clock.unit, idle])

        def event(reset: Reset) -> Event:
            jump = lambda t, y: torch.cat([vector(call(reset.reset, t, y)) * units, y[size:]])
            if reset.time is not None:
                return Event(time=reset.time(model.named(inputs / divisors)), reset=jump)
            return Event(lambda t, y: call(reset.function, t, y), direction=reset.direction, reset=jump)

        for name in {"step_size", "first_step", "max_step"} & options.keys():
            options[name] *= abs(clock.unit)
        if model.resets:
            options["events"] = [event(reset) for reset in model.resets]
        if model.jump_t:
            options["jump_t"] = clock.at(vector(model.jump_t))
        y0 = torch.cat([vector(model.y0(model.named(inputs / divisors))) * units, idle])
        options["atol"] = atol * torch.cat([units, idle + units.min()])
        if self.shares_atol:
            options["atol"] = atol * float(units.min())
        solution = solve(func, y0, clock.at(self.outputs), **options)
        return solution.y[:, :size] / units, solution


def draw_problem(family: str, seed: int) -> Problem:
    draw = Draws(f"{family} {seed}")
    plain = draw.chance(PLAIN_SHARE)
    clock = Clock()
    if not plain:
        unit = draw.choice([1.0, 1.0, 60.0, 3600.0, 1e-3, 1e-6]) * draw.choice([1, 1, -1])
        clock = Clock(abs(unit) * draw.choice([0.0, 0.0, 0.1, -5.0, 100.0, 2000.0]), unit)
    model = FAMILIES[family].draw(draw, clock)
    size = len(model.y0(model.named(vector(list(model.inputs.values())))))
    units = vector([1.0 if plain else draw.unit() for _ in range(size + len(model.parameters))])
    shares_atol = model.smooth and draw.chance(0.5)
    return Problem(model, clock, _draw_outputs(draw, model), units[:size], units[size:], shares_atol)


def _draw_outputs(draw: Draws, model: Model) -> Tensor:
    """The end alone or an even grid, and often the very times at which something happens."""
    spacing = model.spacing
    if spacing is None:
        spacing = draw.choice([model.end, model.end, model.end / 4, math.ceil(model.end / 12)])
    exact = [s for s in [*model.moments.values(), *model.jumps] if s <= model.end]
    times = {model.end, *(k * spacing for k in range(1, int(model.end / spacing)))}
    # A time that misses a jump by a rounding error may land on it when the clock is shifted.
    times = {next((jump for jump in exact if math.isclose(s, jump)), s) for s in times}
    if draw.chance(0.5):
        times.update(exact)
    clear = [s for s in times if s > 0 and all(abs(s - crossing) > CLEARANCE for crossing in model.crossings)]
    return vector([0.0, *sorted(clear or [model.end + 2.5 * CLEARANCE])])
