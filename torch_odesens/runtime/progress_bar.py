"""The bar of `progress=True`. The drivers know nothing of it: it reads their clocks whenever their fuel is spent."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from ..solver.progress import RUNNING
from ..solver.reverse.sweep import SOLVING, SWEEPING

# A pass that takes fewer seconds than this shows nothing.
DELAY = 0.5
# The share of a backward pass that goes to solving forward again.
FORWARD_SHARE = 0.25
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}]"


class ProgressBar:
    """For each pass over all members in turn. It counts members, and fractions of them. Threads may share it."""

    def __init__(self) -> None:
        self.total = 1
        self._title: str | None = None
        self._done, self._started = 0.0, math.inf
        self._shown: Any = None
        self._lock = threading.Lock()

    @contextmanager
    def showing(self, order: int, members: int, context: AbstractContextManager[None]) -> Iterator[None]:
        """A pass for a derivative of that order over so many members, made in that context."""
        self._title = ("solve", "backward", f"backward, order {order}")[min(order, 2)]
        self.total, self._done, self._started = members, 0.0, math.inf
        try:
            with context:
                yield
            if self._shown is not None:
                self._shown.n = self._shown.total
        finally:
            shown, self._shown, self._title = self._shown, None, None
            if shown is not None:
                shown.close()

    def advance(self, members: float) -> None:
        with self._lock:
            now = time.monotonic()
            self._started = min(self._started, now)
            self._done = min(self._done + members, self.total)
            if self._shown is not None:
                self._shown.update(self._done - self._shown.n)
            elif self._title is not None and now - self._started >= DELAY:
                from tqdm.auto import tqdm

                # Under a bar of the user's own, this one vanishes when it is done.
                options = {"leave": None, "bar_format": _FORMAT, "miniters": 0}
                self._shown = tqdm(desc=self._title, total=self.total, initial=self._done, **options)

    def onlooker(self) -> Callable[[Any], None]:
        """For one thread's workspace, whose driver it is shown."""
        last_member, position = -1, 0.0

        def look(driver: Any) -> None:
            nonlocal last_member, position
            if driver.last_member != last_member:
                last_member, position = driver.last_member, _position(driver)
            reached = max(_position(driver), position)
            self.advance(reached - position)
            position = reached

        return look


def _share(elapsed: float, forward: Any) -> float:
    """On the way to a steady state it stays at zero."""
    if not 0 < forward.clock.end < math.inf:
        return 0.0
    return min(elapsed / forward.clock.end, 1.0)


def _forward_share(forward: Any) -> float:
    if forward.progress.status != RUNNING:
        return 0.0
    return _share(forward.clock.base + forward.clock.t, forward)


def _position(driver: Any) -> float:
    """The members that it has done, and its share of the present one."""
    if hasattr(driver, "phase"):
        if driver.phase == SOLVING:
            return driver.member + FORWARD_SHARE * _forward_share(driver.forward)
        if driver.phase == SWEEPING:
            return driver.member + 1 - (1 - FORWARD_SHARE) * _share(driver.position.reached, driver.forward)
        return driver.member
    # The vector loop has several members at once, and no clock of its own.
    return driver.member + (_forward_share(driver) if hasattr(driver, "clock") else 0)
