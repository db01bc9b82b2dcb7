"""The memory of a native run as one block: the record, the kernels' addresses, then the arrays.

It is laid out once for each kind of run. A run then costs one allocation, and a checkpoint one copy.
"""

import ctypes
from typing import Any

import numpy as np

from .record import FIELDS, Record

_PLACES = {name: k for k, name in enumerate(FIELDS)}
_KERNELS = ("slope", "guards", "jump", "report", "jacobian")
_HEAD = len(FIELDS) + 3 * len(_KERNELS)


def address_of(array: Any) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(array)) if array.size else 0


class Image:
    """
    Attributes:
        record: the fields that are the same in every run.
        size: the block's length in words of eight bytes.
        step_work: roughly the arithmetic in one step.
        kept: what the record points to outside the block.
    """

    def __init__(self) -> None:
        self._head = np.zeros(_HEAD, np.int64)
        self.record = Record.from_buffer(self._head.data)
        self.size, self.step_work = _HEAD, 500
        self.kept: list[Any] = []
        self._pointers = np.zeros(_HEAD, np.int64)

    def _point(self, place: int, at: int) -> None:
        self._head[place], self._pointers[place] = 8 * at, 1

    def _room(self, size: int) -> int:
        at = -(-self.size // 4) * 4
        self.size = at + size
        return at

    def reserve(self, field: str, size: int) -> None:
        self._point(_PLACES[field], self._room(size))

    def add_kernel(self, field: str, code: int, work_size: int, table: int) -> None:
        at = len(FIELDS) + 3 * _KERNELS.index(field)
        self._point(_PLACES[field], at)
        self._head[[at, at + 2]] = code, table
        self._point(at + 1, self._room(work_size))

    def block(self) -> np.ndarray:
        block = np.zeros(self.size + 3, np.int64)
        # Vector loads are faster from multiples of 32 bytes.
        address = address_of(block)
        skipped = -address % 32
        block = block[skipped // 8 :]
        block[:_HEAD] = self._head + self._pointers * (address + skipped)
        return block
