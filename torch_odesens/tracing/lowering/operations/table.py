"""The table of rules, and the families of operations that need none."""

from collections.abc import Callable, Sequence
from typing import Any

from ....graph import arrays
from ..complex import Value, linear

RULES: dict[str, Callable[..., Any]] = {}

# Their Python numbers are inputs at run time. Those of other operations are compiled in.
TAKES_NUMBERS = {"pow", "float_power"}

CONSTANTS = {
    **dict.fromkeys(["zeros", "zeros_like", "new_zeros", "empty", "empty_like", "new_empty", "zero"], 0.0),
    **dict.fromkeys(["ones", "ones_like", "new_ones"], 1.0),
}

# They only move entries, so running them on positions says where each entry goes.
MOVEMENTS = {
    "getitem", "view", "reshape", "view_as", "reshape_as", "flatten", "unflatten", "ravel", "squeeze", "unsqueeze",
    "expand", "expand_as", "broadcast_to", "broadcast_tensors", "T", "mT", "t", "transpose", "permute", "movedim",
    "moveaxis", "swapaxes", "swapdims", "stack", "cat", "concat", "concatenate", "hstack", "vstack", "dstack",
    "column_stack", "row_stack", "unbind", "split", "split_with_sizes", "chunk", "tensor_split", "hsplit", "vsplit",
    "narrow", "select", "roll", "flip", "fliplr", "flipud", "reversed", "rot90", "repeat", "tile", "repeat_interleave",
    "diag", "diagonal", "diag_embed", "diagflat", "block_diag", "tril", "triu", "unfold", "pad", "clone", "contiguous",
    "atleast_1d", "atleast_2d", "atleast_3d", "meshgrid", "index_select", "gather", "take", "take_along_dim",
    "index_copy", "masked_select", "positive", "pos", "embedding",
}  # fmt: skip

CASTS = {"to", "type", "type_as", "float", "double", "cfloat", "cdouble", "long", "int", "bool", "cpu", "resolve_conj"}


def rule(names: str, function: Callable[..., Any], numbers: bool = False) -> None:
    """`names` are parted by spaces. With `numbers`, the Python numbers among its arguments are operands."""
    RULES.update(dict.fromkeys(names.split(), function))
    if numbers:
        TAKES_NUMBERS.update(names.split())


def reshape(x: Value, shape: Sequence[int]) -> Value:
    return linear(lambda node: arrays.reshape(node, shape), x)


def select(x: Value, axis: int, key: Any) -> Value:
    return linear(lambda node: arrays.select(node, (*[slice(None)] * (axis % len(x.shape)), key)), x)
