"""The options that all examples share."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure


def arguments(description: str | None, steps: int | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the results (default: out)")
    if steps is not None:
        parser.add_argument("--steps", type=int, default=steps, help=f"the most optimiser steps (default: {steps})")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    return options


def save(figure: Figure, path: Path) -> None:
    figure.set_layout_engine("constrained")
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")
