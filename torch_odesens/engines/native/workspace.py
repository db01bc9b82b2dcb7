"""A run of the native engine: a C record that points into arrays kept alive here."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...graph.sparsity import Band
from ...model.lanes import Lanes
from ...model.system import Variant
from ..drivers.run import Run
from ..members import share_of, side_by_side
from ..workspace import Array, Workspace
from .kernel import Kernel
from .library import driver
from .record import Record

# The arithmetic between two returns to Python, where Ctrl-C is noticed: some tens of milliseconds.
WORK_PER_CALL = 30_000_000
SMALLEST_FOR_LAPACK = 40


def _address(array: Array) -> int:
    if isinstance(array, Tensor):
        return array.data_ptr()
    return ctypes.addressof(ctypes.c_char.from_buffer(array)) if array.size else 0


@cache
def _lapack(name: str) -> int:
    from scipy.linalg import cython_lapack

    capsule = cython_lapack.__pyx_capi__[name]
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return get_pointer(capsule, get_name(capsule))


class NativeWorkspace(Workspace):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.s = Record()
        self._attached: dict[str, Any] = {}
        self._step_work = 500
        self._any_stiff = self.members.problem.settings.method.stiff

    def attach(self, field: str, array: Array) -> None:
        self._attached[field] = array
        setattr(self.s, field, _address(array))

    def attach_members(self, field: str, array: Array) -> None:
        part = share_of(array, self.chunk)
        if isinstance(part, Tensor):
            part = part.contiguous().resolve_neg()
        self.attach(field, part)
        if part.shape[0] > 1:
            setattr(self.s, f"{field}_stride", part[0].numel() if isinstance(part, Tensor) else part[0].size)

    def attach_inputs(self, seeds: Tensor | None) -> None:
        problem = self.members.problem
        data = problem.results.get("data")
        if data is None:
            parts: list[Any] = [problem.numbers[None], *(share_of(x, self.chunk) for x in self.members.values[1:])]
            data = side_by_side(parts)
            if self.members.count == 1:
                problem.results["data"] = data
        self.attach_members("data", data)
        if seeds is not None:
            self.attach_members("seeds", seeds)

    def attach_kernel(self, field: str, name: str, variant: Variant, lanes: Lanes) -> None:
        system = self.system
        kernel = system.kept((name, variant), lambda: Kernel(system.program(name, variant)))
        # The three addresses that make a kernel, then its work space, whose stamp must start as zero.
        block = np.empty(4 + kernel.work_size, np.int64)
        self.attach(field, block)
        block[:5] = kernel.address, getattr(self.s, field) + 32, lanes.packed.data_ptr(), 0, 0
        self._attached[f"{field} parts"] = kernel, lanes
        self._step_work += (self.s.all_stages or 4) * kernel.work * lanes.count

    def attach_newton(self) -> int:
        s, size, band = self.s, self.system.size, self.system.band
        if 2 * band.lower + band.upper + 1 >= size // 2:
            band = Band.full(size)
            if size >= SMALLEST_FOR_LAPACK:
                s.getrf, s.getrs = _lapack("dgetrf"), _lapack("dgetrs")
        s.lower, s.upper = (band.upper, band.lower) if s.backward else (band.lower, band.upper)
        colours = min(size, s.lower + s.upper + 1)
        self.check_jacobian_memory(colours)
        self.attach("ordering", band.order)
        probes = np.zeros((colours + 1, size))
        probes[1 + np.arange(size) % colours, band.order] = 1
        self.attach("probes", probes)
        self.attach("scratch", np.empty(size * s.lanes))
        self.reserve("responses", probes.size)
        self.reserve("factors", size * min(size, 2 * s.lower + s.upper + 1))
        self.reserve("pivots", size + 5, np.int64)
        self._step_work += size * colours * (colours // 8 + 4 * s.lanes)
        return colours

    def allocate_rows(self, count: int) -> None:
        s = self.s
        s.stride = -(-s.lanes * s.width // 4) * 4
        self._rows = self.reserve("rows", count * s.stride)
        self.attach("pair", np.empty(2))
        self._step_work += count * count * s.stride // 4

    def grow_tape(self, rows: int) -> None:
        old = self._attached.get("tape", np.empty(0))
        tape = np.empty(rows * self.s.stride)
        tape[: len(old)] = old
        self.attach("tape", tape)

    def follow(self, forward: Any) -> None:
        self._attached["primal"] = forward
        self.s.primal = ctypes.addressof(forward.s)

    def row(self, number: int) -> Tensor:
        s = self.s
        return torch.from_numpy(self._rows[number * s.stride :][: s.lanes * s.width]).view(s.lanes, s.width)

    def set_row(self, number: int, values: Tensor) -> None:
        self.row(number).copy_(values)

    def drive(self, function: Callable[[Run], None]) -> None:
        s = self.s
        compiled = driver(function, bool(s.stiff or self._any_stiff))
        s.fuel = 0
        while s.fuel == 0:
            if self.cancel is not None and self.cancel.is_set():
                raise KeyboardInterrupt
            s.fuel = 2 + WORK_PER_CALL // self._step_work
            compiled(ctypes.addressof(s))

    def save_record(self) -> bytes:
        return bytes(self.s)

    def restore_record(self, record: bytes) -> None:
        ctypes.memmove(ctypes.addressof(self.s), record, len(record))
