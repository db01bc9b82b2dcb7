"""A prepared model, and the one cache in which prepared things are kept."""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

from ..model.lock import Keeper
from ..model.model import Model


class Plan(Keeper):
    """A model with all that has been derived, compiled and laid out for it. That lives as long as the plan."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model


class Cache:
    """Keeps the `capacity` entries that were used last. Threads may share it."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._entries: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = threading.RLock()

    def get(self, key: Hashable) -> Any:
        with self._lock:
            found = self._entries.get(key)
            if found is not None:
                self._entries.move_to_end(key)
            return found

    def put(self, key: Hashable, value: Any) -> None:
        with self._lock:
            self._entries[key] = value
            self._entries.move_to_end(key)
            while len(self._entries) > self.capacity:
                self._entries.popitem(last=False)

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()


CACHE = Cache(128)
