"""The table of rules, and the families of operations that need none."""

from collections.abc import Callable
from typing import Any

from .smoothness import SMOOTH, STEP, Smoothness, declare

# Each has the signature of its own torch function.
RULES: dict[str, Callable[..., Any]] = {}

# Their Python numbers are inputs at run time. Those of other operations are compiled in.
TAKES_NUMBERS = {"pow", "float_power"}

CONSTANTS = {
    **dict.fromkeys(["zeros", "zeros_like", "new_zeros", "empty", "empty_like", "new_empty", "zero"], 0.0),
    **dict.fromkeys(["ones", "ones_like", "new_ones"], 1.0),
}

# They move the entries of all the tensors that they get.
JOINS = {
    "view_as", "reshape_as", "expand_as", "broadcast_tensors", "stack", "cat", "concat", "concatenate", "hstack",
    "vstack", "dstack", "column_stack", "row_stack", "block_diag", "atleast_1d", "atleast_2d", "atleast_3d", "meshgrid",
}  # fmt: skip

# They only move entries, so running them on positions says where each entry goes.
MOVEMENTS = {
    *JOINS, "getitem", "view", "reshape", "flatten", "unflatten", "ravel", "squeeze", "unsqueeze", "expand",
    "broadcast_to", "T", "mT", "t", "transpose", "permute", "movedim", "moveaxis", "swapaxes", "swapdims", "unbind",
    "split", "split_with_sizes", "chunk", "tensor_split", "hsplit", "vsplit", "narrow", "select", "roll", "flip",
    "fliplr", "flipud", "reversed", "rot90", "repeat", "tile", "repeat_interleave", "diag", "diagonal", "diag_embed",
    "diagflat", "tril", "triu", "unfold", "pad", "clone", "contiguous", "index_select", "gather", "take",
    "take_along_dim", "masked_select", "positive", "pos", "embedding",
}  # fmt: skip

CASTS = {"to", "type", "type_as", "float", "double", "cfloat", "cdouble", "long", "int", "bool", "cpu", "resolve_conj"}

declare(" ".join([*CONSTANTS, *MOVEMENTS, *CASTS]), SMOOTH)
declare("long int bool", STEP)


def rule(names: str, function: Callable[..., Any], smoothness: Smoothness, *, numbers: bool = False) -> None:
    """`names` are parted by spaces. With `numbers`, the Python numbers among its arguments are operands."""
    RULES.update(dict.fromkeys(names.split(), function))
    declare(names, smoothness)
    if numbers:
        TAKES_NUMBERS.update(names.split())
