"""The torch operations that compile, each written with the graph's primitives. To add one, add a `rule`.

A rule gets nodes or `Complex` pairs for tensors, and mirrors torch's signature. If the call does not fit
it (`TypeError`) or it raises `NotImplementedError`, the operation runs in torch instead.
"""

from . import activations, arithmetic, products, reductions, systems
from .arithmetic import LOGICAL
from .table import CASTS, CONSTANTS, MOVEMENTS, RULES, TAKES_NUMBERS

__all__ = [
    "CASTS", "CONSTANTS", "LOGICAL", "MOVEMENTS", "RULES", "TAKES_NUMBERS",
    "activations", "arithmetic", "products", "reductions", "systems",
]  # fmt: skip
