"""The value of each slot of a trace, with views and in-place changes turned into pure expressions."""

import numpy as np

from ...functions.observer import Untraceable
from ...graph.arrays import positions
from .complex import Value, broadcast_to, gathered


class Cell:
    """A tensor's storage.

    Writes to parts of it are only noted until it is read, so that filling it entry by entry takes linear time.

    Attributes:
        entangled: a tensor that is not known as its view shares it.
        written: it has been changed in place.
    """

    def __init__(self, value: Value) -> None:
        self.shape = value.shape
        self.entangled = False
        self.written = False
        self._pieces = [value]
        # Once there are several pieces: for each entry, its piece and its position there.
        self._owner = self._position = np.empty(0, np.int64)

    def read(self) -> Value:
        if len(self._pieces) > 1:
            self._pieces = [self.read_at(positions(self.shape))]
        return self._pieces[0]

    def read_at(self, places: np.ndarray) -> Value:
        if len(self._pieces) == 1 or not places.size:
            return gathered(self._pieces[:1], places)
        flat = places.ravel()
        owners, which = np.unique(self._owner[flat], return_inverse=True)
        pieces = [self._pieces[k] for k in owners]
        starts = np.cumsum([0] + [piece.size for piece in pieces])
        return gathered(pieces, (starts[which] + self._position[flat]).reshape(places.shape))

    def write(self, value: Value) -> None:
        self._mark_written()
        self._pieces = [broadcast_to(value, self.shape)]

    def write_at(self, places: np.ndarray, value: Value) -> None:
        self._mark_written()
        if len(self._pieces) == 1:
            self._position = positions(self.shape).ravel()
            self._owner = np.zeros_like(self._position)
        self._owner[places.ravel()] = len(self._pieces)
        self._position[places.ravel()] = np.arange(places.size)
        self._pieces.append(broadcast_to(value, places.shape))

    def _mark_written(self) -> None:
        if self.entangled:
            raise Untraceable("it changes a tensor in place that shares its memory with another")
        self.written = True


class Memory:
    """The cell of each slot, and for a view, the places in that cell which it shows."""

    def __init__(self) -> None:
        self.cells: dict[int, Cell] = {}
        self._views: dict[int, np.ndarray] = {}

    def create(self, slot: int, value: Value) -> None:
        self.cells[slot] = Cell(value)
        self._views.pop(slot, None)

    def create_view(self, slot: int, base: int, index: np.ndarray) -> None:
        self._views[slot] = self._places(base, index)
        self.cells[slot] = self._cell(base)

    def entangle(self, *slots: int) -> None:
        for slot in slots:
            self.cells[slot].entangled = True

    def read(self, slot: int) -> Value:
        if slot in self._views:
            return self.cells[slot].read_at(self._views[slot])
        return self._cell(slot).read()

    def write(self, slot: int, value: Value) -> None:
        if slot in self._views:
            self.cells[slot].write_at(self._views[slot], value)
        else:
            self._cell(slot).write(value)

    def write_at(self, slot: int, index: np.ndarray, value: Value) -> None:
        """Assign to the slot's entries at the flat `index`. Of repeated ones, the last counts."""
        self._cell(slot).write_at(self._places(slot, index), value)

    def _cell(self, slot: int) -> Cell:
        if slot not in self.cells:
            raise Untraceable("it uses the indices of a long sort")
        return self.cells[slot]

    def _places(self, slot: int, index: np.ndarray) -> np.ndarray:
        if slot in self._views:
            return np.asarray(self._views[slot].flat[index.ravel()]).reshape(index.shape)
        return index
