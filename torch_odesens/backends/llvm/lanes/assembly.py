"""Builds the vector loop on the scalar drivers of its lanes."""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np

from ....graph.elementwise import EDGE
from ....methods import Auto, Method, Tableau
from ....model.controls import BLOCKS, MODES
from ....model.directed import DirectedModel, Job, Variant
from ....model.model import TIME
from ....model.program import Program
from ....model.tangents import Tangents, tangents_for
from ....solver.forward import ForwardSolve
from ....solver.reverse.adjoint import AdjointRule
from ....solver.reverse.sweep import ReverseSweep
from ....solver.steppers.runge_kutta import RungeKutta
from ....solver.switching.crossings import Crossings
from ....solver.vectors import OWN
from ..backend import NativeBackend
from ..kernel import Kernel, suits_members
from ..primitives import MOST_TERMS
from ..programs import NativePrograms, Routine
from .adjoint import AdjointLanes
from .contract import Seat, Seats, Stepping
from .forward import ForwardLanes
from .model import LaneModel
from .numbers import WIDTH
from .solve import LaneSolve

# Past this many entries in a vector, the scalar drivers fill the registers as well, and the lanes overflow the cache.
MOST_ENTRIES = 96
# Each member's inputs are copied into its lane.
MOST_INPUTS = 4096


def _explicit(method: Method) -> Tableau | None:
    tableau = method.explicit if isinstance(method, Auto) else method
    return tableau if isinstance(tableau, Tableau) and tableau.all_stages <= MOST_TERMS else None


def _kernel(system: DirectedModel, job: Job, variant: Variant, tangents: Tangents) -> Kernel | None:
    def build() -> Kernel | None:
        program = system.program(job, variant)
        return Kernel(program, tangents, variant.first_seed, WIDTH) if suits_members(program) else None

    return system.kept((job, variant, WIDTH), build)


def _forward_jobs(system: DirectedModel, variant: Variant, tangents: Tangents) -> dict[Job, tuple[Variant, Tangents]]:
    jobs, plain = {Job.SLOPE: (variant, tangents)}, (Variant(), tangents_for(0, 0))
    if system.landmark is not None:
        jobs[Job.LANDMARK] = plain
    if system.switches.count and system.time_to_crossing is None:
        jobs[Job.MARGINS] = plain
    return jobs


def suits_lanes(system: DirectedModel, variant: Variant, tangents: Tangents, method: Method) -> bool:
    """Whether the lanes can take the forward steps. If so, their kernels are compiled now."""
    if _explicit(method) is None or system.algebraic or tangents.count * system.size > MOST_ENTRIES:
        return False
    if sum(node.size for node in system.model.inputs) > MOST_INPUTS:
        return False
    # A margin that is curved needs bounds on it in each step.
    if system.switches.count and system.survey is not None:
        return False
    return all(_kernel(system, job, *carried) for job, carried in _forward_jobs(system, variant, tangents).items())


def _suits_adjoint(backend: NativeBackend, sweep: ReverseSweep, pulled: tuple[int, ...], method: Method | None) -> bool:
    tableau, vectors = method and _explicit(method), sweep.position.vectors
    if not (tableau and tableau.adaptive and vectors.rows * vectors.width <= MOST_ENTRIES):
        return False
    return bool(_kernel(backend.system, Job.PULL_SLOPE, backend.variant._replace(pulled=pulled), backend.tangents))


def _seat(driver: ForwardSolve | ReverseSweep, goes_back: bool) -> Seat:
    seat = Seat()
    seat.driver, seat.forward = driver, driver.forward if isinstance(driver, ReverseSweep) else driver
    programs, seat.onward = seat.forward.system.programs, Stepping(seat.forward.integrator)
    assert isinstance(programs, NativePrograms)
    seat.programs = programs
    if seat.forward.has_switches:
        assert isinstance(seat.forward.switching, Crossings)
        seat.crossings = seat.forward.switching
    if goes_back:
        assert isinstance(driver, ReverseSweep) and isinstance(driver.rule, AdjointRule)
        seat.rule, seat.back = driver.rule, Stepping(driver.rule.integrator)
    return seat


def _needs_time(program: Program) -> bool:
    return TIME in program.stages or EDGE in program.stages


def _vector_count(method: RungeKutta) -> int:
    return OWN + method.all_stages + 1


def lane_solve(
    backends: Sequence[NativeBackend],
    drivers: Sequence[ForwardSolve | ReverseSweep],
    pulled: tuple[int, ...] = (),
    adjoint_method: Method | None = None,
) -> tuple[NativeBackend, Any]:
    """On the drivers that those back ends have built, one for each lane: a back end, and its active `LaneSolve`."""
    first, solve, seats = backends[0], LaneSolve(), Seats()
    system, variant, tangents = first.system, first.variant, first.tangents
    jobs = _forward_jobs(system, variant, tangents)
    if isinstance(drivers[0], ReverseSweep) and _suits_adjoint(first, drivers[0], pulled, adjoint_method):
        solve.goes_back, jobs[Job.PULL_SLOPE] = True, (variant._replace(pulled=pulled), tangents)
    built = [_seat(driver, solve.goes_back) for driver in drivers]
    seats.first, seats.addresses = built[0], np.zeros(WIDTH, np.int64)
    kernels = {job: _kernel(system, job, *carried) for job, carried in jobs.items()}
    routines = {job: Routine(kernel, jobs[job][1]) for job, kernel in kernels.items() if kernel}
    counts = tangents.columns * sum(system.model.sizes_of(variant.seeded)), MODES + BLOCKS * system.switches.count
    model = LaneModel(routines, built[0].programs, system.sign, counts)
    needs_time = system.kept((_needs_time, variant), lambda: _needs_time(system.program(Job.SLOPE, variant)))
    solve.seats, solve.onward = seats, ForwardLanes(seats, model, _vector_count(built[0].onward.explicit), needs_time)
    if solve.goes_back:
        solve.back = AdjointLanes(seats, model, _vector_count(built[0].back.explicit))
    backend = NativeBackend.joining(backends)
    seats.addresses[:] = [ctypes.addressof(backend.reflect(seat)) for seat in built]
    return backend, backend.activate(solve)
