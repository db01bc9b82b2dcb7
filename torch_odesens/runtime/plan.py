"""A prepared model, and the one cache in which prepared things are kept."""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from functools import cached_property
from typing import Any, NamedTuple

from ..backends.llvm.kernel import code_size
from ..graph.arrays import MATMUL, arithmetic
from ..graph.node import ancestors
from ..graph.vectorise import vectorise
from ..model.lock import Keeper, building
from ..model.model import Model

# Straight-line code of this size, with its derivatives, takes LLVM some ten seconds.
MOST_INSTRUCTIONS = 25_000


class Costs(NamedTuple):
    """The size of a model: of its code, its matrix products in one call, their weights, and its largest array."""

    instructions: int
    multiplications: int
    weights: int
    largest_array: int

    @property
    def obstacle(self) -> str | None:
        """Why it cannot be compiled."""
        if self.instructions <= MOST_INSTRUCTIONS:
            return None
        return (
            f"its graph is too large to compile quickly: about {self.instructions} instructions, where the limit is "
            f"{MOST_INSTRUCTIONS}. Operations on whole arrays compile to far fewer than Python loops do"
        )


class Plan(Keeper):
    """A model with all that has been derived, compiled and laid out for it. That lives as long as the plan."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model

    @cached_property
    def costs(self) -> Costs:
        """The code is measured after its small operations are packed into loops."""
        model = self.model
        with building():
            read = {arg for node in model.nodes for arg in node.args}
            outputs = [model.rhs, *(node for node in model.nodes if node not in read)]
            products = [node for node in model.nodes if node.op is MATMUL and node.varying]
            return Costs(
                instructions=code_size(ancestors(vectorise(outputs))),
                multiplications=arithmetic(products),
                weights=sum(x.size for x in {arg for node in products for arg in node.args if not arg.varying}),
                largest_array=max(node.size for node in model.nodes),
            )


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
