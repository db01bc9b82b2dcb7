"""Copies of records in C structures, on which the compiled methods work. Python reads and writes them by name."""

import ctypes
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np

from ...solver.records import Floats, Ints, Record, records_from
from .lanes.numbers import WIDTH, Lanes
from .layout import fields_of, table_of
from .library import load_tables

# Vector loads are fastest from multiples of this many bytes.
ALIGNMENT = 64

_SCALARS = {float: ctypes.c_double, int: ctypes.c_int64, bool: ctypes.c_int64}
_ARRAYS: dict[type, type] = {Floats: np.float64, Ints: np.int64, Lanes: np.float64}
_first_byte: Any = ctypes.c_char.from_buffer


def address_of(array: np.ndarray) -> int:
    return ctypes.addressof(_first_byte(array)) if array.size else 0


def aligned_zeros(count: int) -> np.ndarray:
    block = np.zeros(count + ALIGNMENT // 8)
    skipped = -address_of(block) % ALIGNMENT // 8
    return block[skipped : skipped + count]


def _array_field(name: str) -> property:
    """Holds the array, and gives the structure its address. The array must be contiguous."""
    pointer = f"address_of_{name}"

    def attach(structure: Any, array: np.ndarray) -> None:
        if structure.arrays.get(name) is not array:
            structure.arrays[name] = array
            setattr(structure, pointer, address_of(array))

    return property(lambda structure: structure.arrays[name], attach)


@cache
def _structure(kind: type[Record]) -> type[ctypes.Structure]:
    fields: list[tuple[str, Any]] = [("table", ctypes.c_int64)]
    members: dict[str, Any] = {"_fields_": fields}
    for name, annotation in fields_of(kind).items():
        if annotation in _SCALARS:
            fields.append((name, _SCALARS[annotation]))
        else:
            fields.append((f"address_of_{name}", ctypes.c_int64))
            if annotation in _ARRAYS:
                members[name] = _array_field(name)
    return type(kind.__name__, (ctypes.Structure,), members)


class Mirror:
    """Records that were reflected together, or earlier, point to each other as their originals do."""

    def __init__(self, earlier: Iterable["Mirror"] = ()) -> None:
        self._reflections: dict[int, Any] = {key: x for mirror in earlier for key, x in mirror._reflections.items()}
        self._arrays: dict[int, np.ndarray] = {}

    @property
    def structures(self) -> list[Any]:
        return list(self._reflections.values())

    @property
    def arrays(self) -> list[np.ndarray]:
        """Those that the records were made with."""
        return list(self._arrays.values())

    def reflect(self, root: Record) -> Any:
        new = [record for record in records_from(root) if id(record) not in self._reflections]
        tables = load_tables(map(type, new))
        for record in new:
            structure: Any = _structure(type(record))()
            structure.arrays, structure.table = {}, tables[type(record)].address if table_of(type(record)) else 0
            self._reflections[id(record)], structure.original = structure, record
        for record in new:
            self._fill(self._reflections[id(record)], record)
        return self._reflections[id(root)]

    def _fill(self, structure: Any, record: Record) -> None:
        for name, annotation in fields_of(type(record)).items():
            value = getattr(record, name, None)
            if annotation is Lanes:
                value = aligned_zeros(WIDTH)
            elif value is None:
                continue
            if annotation in _ARRAYS:
                value = self._arrays.setdefault(id(value), np.ascontiguousarray(value, _ARRAYS[annotation]))
            elif annotation not in _SCALARS:
                value = self._reflections[id(value)]
                setattr(structure, f"address_of_{name}", ctypes.addressof(value))
            setattr(structure, name, value)
