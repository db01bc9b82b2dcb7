"""The reverse sweep for all members: a gradient, or its derivative along the tangents' directions."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..backends.contract import AdjointTask, Array, Start
from ..graph.arrays import MATMUL
from ..graph.node import ancestors
from ..methods import Method
from ..model.model import Model
from ..model.switches import Located
from ..solver.progress import AMPLIFIED, RUNNING, STIFF
from ..solver.reverse.sweep import SOLVED, WAITING, ReverseSweep
from . import failures
from .forward import value_outcome
from .inputs import Inputs
from .lanes import SHORTEST_CHUNK, Team, takes_lanes
from .outcome import Outcome
from .problem import Indices, Problem
from .threads import share_members
from .workspace import Onlooker, Workspace

# With more parameters than this, each one's gradient is held only to the accuracy of the largest, both taken by the
# parameter's logarithm. Among a network's weights there is always one whose gradient is passing through zero.
MOST_PARAMETERS_APART = 200
# A doubt beside those of `BatchGradients`.
TOO_STIFF = 4


class Pulled(NamedTuple):
    """What a reverse sweep gives for each member.

    Attributes:
        gradients: [members, entries], the last row of the gradient by y0 and by the inputs. A failure leaves zeros.
        doubts: as in `BatchGradients`.
    """

    gradients: Array
    doubts: np.ndarray


def pull_back(
    inputs: Inputs,
    start: Start,
    pulled: Indices,
    cotangents: Array,
    present: np.ndarray,
    defers_stiffness: bool = False,
) -> Pulled:
    """By y0 and the `pulled` inputs. `cotangents` is [members or 1, results], and `present` says which are not zero.

    With `defers_stiffness`, a sweep that fails by stiffness is no failure yet, but has the doubt `TOO_STIFF`.
    """
    problem, memo, order = inputs.problem, inputs.memo, start.tangents.order + 1
    with inputs.differentiating(order, start.variant.seeded + pulled):
        value = again = value_outcome(inputs)
        own = Outcome.empty(inputs.count, 0)
        task = adjoint_task(inputs, pulled, cotangents, (value.status >= 0) & present, own)
        recorded = None
        if order == 1 and inputs.count == 1:
            recorded, memo.recorded = memo.recorded, None
        if recorded is None:
            again = Outcome(value.summary.copy(), value.fired.copy())

        def ready(space: Workspace) -> ReverseSweep:
            if recorded is None:
                space.bind(inputs.task(start, again))
                space.start_recording()
            space.forward.batch.event_capacity = value.fired.shape[1]
            sweep = prepared_sweep(problem, space, pulled, order)
            space.backend.bind_adjoint(sweep.position.gradients, task)
            return sweep

        def work(sign: int, chunks: Iterable[range], onlooker: Onlooker | None) -> None:
            space = recorded or problem.workspace(start, sign, order)
            space.onlooker, sweep = onlooker, ready(space)
            for chunk in chunks:
                sweep.member, sweep.last_member = chunk.start, chunk.stop
                sweep.phase = WAITING if recorded is None else SOLVED
                _sweep_members(space, sweep)
            space.release()

        def work_in_lanes(sign: int, chunks: Iterable[range], onlooker: Onlooker | None) -> None:
            team = Team.take(problem, start, sign, order, (pulled, _adjoint_method(problem)))
            for space in team.spaces:
                ready(space)
            left = team.run(chunks, onlooker)
            team.release()
            if left:
                work(sign, left, onlooker)

        if takes_lanes(inputs, start, order):
            share_members(inputs, work_in_lanes, SHORTEST_CHUNK)
        elif np.count_nonzero(task.wanted):
            share_members(inputs, work)
        else:
            memo.recorded = memo.recorded or recorded
    if defers_stiffness and own.eventful:
        is_stiff = np.isin(own.status, (STIFF, AMPLIFIED)) & (again.status >= 0)
        task.doubts[is_stiff], own.status[is_stiff] = TOO_STIFF, 0
    if problem.model.events or again.eventful or own.eventful:
        failed = (own.status < 0) & (again.status >= 0)
        again = Outcome(np.where(failed[:, None], own.summary, again.summary), again.fired)
        task.out[inputs.index(failures.check_derivative(inputs, again, value, order))] = 0
    return Pulled(task.out, task.doubts)


def parameter_scales(inputs: Inputs, pulled: Indices) -> tuple[Array, Array]:
    """Their `sizes` and `units`, as in `AdjointTask`."""
    xp, sizes = inputs.xp, inputs.sizes(pulled)
    if sizes.shape[1] <= MOST_PARAMETERS_APART:
        return sizes, inputs.units(pulled)
    # Weights are all of about the size of the largest in their tensor.
    lengths = [length for length in inputs.problem.model.sizes_of(pulled) if length]
    largest = inputs.largest(sizes, lengths)
    return sizes, 1 / xp.fmax(sizes, inputs.repeat(xp.fmin(largest, inputs.one) + (largest == 0), lengths))


def adjoint_task(
    inputs: Inputs, pulled: Indices, cotangents: Array, wanted: np.ndarray, outcome: Outcome
) -> AdjointTask:
    problem, (sizes, units) = inputs.problem, parameter_scales(inputs, pulled)
    atol, least_sizes, _ = inputs.tolerances(problem.settings.adjoint or problem.settings)
    out = inputs.zeros(inputs.count, inputs.size + units.shape[1])
    flags = wanted.astype(np.int64), np.zeros(inputs.count, np.int64)
    return AdjointTask(cotangents, atol, least_sizes, sizes, units, *flags, outcome.summary, out)


def _adjoint_method(problem: Problem) -> Method | None:
    return None if problem.rule == "discrete" else (problem.settings.adjoint or problem.settings).method


def prepared_sweep(problem: Problem, space: Workspace, pulled: Indices, order: int) -> Any:
    """The workspace's active one, set up for the problem."""
    settings = problem.settings.adjoint or problem.settings
    sweep = space.sweep(pulled, _adjoint_method(problem))
    if vars(sweep).get("settings") is settings and sweep.time_count == problem.time_count:
        return sweep
    sweep.settings, sweep.time_count = settings, problem.time_count
    vectors, gradients = sweep.position.vectors, sweep.position.gradients
    vectors.rtol, vectors.averaged, gradients.seminorm = settings.rtol, settings.averaged, settings.seminorm
    gradients.pools_parameters = vectors.width - vectors.size > MOST_PARAMETERS_APART and not settings.seminorm
    # Kinks that are not located make each cotangent's slope jump, which no step resolves for the smallest of them.
    gradients.pools_states = problem.located(order) is Located.SHARP_KINKS
    if gradients.pools_parameters:
        # Layers of weights mix the states, so that all cotangents are of one kind.
        gradients.pools_states |= problem.plan.kept((_has_layers, pulled), lambda: _has_layers(problem.model, pulled))
    if problem.rule != "discrete":
        settings.configure(sweep.rule.control, problem.time_count)
        sweep.rule.max_steps = sweep.rule.control.max_steps
    return sweep


def _has_layers(model: Model, pulled: Indices) -> bool:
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
            space.start_recording()
        space.drive(sweep)
        if forward.progress.status == RUNNING:
            space.make_more_room()


def _sweep_in_pieces(space: Workspace, sweep: ReverseSweep) -> None:
    """Go over the present member's trajectory, and leave it to the driver to finish that member."""
    sweep.in_pieces = True
    space.drive(sweep)
    for entries in space.pieces():
        if sweep.progress.status != RUNNING:
            break
        sweep.position.entry = entries - 1
        space.drive(sweep)
    space.forward.progress.status = 0
    sweep.in_pieces = False
