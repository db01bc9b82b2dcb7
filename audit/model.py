"""A model with its exact solution, in natural units: states and parameters of about one, and time from zero."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, TypeAlias

import torch
from torch import Tensor

Parameters: TypeAlias = SimpleNamespace
Entries: TypeAlias = Sequence[Tensor | float]


@dataclass(frozen=True)
class Clock:
    """Maps a model's own time s to the solver's time t = start + unit s. A negative unit runs backwards."""

    start: float = 0.0
    unit: float = 1.0

    def at(self, s: Any) -> Any:
        return self.start + self.unit * s

    def elapsed(self, t: Tensor) -> Tensor:
        return (t - self.start) / self.unit

    def before(self, t: Tensor, moment: Tensor | float) -> Tensor:
        """Compares two of the solver's times as they are, so that times which coincide do so exactly."""
        return (t - moment) * self.unit < 0


@dataclass(frozen=True)
class Reset:
    """An event that resets the state: where `function(t, y, p)` crosses zero, or at the solver's `time(p)`."""

    reset: Callable[[Tensor, Tensor, Parameters], Entries]
    function: Callable[[Tensor, Tensor, Parameters], Tensor] | None = None
    time: Callable[[Parameters], Tensor] | None = None
    direction: int = 0


@dataclass(frozen=True)
class Model:
    """An initial-value problem, and its solution in closed form.

    Attributes:
        parameters, moments: the numbers and the times that are differentiated by. Both are attributes of `p`.
            `exact` gets the moments in the model's time, and the other functions in the solver's.
        slope: dy/ds as `slope(t, y, p)`.
        exact: the states as `exact(s, p)`, entry by entry for a vector s and parameters of its shape.
            At a jump it gives the state just before.
        constants: the other numbers that were drawn, for printing.
        jumps: times at which something happens exactly, beside the moments. Outputs are drawn to fall on them.
        crossings: times that the solver has to find. An output beside one may fall on either side, so none is drawn.
        spacing: the longest gap between outputs, for a pulse that only they reveal.
        time_scale: a fixed step of this length resolves the model.
        resonant_steps: step lengths that may fool an error estimate: a time constant, or a period.
        smooth: nothing jumps or has a kink.
        kinks: the slope has kinks, which only error control locates.
        idle: how many constant states follow the model's own.
        jump_t: times that the solver is told of.
    """

    parameters: Mapping[str, float]
    y0: Callable[[Parameters], Entries]
    slope: Callable[[Tensor, Tensor, Parameters], Entries]
    exact: Callable[[Tensor, Parameters], Sequence[Tensor]]
    end: float
    moments: Mapping[str, float] = field(default_factory=dict)
    constants: Mapping[str, object] = field(default_factory=dict)
    resets: Sequence[Reset] = ()
    jumps: Sequence[float] = ()
    crossings: Sequence[float] = ()
    spacing: float | None = None
    time_scale: float = 0.1
    resonant_steps: Sequence[float] = ()
    smooth: bool = False
    kinks: bool = False
    idle: int = 0
    jump_t: Sequence[float] = ()

    @property
    def inputs(self) -> dict[str, float]:
        return {**self.parameters, **self.moments}

    def named(self, values: Tensor) -> Parameters:
        return Parameters(**dict(zip(self.inputs, values.unbind(), strict=True)))


def vector(entries: Entries) -> Tensor:
    """Numbers and scalar tensors as one float64 vector."""
    return torch.stack([x if isinstance(x, Tensor) else torch.tensor(x, dtype=torch.float64) for x in entries])
