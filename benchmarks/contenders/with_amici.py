"""AMICI's side of `benchmarks/petab_problems.py`, which runs this file with an interpreter that has AMICI.

The arguments are a problem's YAML file, a folder for its compiled model, and the error wanted of the gradient. The last
line printed is JSON: the fastest setting with its time, and the CPU seconds to the first gradient, as recorded when the
model was compiled.
"""

import itertools
import json
import logging
import os
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import petab.v1
from amici.importers.petab.v1 import import_petab_problem
from amici.sim import sundials
from amici.sim.sundials.petab.v1 import simulate_petab

REPEATS = 5


def cpu_seconds():
    """With those of the compiler."""
    return sum(os.times()[:4])


def gradient(problem, model, x, rule, rtol, atol):
    """The gradient or None, and the seconds that AMICI's own clock gives for its C++ alone."""
    solver = model.create_solver()
    solver.set_sensitivity_order(sundials.SensitivityOrder.first)
    solver.set_sensitivity_method(getattr(sundials.SensitivityMethod, rule))
    solver.set_return_data_reporting_mode(sundials.RDataReporting.likelihood)
    solver.set_relative_tolerance(rtol)
    solver.set_absolute_tolerance(atol)
    solver.set_relative_tolerance_quadratures(rtol)
    solver.set_absolute_tolerance_quadratures(atol)
    solver.set_max_steps(100_000)
    scaled = {"scaled_parameters": True, "scaled_gradients": True}
    result = simulate_petab(problem, amici_model=model, solver=solver, problem_parameters=x, **scaled)
    found = result["sllh"] and -np.array([result["sllh"].get(name, 0.0) for name in x])
    return found, 1e-3 * sum(data.cpu_time_total for data in result["rdatas"])


def fastest_settings(job, exact, wanted_error):
    """Of the loosest ones that reach the error, the fastest and those that noise could have kept from being so."""
    settings = []
    for rule, ratio in itertools.product(["forward", "adjoint"], [1, 1e-3]):
        for rtol in 10.0 ** -np.arange(3, 13):
            found, seconds = job(rule, rtol, ratio * rtol)
            if found is not None and np.linalg.norm(found - exact) <= wanted_error * np.linalg.norm(exact):
                settings.append((seconds, rule, rtol, ratio * rtol))
                break
    return [setting[1:] for setting in settings if setting[0] < 1.5 * min(settings)[0]]


def main(path, folder, wanted_error):
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")
    reference = json.loads(path.with_name("reference.json").read_text())
    x, exact = (
        dict(zip(reference["names"], reference["points"][-1]["x"], strict=True)),
        reference["points"][-1]["gradient"],
    )
    record, start = folder / "first_gradient.json", cpu_seconds()
    problem = petab.v1.Problem.from_yaml(path)
    if petab.v1.measurement_table_has_timepoint_specific_mappings(problem.measurement_df, True, False):
        petab.v1.flatten_timepoint_specific_output_overrides(problem)
    model = import_petab_problem(problem, folder, model_name=path.stem, compile_=not record.exists(), verbose=False)
    # Newton's method fails where a conserved total makes the Jacobian singular.
    model.set_steady_state_sensitivity_mode(sundials.SteadyStateSensitivityMode.integrateIfNewtonFails)
    if not record.exists():
        gradient(problem, model, x, "adjoint", 1e-8, 1e-12)
        record.write_text(json.dumps(cpu_seconds() - start))
    chosen = folder / f"settings_{wanted_error:g}.json"
    if not chosen.exists():
        chosen.write_text(json.dumps(fastest_settings(partial(gradient, problem, model, x), exact, wanted_error)))
    ways = json.loads(chosen.read_text()) * REPEATS
    seconds, (rule, rtol, atol) = min((gradient(problem, model, x, *way)[1], way) for way in ways)
    first = json.loads(record.read_text())
    print(json.dumps({"first": first, "seconds": seconds, "setting": f"{rule}, {rtol:.0e}, {atol:.0e}"}))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), float(sys.argv[3]))
