"""Fits a PEtab problem from random starts, and plots the data with the best fit.

With Boehm_JProteomeRes2014 of the PEtab benchmark collection, the best loss is the published 138.22.
"""

import argparse
from pathlib import Path

import torch
from command_line import save

from torch_odesens import fit, petab


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    small = Path(__file__).parent / "data/conversion/problem.yaml"
    parser.add_argument("problem", type=Path, nargs="?", default=small, help="its YAML file (default: a small one)")
    parser.add_argument("--starts", type=int, default=50, help="the number of random starts (default: 50)")
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the results (default: out)")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    problem = petab.load(options.problem)
    lower, upper = problem.bounds
    # The nominal values are often the published optimum, so not even the first start is there.
    torch.manual_seed(0)
    x0 = lower + (upper - lower) * torch.rand_like(lower)
    objective = lambda x: problem.objective(x, max_steps=10_000)
    result = fit(objective, x0, bounds=problem.bounds, starts=options.starts, seed=0, progress=True)

    for name, value, error in zip(problem.names, result.x, result.standard_errors, strict=True):
        print(f"{name:24} {value:9.4f} +- {error:.3g}")
    reached = (result.losses < result.loss + 0.01).sum()
    print(f"loss {result.loss:.2f}, reached from {reached} of {options.starts} starts")
    save(problem.plot(result.x), options.out / "petab_fit.png")


if __name__ == "__main__":
    main()
