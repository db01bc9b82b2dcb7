"""Graphs share their nodes and LLVM its context, so one thread builds at a time."""

import os
import threading


class _Building:
    """Holds the lock, so that a forked process can have a new one."""

    lock = threading.RLock()


def building() -> threading.RLock:
    return _Building.lock


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _Building.lock.acquire(),
        after_in_parent=lambda: _Building.lock.release(),
        after_in_child=lambda: setattr(_Building, "lock", threading.RLock()),
    )
