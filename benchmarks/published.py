"""Gradients of published models beside diffsol and CVODES, each at its best settings and at equal achieved error.

The models are not part of the project. Their folder has a `load.py`, with a class `Model(path, functions)` and a
function `error(gradient, case)`, and two files for each model: its equations (.txt) and its cases (.json).
"""

import importlib
import importlib.util
import statistics
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import torch

from .timing import in_turns, sweep

WANTED_ERROR = 1e-5
# Forward sensitivities of a larger model take the peers minutes.
MOST_STATES = 100
PEERS = {"diffsol": "with_diffsol", "CVODES": "with_cvodes"}
SETTINGS = [("ode15s", "forward"), ("ode15s", "adjoint"), ("auto", "forward"), ("radau", "adjoint")]
ROUNDS = 3


def _loader(folder):
    spec = importlib.util.spec_from_file_location("load", folder / "load.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _ours(model, method, rule, tolerance):
    return partial(
        model.gradient,
        model.cases[0],
        y0_as_function=True,
        method=method,
        sensitivity=rule,
        rtol=tolerance,
        atol=tolerance,
    )


def _best(workload, ways):
    points = [point for setting, way in ways.items() for point in sweep(workload, setting, way)]
    return min(points, key=lambda point: point.seconds, default=None)


def _times(load, path):
    """In seconds, by contender. One that does not reach the error is left out."""
    model = load.Model(path)
    workload = SimpleNamespace(wanted_error=WANTED_ERROR, error=partial(load.error, case=model.cases[0]))
    ways = {"ours": {setting: partial(_ours, model, *setting) for setting in SETTINGS}}
    for peer, module in PEERS.items():
        ways[peer] = importlib.import_module(f"benchmarks.contenders.{module}").published(load, path)
    jobs = {name: point.job for name in ways if (point := _best(workload, ways[name]))}
    return dict(zip(jobs, in_turns(list(jobs.values()), ROUNDS), strict=True))


def table(folder):
    """The peers' times as multiples of ours."""
    load, dtype = _loader(Path(folder)), torch.get_default_dtype()
    rows = [["model", "states", "parameters", "our time", *PEERS]]
    multiples = {peer: [] for peer in PEERS}
    torch.set_default_dtype(torch.float64)
    try:
        for path in sorted(Path(folder).glob("*.json")):
            case = load.Model(path).cases[0]
            if len(case["scale"]) > MOST_STATES:
                continue
            print(f"Timing {path.stem}", flush=True)
            times = _times(load, path)
            row = [path.stem.split("_")[0], str(len(case["scale"])), str(len(case["p"]))]
            row.append(f"{1e3 * times['ours']:.2f} ms")
            for peer in PEERS:
                if peer in times:
                    multiples[peer].append(times[peer] / times["ours"])
                row.append(f"{multiples[peer][-1]:.1f}x" if peer in times else "")
            rows.append(row)
    finally:
        torch.set_default_dtype(dtype)
    means = [f"{statistics.geometric_mean(x):.1f}x" if x else "" for x in multiples.values()]
    return [*rows, ["geometric mean", "", "", "", *means]]
