"""The value of each slot of a trace, with views and in-place changes turned into pure expressions."""

from dataclasses import dataclass

import numpy as np

from ...graph.arrays import broadcast, positions
from ..observer import Untraceable
from .complex import Value, gathered, linear


@dataclass(eq=False)
class Cell:
    """A tensor's storage. It is `entangled` if a tensor that is not known as its view shares it."""

    value: Value
    entangled: bool = False
    written: bool = False


class Memory:
    def __init__(self) -> None:
        self.cells: dict[int, Cell] = {}
        self._views: dict[int, np.ndarray] = {}

    def create(self, slot: int, value: Value) -> None:
        self.cells[slot] = Cell(value)
        self._views.pop(slot, None)

    def create_view(self, slot: int, base: int, index: np.ndarray) -> None:
        self.cells[slot] = self.cells[base]
        self._views[slot] = np.asarray(self._views[base].ravel()[index]) if base in self._views else index

    def entangle(self, *slots: int) -> None:
        for slot in slots:
            self.cells[slot].entangled = True

    def read(self, slot: int) -> Value:
        if slot not in self.cells:
            raise Untraceable("it uses the indices of a maximum or a minimum")
        value = self.cells[slot].value
        return gathered([value], self._views[slot]) if slot in self._views else value

    def write(self, slot: int, value: Value) -> None:
        cell = self.cells[slot]
        if cell.entangled:
            raise Untraceable("it changes a tensor in place that shares its memory with another")
        view = self._views.get(slot)
        shape = cell.value.shape if view is None else view.shape
        value = linear(lambda node: broadcast(node, shape), value)
        if view is not None:
            index = positions(cell.value.shape)
            index.reshape(-1)[view.ravel()] = cell.value.size + np.arange(view.size)
            value = gathered([cell.value, value], index)
        cell.value, cell.written = value, True
