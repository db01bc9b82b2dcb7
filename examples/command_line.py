"""What the examples share: their options, their output and a training loop."""

import argparse
from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure
from torch import Tensor
from torch.optim import Optimizer
from tqdm import trange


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


def train(loss: Callable[[], Tensor], optimiser: Optimizer, steps: int) -> None:
    """Takes that many steps, with a progress bar."""
    losses = []
    for _ in (progress := trange(steps, desc="training")):
        optimiser.zero_grad()
        value = loss()
        value.backward()
        optimiser.step()
        losses.append(value.item())
        progress.set_postfix(loss=f"{losses[-1]:.2e}", refresh=False)
    print(f"loss {losses[0]:.3e} -> {losses[-1]:.3e}")
