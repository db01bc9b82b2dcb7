"""How a record lies in memory: the address of its table of methods, then eight bytes for each field."""

import inspect
from collections.abc import Callable
from functools import cache

from ...solver.records import Record


@cache
def fields_of(kind: type[Record]) -> dict[str, type]:
    """Those of its bases come first, so that a record can stand for its contract."""
    return {name: x for base in reversed(kind.__mro__) for name, x in inspect.get_annotations(base).items()}


@cache
def table_of(kind: type[Record]) -> list[str]:
    """The abstract methods of its contract. They are called through the table, and all others directly."""
    return [
        name
        for base in reversed(kind.__mro__)
        for name, member in vars(base).items()
        if getattr(member, "__isabstractmethod__", False)
    ]


def method_of(kind: type[Record], name: str) -> tuple[Callable[..., object], type[Record]]:
    """The function, and the class that defines it."""
    owner = next(base for base in kind.__mro__ if name in vars(base))
    return vars(owner)[name], owner
