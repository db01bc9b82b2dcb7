"""ODE solvers for PyTorch whose derivatives of any order are right to the tolerance asked, at compiled speed."""

from .api.compat.matlab import ode15s, ode23, ode45
from .api.compat.odeint import odeint, odeint_adjoint, odeint_event
from .api.compat.odeint_dense import odeint_dense
from .api.events import Event
from .api.flow import ODEFlow
from .api.interpolant import interpolant
from .api.jacobians import check_jacobians
from .api.sensitivities import sensitivities
from .api.solution import Sensitivities, Solution
from .api.solve import solve
from .errors import (
    AccuracyWarning,
    DerivativeError,
    EventError,
    MaxStepsError,
    MemoryLimitError,
    NonFiniteError,
    NotCompilableError,
    SolveError,
    Status,
    StepSizeError,
    StiffnessError,
)
from .fitting.fit import fit
from .fitting.result import FitResult

__version__ = "0.2.0"

__all__ = [
    "AccuracyWarning",
    "DerivativeError",
    "Event",
    "EventError",
    "FitResult",
    "MaxStepsError",
    "MemoryLimitError",
    "NonFiniteError",
    "NotCompilableError",
    "ODEFlow",
    "Sensitivities",
    "Solution",
    "SolveError",
    "Status",
    "StepSizeError",
    "StiffnessError",
    "check_jacobians",
    "fit",
    "interpolant",
    "ode15s",
    "ode23",
    "ode45",
    "odeint",
    "odeint_adjoint",
    "odeint_dense",
    "odeint_event",
    "sensitivities",
    "solve",
]
