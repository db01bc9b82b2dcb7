"""Where computing in float64 would not give torch's result: at a step, the last bit decides."""

from collections.abc import Sequence

import torch

from ...graph.node import Node
from ..entries import Entry
from .complex import parts
from .operations import COMPARISONS, Smoothness, smoothness_of
from .slots import Slots

REMAINDERS = {"mod", "rmod", "remainder", "fmod", "frac"}
# A state may rest on a number that it is compared with, or that it was clamped or set to.
_MEETS_NUMBERS = {
    *COMPARISONS, *REMAINDERS, "add", "radd", "sub", "subtract", "rsub", "clamp", "clip", "clamp_min", "clamp_max",
    "where", "masked_fill", "floordiv", "floor_divide",
}  # fmt: skip


def _is_integer(dtype: torch.dtype) -> bool:
    return not (dtype.is_floating_point or dtype.is_complex or dtype == torch.bool)


def is_step(entry: Entry, name: str) -> bool:
    options = {key: code[1] for key, code in entry.kwargs if type(code) is not int}
    return smoothness_of(name, options) is Smoothness.STEP


def needs_torchs_arithmetic(slots: Slots, entry: Entry, name: str, reads: Sequence[int]) -> bool:
    """Whether torch should compute this entry, if it can before the solve: in its own dtype and by its own rules."""
    tensors = slots.trace.tensors
    result = tensors[entry.results[-1]].dtype
    if _is_integer(result) or name in REMAINDERS:
        return True
    if not is_step(entry, name):
        return False
    if name in COMPARISONS:
        return any(tensors[slot].dtype not in (torch.float64, torch.bool) for slot in reads)
    return any(tensors[slot].dtype != torch.bool for slot in reads)


def rounds_numbers(slots: Slots, name: str, reads: Sequence[int]) -> bool:
    """Whether Python numbers meet a float32 state here, so that torch rounds them. Times keep all their digits."""
    return name in _MEETS_NUMBERS and any(node.from_state for node in _if_all_single(slots, reads))


def looks_up_time(slots: Slots, name: str, reads: Sequence[int]) -> bool:
    """Whether a time is compared in float32 here. A reset finds its dose so, and must round as torch does."""
    nodes = _if_all_single(slots, reads) if name in COMPARISONS else []
    return any(node.varying for node in nodes) and not any(node.from_state for node in nodes)


def _if_all_single(slots: Slots, reads: Sequence[int]) -> list[Node]:
    """The real operands, if they are all float32."""
    floats = [slot for slot in reads if slots.trace.tensors[slot].is_floating_point()]
    if any(slots.trace.tensors[slot].dtype != torch.float32 for slot in floats):
        return []
    return [node for slot in floats for node in parts(slots.memory.read(slot))]
