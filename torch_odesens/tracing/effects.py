"""What a trial call of the user's functions did besides giving a result, and how to take it back."""

from typing import NamedTuple

from torch import Tensor

from .. import torch_private as private
from .audit import Audit
from .bindings import Namespace
from .functions import Functions
from .random_state import ForeignRandomState

DRAWS = "it draws random numbers"
CHANGES_BUFFERS = "it changes a tensor in place, as BatchNorm does in training"
LETS_TENSORS_OUT = "it stores tensors that it computes"


class Effects(NamedTuple):
    """The side effects of one call. Python's own, such as a counter or a `print`, do not count.

    Attributes:
        lasting: what it did that would matter if every call did so, or None.
        kept: the tensors that it computed and left where it can reach them again.
    """

    lasting: str | None
    kept: list[Tensor]

    def __bool__(self) -> bool:
        return self.lasting is not None or bool(self.kept)


class Snapshot:
    """All that the functions can change, as it is before some trial calls."""

    def __init__(self, functions: Functions) -> None:
        self.namespace = Namespace(functions.roots())
        self._device = functions.state.device
        self._random_state = ForeignRandomState(self.namespace.objects.values())
        self._audits: list[Audit] = []

    def new_audit(self) -> Audit:
        """For one more trial call."""
        self._audits.append(Audit(self._device))
        return self._audits[-1]

    def audit_if_needed(self) -> Audit | None:
        """For a trial call that repeats the last, and so needs an audit only if that one wrote to a tensor."""
        if self._audits and not self._audits[-1].has_written():
            return None
        return self.new_audit()

    def effects(self) -> Effects:
        """Of the trial calls so far."""
        renamed = Namespace(self.namespace.replacements()).tensors()
        added, replaced = self._computed(Namespace(self.namespace.additions()).tensors()), self._computed(renamed)
        lasting = None
        if any(audit.has_drawn() for audit in self._audits) or self._random_state.has_changed():
            lasting = DRAWS
        elif any(audit.has_changed_buffers() for audit in self._audits):
            lasting = CHANGES_BUFFERS
        elif added or any(private.storage_id(x) in audit.varying for audit in self._audits for x in renamed):
            # An attribute that is computed anew from the parameters alone, as by `weight_norm`, is harmless.
            lasting = LETS_TENSORS_OUT
        return Effects(lasting, added + replaced)

    def _computed(self, tensors: list[Tensor]) -> list[Tensor]:
        """Those that the trial calls made. Another thread may have stored others."""
        return [x for x in tensors if any(private.storage_id(x) in a.made for a in self._audits)]

    def restore(self) -> None:
        with private.outside_transforms():
            while self._audits:
                self._audits.pop().undo()
        self.namespace.restore()
        self._random_state.restore()
