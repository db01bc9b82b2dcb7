"""Runs the benchmarks, and writes their tables and the work-precision plot."""

import argparse
from pathlib import Path

from . import accuracy, choices, drop_in, features, fitting, nist, peers, population, published, scaling, stiff, waits
from .workloads import WORKLOADS

PARTS = {
    "first-calls": peers.first_calls,
    "population": population.table,
    "drop-in": drop_in.table,
    "waits": waits.table,
    "features": features.table,
    "sparse": stiff.table,
    "scaling": scaling.table,
    "rules": choices.rules,
    "engines": choices.engines,
    "accuracy": accuracy.table,
    "optimisers": fitting.optimisers,
    "nist": nist.table,
    "coverage": fitting.coverage,
}


def write(rows, path):
    text = "".join(f"| {' | '.join(row)} |\n" for row in [rows[0], ["---"] * len(rows[0]), *rows[1:]])
    path.write_text(text)
    print(f"\n{path}\n{text}", flush=True)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the results (default: out)")
    parser.add_argument(
        "--models", type=Path, help="a folder of published models, as benchmarks/published.py describes"
    )
    parts = [*WORKLOADS, "plot", "published", *PARTS]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, metavar="PART", help="; ".join(parts))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    if names := [name for name in WORKLOADS if name in options.only]:
        for rows, name in zip(peers.tables(names), ("speed", "settings"), strict=True):
            write(rows, options.out / f"{name}.md")
    if "plot" in options.only:
        peers.work_precision().savefig(options.out / "work_precision.png", dpi=100)
    if options.models and "published" in options.only:
        write(published.table(options.models), options.out / "published.md")
    for name, table in PARTS.items():
        if name in options.only:
            write(table(), options.out / f"{name}.md")


if __name__ == "__main__":
    main()
