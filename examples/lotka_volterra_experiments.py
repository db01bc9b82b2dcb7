"""The experiments of `lotka_volterra_study.py`. Here x is (y0, p), and a Jacobian is [times, 2, 6]."""

import itertools
import timeit
from functools import partial

import torch
from differences import central_difference, complex_step, second_difference
from torch.autograd.functional import hessian, jacobian

from torch_odesens import ode23, sensitivities, solve

X = torch.tensor([1000, 20, 0.015, 1e-4, 0.03, 1e-4], dtype=torch.float64)
T = torch.linspace(0, 1000, 101, dtype=torch.float64)

EULER = {"method": "euler", "step_size": 0.1}
ODE23 = {"method": "ode23", "rtol": 1e-3, "atol": 1e-6, "max_step": 100}
TIGHT = {"method": "dop853", "rtol": 1e-13, "atol": 1e-13}
SOLVERS = {"Euler": EULER, "ode23": ODE23}


def f(t, y, p):
    return torch.stack([(p[0] - p[1] * y[1]) * y[0], -(p[2] - p[3] * y[0]) * y[1]])


def f_Y(t, y, p):
    return [[p[0] - p[1] * y[1], -p[1] * y[0]], [p[3] * y[1], p[3] * y[0] - p[2]]]


def f_P(t, y, p):
    return [[y[0], -y[0] * y[1], 0, 0], [0, 0, -y[1], y[0] * y[1]]]


def populations(options, x, t=T):
    return solve(f, x[:2], t, args=(x[2:],), **options).y


def augmented(options, **jacobians):
    s = sensitivities(f, X[:2], T, X[2:], **options, **jacobians)
    return torch.cat([s.W, s.V], -1)


JACOBIANS = {
    "analytic": partial(augmented, f_Y=f_Y, f_P=f_P),
    "AD": augmented,
    "FD": lambda options: central_difference(partial(populations, options), X),
    "CS": lambda options: complex_step(partial(populations, options), X),
}


def objective(options, x):
    halved = torch.cat([x[:2], x[2:] / 2])
    return sum(populations(options, start, T[::100])[-1].sum() for start in (x, halved))


GRADIENTS = {
    "forward": lambda options: torch.func.jacfwd(partial(objective, options))(X),
    "reverse": lambda options: jacobian(partial(objective, options), X),
    "FD": lambda options: central_difference(partial(objective, options), X),
    "CS": lambda options: complex_step(partial(objective, options), X),
}
HESSIANS = {
    "forward over reverse": lambda options: torch.func.hessian(partial(objective, options))(X),
    "functional.hessian": lambda options: hessian(partial(objective, options), X),
    "FD": lambda options: second_difference(partial(objective, options), X),
}


def difference(a, b, scale=1.0):
    return float(((a - b) * scale).norm() / (b * scale).norm())


def difference_in_V(a, b):
    return difference(a[..., 2:], b[..., 2:], X[2:])


def all_against_all(options):
    results = {name: way(options) for name, way in JACOBIANS.items()}
    return {(a, b): difference_in_V(results[b], results[a]) for a, b in itertools.combinations(results, 2)}


def errors(ways, options, scale):
    """Against the first way at a tight tolerance."""
    exact = next(iter(ways.values()))(TIGHT)
    return {name: difference(way(options), exact, scale) for name, way in ways.items()}


def milliseconds(ways, options):
    return {name: 1e3 * min(timeit.repeat(partial(way, options), number=1, repeat=4)) for name, way in ways.items()}


def over_a_span():
    """FD by e1 between the rows that `ode23` returns: for a span, and for its times given as outputs."""
    run = lambda times, e1: ode23(f, times, X[:2], args=(torch.cat([e1, X[3:]]),))
    e1 = X[2:3]
    t, _ = run([0, 1000], e1)
    rows = len(t) - 2  # Another e1 may take a step fewer.
    exact = torch.func.jacfwd(lambda x: populations(TIGHT, x, t))(X)[:rows, :, 2]
    spurious, mended = (central_difference(lambda e1: run(times, e1)[1][:rows], e1)[..., 0] for times in ([0, 1000], t))  # noqa: B023
    drift = central_difference(lambda e1: run([0, 1000], e1)[0][:rows], e1)
    corrected = spurious - f(0, run([0, 1000], e1)[1][:rows].T, X[2:]).T * drift
    return t[:rows], {"exact": exact, "span": spurious, "span, less f dt/de1": corrected, "fixed times": mended}


def tolerance_sweep():
    """For each rtol, the errors in V and y against a tight solve."""
    exact, exact_y, sweep = augmented(TIGHT), populations(TIGHT, X), {}
    for rtol in (10.0**-k for k in range(3, 10)):
        options = {**ODE23, "rtol": rtol, "atol": rtol / 1000}
        sweep[rtol] = {name: difference_in_V(JACOBIANS[name](options), exact) for name in ("AD", "FD", "CS")}
        sweep[rtol]["y"] = difference(populations(options, X), exact_y)
    return sweep


def on_a_shared_grid():
    """ode23 made to take the plain solve's steps in all four ways: it lands on them, and no error stops it."""
    steps, _ = ode23(f, [0, 1000], X[:2], args=(X[2:],))
    return all_against_all({"method": "ode23", "jump_t": steps, "first_step": 1000, "rtol": 1e9, "atol": 1e9})


def step_counts():
    plain, both = solve(f, X[:2], T, args=(X[2:],), **ODE23), sensitivities(f, X[:2], T, X[2:], **ODE23)
    return plain.stats["steps"], both.stats["steps"]
