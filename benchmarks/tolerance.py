"""The true error against the tolerance under step control and under global control, and what the latter costs.

The cost is that of global control over that of step control: in evaluations of func for the values, and in CPU time
for the values with one gradient. The exit status is 1 if an error above three tolerances came with no warning.
"""

import argparse
import functools
import importlib
import itertools
import math
import statistics
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure

from audit.cases import draw_case
from audit.measurement import measure, options_of
from audit.verdicts import GLOBAL_BOUND
from torch_odesens import AccuracyWarning, SolveError, solve

from . import amplifying
from .__main__ import write

CONTROLS = ("step", "global")
PLOTTED_RTOLS = [10.0**-k for k in range(3, 11)]
METHODS = ("ode23", "ode45", "tsit5", "dop853", "ode15s", "radau", "auto")
RULES = ("forward", "adjoint")
# A published gradient is a reference only for tolerances this many times its own uncertainty.
REFERENCE_MARGIN = 3


class Run(NamedTuple):
    """One problem under one control. `error` is the largest over the tolerance, and NaN if there is no reference."""

    error: float
    warned: bool
    evaluations: int
    seconds: float


def run(job, judge):
    """`job()` gives a solution and a gradient, and `judge` their error. It is timed warm, the better of two."""
    seconds = math.inf
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", AccuracyWarning)
        for _ in range(2):
            started = time.process_time()
            solution, gradient = job()
            seconds = min(seconds, time.process_time() - started)
        error = judge(solution.y.detach(), gradient)
    warned = any(issubclass(x.category, AccuracyWarning) for x in seen)
    return Run(error, warned, solution.stats["evaluations"], seconds)


def compared(job, judge):
    """A run for each control, which both functions take first. Nothing, if step control fails."""
    try:
        step = run(functools.partial(job, "step"), functools.partial(judge, "step"))
    except SolveError:
        return []
    return [(step, run(functools.partial(job, "global"), functools.partial(judge, "global")))]


def ours(name, rtol, control, **options):
    model = amplifying.MODELS[name]
    x, size = torch.tensor(model.x, requires_grad=True), len(model.y0)
    options.update(rtol=rtol, atol=amplifying.ATOL_OVER_RTOL * rtol, error_control=control)
    solution = solve(slope_of(name), x[:size], model.t, args=(x[size:],), **options)
    return solution, torch.autograd.grad(solution.y[-1].sum(), x)[0]


@functools.cache
def slope_of(name):
    return lambda t, y, p: torch.stack(amplifying.MODELS[name].slope(y, p))


def amplifying_runs():
    for name, method, rule, rtol in itertools.product(amplifying.MODELS, METHODS, RULES, (1e-4, 1e-6, 1e-8)):

        def judge(control, y, gradient, name=name, rtol=rtol):
            return max(amplifying.errors(name, rtol, y.numpy(), gradient.numpy()))

        yield from compared(functools.partial(ours, name, rtol, method=method, sensitivity=rule), judge)


def audit_runs(count):
    """Their errors are the audit's own, of values and gradients."""
    for seed in range(count):
        case = draw_case(seed, rule=RULES[seed % 2], engine="native", options={"error_control": "global"})

        def job(control, case=case):
            inputs = case.problem.inputs().requires_grad_()
            y, solution = case.problem.solve(inputs, **{**options_of(case), "error_control": control})
            return solution, torch.autograd.grad(y[-1].sum(), inputs)[0]

        def judge(control, y, gradient, case=case):
            found = measure(case, 1, error_control=control)
            if found.warned:
                warnings.warn(next(iter(found.warned.values())), AccuracyWarning, stacklevel=1)
            return max(found.errors.values(), default=math.nan)

        yield from compared(job, judge)


def published_runs(folder):
    """Of the gradient, at the published parameters and at one draw. Those with only slopes are too large here."""
    sys.path.insert(0, str(folder))
    load = importlib.import_module("load")
    for model in map(load.Model, sorted(folder.glob("*.json"))):
        cases = [case for case in model.cases[:2] if "gradient" in case]
        for case, rule, rtol in itertools.product(cases, RULES, (1e-4, 1e-6)):

            def job(control, model=model, case=case, rule=rule, rtol=rtol):
                x = torch.zeros(len(case["p"]), requires_grad=True)
                p, scale = torch.tensor(case["p"]) * x.exp(), torch.tensor(case["scale"])
                options = {"rtol": rtol, "atol": amplifying.ATOL_OVER_RTOL * rtol * scale, "error_control": control}
                solution = solve(
                    model.rhs, model.init(p), model.t, args=(p,), method="ode15s", sensitivity=rule, **options
                )
                return solution, torch.autograd.grad((solution.y / scale).square().sum() / 2, x)[0]

            def judge(control, y, gradient, case=case, rtol=rtol):
                return load.error(gradient, case) / rtol if REFERENCE_MARGIN * case["uncertainty"] < rtol else math.nan

            yield from compared(job, judge)


def row(title, pairs):
    def spread(runs):
        errors = [x.error for x in runs if not x.warned and not math.isnan(x.error)]
        return f"{statistics.median(errors):.2g} / {max(errors):.2g}"

    def cost(field):
        return f"{statistics.median(getattr(b, field) / getattr(a, field) for a, b in pairs):.1f}"

    step, controlled = zip(*pairs, strict=True)
    warned = str(sum(x.warned for x in controlled))
    return [title, str(len(pairs)), spread(step), spread(controlled), warned, cost("evaluations"), cost("seconds")]


def plot():
    def by_us(control, name, rtol):
        solution, gradient = ours(name, rtol, control, method="ode45")
        return solution.y.detach().numpy(), gradient.numpy()

    contenders = {**amplifying.PEERS, **{f'ours, "{x}"': functools.partial(by_us, x) for x in CONTROLS}}
    figure = Figure(figsize=(12, 6), layout="constrained")
    grid, rtols = figure.subplots(2, len(amplifying.MODELS), sharex=True, sharey=True), np.array(PLOTTED_RTOLS)
    for column, name in zip(grid.T, amplifying.MODELS, strict=True):
        for (label, way), style in zip(contenders.items(), ["C1^-", "C2s-", "C4v-", "C0o--", "C3o-"], strict=True):
            errors = np.array([amplifying.errors(name, rtol, *way(name, rtol)) for rtol in PLOTTED_RTOLS])
            print(f"{name}, {label}: at most {errors[:, 0].max():.2g} and {errors[:, 1].max():.2g} tolerances")
            for axes, over in zip(column, errors.T, strict=True):
                axes.loglog(rtols, over * rtols, style, label=label, markersize=4, linewidth=1)
        for axes in column:
            axes.loglog(rtols, rtols, "k:", label="the tolerance")
        column[0].set_title(name)
        column[1].set_xlabel("rtol")
    grid[0, 0].set_ylabel("true error of the values")
    grid[1, 0].set_ylabel("true error of the gradient")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tolerance", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the results (default: out)")
    parser.add_argument("--count", type=int, default=100, help="how many of the audit's cases (default: 100)")
    parser.add_argument("--published", type=Path, metavar="FOLDER", help="published models, with their load.py")
    parser.add_argument("--only", choices=["plot", "table"])
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    if options.only != "table":
        plot().savefig(options.out / "tolerance.png", dpi=90)
    if options.only == "plot":
        return 0
    groups = {"the audit's": list(audit_runs(options.count)), "error-amplifying": list(amplifying_runs())}
    if options.published:
        groups["published"] = list(published_runs(options.published))
    groups["all"] = [pair for pairs in groups.values() for pair in pairs]
    header = ["models", "cases", 'error, "step"', 'error, "global"', "warned", "cost in evaluations", "cost in time"]
    write([header, *(row(title, pairs) for title, pairs in groups.items() if pairs)], options.out / "tolerance.md")
    return int(any(x.error > GLOBAL_BOUND and not x.warned for _, x in groups["all"]))


if __name__ == "__main__":
    sys.exit(main())
