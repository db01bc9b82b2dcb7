from functools import partial

from torchdiffeq import odeint_adjoint

from . import torch_jobs as jobs


def network(name, options, tolerance):
    return jobs.network(name, partial(odeint_adjoint, rtol=tolerance, atol=tolerance, **options))


WAYS = {"dopri5": {}, "dopri5, seminorm": {"adjoint_options": {"norm": "seminorm"}}, "bosh3": {"method": "bosh3"}}
SETTINGS = {name: {label: partial(network, name, x) for label, x in WAYS.items()} for name in ("small", "wide")}
