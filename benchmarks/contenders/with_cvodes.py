import operator
from functools import partial

import casadi

from .. import problems

MODES = {"forward": {"ad_weight": 0.0}, "reverse": {"ad_weight": 1.0}}
FUNCTIONS = {name: getattr(casadi, name) for name in ("exp", "log", "sin", "sqrt", "log10")} | {
    "lt": operator.lt,
    "leq": operator.le,
    "gt": operator.gt,
    "geq": operator.ge,
    "both": casadi.logic_and,
    "where": casadi.if_else,
    "stack": list,
}


def integrator(slope, sizes, times, tolerance, **options):
    t, y, p = casadi.SX.sym("t"), casadi.SX.sym("y", sizes[0]), casadi.SX.sym("p", sizes[1])
    system = {"t": t, "x": y, "p": p, "ode": casadi.vertcat(*slope(t, casadi.vertsplit(y), casadi.vertsplit(p)))}
    options.update(reltol=tolerance, abstol=tolerance, max_num_steps=10**6, disable_internal_warnings=True)
    return casadi.integrator("flow", "cvodes", system, times[0], list(times[1:]), options)


def gradient(loss, x, at, mode):
    function = casadi.Function("loss", [x], [loss], MODES[mode])
    slope = function.factory("slope", ["i0"], ["jac:o0:i0" if mode == "forward" else "grad:o0:i0"])
    return lambda: slope(at).full().ravel()


def paper(mode, tolerance):
    options = {"linear_multistep_method": "adams", "nonlinear_solver_iteration": "functional"}
    flow = integrator(lambda t, y, p: problems.lotka_volterra(y, p), (2, 4), problems.PAPER_T, tolerance, **options)
    x = casadi.MX.sym("x", 6)
    return gradient(
        sum(casadi.sum1(flow(x0=x[:2], p=p)["xf"][:, -1]) for p in (x[2:], x[2:] / 2)), x, problems.PAPER_X, mode
    )


def stat5(mode, tolerance):
    flow = integrator(partial(problems.stat5, exp=casadi.exp), (8, 6), problems.STAT5_T, tolerance)
    p = casadi.MX.sym("p", 6)
    return gradient(casadi.sumsqr(flow(x0=problems.STAT5_Y0, p=p)["xf"]), p, problems.STAT5_P, mode)


def published(load, path):
    model = load.Model(path, FUNCTIONS)
    case = model.cases[0]
    values, weights = casadi.DM(case["p"]), casadi.diag(1 / casadi.DM(case["scale"]))
    slope = lambda t, y, factors: model.rhs(t, y, [x * value for x, value in zip(factors, case["p"], strict=True)])
    p = casadi.SX.sym("p", values.numel())
    initial = casadi.Function("initial", [p], [casadi.vertcat(*model.init(casadi.vertsplit(p * values)))])

    def way(mode, tolerance):
        flow = integrator(slope, (weights.size1(), p.numel()), model.t, tolerance, show_eval_warnings=False)
        x = casadi.MX.sym("x", p.numel())
        y = casadi.horzcat(initial(x), flow(x0=initial(x), p=x)["xf"])
        return gradient(casadi.sumsqr(weights @ y) / 2, x, casadi.DM.ones(p.numel()), mode)

    return {mode: partial(way, mode) for mode in MODES}


SETTINGS = {name: {mode: partial(way, mode) for mode in MODES} for name, way in (("gradient", paper), ("stat5", stat5))}
