"""A run of the native engine: a C record that points into its own block, and into arrays kept alive here."""

import ctypes
from collections.abc import Callable, Hashable
from functools import cache
from typing import Any

import numpy as np

from ..backends.llvm.image import Image, address_of
from ..backends.llvm.kernel import Kernel
from ..backends.llvm.library import driver
from ..backends.llvm.record import Record
from ..graph.sparsity import Band
from ..model.system import Variant
from ..model.tangents import Tangents
from ..solver.run import Run
from .batch import Array, share_of
from .threads import Cancelled
from .workspace import Workspace, grown

# The arithmetic between two returns to Python, where Ctrl-C is noticed: some tens of milliseconds.
WORK_PER_CALL = 30_000_000
SMALLEST_FOR_LAPACK = 40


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
    def create(self, key: Hashable, lay_out: Callable[[], None]) -> None:
        self._image = self.system.kept(key, lambda: self._make_image(lay_out))
        self._attached: dict[str, Any] = {}
        self._stiff = self.members.problem.settings.method.stiff
        if self._image.record.stiff:
            # The image may have been laid out under another limit.
            self.check_jacobian_memory(self._image.record.colours)
        self._block = self._image.block()
        self.s = Record.from_buffer(self._block.data)

    def _make_image(self, lay_out: Callable[[], None]) -> Image:
        self._image, self._attached = Image(), {}
        self.s = self._image.record
        lay_out()
        self._image.kept += self._attached.values()
        return self._image

    def attach(self, field: str, array: Array) -> None:
        self._attached[field] = array
        setattr(self.s, field, address_of(array))

    def attach_members(self, field: str, array: Array) -> None:
        if len(array) > 1:
            array = share_of(array, self.chunk)
            setattr(self.s, f"{field}_stride", array[0].size)
        self.attach(field, np.ascontiguousarray(array))

    def attach_inputs(self, seeds: Array | None) -> None:
        members = self.members
        parts = [members.problem.numbers[None], *members.values[1:]]
        if members.count > 1:
            parts = [share_of(x, self.chunk) for x in parts]
            count = max(map(len, parts))
            parts = [np.broadcast_to(x, (count, x.shape[1])) for x in parts]
        data = np.ascontiguousarray(np.concatenate(parts, 1))
        self.attach("data", data)
        self.s.data_stride = data.shape[1] * (len(data) > 1)
        if seeds is not None:
            self.attach_members("seeds", seeds)

    def reserve(self, field: str, size: int) -> None:
        self._image.reserve(field, size)

    def reserve_rows(self, count: int) -> None:
        s = self.s
        s.stride = self.row_bytes // 8
        self.reserve("rows", count * s.stride)
        self.reserve("unit", 1)
        self._image.step_work += count * count * s.stride // 4

    def reserve_kernel(self, field: str, name: str, variant: Variant, tangents: Tangents) -> None:
        system, image = self.system, self._image
        kernel = system.kept(
            (name, variant), lambda: Kernel(system.program(name, variant), tangents, variant.first_seed)
        )
        image.add_kernel(field, kernel.address, kernel.work_size, address_of(tangents.packed))
        image.kept += kernel, tangents
        image.step_work += (self.s.all_stages or 4) * kernel.work * tangents.count

    def reserve_newton(self) -> int:
        s, size, band = self.s, self.system.size, self.system.band
        if 2 * band.lower + band.upper + 1 >= size // 2:
            band = Band.full(size)
            if size >= SMALLEST_FOR_LAPACK:
                s.getrf, s.getrs = _lapack("dgetrf"), _lapack("dgetrs")
        s.lower, s.upper = (band.upper, band.lower) if s.backward else (band.lower, band.upper)
        colours = min(size, s.lower + s.upper + 1)
        self.check_jacobian_memory(colours)
        self.attach("ordering", band.order)
        self.reserve("probes", (colours + 1) * size)
        self.reserve("responses", (colours + 1) * size)
        self.reserve("scratch", size * s.tangents)
        self.reserve("factors", size * min(size, 2 * s.lower + s.upper + 1))
        self.reserve("pivots", size + 5)
        self._image.step_work += size * colours * (colours // 8 + 4 * s.tangents)
        return colours

    def grow_tape(self, rows: int) -> None:
        self.attach("tape", grown(self._attached.get("tape", np.empty(0)), rows * self.s.stride))

    def follow(self, forward: Any) -> None:
        self._attached["primal"] = forward
        self.s.primal = ctypes.addressof(forward.s)

    def row(self, number: int) -> Array:
        s = self.s
        offset = s.rows - ctypes.addressof(s) + 8 * number * s.stride
        return np.ndarray((s.tangents, s.width), np.float64, self._block, offset)

    def set_row(self, number: int, values: Array) -> None:
        self.row(number)[:] = values

    def drive(self, function: Callable[[Run], None]) -> None:
        s = self.s
        compiled = driver(function, self._stiff or bool(s.stiff))
        s.fuel = 0
        while s.fuel == 0:
            if self.cancel is not None and self.cancel.is_set():
                raise Cancelled
            s.fuel = 2 + WORK_PER_CALL // self._image.step_work
            compiled(ctypes.addressof(s))

    def checkpoint(self) -> np.ndarray:
        return self._block.copy()

    def restore(self, checkpoint: np.ndarray) -> None:
        self._block[:] = checkpoint

    @property
    def checkpoint_bytes(self) -> int:
        return self._block.nbytes + 200
