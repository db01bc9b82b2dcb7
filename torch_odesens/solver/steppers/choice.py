"""The stepper of each method."""

from ... import methods
from .auto import Auto
from .contract import Stepper
from .ndf import Ndf
from .radau import Radau
from .runge_kutta import RungeKutta

STEPPERS: dict[type, type[Stepper]] = {
    methods.Tableau: RungeKutta,
    methods.NDF: Ndf,
    methods.Radau: Radau,
    methods.Auto: Auto,
}
