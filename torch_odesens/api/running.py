"""The second half of a public function: it runs a prepared call by its route, and makes a `Solution` of the results."""

import copy
import dataclasses
import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import torch_private as private
from ..autograd.bound import bound_values, is_bindable
from ..autograd.function import compute
from ..autograd.instance import Instance
from ..autograd.times import first_quantity, shift_outputs, shift_start
from ..calling.black_box import BlackBox
from ..calling.stagewise import Stagewise
from ..devices import move
from ..errors import MaxStepsError
from ..runtime.stored_steps import step_times
from ..solver.progress import SUMMARY_SIZE
from .backpropagation import backpropagate
from .call import Call, Front, warn_of_side_effects
from .dense import DenseOutput, NoSteps, Snapshot
from .route import Executor, Route, choose_route, instance_of
from .solution import Solution

LOG = logging.getLogger("torch_odesens")


class Computed(NamedTuple):
    """A solve through the autograd Function: its results and report, and what they were computed from."""

    instance: Instance
    tensors: list[Tensor]
    results: Tensor
    report: Tensor


class Report(NamedTuple):
    """The outcome alone, and a result's `error` and dense output, which are None unless they were asked for."""

    outcome: Tensor
    error: Any = None
    dense: DenseOutput | NoSteps | None = None


def solution_by(call: Call, make_call: Callable[[Front], Call]) -> Solution:
    """If a func with side effects has kept "auto" explicit and proves stiff, they are given up, with a warning."""
    try:
        return solution_of(call)
    except MaxStepsError:
        if not call.stays_explicit:
            raise
        again = make_call(call.front._replace(repeats_steps=True))
        if isinstance(again.form, Stagewise):
            raise
    return solution_of(again)


def solution_of(call: Call) -> Solution:
    if not call.state.size:
        return _empty_solution(call)
    route = choose_route(call)
    with call.without_autocast():
        solution = _by_autograd(call, route) if route.executor is Executor.EAGER else None
        if solution is None:
            route = choose_route(call, is_eager_allowed=False) if route.is_optional else route
            solution = _by_the_function(call, route)
    LOG.debug("executor %s, derivatives by the rule %s (%s)", *route[:2], route.reason or "func compiles")
    if call.is_timed and _times_change_steps(call, route):
        return _with_values(solution, solution_of(_with_fixed_times(call)))
    return solution


def _empty_solution(call: Call) -> Solution:
    state, settings = call.state, call.settings
    y = state.build(state.split(call.y0.reshape(1, 0).expand(len(call.t), 0)))
    dense = NoSteps("The state is empty, so there are no steps to read.") if settings.dense_output else None
    report = Report(torch.zeros(SUMMARY_SIZE), y if settings.global_control else None, dense)
    return _solution(call, Route(Executor.INTERPRETED, "forward", "the state is empty"), y, report)


def _solution(call: Call, route: Route, y: Any, report: Report, event_t: Any = None, event_y: Any = None) -> Solution:
    engine = "native" if route.executor is Executor.COMPILED else "torch"
    results = move(call.t, call.state.device), y, engine, report.outcome, route.rule, route.reason, event_t, event_y
    return Solution(*results, executor=route.executor.value, error=report.error, _dense=report.dense)


def _by_autograd(call: Call, route: Route) -> Solution | None:
    found = backpropagate(call, route)
    return found and _solution(call, route, call.state.unflatten(found[0]), Report(found[1]))


def _by_the_function(call: Call, route: Route) -> Solution:
    state, count = call.state, call.t.shape[0]
    computed = compute_values(call, route)
    instance, tensors, results, _ = computed
    has_events = bool(instance.problem.model.events)
    if has_events or not call.settings.raises:
        # What does not exist takes no cotangent, not even the NaN that a masked loss sends back.
        results = results.masked_fill(results.detach().isnan(), math.nan)
    report, outputs, event_t, event_y = read_report(call, computed, results), results, None, None
    if has_events:
        outputs, occurred = results.split([count * state.size, len(results) - count * state.size])
        occurred = occurred.view(len(occurred) // (state.size + 1), state.size + 1)
        event_t, event_y = occurred[:, 0], state.unflatten(call.to_user(occurred[:, 1:]))
    if call.is_timed:
        outputs = outputs.view(count, state.size)
        missing = outputs.detach().isnan()
        present = torch.where(missing, call.y0.detach().reshape(-1).nan_to_num(), outputs)
        outputs = shift_outputs(instance, present, call.t, tensors[1:-1]).masked_fill(missing, math.nan)
    if call.mass is not None:
        outputs = call.to_user(outputs.view(count, state.size))
    return _solution(call, route, state.unflatten(outputs, count), report, event_t, event_y)


def compute_values(call: Call, route: Route) -> Computed:
    """A black box may first read a tensor, or compare the time, late in the solve. Then it is solved again."""
    black_box = call.form
    if not isinstance(black_box, BlackBox):
        return _compute(call, route, False)
    # Forward mode differentiates at once, so it has to wait until all inputs are known.
    rehearsal = private.in_dual_level()
    if call.settings.method.adaptive:
        black_box.locate_switch_times(call.t)
    if call.outer is None and not (rehearsal or private.transforms_active()):
        black_box.expect_own_tensors()
    computed = _compute(call, route, rehearsal)
    while not black_box.finish():
        route = choose_route(call, is_eager_allowed=False)
        computed = _compute(call, route, rehearsal)
    effects = black_box.late_effects()
    if effects is not None:
        warn_of_side_effects(effects)
    return _compute(call, route, False) if rehearsal else computed


def _compute(call: Call, route: Route, is_detached: bool) -> Computed:
    tensors = [call.y0, *call.inputs, call.fixed_times]
    instance = instance_of(call, route, tensors)
    if is_detached:
        tensors = [x.detach() for x in tensors]
    elif call.is_timed:
        y0 = call.y0.reshape(-1)
        # A NaN that is let through must not spoil the other entries.
        missing = torch.zeros_like(y0, dtype=torch.bool) if call.settings.checks_finite else y0.detach().isnan()
        tensors[0] = shift_start(instance, y0.masked_fill(missing, 0), call.t, tensors[1:-1]).masked_fill(
            missing, math.nan
        )
    if is_bindable(instance, tensors):
        return Computed(instance, tensors, *bound_values(instance, tensors, call.state.real_shape(call.t.shape[0])))
    return Computed(instance, tensors, *compute(first_quantity(instance, (False,) * len(tensors)), tensors))


def read_report(call: Call, computed: Computed, results: Tensor) -> Report:
    """Takes apart the report of a solve, which carries what global control and dense output add to a result."""
    settings, state, error, dense = call.settings, call.state, None, None
    instance, tensors, _, report = computed
    if not (settings.global_control or settings.dense_output):
        return Report(report)
    count = instance.problem.time_count
    bases = [] if call.mass is None or call.mass.basis is None else [call.mass.basis]
    if settings.dense_output:
        y0, *inputs, times = [x.clone() for x in tensors]
        events = results[count * state.size :]
        events = events.reshape(len(events) // (state.size + 1), state.size + 1).clone()
        snapshot = Snapshot(y0, inputs, times, report[-1].clone(), events, [x.clone() for x in bases])
        report, dense = report[:-1], DenseOutput(snapshot, instance, state)
    if settings.global_control:
        report, errors = report.split([len(report) - count * state.size, count * state.size])
        errors = move(errors, state.device, state.real_dtype).reshape(count, state.size)
        parts = [part.abs() for part in state.split(errors)]
        for basis in bases:
            mixed = torch.cat([part.reshape(len(part), -1) for part in parts], 1) @ basis.detach().abs().mT
            pieces = mixed.split([part[0].numel() for part in parts], 1)
            parts = [piece.reshape(part.shape) for piece, part in zip(pieces, parts, strict=True)]
        error = state.build(parts)
    return Report(report.clone(), error, dense)


def _times_change_steps(call: Call, route: Route) -> bool:
    """Their derivatives need an implicit method's outputs refined, and fixed steps taken in torch's own precision."""
    if isinstance(call.form, Stagewise) or call.front.may_backpropagate:
        return False
    return call.settings.needs_slopes or route.executor is Executor.EAGER


def _with_fixed_times(call: Call) -> Call:
    fixed = copy.copy(call)
    fixed.t, fixed.is_timed = call.t.detach(), False
    fixed.settings = call.settings._replace(needs_slopes=False, dense_output=False, progress=False)
    return fixed


def _with_values(solution: Solution, plain: Solution) -> Solution:
    """So that the values do not depend on whether the times need a gradient."""
    (own, structure), (values, _) = (private.tree_flatten([x.y, x.event_t, x.event_y]) for x in (solution, plain))
    pairs = [(x, value) for x, value in zip(own, values, strict=True)]
    if any(x is not None and x.shape != value.shape for x, value in pairs):
        return solution  # An event lies within the tolerance of the end.
    merged = [x if x is None else value.detach() + (x - x.detach()).nan_to_num() for x, value in pairs]
    y, event_t, event_y = private.tree_unflatten(merged, structure)
    return dataclasses.replace(solution, y=y, event_t=event_t, event_y=event_y, error=plain.error)


def own_steps(call: Call) -> Tensor:
    """The call's two times, with those at which its steps end in between."""
    if isinstance(call.form, Stagewise):
        raise ValueError(
            f"func is random, or must be called just once for each stage ({call.form.reason}), so its steps cannot be "
            "taken twice. Give the output times, not a span."
        )
    tensors = [call.y0, *call.inputs, call.fixed_times]
    if any(map(private.is_batched, tensors)):
        raise ValueError(
            "Under vmap each member takes its own steps, so a span of two times cannot return them. Give three "
            "or more output times, or use solve."
        )
    instance = instance_of(call, choose_route(call, is_eager_allowed=False), ())
    with private.outside_transforms(), call.without_autocast(), np.errstate(all="ignore"):
        inner = step_times(instance.inputs([private.plain_values(x) for x in tensors], [False] * len(tensors)))
    ends = call.t.to(torch.promote_types(call.t.dtype, call.state.real_dtype))
    inner = inner.astype("float32" if ends.dtype == torch.float32 else "float64")
    first, last = ends.detach().tolist() if not private.is_wrapped(ends) else (ends[0].item(), ends[1].item())
    # Rounding to float32 may merge times.
    distinct = [time for time in dict.fromkeys(inner.tolist()) if time not in (first, last)]
    return torch.cat([ends[:1], ends.new_tensor(distinct), ends[1:]])
