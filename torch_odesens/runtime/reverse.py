"""The reverse sweep for all members: a gradient, or its derivative along the tangents' directions."""

import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..backends.contract import AdjointTask, Array
from ..graph.arrays import MATMUL
from ..graph.node import ancestors
from ..model.model import Model
from ..model.switches import Located
from ..solver.progress import CROSSINGS, RUNNING, STATUS, SUMMARY_SIZE
from ..solver.reverse.sweep import SOLVED, WAITING, ReverseSweep
from . import checkpoints, failures, lanes
from .forward import value_outcome
from .inputs import Inputs
from .outcome import Outcome
from .problem import Numbers
from .settings import Settings
from .start import Start
from .threads import share_members
from .workspace import Workspace

# With more parameters than this, each one's gradient is held only to the accuracy of the largest, both taken by the
# parameter's logarithm. Among a network's weights there is always one whose gradient is passing through zero.
MOST_PARAMETERS_APART = 200


def pull_back(inputs: Inputs, start: Start, pulled: Numbers, cotangents: Array) -> Array:
    """The last row of the gradient by y0 and by the inputs numbered in `pulled`, for each member.

    `cotangents` is [members or 1, results]. A member that fails gets zeros.
    """
    problem, order = inputs.problem, start.tangents.order + 1
    settings = problem.settings.adjoint or problem.settings
    with problem.differentiating(order, start.variant.seeded + pulled):
        value = value_outcome(inputs)
        task = _task(inputs, settings, pulled, cotangents, value)
        again = Outcome(value.summary.copy(), value.fired.copy())

        def work(sign: int, chunks: Iterator[range], cancel: threading.Event | None) -> None:
            space = None
            if order == 1 and inputs.count == 1:
                space, problem.memo.recorded = problem.memo.recorded, None
            phase = WAITING if space is None else SOLVED
            if space is None:
                space = Workspace.ready(inputs, start, sign, order)
                space.bind(inputs, start, again, None, None)
                checkpoints.start_recording(space)
            space.cancel, space.forward.batch.event_capacity = cancel, value.fired.shape[1]
            sweep: Any = _sweep(inputs, space, settings, pulled, order, task)
            space.backend.bind_adjoint(sweep.position.gradients, task)
            for chunk in chunks:
                sweep.member, sweep.last_member, sweep.phase = chunk.start, chunk.stop, phase
                _sweep_members(space, sweep)
            space.release()

        def work_in_lanes(sign: int, chunks: Iterator[range], cancel: threading.Event | None) -> None:
            spaces = lanes.ready(inputs, start, sign, order, cancel)
            lanes.bind(spaces, inputs, start, again, None, None)
            sweeps = [_sweep(inputs, space, settings, pulled, order, task) for space in spaces]
            lanes.bind_adjoint(spaces, sweeps, task)
            for space in spaces:
                checkpoints.start_recording(space)
            adjoint = None
            if problem.rule != "discrete":
                adjoint = lanes.Adjoint(settings.method, pulled)
            with lanes.in_lockstep(inputs, spaces, sweeps, adjoint) as crew:
                for chunk in chunks:
                    _sweep_in_lanes(crew, chunk)

        if lanes.are_worth_it(inputs, start, order):
            share_members(inputs, work_in_lanes, lanes.SHORTEST_CHUNK)
        elif task.wanted.any():
            share_members(inputs, work)
    if problem.model.events or again.eventful or task.summary[:, STATUS].any():
        failed = (task.summary[:, STATUS] < 0) & (again.status >= 0)
        again.summary[failed] = task.summary[failed]
        task.out[inputs.xp.asarray(failures.check_derivative(inputs, again, value, order))] = 0
    problem.memo.swollen = task.summary[:, CROSSINGS] > 0
    return task.out


def _task(inputs: Inputs, settings: Settings, pulled: Numbers, cotangents: Array, value: Outcome) -> AdjointTask:
    sizes = [inputs.sizes(k) for k in pulled]
    if sum(part.shape[1] for part in sizes) > MOST_PARAMETERS_APART:
        # Weights are all of about the size of the largest in their tensor.
        typical = [inputs.xp.amax(part, 1)[:, None].clip(max=1) if part.shape[1] else part for part in sizes]
        floors = [inputs.xp.where(x > 0, x, 1) for x in typical]
        units = 1 / inputs.side_by_side([inputs.xp.fmax(part, x) for part, x in zip(sizes, floors, strict=True)])
    else:
        units = inputs.units(pulled)
    present = cotangents.any(1)
    wanted = (value.status >= 0) & (present if inputs.native else present.cpu().numpy())
    return AdjointTask(
        cotangents,
        inputs.atol(settings),
        inputs.zeros(inputs.size) + inputs.least_sizes(settings),
        inputs.side_by_side(sizes),
        units,
        wanted.astype(np.int64),
        np.zeros((inputs.count, SUMMARY_SIZE)),
        inputs.zeros(inputs.count, inputs.size + units.shape[1]),
    )


def _sweep(
    inputs: Inputs, space: Workspace, settings: Settings, pulled: Numbers, order: int, task: AdjointTask
) -> ReverseSweep:
    problem = inputs.problem
    sweep: Any = space.sweep(pulled, None if problem.rule == "discrete" else settings.method)
    vectors, gradients = sweep.position.vectors, sweep.position.gradients
    vectors.rtol, vectors.averaged, sweep.in_pieces = settings.rtol, settings.averaged, False
    gradients.seminorm = settings.seminorm
    gradients.pools_parameters = task.sizes.shape[1] > MOST_PARAMETERS_APART and not settings.seminorm
    # Kinks that are not located make each cotangent's slope jump, which no step resolves for the smallest of them.
    gradients.pools_states = problem.located(order) is Located.SHARP_KINKS
    if gradients.pools_parameters:
        # Layers of weights mix the states, so that all cotangents are of one kind.
        gradients.pools_states |= problem.plan.kept((_has_layers, pulled), lambda: _has_layers(problem.model, pulled))
    if problem.rule != "discrete":
        settings.configure(sweep.rule.control, problem.time_count)
        sweep.rule.max_steps = sweep.rule.control.max_steps
    return sweep


def _has_layers(model: Model, pulled: Numbers) -> bool:
    """Whether most of the parameters are matrices that multiply what depends on the state."""
    factors = [x for node in model.nodes if node.op is MATMUL and node.from_state for x in node.args if not x.varying]
    read, inputs = set(ancestors(factors)), [model.inputs[k] for k in pulled]
    return 2 * sum(x.size for x in inputs if x in read and len(x.shape) > 1) > sum(x.size for x in inputs)


def _sweep_members(space: Workspace, sweep: ReverseSweep) -> None:
    """The driver comes back here only when a trajectory outgrows its room."""
    forward = space.forward
    while sweep.member < sweep.last_member:
        if not forward.trajectory.recording:
            _sweep_in_pieces(space, sweep)
            checkpoints.start_recording(space)
        space.drive(sweep)
        if forward.progress.status == RUNNING:
            checkpoints.make_more_room(space)


def _sweep_in_lanes(crew: lanes.Crew, members: range) -> None:
    crew.take(members)
    while (lane := crew.drive()) is not None:
        space = crew.spaces[lane]
        checkpoints.make_more_room(space)
        if not space.forward.trajectory.recording:
            # Pieces change the adjoint's steps, so the member must get the room that it has outside lanes.
            with crew.alone(lane):
                checkpoints.start_recording(space, space.forward.trajectory.entries)
                _sweep_members(space, crew.sweeps[lane])
            checkpoints.start_recording(space)


def _sweep_in_pieces(space: Workspace, sweep: ReverseSweep) -> None:
    """Go over the present member's trajectory, and leave it to the driver to finish that member."""
    sweep.in_pieces = True
    space.drive(sweep)
    for entries in checkpoints.pieces(space):
        if sweep.progress.status != RUNNING:
            break
        sweep.position.entry = entries - 1
        space.drive(sweep)
    space.forward.progress.status = 0
    sweep.in_pieces = False
