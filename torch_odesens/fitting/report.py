"""A result as a table and as a figure."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .parameters import Array, Mask

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Ends(NamedTuple):
    """Intervals at a `level`, for which the loss has to `rise`. The arrays are [2, parameters]."""

    level: float
    rise: float
    values: Array
    is_open: Mask
    is_lost: Mask


def _rounded(value: float, error: float) -> str:
    """To the decimal place of the error's third digit, or to five digits if there is no such place."""
    digits = 5
    if 0 < error < math.inf and 0 < abs(value) < math.inf:
        digits = min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 3, 3), 12)
    return f"{value:#.{digits}g}".replace(".e", "e").rstrip(".")


def table(names: list[str], x: Array, errors: Array, ends: Ends | None, notes: dict[str, Mask]) -> str:
    """A row for each parameter, with each of the `notes` that holds for it."""
    columns = {"estimate": list(map(_rounded, x, errors)), "std. error": list(map(_rounded, errors, errors))}
    if ends:
        for row, side in enumerate(("lower", "upper")):
            values, is_open, is_lost = ends.values[row], ends.is_open[row], ends.is_lost[row]
            columns[f"{100 * ends.level:g}% {side}"] = list(map(_rounded, values, errors))
            notes = notes | {f"{side} end open": is_open & ~is_lost, f"{side} end not found": is_lost}
    width = max(map(len, ["parameter", *names]))
    rows = [name.ljust(width) for name in ["parameter", *names]]
    for title, cells in columns.items():
        width = max(map(len, [title, *cells])) + 3
        rows = [row + cell.rjust(width) for row, cell in zip(rows, [title, *cells], strict=True)]
    header, *rows = rows
    remarks = [", ".join(note for note, mask in notes.items() if mask[k]) for k in range(len(names))]
    rows = [f"{row}   {remark}".rstrip() for row, remark in zip(rows, remarks, strict=True)]
    return "\n".join([header, "-" * len(header), *rows, "-" * len(header)])


def plot(
    names: list[str], losses: Array, same_loss: float, profiles: dict[int, dict[float, float]], ends: Ends | None
) -> "Figure":
    """The waterfall, and a panel for each of the `profiles`, which map a parameter's values to the rise in the loss."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plot() needs matplotlib: pip install matplotlib") from error

    count = 1 + len(profiles) * bool(ends)
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    figure = pyplot.figure(figsize=(max(3.3 * columns, 5), max(2.7 * rows, 3.4)), layout="constrained")
    _waterfall(figure.add_subplot(rows, columns, 1), losses, same_loss)
    for place, (k, rises) in enumerate(profiles.items(), 2):
        if ends:
            _profile(figure.add_subplot(rows, columns, place), names[k], rises, ends, k)
    return figure


def _waterfall(axes: "Axes", losses: Array, same_loss: float) -> None:
    rank, excess = np.arange(1, len(losses) + 1), losses - losses[0]
    best, failed = excess <= same_loss, np.isinf(losses)
    axes.plot(rank, excess, "o-", color="0.6", ms=3, lw=1)
    axes.plot(rank[best], excess[best], "C0o", ms=4)
    axes.plot(rank[failed], np.full(failed.sum(), 0.96), "C3x", transform=axes.get_xaxis_transform())
    linear = 10.0 ** math.ceil(math.log10(same_loss or 1))
    axes.set_yscale("symlog", linthresh=linear)
    axes.set(xlabel="starts, in order of loss", ylabel="loss above the best", xlim=(0, len(losses) + 1))
    axes.set_ylim(-linear / 2, 10 * max(excess[~failed].max(), linear))
    axes.locator_params(axis="x", integer=True)
    axes.set_title(f"{best.sum()} of {len(losses)} at the best, {failed.sum()} failed", fontsize="medium")


def _profile(axes: "Axes", name: str, rises: dict[float, float], ends: Ends, k: int) -> None:
    values, heights = np.array(sorted(item for item in rises.items() if item[1] < 2 * ends.rise)).T
    axes.plot(values, heights, "C0.")
    # Between the points it is the root of the rise that is nearly straight.
    fine = np.union1d(values, np.linspace(values[0], values[-1], 200))
    axes.plot(fine, heights.min() + np.interp(fine, values, np.sqrt(heights - heights.min())) ** 2, "C0")
    axes.axhline(ends.rise, color="0.4", ls="--", lw=1)
    closed = ends.values[~ends.is_open[:, k], k]
    axes.plot(closed, np.full(len(closed), ends.rise), "C1o")
    axes.set(xlabel=name, ylabel="rise in the loss", ylim=(min(heights.min(), 0) - ends.rise / 20, 1.5 * ends.rise))
    axes.set_title(f"{100 * ends.level:g}% interval" + ", open" * bool(ends.is_open[:, k].any()), fontsize="medium")
    axes.locator_params(nbins=4)
