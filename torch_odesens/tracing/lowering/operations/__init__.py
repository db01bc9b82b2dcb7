"""The torch operations that compile, each written with the graph's primitives. To add one, add a `rule`.

A rule gets nodes or `Complex` pairs for tensors, and mirrors torch's signature. If the call does not fit
it (`TypeError`) or it raises `NotImplementedError`, the operation runs in torch instead.
"""

from . import activations, arithmetic, choices, norms, ordering, products, reductions, rounding, systems
from .choices import COMPARISONS, LOGICAL
from .smoothness import SMOOTHNESS, Smoothness, smoothness_of
from .table import CASTS, CONSTANTS, JOINS, MOVEMENTS, RULES, TAKES_NUMBERS

__all__ = [
    "CASTS", "COMPARISONS", "CONSTANTS", "JOINS", "LOGICAL", "MOVEMENTS", "RULES", "SMOOTHNESS", "TAKES_NUMBERS",
    "Smoothness", "activations", "arithmetic", "choices", "norms", "ordering", "products", "reductions", "rounding",
    "smoothness_of", "systems",
]  # fmt: skip
