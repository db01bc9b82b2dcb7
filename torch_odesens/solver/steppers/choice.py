"""The stepper of each method."""

from ... import methods
from .contract import Stepper
from .ndf import Ndf
from .runge_kutta import RungeKutta

STEPPERS: dict[type, type[Stepper]] = {methods.Tableau: RungeKutta, methods.NDF: Ndf}
