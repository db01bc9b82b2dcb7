"""Joins the mirrors of ordinary drivers to the records that make lanes of them, and parts them again."""

import ctypes
from collections.abc import Collection
from functools import cache
from typing import Any

from ....model.controls import LIVE
from ....solver.records import Floats, Ints, Record
from ....solver.steppers.contract import Stepper
from ..batch import ByMember, NativeBatch, NativeGradients
from ..layout import fields_of
from ..mirror import Mirror
from .kernel import Bundle, FusedKernel
from .lockstep import Lane, Lockstep
from .steppers import FREE, AdjointLaneStepper, ForwardLaneStepper

# A stand-in has the fields of the contract in common with its method. They follow the address of its table.
_WORD = 8
_STEPPER_BYTES = _WORD * len(fields_of(Stepper))
# As for any driver: numba's convention has places for a result and an exception.
_RUN = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)


def _link(structure: Any, **targets: Any) -> None:
    """Only the machine code follows these links. Python's attributes stay as they were."""
    for name, target in targets.items():
        setattr(structure, f"address_of_{name}", ctypes.addressof(target))


@cache
def _task_fields(kind: type[Record], own: Collection[str]) -> tuple[list[str], list[str]]:
    """The names in a mirror of its numbers and pointers to arrays, and of its arrays by member."""
    fields = {name: x for name, x in fields_of(kind).items() if name not in own}
    plain = [name for name, x in fields.items() if x in (int, float, bool)]
    plain += [f"address_of_{name}" for name, x in fields.items() if x in (Floats, Ints)]
    return plain, [name for name, x in fields.items() if x is ByMember]


def _share(kind: type[Record], own: tuple[str, ...], leader: Any, followers: list[Any]) -> None:
    plain, by_member = _task_fields(kind, own)
    for name in plain:
        value = getattr(leader, name)
        for follower in followers:
            setattr(follower, name, value)
    for name in by_member:
        address, stride = getattr(leader, name).address_of_values, getattr(leader, name).stride
        for follower in followers:
            array = getattr(follower, name)
            array.address_of_values, array.stride = address, stride


def share_batch(leader: Any, followers: list[Any]) -> None:
    """Bind them to the leader's task, for as long as the leader holds it."""
    _share(NativeBatch, ("data",), leader, followers)
    for follower in followers:
        follower.data = leader.data.copy()


def share_gradients(leader: Any, followers: list[Any]) -> None:
    _share(NativeGradients, ("sizes", "units"), leader, followers)


class Wiring:
    """An active `Lockstep`, whose lanes can be joined to any drivers that fit its kernels."""

    def __init__(self, onward: FusedKernel, backward: FusedKernel | None, control_count: int) -> None:
        lockstep, width = Lockstep(), onward.width
        bundles = [Bundle(kernel, control_count) for kernel in (onward, backward) if kernel is not None]
        lanes = [Lane() for _ in range(width)]
        for number, lane in enumerate(lanes):
            lane.onward = lane.backward = ForwardLaneStepper(number, bundles[0])
            if backward is not None:
                lane.backward = AdjointLaneStepper(number, bundles[1])
            lane.following = lanes[(number + 1) % width]
        lockstep.first, lockstep.width = lanes[0], width
        self._mirror, self._changing_controls = Mirror(), control_count - LIVE
        self.lockstep = self._mirror.reflect(lockstep)
        self.lockstep.entry_point = _RUN(ctypes.c_int64.from_address(self.lockstep.table).value)
        self._lanes = [self._mirror.reflect(lane) for lane in lanes]

    def join(self, number: int, forward: Any, sweep: Any) -> None:
        """`sweep` is None if there is only the forward solve."""
        lane = self._lanes[number]
        lane.sweeps, lane.is_waiting, lane.is_busy = sweep is not None, False, False
        _link(lane, forward=forward)
        _link(lane.onward, forward=forward)
        self._stand_in(lane.onward, forward.integrator, forward, forward)
        if sweep is not None:
            _link(lane, sweep=sweep)
        if lane.backward is not lane.onward:
            _link(lane.backward, adjoint=sweep.rule.system, position=sweep.position)
            self._stand_in(lane.backward, sweep.rule.integrator, sweep, forward)

    def part(self, number: int, forward: Any, sweep: Any) -> None:
        lane = self._lanes[number]
        _link(forward.integrator, stepper=forward.integrator.stepper)
        if lane.backward is not lane.onward:
            _link(sweep.rule.integrator, stepper=sweep.rule.integrator.stepper)

    def _stand_in(self, stepper: Any, integrator: Any, driver: Any, forward: Any) -> None:
        method = integrator.stepper
        ctypes.memmove(ctypes.addressof(stepper) + _WORD, ctypes.addressof(method) + _WORD, _STEPPER_BYTES)
        _link(stepper, method=method, native=method.vectors, batch=forward.batch, driver=driver)
        stepper.address_of_controls = forward.system.programs.address_of_controls
        stepper.phase = FREE
        stepper.stamp = stepper.held = stepper.output_count = stepper.control_count = 0
        stepper.has_interpolant = stepper.lacks_scale = False
        if forward.has_switches:
            stepper.control_count = self._changing_controls
        _link(integrator, stepper=stepper)
