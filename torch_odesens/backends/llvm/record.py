"""`Run` as a C structure. Every field takes eight bytes."""

import ctypes
from typing import Any

from ...solver.run import Run


def kind_of(annotation: Any) -> str:
    return annotation.__metadata__[0] if hasattr(annotation, "__metadata__") else annotation.__name__


FIELDS = {name: kind_of(annotation) for name, annotation in Run.__annotations__.items()}


class Record(ctypes.Structure):
    _fields_ = tuple((name, ctypes.c_double if kind == "float" else ctypes.c_int64) for name, kind in FIELDS.items())
