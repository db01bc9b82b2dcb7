"""What is decided once for many calls: a plan with its settings, its engine and its rule. It hands out workspaces."""

from contextlib import AbstractContextManager, nullcontext

import torch

from ..backends.contract import Backend, Start
from ..backends.llvm.backend import NativeBackend
from ..backends.torch.backend import TorchBackend
from ..callers import warn
from ..model.directed import DirectedModel
from ..model.lock import Keeper, take_spare
from ..model.model import MOST_KINKS
from ..model.switches import Located
from .plan import Plan
from .settings import Settings
from .workspace import Workspace

# Up to this many kinks are located at any order: a step from rest could pass over all that lies between two.
FEW_KINKS = 64

# Which of a problem's tensors: 0 is y0, and the others are the model's inputs with those indices.
Indices = tuple[int, ...]

_UNSUPERVISED = nullcontext()


class Problem(Keeper):
    """The tensors that go with it are y0, the model's inputs from index 1 on, and the times, then any stops.

    Attributes:
        dtype, device: of the state's real entries.
        native: it runs as machine code, and not in torch.
        rule: "forward", "adjoint" or "discrete".
        precision: that of the arithmetic.
        tensor_count: how many tensors go with it.
    """

    def __init__(
        self,
        plan: Plan,
        settings: Settings,
        time_count: int,
        dtype: torch.dtype,
        device: torch.device,
        native: bool,
        rule: str,
    ) -> None:
        super().__init__()
        self.plan, self.model, self.settings, self.time_count = plan, plan.model, settings, time_count
        self.dtype, self.device, self.native, self.rule = dtype, device, native, rule
        self.precision = torch.finfo(torch.float64 if native else dtype)
        self.size, self.tensor_count = self.model.state.size, len(self.model.inputs) + 1
        self._spares: dict[tuple[object, ...], tuple[DirectedModel, list[Workspace]]] = {}

    def changed(
        self,
        settings: Settings | None = None,
        time_count: int | None = None,
        plan: Plan | None = None,
        rule: str | None = None,
    ) -> "Problem":
        """The same, but for those that are given."""
        own = self.dtype, self.device, self.native, rule or self.rule
        return Problem(plan or self.plan, settings or self.settings, time_count or self.time_count, *own)

    def system(self, sign: int, order: int) -> DirectedModel:
        """For that direction of time, and derivatives up to that order."""
        form = sign, self.located(order), self.settings.algebraic
        return self.plan.kept(form, lambda: DirectedModel(self.model, *form))

    def allows_slack(self, order: int) -> bool:
        """Whether a kink may be crossed late, as it must if the state hovers on it.

        Only second derivatives jump at kinks, and the discrete rule must take the steps of the value.
        """
        return order < 2 or self.rule == "discrete"

    def located(self, order: int) -> Located:
        kinks = self.model.kinks
        if not self.settings.locate:
            return Located.NOTHING
        if not (kinks and self.settings.method.adaptive):
            return Located.SWITCHES
        if kinks <= (FEW_KINKS if self.allows_slack(order) else MOST_KINKS):
            return Located.ALL_KINKS
        return Located.SHARP_KINKS

    def workspace(self, start: Start, sign: int, order: int) -> Workspace:
        """One that is set up for a solve from `start`, for a derivative of that `order` in the end. Release it."""
        key, settings = (start.variant, start.tangents, sign, order), self.settings
        if key not in self._spares:
            system = self.system(sign, order)
            layout = self.native, *key[:2], settings.method, settings.max_memory, settings.steady
            self._spares[key] = system, self.plan.kept((system, *layout), list)
        system, spares = self._spares[key]
        space = take_spare(spares) or Workspace(self._backend(system, start), settings, torch.finfo(self.dtype).max)
        space.prepare(spares, settings, self.time_count, self.allows_slack(order))
        return space

    def _backend(self, system: DirectedModel, start: Start) -> Backend:
        layout = system, start.variant, start.tangents, self.settings.max_memory
        return NativeBackend(*layout) if self.native else TorchBackend(*layout, self.dtype, self.device)

    def supervised(self, order: int, indices: Indices) -> AbstractContextManager[None]:
        """The context in which to solve for a derivative of that order, by y0 and those inputs."""
        model = self.model
        if order > 1 and model.kinks > MOST_KINKS and self.rule != "discrete" and self.settings.method.adaptive:
            warn(
                f"func has {model.kinks} kinks (relu, abs, clamp), too many to locate, so this derivative lacks "
                "the jumps of second order at them. Use a smooth activation, such as tanh or softplus."
            )
        if not order or model.supervisor is None:
            return _UNSUPERVISED
        by_time = bool(model.events) or (order > 1 and (model.has_switches or not model.locate))
        return model.supervisor(order, indices, by_time)
