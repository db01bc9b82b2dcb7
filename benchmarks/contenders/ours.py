from functools import partial

import torch
from torch.autograd.functional import hessian, jacobian

from torch_odesens import odeint, sensitivities, solve

from .. import problems
from . import torch_jobs as jobs


def solver(tolerance, **options):
    return lambda func, y0, t: solve(func, y0, t, rtol=tolerance, atol=tolerance, **options).y


def paper(derive, method, tolerance):
    return jobs.paper(derive, solver(tolerance, method=method))


def second_order(method, tolerance):
    inputs = jobs.lotka_volterra, jobs.PAPER_X[:2], jobs.PAPER_T, jobs.PAPER_X[2:]
    return lambda: sensitivities(*inputs, order=2, method=method, rtol=tolerance, atol=tolerance).H


def ensemble(rule, method, tolerance):
    one = lambda y0, p, t: solver(tolerance, method=method, args=(p,), sensitivity=rule)(jobs.lotka_volterra, y0, t)
    return jobs.ensemble(torch.func.vmap(one, (0, 0, None)))


def stat5(tolerance):
    y0, t, p = map(torch.tensor, (problems.STAT5_Y0, problems.STAT5_T, problems.STAT5_P))
    func = lambda t, y: torch.stack(problems.stat5(t, y, p, torch.exp))
    p.requires_grad_()
    return lambda: torch.autograd.grad(solver(tolerance, method="ode15s")(func, y0, t)[1:].square().sum(), p)[0]


def network(name, options, tolerance):
    return jobs.network(name, solver(tolerance, **options))


def drop_in(name, tolerance):
    return jobs.network(name, partial(odeint, rtol=tolerance, atol=tolerance))


def each_method(way, *args):
    return {method: partial(way, *args, method) for method in ("tsit5", "dop853")}


def explicit_methods(name):
    return {method: partial(network, name, {"method": method}) for method in ("ode23", "tsit5")}


SETTINGS = {
    "gradient": each_method(paper, jacobian),
    "gradient-ode23": {"ode23": partial(paper, jacobian, "ode23")},
    "hessian": each_method(paper, hessian),
    "second-order": each_method(second_order),
    "ensemble": each_method(ensemble, "auto"),
    "ensemble-adjoint": each_method(ensemble, "adjoint"),
    "ensemble-auto": {"auto": partial(ensemble, "auto", "auto")},
    "ensemble-joined": each_method(ensemble, "auto"),
    "stat5": {"ode15s": stat5},
    **{name: explicit_methods(name) for name in ("small", "wide")},
    **{f"{name}-odeint": {"odeint": partial(drop_in, name)} for name in ("small", "wide")},
    "wide-discrete": {
        method: partial(network, "wide", {"method": method, "sensitivity": "discrete"})
        for method in ("ode23", "ode45", "tsit5")
    },
}
