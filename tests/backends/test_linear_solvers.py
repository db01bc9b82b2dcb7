"""Each native linear solver on its own, against NumPy."""

import ctypes
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from torch_odesens.backends.llvm.batch import NativeBatch
from torch_odesens.backends.llvm.layout import table_of
from torch_odesens.backends.llvm.linear.choice import choose_solver
from torch_odesens.backends.llvm.linear.jacobian import Jacobian
from torch_odesens.backends.llvm.mirror import Mirror
from torch_odesens.backends.llvm.programs import NativePrograms
from torch_odesens.backends.llvm.vectors import NativeVectors
from torch_odesens.model.tangents import tangents_for
from torch_odesens.solver.linear import LinearSolver

EXTRA_WIDTH = 3


def scattered(size, per_row, rng):
    return rng.standard_normal((size, size)) * (rng.random((size, size)) < per_row / size) - 3 * np.eye(size)


def shuffled_band(size, rng):
    order = rng.permutation(size)
    return (np.triu(np.tril(rng.standard_normal((size, size)), 1), -3) - 3 * np.eye(size))[order][:, order]


MATRICES = {
    "one state": (lambda rng: np.array([[-2.0]]), "EliminationSolver", "BandedSolver"),
    "small": (lambda rng: scattered(12, 3, rng), "EliminationSolver", "BandedSolver"),
    "band": (lambda rng: shuffled_band(90, rng), "EliminationSolver", "BandedSolver"),
    "network": (lambda rng: scattered(150, 1.5, rng), "EliminationSolver", "SparseSolver"),
    "much fill": (lambda rng: scattered(400, 3.5, rng), "SparseSolver", None),
    "full": (lambda rng: scattered(50, 50, rng), "DenseSolver", None),
}


class Bench:
    """The solver that is chosen for a matrix J, with J in the place of the model's Jacobian."""

    def __init__(self, matrix, rows, transposed=False, differential=None):
        size = len(matrix)
        self.vectors = vectors = NativeVectors(2, rows, size, size + EXTRA_WIDTH)
        if differential is not None:
            vectors.has_algebraic, vectors.differential = True, differential
        programs = NativePrograms({}, NativeBatch(vectors, tangents_for(0, 0), 0), 1)

        def jacobian(colours):
            made = Jacobian(programs, None, colours, transposed)
            made.responses[size:-1] = (made.probes[size:].reshape(-1, size) @ matrix.T).ravel()
            return made

        pattern, switches = sparse.csr_matrix(matrix != 0), SimpleNamespace(jacobians={})
        system = SimpleNamespace(size=size, pattern=pattern, switches=switches, kept=lambda key, build: build())
        self.solver, self.mirror = choose_solver(system, vectors, jacobian, True, 2**30), Mirror()
        self.active = self.mirror.reflect(self.solver)
        self.held = vectors.block.reshape(2, -1)[:, : vectors.entries].reshape(2, rows, -1)

    def call(self, name, *args):
        address = ctypes.c_int64.from_address(self.active.table + 8 * table_of(LinearSolver).index(name)).value
        kinds = [ctypes.c_double if isinstance(x, float) else ctypes.c_int64 for x in args]
        unused = (ctypes.c_int64 * 2)()
        ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, *kinds)(address)(
            unused, unused, ctypes.addressof(self.active), *args
        )

    def check(self, newton, c, rng):
        """`newton(c)` is the matrix. All rows but the last are solved with the real one."""
        size, rows, z = self.vectors.size, self.vectors.rows, c * (0.6 + 0.8j)
        self.call("factor", c)
        self.call("factor_complex", z.real, z.imag)
        wanted = rng.standard_normal(self.held.shape)
        self.held[:] = wanted
        self.held[0, :-1, :size] = wanted[0, :-1, :size] @ newton(c).T
        self.call("solve", 0, rows - 1)
        np.testing.assert_allclose(self.held, wanted, atol=1e-8)
        sides = (wanted[0] + 1j * wanted[1])[:, :size] @ newton(z).T
        self.held[:, :, :size] = sides.real, sides.imag
        self.call("solve_complex", 0, 1)
        np.testing.assert_allclose(self.held, wanted, atol=1e-8)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("name", MATRICES)
def test_real_and_complex_solves(name, transposed):
    rng, (make, chosen, fallback) = np.random.default_rng(0), MATRICES[name]
    matrix = make(rng)
    for rows in (2, 4, 7, 10, 12):
        bench = Bench(matrix, rows, transposed)
        assert type(bench.solver).__name__ == chosen
        bench.check(lambda c: np.eye(len(matrix)) - c * (matrix.T if transposed else matrix), 0.3, rng)
    if fallback:
        assert type(bench.solver.pivoting).__name__ == fallback and bench.active.stable and bench.active.complex_stable


@pytest.mark.parametrize("c", [1.0, 1e-30])
@pytest.mark.parametrize("pivot", [0.0, 1e-14])
@pytest.mark.parametrize("name", ["small", "band", "network", "much fill", "full"])
def test_algebraic_states_that_need_pivoting(name, pivot, c):
    """Two algebraic equations, each of which gives the other's state."""
    rng = np.random.default_rng(1)
    matrix = MATRICES[name][0](rng)
    i, j = np.argwhere(np.triu(matrix, 1))[0]
    matrix[[i, j]] *= 0.01
    matrix[i, i], matrix[j, j], matrix[i, j], matrix[j, i] = pivot, pivot, 1, 2
    differential = np.ones(len(matrix))
    differential[[i, j]] = 0
    Bench(matrix, 4, differential=differential).check(lambda c: np.diag(differential) - c * matrix, c, rng)


def test_the_units_of_the_states_do_not_force_pivoting():
    units = np.logspace(-12, 12, 12)
    bench = Bench(scattered(12, 3, np.random.default_rng(0)) * units / units[:, None], 1)
    bench.call("factor", 0.3)
    assert bench.active.stable


@pytest.mark.parametrize("name", MATRICES)
def test_a_singular_matrix_gives_no_finite_solution(name):
    matrix = MATRICES[name][0](np.random.default_rng(0))
    matrix[0] = np.eye(len(matrix))[0]
    bench = Bench(matrix, 1)
    bench.held[:] = 1
    bench.call("factor", 1.0)
    bench.call("solve", 0, 1)
    assert not np.isfinite(bench.held[0]).all()
