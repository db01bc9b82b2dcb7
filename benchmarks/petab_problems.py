"""Gradients of whole PEtab problems beside AMICI, on one thread and at equal error, in CPU time.

The problems are not part of the project. Each has a folder with its YAML file and a reference.json, at whose last point
the gradient is taken. Each side runs at its fastest setting that reaches the error. AMICI's time is that of its C++
alone, and ours is that of the whole call from Python. The time from the file to the first gradient leaves out imports,
and is taken in a new process, with our drivers in their cache.
"""

import argparse
import itertools
import json
import os
import statistics
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import torch

from torch_odesens import DerivativeError, SolveError, petab

from .timing import TOLERANCES

WANTED_ERROR = 1e-5
REPEATS = 15
AMICI_SIDE = Path(__file__).parent / "contenders" / "with_amici.py"


def _timed(job):
    start = time.process_time()
    return job(), time.process_time() - start


def _gradient(problem, x, **options):
    return torch.autograd.grad(problem.nllh(x, **options), x)[0]


def _in_new_process(job, path):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(job, path).result()


def _reference(path):
    point = json.loads(path.with_name("reference.json").read_text())["points"][-1]
    x, exact = (torch.tensor(point[key], dtype=torch.float64) for key in ("x", "gradient"))
    return x.requires_grad_(), exact


def _cache_drivers(path):
    _gradient(petab.load(path), _reference(path)[0])


def _ours(path):
    torch.set_num_threads(1)
    x, exact = _reference(path)
    problem, loading = _timed(partial(petab.load, path))
    gradient = partial(_gradient, problem, x)
    first = loading + _timed(gradient)[1]
    settings = []
    for method, rule in itertools.product(["auto", "ode15s"], ["forward", "adjoint"]):
        for rtol in TOLERANCES:
            job = partial(gradient, method=method, sensitivity=rule, rtol=rtol)
            try:
                if (job() - exact).norm() <= WANTED_ERROR * exact.norm():
                    settings.append((min(_timed(job)[1] for _ in range(REPEATS)), f"{method}, {rule}, {rtol:.0e}"))
                    break
            except (SolveError, DerivativeError):
                continue
    seconds, setting = min(settings)
    return {"first": first, "seconds": seconds, "setting": setting}


def _amici(path, python, builds):
    command = [python, "-P", AMICI_SIDE, path, builds / path.stem, str(WANTED_ERROR)]
    # Its build looks for CMake and SWIG beside the interpreter.
    environment = os.environ | {"PATH": f"{python.parent}{os.pathsep}{os.environ['PATH']}", "OMP_NUM_THREADS": "1"}
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(output.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.petab_problems", description=__doc__)
    parser.add_argument("folder", type=Path, help="holds a folder for each problem")
    parser.add_argument("--amici", type=Path, required=True, help='a Python with "amici[petab]" and scipy installed')
    parser.add_argument(
        "--builds",
        type=Path,
        default=Path("out/amici"),
        help="keeps AMICI's models, with their compile times and best settings",
    )
    parser.add_argument("--only", default="", help="the beginning of the problems' names")
    options = parser.parse_args()
    paths = [
        path
        for path in sorted(options.folder.glob(f"{options.only}*/*.yaml"))
        if path.with_name("reference.json").exists()
    ]
    if not paths:
        parser.error(f"{options.folder} holds no problem with a reference.json")
    print("| problem | ours, ms | AMICI, ms | ratio | first, s | AMICI's first, s | ratio | our setting | AMICI's |")
    print("|---" * 9 + "|")
    ratios = {"seconds": [], "first": []}
    for path in paths:
        theirs = _amici(path, options.amici.absolute(), options.builds.absolute())
        _in_new_process(_cache_drivers, path)
        ours = _in_new_process(_ours, path)
        row = [path.stem.split("_")[0]]
        for key, unit in ("seconds", 1e3), ("first", 1):
            ratios[key].append(theirs[key] / ours[key])
            row += [f"{unit * ours[key]:.2f}", f"{unit * theirs[key]:.2f}", f"{ratios[key][-1]:.1f}"]
        print(f"| {' | '.join([*row, ours['setting'], theirs['setting']])} |", flush=True)
    print("| geometric mean | | | {:.1f} | | | {:.1f} | | |".format(*map(statistics.geometric_mean, ratios.values())))


if __name__ == "__main__":
    main()
