"""The families of models. The members of one differ in their numbers, so they share their compiled code.

No exact solution uses the library. None of the models amplifies errors much: they decay, or integrate.
"""

from collections.abc import Callable
from dataclasses import dataclass

from ..draws import Draws
from ..model import Clock, Model
from . import events, smooth, surfaces, timed


@dataclass(frozen=True)
class Family:
    """A way to draw models, and what they need: a method for stiff problems, or the torch engine."""

    draw: Callable[[Draws, Clock], Model]
    stiff: bool = False
    compiles: bool = True


FAMILIES = {
    family.draw.__name__: family
    for family in [
        Family(smooth.balance),
        Family(smooth.oscillator),
        Family(smooth.manufactured),
        Family(smooth.stiff_manufactured, stiff=True),
        Family(smooth.unlike_sizes),
        Family(smooth.idle),
        Family(smooth.pulse),
        Family(timed.infusion),
        Family(timed.drip),
        Family(timed.forcing),
        Family(timed.stimulus, stiff=True),
        Family(timed.python_if, compiles=False),
        Family(surfaces.threshold),
        Family(surfaces.two_spellings),
        Family(surfaces.kink),
        Family(surfaces.daylight),
        Family(surfaces.window),
        Family(surfaces.wrapped_angle),
        Family(events.bolus),
        Family(events.doses),
        Family(events.cut_off),
        Family(events.one_surface),
        Family(events.bounce),
    ]
}
