from functools import partial

import torch
import torchode

from .. import problems
from . import torch_jobs as jobs


def solver(method, tolerance, func, y0, t):
    term = torchode.ODETerm(func)
    controller = torchode.IntegralController(atol=tolerance, rtol=tolerance, term=term)
    adjoint = torchode.AutoDiffAdjoint(method(term=term), controller, backprop_through_step_size_control=False)
    return adjoint.solve(torchode.InitialValueProblem(y0=y0, t_eval=t.expand(len(y0), -1))).ys


def ensemble(method, tolerance):
    slope = lambda p: lambda t, y: torch.stack(problems.lotka_volterra(y.T, p.T), 1)
    return jobs.ensemble(lambda y0, p, t: solver(method, tolerance, slope(p), y0, t))


def network(name, method, tolerance):
    return jobs.network(name, partial(solver, method, tolerance))


def each_method(way, *args):
    return {method.__name__: partial(way, *args, method) for method in (torchode.Dopri5, torchode.Tsit5)}


SETTINGS = {"ensemble": each_method(ensemble), **{name: each_method(network, name) for name in ("small", "wide")}}
