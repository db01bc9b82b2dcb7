from functools import partial

import torch
from torch.autograd.functional import hessian, jacobian
from torchdiffeq import odeint

from .. import problems
from . import torch_jobs as jobs


def paper(derive, method, tolerance):
    return jobs.paper(derive, partial(odeint, rtol=tolerance, atol=tolerance, method=method))


def ensemble(method, tolerance):
    def solver(y0, p, t):
        func = lambda t, y: torch.stack(problems.lotka_volterra(y, p.T))
        return odeint(func, y0.T, t, rtol=tolerance, atol=tolerance, method=method)

    return jobs.ensemble(solver)


def network(name, method, tolerance):
    return jobs.network(name, partial(odeint, rtol=tolerance, atol=tolerance, method=method))


def each_method(way, *args, methods=("dopri5", "dopri8")):
    return {method: partial(way, *args, method) for method in methods}


SETTINGS = {
    "gradient": each_method(paper, jacobian),
    "gradient-ode23": each_method(paper, jacobian, methods=["bosh3"]),
    "hessian": each_method(paper, hessian),
    "ensemble-joined": each_method(ensemble, methods=["dopri5"]),
    **{name: each_method(network, name, methods=["bosh3", "dopri5"]) for name in ("small", "wide")},
}
