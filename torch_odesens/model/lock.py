"""Graphs share their nodes and LLVM its context, so one thread builds at a time."""

import os
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class _Building:
    """Holds the lock, so that a forked process can have a new one."""

    lock = threading.RLock()


def building() -> threading.RLock:
    return _Building.lock


def take_spare(spares: list[T]) -> T | None:
    """Threads may share the list."""
    try:
        return spares.pop()
    except IndexError:
        return None


class Keeper:
    """Keeps what is built for it, for as long as it lives."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Any] = {}

    def kept(self, key: Hashable, build: Callable[[], T]) -> T:
        """`build()`, computed once."""
        if key not in self._kept:
            with building():
                if key not in self._kept:
                    self._kept[key] = build()
        return self._kept[key]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _Building.lock.acquire(),
        after_in_parent=lambda: _Building.lock.release(),
        after_in_child=lambda: setattr(_Building, "lock", threading.RLock()),
    )
