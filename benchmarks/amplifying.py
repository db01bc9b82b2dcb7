"""Models that amplify each step's error, written for any array library, and their solutions by each contender.

Each solution is the states at the output times, and the gradient of the sum of the last ones by y0 and p.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch

from . import problems

ATOL_OVER_RTOL = 1e-3
OUTPUTS = 11


class Model(NamedTuple):
    slope: Callable
    y0: list[float]
    p: list[float]
    end: float

    @property
    def t(self):
        return np.linspace(0, self.end, OUTPUTS)

    @property
    def x(self):
        return np.array([*self.y0, *self.p], dtype=float)


def kepler(y, p):
    pull = -p[0] * (y[0] ** 2 + y[1] ** 2) ** -1.5
    return [y[2], y[3], pull * y[0], pull * y[1]]


def lorenz(y, p):
    return [p[0] * (y[1] - y[0]), y[0] * (p[1] - y[2]) - y[1], y[0] * y[1] - p[2] * y[2]]


def epidemic(y, p):
    return [-p[0] * y[0] * y[1], (p[0] * y[0] - p[1]) * y[1]]


MODELS = {
    "orbit of eccentricity 0.9": Model(kepler, [0.1, 0, 0, 19**0.5], [1.0], 20.0),
    "Lorenz to t = 10": Model(lorenz, [-5.0, -7.0, 20.0], [10, 28, 8 / 3], 10.0),
    "epidemic from 1e-10": Model(epidemic, [1.0, 1e-10], [0.5, 0.2], 80.0),
    "Lotka-Volterra": Model(problems.lotka_volterra, [*problems.PAPER_X[:2]], [*problems.PAPER_X[2:]], 1000.0),
}


@cache
def reference(name):
    """By heyoka's Taylor method in extended precision."""
    import heyoka

    model, real = MODELS[name], np.longdouble
    size = len(model.y0)
    y = heyoka.make_vars(*"abcd"[:size])
    system = list(zip(y, model.slope(y, heyoka.par), strict=True))
    system = heyoka.var_ode_sys(system, heyoka.var_args.vars | heyoka.var_args.params, 1)
    x = model.x.astype(real)
    stepper = heyoka.taylor_adaptive(system, x[:size], pars=x[size:], fp_type=real, compact_mode=True)
    rows = stepper.propagate_grid(model.t.astype(real))[-1].astype(float)
    return rows[:, :size], rows[-1, size:].reshape(size, -1).sum(0)


def with_torch(solver, name):
    model = MODELS[name]
    x, size = torch.tensor(model.x, requires_grad=True), len(model.y0)
    p = x[size:]
    y = solver(lambda t, y: torch.stack(model.slope(y, p)), x[:size], torch.tensor(model.t))
    return y.detach().numpy(), torch.autograd.grad(y[-1].sum(), x)[0].numpy()


def with_torchdiffeq(name, rtol):
    from torchdiffeq import odeint

    return with_torch(lambda *args: odeint(*args, rtol=rtol, atol=ATOL_OVER_RTOL * rtol, method="dopri5"), name)


@cache
def _jitted(name):
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)
    model = MODELS[name]
    size, term = len(model.y0), diffrax.ODETerm(lambda t, y, p: jax.numpy.stack(model.slope(y, p)))

    def loss(x, rtol):
        controller = diffrax.PIDController(rtol=rtol, atol=ATOL_OVER_RTOL * rtol)
        options = {"saveat": diffrax.SaveAt(ts=model.t), "adjoint": diffrax.ForwardMode(), "max_steps": 10**5}
        span = 0.0, model.end, None
        y = diffrax.diffeqsolve(
            term, diffrax.Dopri5(), *span, x[:size], x[size:], stepsize_controller=controller, **options
        ).ys
        return y[-1].sum(), y

    return jax.jit(jax.jacfwd(loss, has_aux=True))


def with_diffrax(name, rtol):
    gradient, y = _jitted(name)(MODELS[name].x, rtol)
    return np.asarray(y), np.asarray(gradient)


def with_cvodes(name, rtol):
    """Adams' methods, with forward sensitivities under error control."""
    import casadi

    model = MODELS[name]
    size = len(model.y0)
    y, p, x = casadi.SX.sym("y", size), casadi.SX.sym("p", len(model.p)), casadi.MX.sym("x", len(model.x))
    system = {"x": y, "p": p, "ode": casadi.vertcat(*model.slope(casadi.vertsplit(y), casadi.vertsplit(p)))}
    options = {"reltol": rtol, "abstol": ATOL_OVER_RTOL * rtol, "max_num_steps": 10**6, "fsens_err_con": True}
    options["linear_multistep_method"] = "adams"
    states = casadi.integrator("flow", "cvodes", system, 0, list(model.t[1:]), options)(x0=x[:size], p=x[size:])["xf"]
    loss = casadi.Function("loss", [x], [casadi.sum1(states[:, -1])], {"ad_weight": 0.0})
    gradient = loss.factory("slope", ["i0"], ["jac:o0:i0"])(model.x).full().ravel()
    return np.vstack([model.y0, casadi.Function("states", [x], [states])(model.x).full().T]), gradient


PEERS = {"Diffrax": with_diffrax, "CVODES": with_cvodes, "torchdiffeq": with_torchdiffeq}


def errors(name, rtol, y, gradient):
    """Over the tolerance: of each state against atol + rtol max|y|, and of the gradient against rtol times its norm."""
    exact, slopes = reference(name)
    of_values = (abs(y - exact) / (ATOL_OVER_RTOL * rtol + rtol * abs(exact).max(0))).max()
    return float(of_values), float(np.linalg.norm(gradient - slopes) / (rtol * np.linalg.norm(slopes)))
