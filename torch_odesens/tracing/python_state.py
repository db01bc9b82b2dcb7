"""State that func keeps in Python, where neither a trace nor an audit sees it."""

import io
import types
from collections.abc import Callable, Iterator

import torch

from .bindings import Binding, Namespace, rebound

USES_ITERATOR = "it takes items from an iterator"
LEARNS_SPARSE = "it reads a sparse tensor that requires grad"
COUNTS_CALLS = "its result depends on how often it has been called"

# Counters are tried this much higher: past the stages of one step, of a few, and past any threshold.
COUNTER_SHIFTS = 4, 13, 1_000_003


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
