"""What a trial call did besides giving a result, in torch or in Python, and how to take it back."""

import io
import types
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .. import torch_private as private
from .audit import Audit, ForeignRandomState
from .bindings import Binding, Namespace, rebound
from .functions import Functions

USES_ITERATOR = "it takes items from an iterator"
LEARNS_SPARSE = "it reads a sparse tensor that requires grad"
COUNTS_CALLS = "its result depends on how often it has been called"

# Counters are tried this much higher: past the stages of one step, of a few, and past any threshold.
COUNTER_SHIFTS = 4, 13, 1_000_003

DRAWS = "it draws random numbers"
CHANGES_BUFFERS = "it changes a tensor in place, as BatchNorm does in training"
LETS_TENSORS_OUT = "it stores tensors that it computes"


def obstacle_to_trials(namespace: Namespace) -> str | None:
    """Why func can only be called for real, as far as what it can reach shows."""
    if any(x.layout != torch.strided and x.requires_grad for x in namespace.tensors()):
        return LEARNS_SPARSE
    iterators = [x for x in namespace.objects.values() if isinstance(x, Iterator) and not isinstance(x, io.IOBase)]
    if iterators and any(_is_advanced(x, namespace) for x in iterators):
        return USES_ITERATOR
    return None


def _is_advanced(iterator: Iterator[object], namespace: Namespace) -> bool:
    """Whether some function mentions both `next` and a name of the iterator."""
    names = {binding.key for binding in namespace.bindings() if binding.value is iterator}
    functions = [x for x in namespace.objects.values() if isinstance(x, types.FunctionType)]
    # A closure's cell has no name, and an item of a list has none in the code.
    is_nameless = not all(isinstance(name, str) for name in names) or not names
    return any("next" in (used := x.__code__.co_names) and (is_nameless or names & set(used)) for x in functions)


def counters_of(namespace: Namespace) -> list[Binding]:
    """The integers that trial calls have raised, with their earlier values."""
    if not any(type(x) is int for x in namespace.replacements()):
        return []
    integers = [binding for binding in namespace.bindings() if type(binding.value) is int]
    return [binding for binding in integers if type(now := binding.current()) is int and now > binding.value]


def depends_on_counters(namespace: Namespace, is_unchanged: Callable[[], bool]) -> bool:
    """Most counters, such as `self.nfe`, only keep statistics. `is_unchanged` makes one more trial call."""
    counters = counters_of(namespace)
    for shift in COUNTER_SHIFTS if counters else ():
        with rebound([counter._replace(value=counter.value + shift) for counter in counters]):
            try:
                if not is_unchanged():
                    return True
            except Exception:
                continue  # An index out of range, or func's own limit on its calls, shows nothing.
    return False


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


class Surroundings:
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
