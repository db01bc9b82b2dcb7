"""Chooses what runs a call and how it is differentiated. `docs/performance.md` has the measurements behind that."""

from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

import torch
from torch import Tensor

from .. import torch_private as private
from ..autograd.instance import Instance
from ..backends.llvm.availability import build_failure
from ..calling.black_box import BlackBox
from ..calling.stagewise import Stagewise
from ..errors import NotCompilableError
from ..graph.kinks import is_switch
from ..methods import Tableau
from ..model.landmarks import has_pulses
from ..model.model import Model
from ..runtime.problem import FEW_KINKS
from ..tracing.translation import Traced
from .call import Call

# Past any of these in one call of func, torch's blocked and threaded kernels beat the generated loops. Weights that do
# not fit the caches in float64 count even for a batch of one.
MOST_COMPILED_MULTIPLICATIONS, MOST_COMPILED_WEIGHTS = 2_000_000, 300_000
LARGEST_ARRAY = 2_000_000

# The forward rule costs in proportion to its columns and to the size of V, and keeps V at every output time.
MOST_COLUMNS = 32
LARGEST_V = 2048
MOST_KEPT = 2**26  # entries: 512 MiB
# Up to this many columns the forward rule costs about as much as the adjoint at any size.
FEW_COLUMNS = 4

# The native reverse rules evaluate func again, and work in float64, so backpropagation overtakes them from here on.
# They also step the gradient by each weight, which costs as much as that many multiplications.
MOST_MULTIPLICATIONS_BESIDE_AUTOGRAD, COST_OF_A_WEIGHT = 250_000, 4
# Kinks that are not located cost the adjoint ten to a hundred times the steps, which outweighs compiling from here on.
MOST_MULTIPLICATIONS_WITH_KINKS = 20_000
# Each native solve has a fixed cost, about that of this many calls of a small func in torch.
FEW_CALLS = 4


class Executor(StrEnum):
    """What takes the steps."""

    COMPILED = "compiled"  # the drivers and func's graph, as machine code
    INTERPRETED = "interpreted"  # the drivers in Python, on func's graph or on calls of a black box
    EAGER = "eager"  # steps that call func itself, and that autograd follows


class Route(NamedTuple):
    """How one call is run.

    Attributes:
        rule: "forward", "adjoint" or "discrete"; or "checked", for backpropagation whose error is estimated.
        reason: why func is not compiled, if there is a cause other than the caller's wish.
        is_optional: the eager executor is only the faster one, and steps aside wherever it is in doubt.
    """

    executor: Executor
    rule: str
    reason: str | None
    is_optional: bool = False


def choose_route(call: Call, is_eager_allowed: bool = True) -> Route:
    """From func's form, the shapes, the options and what needs a gradient. Earlier calls have no say."""
    obstacle = _obstacle_to_compiling(call)
    if isinstance(call.form, Stagewise):
        return Route(Executor.EAGER, "discrete", obstacle)
    if is_eager_allowed and call.is_timed and _steps_move_with_times(call):
        return Route(Executor.EAGER, "discrete", obstacle or "the times of a fixed-step method are differentiated")
    compiles = obstacle is None and call.options.engine != "torch"
    if is_eager_allowed and _may_backpropagate(call) and not (compiles and _compiling_pays(call)):
        reason = obstacle or "calling func itself is no slower"
        if not (call.settings.method.adaptive or call.front.preferred_rule):
            return Route(Executor.EAGER, "discrete", reason, is_optional=True)
        if _suits_a_tape(call):
            return Route(Executor.EAGER, "checked", reason, is_optional=True)
    return Route(Executor.COMPILED if compiles else Executor.INTERPRETED, _rule(call), obstacle)


def instance_of(call: Call, route: Route, tensors: Sequence[Tensor]) -> Instance:
    """For the compiled or the interpreted executor. If the `tensors` need a reverse sweep, its steps will be kept."""
    assert not isinstance(call.form, Stagewise)
    state, is_native = call.state, route.executor is Executor.COMPILED
    problem = call.form.problem(call.settings, call.t.shape[0], state.real_dtype, state.device, is_native, route.rule)
    keeps_steps = route.rule != "forward" and torch.is_grad_enabled() and any([x.requires_grad for x in tensors])
    return Instance(problem, call.form.numbers, keeps_steps)


def _obstacle_to_compiling(call: Call) -> str | None:
    engine, obstacle = call.options.engine, call.form.reason
    if obstacle is None:
        assert isinstance(call.form, Traced)
        costs = call.form.plan.costs
        is_large = costs.multiplications > MOST_COMPILED_MULTIPLICATIONS or costs.weights > MOST_COMPILED_WEIGHTS
        if call.state.device_type != "cpu":
            obstacle = f"the state is on {call.state.device}, and the native engine runs on the CPU"
        elif costs.obstacle is not None:
            obstacle = costs.obstacle
        elif engine == "auto" and private.has_dispatch_mode():
            obstacle = "a dispatch mode, such as FlopCounterMode, expects to see its operations"
        elif engine != "native" and (is_large or costs.largest_array > LARGEST_ARRAY):
            obstacle = "its arrays are large enough for torch's own kernels to be faster"
        elif engine != "torch":
            return build_failure()
    if engine == "native":
        raise NotCompilableError(f'func cannot run on the native engine: {obstacle}. Use engine="auto" or "torch".')
    return obstacle


def _rule(call: Call) -> str:
    if call.options.sensitivity != "auto":
        return call.options.sensitivity
    return call.front.preferred_rule or _cheapest_rule(call)


def _cheapest_rule(call: Call) -> str:
    """By the number of entries to differentiate by, and the size of their V."""
    tensors, states = (call.y0, *call.inputs), call.state.size
    columns, outputs = sum([x.numel() for x in tensors if private.is_differentiated(x)]), call.t.shape[0]
    if call.is_timed and not private.is_differentiated(call.y0):
        columns += states  # The first time acts through y0.
    if private.transforms_active():
        outputs *= max(map(private.batch_size, (call.t, *tensors)))
    is_small = columns <= MOST_COLUMNS and columns * states <= LARGEST_V and columns * states * outputs <= MOST_KEPT
    if is_small or columns <= FEW_COLUMNS:
        return "forward"
    return "adjoint" if call.settings.method.adaptive else "discrete"


def _steps_move_with_times(call: Call) -> bool:
    """Fixed steps do, and only backpropagation through them follows that."""
    options, front = call.options, call.front
    if call.settings.method.adaptive or options.engine == "native" or options.only is not None or options.repeats_steps:
        return False
    if options.sensitivity == "adjoint" or (options.sensitivity == "auto" and front.preferred_rule == "adjoint"):
        return False
    has_switches = front.locates_switches and isinstance(call.form, Traced) and call.form.plan.model.has_switches
    return call.can_backpropagate() and not has_switches


def _may_backpropagate(call: Call) -> bool:
    """Whether the caller allows it, and autograd would differentiate plain calls of func rightly."""
    options = call.options
    if not call.front.may_backpropagate or options.engine == "native" or options.sensitivity != "auto":
        return False
    if call.outer is not None or private.transforms_active() or private.in_dual_level():
        return False
    is_plain = not isinstance(call.form, BlackBox) or call.form.findings.plain
    keeps_digits = isinstance(call.form, BlackBox) or not call.rounds_time
    return is_plain and keeps_digits and not call.is_timed and call.can_backpropagate()


def _compiling_pays(call: Call) -> bool:
    """Whether the native engine is faster than autograd through calls of func."""
    assert isinstance(call.form, Traced)
    plan, settings = call.form.plan, call.settings
    if plan.costs.multiplications + COST_OF_A_WEIGHT * plan.costs.weights > MOST_MULTIPLICATIONS_BESIDE_AUTOGRAD:
        return False
    if settings.method.adaptive:
        return plan.model.kinks <= FEW_KINKS or plan.costs.multiplications <= MOST_MULTIPLICATIONS_WITH_KINKS
    assert isinstance(settings.method, Tableau)
    steps = call.t.shape[0] - 1 if settings.step_outputs else abs(float(call.t[-1] - call.t[0])) / settings.step_size
    return steps * (settings.method.stages - 1) > FEW_CALLS


def _suits_a_tape(call: Call) -> bool:
    if not torch.is_grad_enabled() or private.has_saved_tensor_hooks() or call.functions.autocast is not None:
        return False
    if _cheapest_rule(call) == "forward":
        return False
    if isinstance(call.form, Traced) and call.settings.method.adaptive:
        plan = call.form.plan
        return not plan.kept(_needs_locating, lambda: _needs_locating(plan.model))
    return True


def _needs_locating(model: Model) -> bool:
    """Whether the state decides a jump or a ramp that may be as steep as one, or a step may pass over a pulse."""
    switches = (*filter(is_switch, model.nodes), *model.sharp_kinks)
    return any(node.from_state for node in switches) or has_pulses(model.rhs)
