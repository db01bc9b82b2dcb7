"""What `engine="auto"` and `sensitivity="auto"` choose. `docs/performance.md` has the measurements behind them."""

import torch

from ..backends.llvm.kernel import code_size
from ..graph.arrays import MATMUL, arithmetic
from ..graph.node import ancestors
from ..graph.vectorise import vectorise
from ..model.model import Model
from ..runtime.problem import Settings

MOST_INSTRUCTIONS = 25_000
MOST_MULTIPLICATIONS = 400_000
LARGEST_ARRAY = 2_000_000

MOST_COLUMNS = 32
LARGEST_V = 2048
MOST_KEPT = 2**26
# Up to this many columns the forward rule costs about as much as the adjoint at any size.
FEW_COLUMNS = 4


def native_obstacle(model: Model, device: torch.device, insist: bool) -> str | None:
    """Why a recorded model should run on the torch engine. With `insist`, only why it must."""
    if device.type != "cpu":
        return f"the state is on {device}, and the native engine runs on the CPU"
    if "costs" not in model.systems:
        products = arithmetic(node for node in model.nodes if node.op is MATMUL and node.varying)
        model.systems["costs"] = _instructions(model), products, max(node.size for node in model.nodes)
    instructions, products, largest = model.systems["costs"]
    if instructions > MOST_INSTRUCTIONS:
        return (
            f"its graph is too large to compile quickly: about {instructions} instructions, where the limit is "
            f"{MOST_INSTRUCTIONS}. Operations on whole arrays compile to far fewer than Python loops do"
        )
    if not insist and (products > MOST_MULTIPLICATIONS or largest > LARGEST_ARRAY):
        return "its arrays are large enough for torch's own kernels to be faster"
    return None


def _instructions(model: Model) -> int:
    """The size of the model's code, once its small operations are packed into loops."""
    read = {arg for node in model.nodes for arg in node.args}
    outputs = [model.rhs, *(node for node in model.nodes if node not in read)]
    return code_size(ancestors(vectorise(outputs)))


def cheapest_rule(settings: Settings, columns: int, states: int, outputs: int) -> str:
    """For `columns` entries to differentiate by, and `outputs` states returned by all members together."""
    small = columns <= MOST_COLUMNS and columns * states <= LARGEST_V and columns * states * outputs <= MOST_KEPT
    if small or columns <= FEW_COLUMNS:
        return "forward"
    return "adjoint" if settings.method.adaptive else "discrete"
