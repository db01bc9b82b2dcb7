"""The cases of each suite. A check raises `AssertionError` if a result is wrong, and may return a remark."""

import csv
import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
import yaml
from torch import Tensor

from torch_odesens import petab, sbml

Check = Callable[[], str | None]
Cases = Iterator[tuple[str, Check]]

# The references have rtol 1e-11. At a nominal point, which is an optimum, the gradient is a small difference.
TIGHT = {"rtol": 1e-11}
VALUE_ERROR, GRADIENT_ERROR, DIFFERENCE_ERROR = 1e-7, 1e-5, 1e-4
RANDOM_STARTS = 60


def _check_sbml_case(folder: Path) -> None:
    lines = (folder / f"{folder.name}-settings.txt").read_text().splitlines()
    settings = {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}
    variables, concentrations = (settings[key].replace(",", " ").split() for key in ("variables", "concentration"))
    expected = np.loadtxt(folder / f"{folder.name}-results.csv", delimiter=",", skiprows=1, ndmin=2)[:, 1:]
    steps = int(settings["steps"])
    t = float(settings["start"]) + np.arange(steps + 1) * float(settings["duration"]) / steps
    for path in sorted(folder.glob(f"{folder.name}-sbml-l?v?.xml")):
        model = sbml.load(path)
        species = set(concentrations).intersection(model.species)
        found = model(t, [f"[{name}]" if name in species else name for name in variables], engine="native")
        np.testing.assert_allclose(
            found, expected, float(settings["relative"]), float(settings["absolute"]), err_msg=path.name
        )


def sbml_cases(root: Path) -> Cases:
    for path in sorted(root.glob("sbml-test-suite/**/*-settings.txt")):
        yield path.parent.name, partial(_check_sbml_case, path.parent)


def _check_petab_case(path: Path) -> None:
    solution = yaml.safe_load(path.read_text())
    problem = petab.load(path.with_name(path.name.replace("_solution", "")))
    expected = []
    for name in solution["simulation_files"]:
        with (path.parent / name).open() as file:
            expected += [float(row["simulation"]) for row in csv.DictReader(file, delimiter="\t")]
    x = problem.nominal
    np.testing.assert_allclose(problem.simulate(x, engine="native"), expected, 0, solution["tol_simulations"])
    np.testing.assert_allclose(-problem.nllh(x), solution["llh"], 0, solution["tol_llh"])
    if "unnorm_log_posterior" in solution:
        tolerance = solution["tol_unnorm_log_posterior"]
        np.testing.assert_allclose(-problem.objective(x), solution["unnorm_log_posterior"], 0, tolerance)


def petab_cases(root: Path) -> Cases:
    for path in sorted(root.glob("petab-test-suite/**/*_solution.yaml")):
        yield f"{path.parent.parent.name}/{path.parent.name}", partial(_check_petab_case, path)


def _value_and_gradient(problem: petab.Problem, x: Tensor, **options: float) -> tuple[float, Tensor]:
    x = x.clone().requires_grad_()
    value = problem.nllh(x, engine="native", **options)
    return value.item(), torch.autograd.grad(value, x)[0]


def _check_against_reference(path: Path) -> str:
    problem, reference = petab.load(path), json.loads(path.with_name("reference.json").read_text())
    assert problem.names == reference["names"], "the parameters differ"
    remarks = []
    for point in reference["points"]:
        value, gradient = _value_and_gradient(problem, torch.tensor(point["x"], dtype=torch.float64), **TIGHT)
        value_error = abs(value - point["nllh"]) / max(abs(point["nllh"]), 1)
        error = np.linalg.norm(gradient.numpy() - point["gradient"]) / np.linalg.norm(point["gradient"])
        remarks.append(f"value {value_error:.0e}, gradient {error:.0e} (reference {point['uncertainty']:.0e})")
        assert value_error <= VALUE_ERROR and error <= max(GRADIENT_ERROR, 10 * point["uncertainty"]), remarks
    return "; ".join(remarks)


def _difference_error(problem: petab.Problem, x: Tensor, gradient: Tensor, direction: Tensor) -> float:
    """The relative error of the slope along `direction`, against the best of three central differences."""
    errors = []
    for step in 1e-4, 1e-5, 1e-3:
        ahead, behind = (problem.nllh(x + sign * step * direction, **TIGHT) for sign in (1, -1))
        errors.append(float(abs((ahead - behind) / (2 * step) - gradient @ direction) / (gradient * direction).norm()))
        if errors[-1] < DIFFERENCE_ERROR / 10:
            break
    return min(errors)


def _check_against_differences(path: Path) -> str:
    problem, generator = petab.load(path), torch.Generator().manual_seed(0)
    lower, upper = problem.bounds
    widths = (upper - lower).clamp(max=1)
    draw = lambda: widths * torch.randn(len(widths), generator=generator, dtype=torch.float64)
    x = (problem.nominal + 0.01 * draw()).clamp(lower + 0.01 * widths, upper - 0.01 * widths)
    _, gradient = _value_and_gradient(problem, x)
    error = max(_difference_error(problem, x, gradient, draw()) for _ in range(2))
    assert error <= DIFFERENCE_ERROR, f"the gradient differs from differences by {error:.0e}"
    return f"the gradient differs from differences by {error:.0e}"


def benchmark_cases(root: Path) -> Cases:
    for path in sorted(root.glob("petab-benchmarks/*/*.yaml")):
        has_reference = path.with_name("reference.json").exists()
        yield path.parent.name, partial(_check_against_reference if has_reference else _check_against_differences, path)


def _check_random_start(problem: petab.Problem, seed: int) -> None:
    generator = torch.Generator().manual_seed(seed)
    lower, upper = problem.bounds
    x = lower + (upper - lower) * torch.rand(len(lower), generator=generator, dtype=torch.float64)
    _, gradient = _value_and_gradient(problem, x)
    error = _difference_error(problem, x, gradient, torch.randn(len(x), generator=generator, dtype=torch.float64))
    assert error <= DIFFERENCE_ERROR, f"the gradient differs from differences by {error:.0e}"


def random_start_cases(root: Path) -> Cases:
    """Liu's model has an event, and its states span 17 orders of magnitude."""
    for path in root.glob("petab-benchmarks/Liu*/*.yaml"):
        problem = petab.load(path)
        for seed in range(RANDOM_STARTS):
            yield f"{path.parent.name}/{seed}", partial(_check_random_start, problem, seed)


SUITES = {"sbml": sbml_cases, "petab": petab_cases, "benchmarks": benchmark_cases, "starts": random_start_cases}
