"""What is computed, how exactly it must be, and the right answers, none of which is our own."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch
import torchdiffeq
from scipy.integrate import solve_ivp

from . import problems
from .contenders import torch_jobs


@dataclass(frozen=True)
class Workload:
    """`peers` is the name under which the other solvers have it. Each entry is multiplied by its `scale`."""

    title: str
    peers: str
    wanted_error: float
    reference: Callable[[], np.ndarray]
    scale: np.ndarray | float = 1.0

    def error(self, result):
        want = np.asarray(self.reference())
        return float(np.linalg.norm((np.asarray(result) - want) * self.scale) / np.linalg.norm(want * self.scale))


@cache
def second_order():
    from .contenders import with_heyoka

    return with_heyoka.second_order(1e-15)()


@cache
def ensemble():
    """By the complex step, with all members and columns as one system."""
    x = (problems.ENSEMBLE_X[:, None] + 1e-30j * np.eye(6)).reshape(-1, 6).T
    slope = lambda t, y: np.concatenate(problems.lotka_volterra(y.reshape(2, -1), x[2:]))
    y = solve_ivp(slope, (0, 20), x[:2].ravel(), "DOP853", problems.ENSEMBLE_T, rtol=1e-13, atol=1e-13).y
    return (y**2).reshape(2, -1, 6, 21).sum((0, 3)).imag / 1e-30


@cache
def network(name):
    return torch_jobs.network(name, partial(torchdiffeq.odeint, rtol=1e-10, atol=1e-10), torch.float64)().numpy()


def stored(problem, name, divisor=1.0):
    return lambda: np.array(problems.REFERENCE[problem][name]) / divisor


X, XX = problems.PAPER_X, np.outer(problems.PAPER_X, problems.PAPER_X)
GRADIENT = 1e-6, stored("lotka_volterra", "gradient"), X
ENSEMBLE = 1e-6, ensemble, problems.ENSEMBLE_X
SMALL, WIDE = (("small", 1e-4, partial(network, "small")), ("wide", 1e-4, partial(network, "wide")))

WORKLOADS = {
    "gradient": Workload("Lotka-Volterra gradient", "gradient", *GRADIENT),
    "gradient-ode23": Workload("the same, by Bogacki-Shampine", "gradient-ode23", *GRADIENT),
    "hessian": Workload("Lotka-Volterra Hessian", "hessian", 1e-6, stored("lotka_volterra", "hessian"), XX),
    "second-order": Workload("`sensitivities(order=2)`, 101 times", "second-order", 1e-6, second_order, XX),
    "ensemble": Workload("ensemble of 4,096", "ensemble", *ENSEMBLE),
    "ensemble-auto": Workload('the same, `method="auto"`', "ensemble", *ENSEMBLE),
    "ensemble-adjoint": Workload('the same, `sensitivity="adjoint"`', "ensemble", *ENSEMBLE),
    "ensemble-joined": Workload("the same, as one system for the peers", "ensemble-joined", *ENSEMBLE),
    "stat5": Workload(
        "STAT5 gradient", "stat5", 1e-6, stored("boehm", "gradient_wrt_log_p", problems.STAT5_P), problems.STAT5_P
    ),
    "small": Workload("small network, `solve`", *SMALL),
    "small-odeint": Workload("small network, `odeint`", *SMALL),
    "wide": Workload("wide network, `solve`", *WIDE),
    "wide-odeint": Workload("wide network, `odeint`", *WIDE),
    "wide-discrete": Workload('wide network, `sensitivity="discrete"`', *WIDE),
}
