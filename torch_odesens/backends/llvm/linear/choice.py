"""Chooses the linear solver from the Jacobian's pattern."""

from collections.abc import Callable

import numpy as np

from ....graph.sparsity import Band, find_band
from ....model.system import System
from ....solver.linear import LinearSolver
from ...limits import check_jacobian_memory
from ..vectors import NativeVectors
from .banded import BandedSolver
from .dense import DenseSolver
from .jacobian import Jacobian

# Below this many states a full Jacobian costs less than looking for its band.
SMALLEST_BANDED = 24
SMALLEST_FOR_LAPACK = 40


def choose_solver(
    system: System,
    vectors: NativeVectors,
    jacobian: Callable[[np.ndarray], Jacobian],
    complex_too: bool,
    max_memory: int,
) -> LinearSolver:
    """`jacobian` makes one from each column's colour."""
    size, band = system.size, Band.full(system.size)
    if size >= SMALLEST_BANDED:
        band = system.kept("band", lambda: find_band(system.model.rhs, system.model.state))
    full = 2 * band.lower + band.upper + 1 >= size // 2
    if full:
        band = Band.full(size)
    colours = np.empty(size, np.int64)
    colours[band.order] = np.arange(size) % (band.lower + band.upper + 1)
    check_jacobian_memory((8 if complex_too else 4) * size * (int(colours.max()) + 1), max_memory, size)
    if full and size >= SMALLEST_FOR_LAPACK:
        return DenseSolver(jacobian(colours), vectors, complex_too)
    return BandedSolver(jacobian(colours), vectors, band, complex_too)
