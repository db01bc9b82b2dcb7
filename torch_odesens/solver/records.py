"""The kinds of data that drivers may use."""

import abc
import inspect
from typing import Any, Protocol


class Floats(Protocol):
    """A flat array of float64 on the host: a list or a NumPy array in Python, a pointer in machine code."""

    def __getitem__(self, index: Any, /) -> Any: ...

    def __setitem__(self, index: Any, value: Any, /) -> None: ...


class Ints(Floats, Protocol):
    """The same, of int64."""


class Record(abc.ABC):  # noqa: B024
    """An object whose annotated fields are numbers, arrays or other records. Numbers start at zero.

    A record with abstract methods is a contract. Each class that fills one in is compiled on its own.
    """

    def __init_subclass__(cls) -> None:
        for name, kind in inspect.get_annotations(cls).items():
            if kind in (float, int, bool) and not hasattr(cls, name):
                setattr(cls, name, kind())


class Driver(Record):
    """A job that can stop after any step and go on later, which serves Ctrl-C, checkpoints and threads alike."""

    fuel: int  # how many more steps it may try before it returns

    @abc.abstractmethod
    def run(self) -> None:
        """Work until the job is done, the fuel is spent, or more memory is needed."""


class BatchDriver(Driver):
    """It works on the members from `member` up to `last_member`."""

    member: int
    last_member: int


def records_from(root: Record) -> list[Record]:
    """`root`, and all the records that it leads to."""
    found = {id(root): root}
    pending = [root]
    while pending:
        for value in vars(pending.pop()).values():
            if isinstance(value, Record) and id(value) not in found:
                found[id(value)] = value
                pending.append(value)
    return list(found.values())
