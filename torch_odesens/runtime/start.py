"""Where a solve of the state and its tangents starts, and with which tolerances."""

import math
import threading
from dataclasses import dataclass

from torch import Tensor

from ..model.system import Variant
from ..model.tangents import Tangents, count_tangents, tangents_for
from .batch import Array, Batch
from .native_workspace import NativeWorkspace
from .torch_workspace import EagerWorkspace
from .workspace import Workspace

ROWS_IN_A_RUN = 30


def tangent_tolerances(atol: Array, tangents: Tangents, factors: Array, tiny: float) -> Array:
    """`atol` times the `factors` [members or 1, columns + 1] of each tangent's columns. The last factor is one."""
    for columns in tangents.members:
        atol = atol * factors[:, columns]
    return atol + tiny**0.75


@dataclass
class Start:
    """The augmented system's initial state and absolute tolerance, [members or 1, tangents, size]."""

    variant: Variant
    tangents: Tangents
    initial: Array
    atol: Array
    seeds: Array | None = None

    @classmethod
    def plain(cls, members: Batch) -> "Start":
        y0, atol, tiny = members.y0[:, None], members.problem.settings.atol, math.sqrt(members.precision.tiny)
        if isinstance(atol, Tensor):
            tolerance = members.working(atol.clamp(min=tiny))[None]
        else:
            tolerance = members.zeros(1, 1, y0.shape[2]) + max(atol, tiny)
        return cls(Variant(), tangents_for(0, 0), y0, tolerance)

    @classmethod
    def along(
        cls, members: Batch, tangents: Tangents, numbers: tuple[int, ...], directions: Array | None, units: Array
    ) -> "Start":
        """Tangents along `directions` [members or 1, columns, entries of the values with those `numbers`].

        Without directions, each entry is a column. A tangent's tolerance is the state's times the `units`
        [members or 1, columns] of its columns.
        """
        plain, xp = cls.plain(members), members.xp
        size, variant = plain.initial.shape[2], Variant(tangents.order, tuple([k for k in numbers if k]))
        if directions is None:
            variant = Variant(tangents.order, variant.seeded, (), True, size * (0 in numbers))
            directions = xp.eye(tangents.columns, **members.form)[None]
        count = len(directions) if len(plain.initial) == 1 else len(plain.initial)
        initial = members.zeros(count, tangents.count, size)
        initial[:, :1] = plain.initial
        if 0 in numbers:
            initial[:, 1 : 1 + tangents.columns], directions = directions[:, :, :size], directions[:, :, size:]
        factors = members.zeros(len(units), tangents.columns + 1) + 1
        factors[:, :-1] = units
        return cls(
            variant,
            tangents,
            initial,
            tangent_tolerances(plain.atol, tangents, factors, members.precision.tiny),
            directions,
        )

    def workspace(self, members: Batch, chunk: range, order: int, cancel: threading.Event | None) -> Workspace:
        """`order` is that of the derivative in the end, which a reverse sweep raises by one."""
        kind = NativeWorkspace if members.native else EagerWorkspace
        system = members.problem.system(members.times.sign(chunk.start), order)
        space = kind(members, chunk, system, self.variant, self.tangents, cancel)
        space.set_up_forward(self.initial, self.atol, self.seeds)
        space.s.may_release = members.problem.may_release(order)
        return space


def value_start(members: Batch) -> Start:
    """For the state alone, unless its outputs would take too much memory."""
    problem = members.problem
    outputs = members.count * problem.time_count * members.y0.shape[1]
    problem.check_memory(outputs * members.precision.bits // 64, "The solution", "Ask for fewer output times")
    return Start.plain(members)


def unit_start(members: Batch, order: int, numbers: tuple[int, ...], columns: int) -> Start:
    """For whole derivative tensors, unless they would take too much memory."""
    size = members.y0.shape[1]
    outputs = members.count * members.problem.time_count * size
    members.problem.check_memory(
        (outputs + ROWS_IN_A_RUN * size + 40) * count_tangents(columns, order) + (outputs + columns) * columns**order,
        f"The sensitivities of order {order} of {size} states by {columns} inputs",
        'Use sensitivity="adjoint" with solve, ask for fewer output times',
    )
    return Start.along(members, tangents_for(columns, order), numbers, None, members.units(numbers))
