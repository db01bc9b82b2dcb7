"""Whether the native engine can be built with the numba and llvmlite that are installed."""

import warnings
from functools import cache

from ...solver.forward import ForwardSolve
from ...solver.steppers.runge_kutta import RungeKutta
from ...solver.system import ForwardSystem
from .batch import NativeBatch
from .library import load_tables
from .margins import NativeMargins
from .programs import NativePrograms
from .vectors import NativeVectors

# What every explicit solve needs. These use all that the compiler can do.
_BASICS = ForwardSolve, ForwardSystem, RungeKutta, NativeVectors, NativeBatch, NativePrograms, NativeMargins


@cache
def build_failure() -> str | None:
    """Found out once, with a warning."""
    try:
        load_tables(_BASICS)
    except Exception as error:
        reason = f"the solver could not be compiled with this numba and llvmlite ({type(error).__name__}: {error})"
        warnings.warn(f"torch_odesens runs on its slower torch engine: {reason}.", RuntimeWarning, stacklevel=2)
        return reason
    return None
