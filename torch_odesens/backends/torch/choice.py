"""Chooses the torch engine's linear solver from the Jacobian's pattern."""

from ...solver.linear import LinearSolver
from ..limits import check_jacobian_memory
from ..superlu import check_sparse_memory, sparse_structure
from .dense import TorchDenseSolver
from .programs import TorchPrograms
from .sparse import TorchSparseSolver
from .vectors import TorchVectors

# Below this many states, SciPy's overhead outweighs a dense factorisation.
SMALLEST_SPARSE = 150


def choose_solver(
    programs: TorchPrograms, vectors: TorchVectors, transposed: bool, complex_too: bool, max_memory: int
) -> LinearSolver:
    structure = None
    if vectors.device.type == "cpu" and vectors.size >= SMALLEST_SPARSE:
        structure = sparse_structure(programs.system)
    if structure is None:
        check_jacobian_memory((8 if complex_too else 4) * vectors.size**2, max_memory, vectors.size)
        return TorchDenseSolver(programs, vectors, transposed)
    check_sparse_memory(structure, structure.cost.entries, complex_too, max_memory)
    return TorchSparseSolver(programs, vectors, structure, transposed, complex_too, max_memory)
