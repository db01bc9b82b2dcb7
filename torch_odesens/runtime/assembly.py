"""Builds the drivers of a run from a back end's parts. Both engines get the same drivers."""

from collections.abc import Callable

from .. import methods
from ..backends.contract import Backend
from ..methods import Method
from ..model import controls
from ..model.directed import DirectedModel, Job
from ..model.singularities import input_bits
from ..solver import trajectory
from ..solver.barriers import Barriers
from ..solver.constraints import NewtonConstraints
from ..solver.control import Controller
from ..solver.forward import ForwardSolve
from ..solver.integrator import Integrator
from ..solver.linear import LinearSolver
from ..solver.margins import Margins
from ..solver.newton import Newton
from ..solver.progress import Progress
from ..solver.projection import Projector
from ..solver.records import records_from
from ..solver.reverse.adjoint import AdjointRule, AdjointSystem
from ..solver.reverse.discrete import DiscreteRule
from ..solver.reverse.rule import Position
from ..solver.reverse.stored_projection import StoredProjection
from ..solver.reverse.sweep import ReverseSweep
from ..solver.settling import SteadyStateTest
from ..solver.steppers.auto import Auto
from ..solver.steppers.contract import Context, Step, Stepper
from ..solver.steppers.ndf import Ndf
from ..solver.steppers.radau import Radau
from ..solver.steppers.runge_kutta import RungeKutta
from ..solver.switching.crossings import Crossings
from ..solver.switching.events import Events
from ..solver.switching.locator import Locator
from ..solver.switching.noise import NoiseFilter
from ..solver.switching.regularity import Regularity
from ..solver.system import ForwardSystem
from ..solver.vectors import OWN, Vectors

STEPPERS: dict[type, type[Stepper]] = {
    methods.Tableau: RungeKutta,
    methods.NDF: Ndf,
    methods.Radau: Radau,
    methods.Auto: Auto,
}


def vector_count(method: Method) -> int:
    return OWN + STEPPERS[type(method)].vectors_needed(method)


def _integrator(
    vectors: Vectors,
    system: ForwardSystem | AdjointSystem,
    progress: Progress,
    method: Method,
    linear_solver: Callable[[bool], LinearSolver],
) -> Integrator:
    control, made = Controller(system.clock, progress, method.adaptive), list[Newton]()

    def shared_newton(complex_too: bool) -> Newton:
        if not made:
            made.append(Newton(linear_solver(complex_too), system, vectors, control))
        return made[0]

    context = Context(vectors, system, control, Step(), shared_newton)
    stepper = STEPPERS[type(method)](context, method)
    integrator = Integrator(stepper, first_derived_row=int(isinstance(system, ForwardSystem)))
    if made:
        integrator.solver = made[0].solver
    if vectors.has_algebraic:
        integrator.constraints = NewtonConstraints(context)
    return integrator


def _vectors(backend: Backend, count: int, width: int) -> Vectors:
    vectors, algebraic = backend.vectors(count, width), backend.system.algebraic
    if algebraic:
        vectors.has_algebraic, vectors.differential = True, [1.0] * width
        for entry in algebraic:
            vectors.differential[entry] = 0.0
    return vectors


def smooth_solve(
    system: ForwardSystem, method: Method, margins: Margins, linear_solver: Callable[[bool], LinearSolver]
) -> ForwardSolve:
    """For a model without switches."""
    integrator = _integrator(system.vectors, system, system.progress, method, linear_solver)
    stored = trajectory.Trajectory(system.vectors, system.clock, system.programs.controls, margins)
    stored.header_size, stored.entry_vectors = trajectory.CONTROLS, integrator.stepper.most_stored
    return ForwardSolve(integrator, system, stored)


def _jobs(system: DirectedModel, order: int) -> list[Job]:
    jobs = [Job.SLOPE]
    if system.model.start is not None:
        jobs += [Job.START]
    if system.switches.count:
        jobs += [Job.GUARDS, Job.SURVEY] if system.survey else [Job.GUARDS]
    if system.time_to_crossing is not None:
        jobs += [Job.WAIT]
    if system.model.events:
        jobs += [Job.JUMP, Job.REPORT]
    elif system.switches.count and order:
        jobs += [Job.JUMP]
    traits = set(system.switches.traits.tolist()) if system.switches.count else set()
    has_moving_kinks = order and controls.STATE_DEPENDENT | controls.KINK in traits
    if system.model.events or has_moving_kinks or controls.STATE_DEPENDENT in traits:
        jobs += [Job.GRAZING]
    if system.has_powers:
        jobs += [Job.ROUGHNESS_BEFORE, Job.ROUGHNESS_AFTER]
    if system.poles is not None:
        jobs += [Job.POLES]
    if system.folds is not None:
        jobs += [Job.FOLDS]
    if system.switches.watched:
        jobs += [Job.NOISE_BAND]
    if system.atol_factors is not None:
        jobs += [Job.ATOL_FACTORS]
    if system.landmark is not None:
        jobs += [Job.LANDMARK]
    return jobs


def _regularity(backend: Backend, forward: ForwardSolve) -> Regularity:
    switches = backend.system.switches
    return Regularity(
        forward.system.programs, forward.vectors, switches.traits, switches.count, backend.system.has_powers
    )


def forward_solve(backend: Backend, method: Method, steady: bool) -> ForwardSolve:
    model, count = backend.system, backend.system.switches.count
    vectors = _vectors(backend, vector_count(method), model.size)
    batch = backend.batch(vectors)
    control_count = controls.MODES + (controls.BLOCKS * count + 2 * model.size + 1 if count else 0)
    order = backend.variant.order
    staggers = backend.staggers and method.stiff and order > 0
    programs = backend.programs(batch, control_count, _jobs(model, order) + [Job.PLAIN_SLOPE] * staggers)
    system = ForwardSystem(vectors, programs, batch, model.sign)
    system.reads_time, system.can_release = model.reads_time, model.releasable
    system.depth, system.has_plain_slope = order, staggers
    system.has_powers, system.has_roots, system.has_folds = model.has_powers, model.has_roots, model.folds is not None
    system.has_poles, system.has_landmarks = model.poles is not None, model.landmark is not None
    system.can_lift = model.risky and method.adaptive
    margins = backend.margins()
    solve = smooth_solve(system, method, margins, lambda both: backend.linear_solver(programs, vectors, False, both))
    solve.has_start, solve.has_thresholds = model.model.start is not None, model.atol_factors is not None
    if model.has_barriers:
        solve.integrator.has_barriers = True
        solve.integrator.barriers = Barriers(system, vectors, model.model.nonnegative)
    for record in records_from(solve.integrator.stepper):
        if isinstance(record, Newton):
            solve.can_project, solve.projector = True, Projector(record, solve.integrator.stepper, system)
            if model.has_barriers and vectors.has_algebraic:
                barriers = solve.integrator.barriers
                barriers.constraints, barriers.newton = solve.integrator.constraints, record
    if count:
        locator = Locator(solve.integrator, system, margins)
        if solve.can_project:
            locator.can_project, locator.projector = True, solve.projector
        locator.has_bounds, locator.is_timed = model.survey is not None, model.time_to_crossing is not None
        events = Events(model.event_rules, system.progress)
        solve.switching = crossings = Crossings(locator, events, solve.trajectory, model.switches.traits)
        crossings.regularity, crossings.differentiated = _regularity(backend, solve), input_bits(backend.variant.seeded)
        crossings.first_floor = next((held.first for held in model.switches.held if held.is_floor), 0)
        crossings.floored = list(model.model.nonnegative)
        crossings.noise = NoiseFilter(locator, model.switches.watched, is_wary=bool(model.model.calls))
        solve.has_switches, solve.has_events = True, events.count > 0
        stored = control_count if model.algebraic else controls.MODES + controls.SLACK * count
        solve.trajectory.header_size += stored - controls.LIVE
    if steady:
        solve.settling = SteadyStateTest(solve.integrator, has_peaks=True)
        # A func that is called for real may read the user's own tensors.
        batch.may_blur = not model.model.calls
    return solve


def reverse_sweep(
    backend: Backend, forward: ForwardSolve, pulled: tuple[int, ...], method: Method | None
) -> ReverseSweep:
    """By the adjoint rule with that method, or with none by the discrete rule."""
    model, programs, stepper = backend.system.model, forward.system.programs, forward.integrator.stepper
    width = model.state.size + sum(model.sizes_of(pulled))
    vectors = _vectors(backend, OWN + stepper.most_stored if method is None else vector_count(method), width)
    jobs = [Job.PULL_SLOPE] + [Job.PULL_JUMP] * forward.has_switches + [Job.PULL_START] * forward.has_start
    adjoint_programs = backend.adjoint_programs(programs, vectors, pulled, jobs)
    position = Position(forward, vectors, adjoint_programs, backend.gradients(forward.batch, vectors))
    if method is None:
        assert isinstance(stepper, RungeKutta)
        sweep = ReverseSweep(position, DiscreteRule(position, stepper))
    else:
        system = AdjointSystem(position)
        system.depth = backend.variant.order + (width > model.state.size)
        if forward.can_project:
            system.can_project, system.projection = True, StoredProjection(position, forward.projector)
        linear_solver = lambda both: backend.linear_solver(programs, vectors, True, both)
        rule = AdjointRule(system, _integrator(vectors, system, position.progress, method, linear_solver))
        rule.has_contacts = any(held.switch.from_state for held in backend.system.switches.held)
        if hasattr(forward, "settling"):
            rule.settling = SteadyStateTest(rule.integrator, has_peaks=False)
        sweep = ReverseSweep(position, rule)
    if forward.has_switches:
        sweep.regularity, sweep.is_sampled = _regularity(backend, forward), method is None
        sweep.differentiated = input_bits(backend.variant.seeded + pulled)
    return sweep
