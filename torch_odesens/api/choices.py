"""What `engine="auto"` and `sensitivity="auto"` choose. `docs/performance.md` has the measurements behind them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..backends.llvm.kernel import code_size
from ..graph.arrays import MATMUL, arithmetic
from ..graph.node import ancestors
from ..graph.vectorise import vectorise
from ..methods import Tableau
from ..model.model import Model
from ..runtime.plan import Plan
from ..runtime.problem import FEW_KINKS
from ..runtime.settings import Settings

# Straight-line code of this size, with its derivatives, takes LLVM some ten seconds.
MOST_INSTRUCTIONS = 25_000
# Past any of these in one call of func, torch's blocked and threaded kernels beat the generated loops. Weights that do
# not fit the caches in float64 count even for a batch of one.
MOST_MULTIPLICATIONS, MOST_WEIGHTS = 2_000_000, 300_000
LARGEST_ARRAY = 2_000_000

# The forward rule costs in proportion to its columns and to the size of V, and keeps V at every output time.
MOST_COLUMNS = 32
LARGEST_V = 2048
MOST_KEPT = 2**26  # entries: 512 MiB
# Up to this many columns the forward rule costs about as much as the adjoint at any size.
FEW_COLUMNS = 4

# Kinks that are not located cost the adjoint ten to a hundred times the steps, which outweighs compiling from here on.
MOST_MULTIPLICATIONS_WITH_KINKS = 20_000
# The native reverse rules evaluate func again, and work in float64, so backpropagation overtakes them sooner.
MOST_MULTIPLICATIONS_BESIDE_AUTOGRAD = 100_000
# Each native solve has a fixed cost, about that of this many calls of a small func in torch.
FEW_CALLS = 4


class Costs(NamedTuple):
    """The size of a model: of its code, its matrix products in one call, their weights, and its largest array."""

    instructions: int
    multiplications: int
    weights: int
    largest_array: int


def native_obstacle(plan: Plan, device: torch.device, insist: bool) -> str | None:
    """Why a traced model should run on the torch engine. With `insist`, only why it must."""
    if device.type != "cpu":
        return f"the state is on {device}, and the native engine runs on the CPU"
    costs = _costs(plan)
    if costs.instructions > MOST_INSTRUCTIONS:
        return (
            f"its graph is too large to compile quickly: about {costs.instructions} instructions, where the limit is "
            f"{MOST_INSTRUCTIONS}. Operations on whole arrays compile to far fewer than Python loops do"
        )
    is_large = costs.multiplications > MOST_MULTIPLICATIONS or costs.weights > MOST_WEIGHTS
    if not insist and (is_large or costs.largest_array > LARGEST_ARRAY):
        return "its arrays are large enough for torch's own kernels to be faster"
    return None


def prefers_backpropagation(plan: Plan, settings: Settings, times: Tensor) -> bool:
    """Whether autograd through calls of func is faster than the native engine, which could run it."""
    multiplications = _costs(plan).multiplications
    if multiplications > MOST_MULTIPLICATIONS_BESIDE_AUTOGRAD:
        return True
    if not settings.method.adaptive:
        return _fixed_calls(settings, times) <= FEW_CALLS
    return plan.model.kinks > FEW_KINKS and multiplications > MOST_MULTIPLICATIONS_WITH_KINKS


def _fixed_calls(settings: Settings, times: Tensor) -> float:
    assert isinstance(settings.method, Tableau)
    steps = float(len(times) - 1)
    if not settings.step_outputs:
        steps = abs(float(times[-1] - times[0])) / settings.step_size
    return steps * (settings.method.stages - 1)


def _costs(plan: Plan) -> Costs:
    return plan.kept(Costs, lambda: _measure(plan.model))


def _measure(model: Model) -> Costs:
    """The code is measured after its small operations are packed into loops."""
    read = {arg for node in model.nodes for arg in node.args}
    outputs = [model.rhs, *(node for node in model.nodes if node not in read)]
    products = [node for node in model.nodes if node.op is MATMUL and node.varying]
    return Costs(
        instructions=code_size(ancestors(vectorise(outputs))),
        multiplications=arithmetic(products),
        weights=sum(x.size for x in {arg for node in products for arg in node.args if not arg.varying}),
        largest_array=max(node.size for node in model.nodes),
    )


def cheapest_rule(settings: Settings, columns: int, states: int, outputs: int) -> str:
    """For `columns` entries to differentiate by, and `outputs` states returned by all members together."""
    small = columns <= MOST_COLUMNS and columns * states <= LARGEST_V and columns * states * outputs <= MOST_KEPT
    if small or columns <= FEW_COLUMNS:
        return "forward"
    if settings.method.adaptive:
        return "adjoint"
    return "discrete"
