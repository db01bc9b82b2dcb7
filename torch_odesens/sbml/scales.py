"""The sizes of a model's states, by which their default `atol` goes."""

import math
import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .. import AccuracyWarning, SolveError
from .branching import largest

# The ratio of `solve`'s own defaults, which suit states of about 1.
ATOL_PER_RTOL = 1e-3
# A state that stays below this share of its scale is solved for again, in at most so many rounds and steps.
UNRESOLVED_SHARE, MOST_REFINEMENTS, MOST_REFINING_STEPS = ATOL_PER_RTOL, 3, 100_000


def state_scales(sizes: np.ndarray, volumes: np.ndarray, slopes: Callable[[], np.ndarray]) -> np.ndarray:
    """For each state, the size by which its default `atol` goes: at most 1, so never looser than `solve`'s.

    Args:
        sizes: `[M]`, the magnitudes at the start. One that is zero is given the median of the others.
        volumes: `[M]`, see `Dynamics.volumes`. An amount of zero gets no more than the median concentration.
        slopes: gives the magnitudes of the slopes there, which serve if all states are zero.
    """
    known = sizes if (sizes > 0).any() else slopes()
    typical = np.median(known[known > 0]) if (known > 0).any() else 1.0
    is_present = (sizes > 0) & (volumes > 0)
    concentration = np.median(sizes[is_present] / volumes[is_present]) if is_present.any() else 1.0
    guesses = np.minimum(typical, np.where(volumes > 0, concentration * volumes, typical))
    return np.minimum(np.where(sizes > 0, sizes, guesses), 1.0)


def peaks_of(y: Tensor) -> np.ndarray:
    """Of `[..., T, M]`, each state's largest size in time: the least among the members in which it is not zero."""
    peaks = y.detach().abs().amax(-2).reshape(-1, y.shape[-1])
    return -largest(-torch.where(peaks > 0, peaks, math.inf)).max(0)


def refined(
    scales: np.ndarray, shown: np.ndarray, peaks: np.ndarray, again: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Lower the scales of the `shown` states to their `peaks`, where those are far smaller, as after a tiny dose.

    `again` solves with new scales and gives the new peaks, since the first ones may have been mere error.
    """
    for _ in range(MOST_REFINEMENTS):
        is_unresolved = shown & (peaks < UNRESOLVED_SHARE * scales)
        if not is_unresolved.any():
            break
        lower = np.where(is_unresolved, np.maximum(peaks, 1e-200), scales)
        try:
            peaks, scales = again(lower), lower
        except SolveError as error:
            message = f"Some states stay far below their default atol, and could not be resolved. Give atol. {error}"
            warnings.warn(message, AccuracyWarning, stacklevel=2)
            break
    return scales
