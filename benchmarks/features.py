"""The features for stiff models beside other solvers, each at its best setting and at equal achieved error.

A way takes a tolerance and gives a job. The right answers are a peer's, at a tight tolerance.
"""

import math
import subprocess
import sys
import time
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.integrate import odeint

from torch_odesens import Event, solve

from .timing import in_turns, sweep
from .workloads import Workload

WANTED_ERROR, REFERENCE_TOLERANCE = 1e-6, 1e-12
ROUNDS = 3
RULES = "forward", "adjoint"


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def our_gradient(loss, p):
    """By the logarithms of the parameters, as are all gradients here."""
    log_p = tensor(p).log().requires_grad_()
    return lambda: torch.autograd.grad(loss(log_p.exp()), log_p)[0].numpy()


def sundials():
    """Imported when needed, so that our jobs run without CasADi."""
    from .contenders import with_cvodes

    return with_cvodes.casadi, with_cvodes


# A drug that binds its target fast, given a hundred times. The states are drug, target and complex.
DOSE, DOSES, INTERVAL, UNDOSED = np.array([5.0, 0, 0]), 100, 12.0, np.array([0, 10.0, 0])


def drug(t, y, p=None):
    binding = 100 * y[0] * y[1] - 10 * y[2]
    return [-binding - 0.1 * y[0], 1 - binding - 0.1 * y[1], binding - 0.3 * y[2]]


def our_doses(method, tolerance):
    t, dose = tensor(INTERVAL * np.arange(DOSES + 1)), tensor(DOSE)
    doses = Event(time=t[:-1], reset=lambda t, y: y + dose)
    middles = torch.cat([t[:1], t[:-1] + INTERVAL / 2])
    options = {"events": doses, "method": method, "rtol": tolerance, "atol": tolerance}
    return lambda: solve(drug, UNDOSED, middles, **options).y[1:].numpy()


def cvodes_doses(tolerance):
    """The loop over the doses runs inside CasADi."""
    casadi, with_cvodes = sundials()
    flow, y = with_cvodes.integrator(drug, (3, 0), [0, INTERVAL / 2, INTERVAL], tolerance), casadi.MX.sym("y", 3)
    middle, end = casadi.horzsplit(flow(x0=y + DOSE)["xf"])
    course = casadi.Function("interval", [y], [end, middle]).mapaccum(DOSES)
    return lambda: course(UNDOSED)[1].full().T


# Van der Pol's oscillator is stiff along its slow arcs, and not in its jumps. This is about two cycles.
OSCILLATOR_Y0, OSCILLATOR_T = [2.0, 0.0], np.linspace(0, 300, 7)


def oscillator(t, y):
    return [y[1], 100 * (1 - y[0] ** 2) * y[1] - y[0]]


def our_oscillator(method, tolerance):
    return lambda: solve(
        oscillator, OSCILLATOR_Y0, OSCILLATOR_T, method=method, rtol=tolerance, atol=tolerance
    ).y.numpy()


def lsoda_oscillator(tolerance):
    """SciPy's `odeint` steps in compiled code, but calls the model in Python."""
    jacobian = lambda t, y: [[0, 1], [-200 * y[0] * y[1] - 1, 100 * (1 - y[0] ** 2)]]
    options = {"Dfun": jacobian, "rtol": tolerance, "atol": tolerance, "mxstep": 10**6, "tfirst": True}
    return lambda: odeint(oscillator, OSCILLATOR_Y0, OSCILLATOR_T, **options)


# Robertson's reactions, with the conservation law as the last equation. The loss is the sum of y[0] over the times.
ROBERTSON_P, ROBERTSON_T = [0.04, 1e4, 3e7], [0, *(0.4 * 10.0 ** np.arange(7))]
ROBERTSON_SCALE = 1e-4  # of atol, since y[1] stays below this


def robertson(t, y, p):
    first = -p[0] * y[0] + p[1] * y[1] * y[2]
    return [first, -first - p[2] * y[1] ** 2, y[0] + y[1] + y[2] - 1]


def our_dae(method, tolerance):
    options = {"mass": tensor([1, 1, 0]), "method": method, "rtol": tolerance, "atol": ROBERTSON_SCALE * tolerance}
    return our_gradient(
        lambda p: solve(robertson, [1, 0, 0], ROBERTSON_T, args=(p,), **options).y[:, 0].sum(), ROBERTSON_P
    )


def idas_dae(tolerance):
    """By forward sensitivities. The adjoint of IDAS finds no consistent start for this model."""
    casadi, with_cvodes = sundials()
    y, log_p = casadi.SX.sym("y", 3), casadi.SX.sym("log_p", 3)
    *slopes, constraint = robertson(0, y, casadi.exp(log_p))
    system = {"x": y[:2], "z": y[2], "p": log_p, "ode": casadi.vertcat(*slopes), "alg": constraint}
    options = {"reltol": tolerance, "abstol": ROBERTSON_SCALE * tolerance, "max_num_steps": 10**5}
    flow = casadi.integrator("flow", "idas", system, 0, ROBERTSON_T[1:], options | {"disable_internal_warnings": True})
    x = casadi.MX.sym("x", 3)
    return with_cvodes.gradient(casadi.sum2(flow(x0=[1, 0], z0=0, p=x)["xf"][0, :]), x, np.log(ROBERTSON_P), "forward")


# A kinase cycle with feedback and two conservation laws. The loss is the product at rest.
CYCLE_Y0, CYCLE_P = [1.0, 0, 2, 0, 0], [0.05, 0.2, 2.0, 1000.0, 1000.0, 1.2, 0.3]
LONG_TIMES = 100, 1000, 10**6  # CVODES gets the best of these, which a user would have to guess


def cycle(t, y, p):
    switching = p[0] * y[0] - (p[1] + p[2] * y[4]) * y[1]
    binding, catalysis, reversal = p[3] * y[1] * y[2] - p[4] * y[3], p[5] * y[3], p[6] * y[4]
    return [-switching, switching - binding + catalysis, reversal - binding, binding - catalysis, catalysis - reversal]


def our_steady_state(rule, tolerance):
    options = {"method": "auto", "sensitivity": rule, "rtol": tolerance, "atol": tolerance}
    return our_gradient(lambda p: solve(cycle, CYCLE_Y0, [0, math.inf], args=(p,), **options).y[-1, 4], CYCLE_P)


def cvodes_steady_state(mode, end, tolerance):
    casadi, with_cvodes = sundials()
    flow, x = with_cvodes.integrator(cycle, (5, 7), [0, end], tolerance), casadi.MX.sym("x", 7)
    return with_cvodes.gradient(flow(x0=CYCLE_Y0, p=casadi.exp(x))["xf"][4], x, np.log(CYCLE_P), mode)


# Each species has two reactions, typed one by one. The loss is the sum of the squares of the last state.
SPECIES = 1200
NETWORK_Y0, NETWORK_P = np.linspace(1, 2, SPECIES), np.random.default_rng(0).uniform(0.5, 2, 2 * SPECIES)


def network(t, y, p):
    catalysed = [p[2 * i] * y[i] * y[(7 * i + 3) % SPECIES] for i in range(SPECIES)]
    plain = [p[2 * i + 1] * y[i] for i in range(SPECIES)]
    return [catalysed[i - 1] - catalysed[i] + plain[i - 2] - plain[i] for i in range(SPECIES)]


def our_network(tolerance):
    options = {"method": "auto", "rtol": tolerance, "atol": tolerance}
    return our_gradient(
        lambda p: solve(network, NETWORK_Y0, [0, 1], args=(p,), **options).y[-1].square().sum(), NETWORK_P
    )


def cvodes_network(tolerance):
    """The network is not stiff, so CVODES is spared its Jacobian."""
    casadi, with_cvodes = sundials()
    options = {"linear_multistep_method": "adams", "nonlinear_solver_iteration": "functional"}
    flow = with_cvodes.integrator(network, (SPECIES, 2 * SPECIES), [0, 1], tolerance, **options)
    x = casadi.MX.sym("x", 2 * SPECIES)
    loss = casadi.sumsqr(flow(x0=NETWORK_Y0, p=casadi.exp(x))["xf"])
    return with_cvodes.gradient(loss, x, np.log(NETWORK_P), "reverse")


class Feature(NamedTuple):
    """Each contender has its ways by setting. Ours comes first."""

    title: str
    reference: Callable
    contenders: dict[str, dict[str, Callable]]
    first_call: bool = False


def ways(way, *settings):
    return {setting: partial(way, setting) for setting in settings}


FEATURES = [
    Feature(
        f"`radau`: {DOSES} doses into a stiff model",
        cvodes_doses,
        {"ours": ways(our_doses, "radau"), "our": ways(our_doses, "ode15s"), "CVODES": {"BDF": cvodes_doses}},
    ),
    Feature(
        "`auto`: Van der Pol, mu = 100",
        lsoda_oscillator,
        {
            "ours": ways(our_oscillator, "auto"),
            "our": ways(our_oscillator, "tsit5", "ode15s", "radau"),
            "LSODA": {"with the model in Python": lsoda_oscillator},
        },
    ),
    Feature(
        "DAE: gradient of Robertson",
        idas_dae,
        {"ours": ways(our_dae, "ode15s", "radau"), "IDAS": {"forward": idas_dae}},
    ),
    Feature(
        "steady state: gradient of a kinase cycle",
        partial(cvodes_steady_state, "forward", 1000),
        {
            "ours": ways(our_steady_state, *RULES),
            "CVODES": {
                f"{mode} to t = {end:,}": partial(cvodes_steady_state, mode, end)
                for mode in ("forward", "reverse")
                for end in LONG_TIMES
            },
        },
    ),
    Feature(
        f"first gradient: {SPECIES:,} species, {2 * SPECIES:,} reactions",
        cvodes_network,
        {"ours": {"auto": our_network}, "CVODES": {"Adams": cvodes_network}},
        first_call=True,
    ),
]


def workload(feature):
    reference = cache(lambda: feature.reference(REFERENCE_TOLERANCE)())
    return Workload(feature.title, feature.title, WANTED_ERROR, reference)


def first_call(contender, point):
    """In a fresh process, with tracing and compilation but without the imports."""
    command = [sys.executable, "-m", "benchmarks.features", contender, point.setting, str(point.tolerance)]
    return float(subprocess.check_output(command))


def row(feature):
    wanted, points = workload(feature), {}
    for contender, settings in feature.contenders.items():
        reached = [point for setting, way in settings.items() for point in sweep(wanted, setting, way)]
        if reached:
            points[contender] = min(reached, key=lambda point: point.seconds)
    if "ours" not in points:
        return [feature.title, "", "misses the error", ""]
    if feature.first_call:
        times = {contender: first_call(contender, point) for contender, point in points.items()}
    else:
        times = dict(zip(points, in_turns([point.job for point in points.values()], ROUNDS), strict=True))
    others = []
    for contender in list(feature.contenders)[1:]:
        if contender in points:
            others.append(f"{contender} {points[contender].setting}: {times[contender] / times['ours']:.2f}x")
        else:
            others.append(f"{contender} misses the error")
    return [feature.title, points["ours"].setting, f"{1e3 * times['ours']:,.1f} ms", "; ".join(others)]


def table():
    """The others' times as multiples of ours."""
    rows = [[f"at an error of {WANTED_ERROR:.0e}", "our setting", "our time", "others"]]
    for feature in FEATURES:
        print(f"Timing {feature.title}", flush=True)
        rows.append(row(feature))
    return rows


def time_first_call(contender, setting, tolerance):
    [feature] = [feature for feature in FEATURES if feature.first_call]
    sundials()
    start = time.perf_counter()
    feature.contenders[contender][setting](float(tolerance))()
    print(time.perf_counter() - start)


if __name__ == "__main__":
    time_first_call(*sys.argv[1:])
