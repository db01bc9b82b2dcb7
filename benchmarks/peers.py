"""The workloads beside other solvers, each at its best settings and at equal achieved error."""

import importlib
from functools import cache

from matplotlib.figure import Figure

from .first_call import first_call
from .timing import in_turns, sweep
from .workloads import WORKLOADS

MODULES = {
    "torch_odesens": "ours",
    "torchdiffeq": "with_torchdiffeq",
    "torchdiffeq adjoint": "with_torchdiffeq_adjoint",
    "torchode": "with_torchode",
    "Diffrax": "with_diffrax",
    "CVODES": "with_cvodes",
    "diffsol": "with_diffsol",
    "heyoka": "with_heyoka",
}


def ways(contender, name):
    return importlib.import_module(f"benchmarks.contenders.{MODULES[contender]}").SETTINGS.get(name, {})


@cache
def best(contender, name):
    points = [x for setting, way in ways(contender, name).items() for x in sweep(WORKLOADS[name], setting, way)]
    return min(points, key=lambda point: point.seconds, default=None)


def tables(names):
    """The peers' times as multiples of ours, and the details behind them."""
    ours, *others = MODULES
    ratios, details = (
        [["workload", "our time", *others]],
        [["workload", "solver", "setting", "tolerance", "error", "ms"]],
    )
    for name in names:
        workload = WORKLOADS[name]
        print(f"Timing {workload.title}", flush=True)
        points = {ours: best(ours, name), **{x: point for x in others if (point := best(x, workload.peers))}}
        times = dict(zip(points, in_turns([point.job for point in points.values()]), strict=True))
        multiples = [f"{_digits(times[x] / times[ours])}x" if x in times else "" for x in others]
        ratios.append([workload.title, f"{_digits(1e3 * times[ours])} ms", *multiples])
        for x, point in points.items():
            row = point.setting, f"{point.tolerance:.0e}", f"{point.error:.1e}", _digits(1e3 * times[x])
            details.append([workload.title, x, *row])
    return ratios, details


def _digits(x):
    return f"{x:,.0f}" if x >= 10 else f"{x:.2g}"


def first_calls():
    rows = [["first call", "ours", "Diffrax", "ours / Diffrax"]]
    for name in ("gradient", "hessian"):
        ours, theirs = first_call("ours", name, "dop853"), first_call("with_diffrax", name, "Tsit5, forward")
        rows.append([WORKLOADS[name].title, f"{ours:.3f} s", f"{theirs:.2f} s", f"{ours / theirs:.3f}"])
    return rows


def work_precision():
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    lines = {}
    for axes, (name, least) in zip(
        figure.subplots(1, 3), {"gradient": 3e-9, "stat5": 1e-8, "small": 3e-6}.items(), strict=True
    ):
        for k, contender in enumerate(MODULES):
            if point := best(contender, name):
                points = sweep(WORKLOADS[name], point.setting, ways(contender, name)[point.setting], least)
                errors, times = [x.error for x in points], [1e3 * x.seconds for x in points]
                [lines[contender]] = axes.loglog(errors, times, "o-", color=f"C{k}", ms=4, lw=1 if k else 2.5)
        axes.set(title=WORKLOADS[name].title.replace("`", ""), xlabel="relative error", ylabel="time (ms)")
    figure.legend(lines.values(), lines, loc="outside right center")
    return figure
