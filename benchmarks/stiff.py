"""Stiff models at full size: the Brusselator on a periodic grid, beside SciPy's BDF with a sparse Jacobian."""

import numpy as np
import torch
from scipy import sparse
from scipy.integrate import solve_ivp

from torch_odesens import solve

from .timing import in_turns

GRIDS = 48, 96
SPAN, TOLERANCES = (0, 10), {"rtol": 1e-6, "atol": 1e-8}
DIFFUSION, FEED = 0.1, 3.4


def initial(n):
    x, y = np.meshgrid(np.arange(n) / n, np.arange(n) / n)
    return np.stack([22 * (y * (1 - y)) ** 1.5, 27 * (x * (1 - x)) ** 1.5])


def reactions(u, v):
    return 1 + u * u * v - (FEED + 1) * u, FEED * u - u * u * v


def brusselator(t, y):
    spread = y.roll(1, 1) + y.roll(-1, 1) + y.roll(1, 2) + y.roll(-1, 2) - 4 * y
    return DIFFUSION * y.shape[1] ** 2 * spread + torch.stack(reactions(*y))


def ours(n, method="ode15s"):
    y0 = torch.from_numpy(initial(n))
    return lambda: solve(brusselator, y0, SPAN, method=method, **TOLERANCES)


def scipys(n):
    ring = sparse.diags([1.0, 1.0, -2.0, 1.0, 1.0], [1 - n, -1, 0, 1, n - 1], (n, n))
    spread = sparse.block_diag([DIFFUSION * n * n * sparse.kronsum(ring, ring)] * 2, "csr")

    def jacobian(t, y):
        u, v = y.reshape(2, -1)
        blocks = [[2 * u * v - FEED - 1, u * u], [FEED - 2 * u * v, -u * u]]
        return (spread + sparse.bmat([[sparse.diags(block) for block in row] for row in blocks])).tocsc()

    slope = lambda t, y: spread @ y + np.concatenate(reactions(*y.reshape(2, -1)))
    return lambda: solve_ivp(slope, SPAN, initial(n).ravel(), "BDF", SPAN, jac=jacobian, **TOLERANCES)


def table():
    rows = [["Brusselator", "our time", "SciPy's BDF", "factorisations, ours / SciPy's", "largest difference"]]
    for n in GRIDS:
        results = {}
        ways = {"ours": ours(n), "SciPy": scipys(n)}
        ways["ours"]()
        jobs = [lambda x=x, results=results, ways=ways: results.update({x: ways[x]()}) for x in ways]
        own, theirs = in_turns(jobs, rounds=3)
        counts = f"{int(results['ours'].stats['factorisations'])} / {results['SciPy'].nlu}"
        difference = np.abs(results["ours"].y[-1].numpy().ravel() - results["SciPy"].y[:, -1]).max()
        rows.append([f"{n} x {n}", f"{own:.2f} s", f"{theirs / own:.1f}x", counts, f"{difference:.0e}"])
    return rows
