"""The names that a function can reach (closures, globals, attributes, items), and what they meant at one time."""

import contextlib
import functools
import operator
import sys
import types
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..torch_private import module_tables

# These bound the search, which must stay cheap beside a solve even if func can reach a whole data set.
DEEPEST = 12
LARGEST_CONTAINER = 2000
MOST_OBJECTS = 50_000

_LIBRARIES = {"torch", "numpy", "scipy", "torch_odesens", *sys.stdlib_module_names} - {"__main__", "test", "types"}
_ATOMS = {bool, int, float, complex, str, bytes, type(None)}
_UNBOUND = object()
# A module's tables of hooks are many, mostly empty, and torch's own business.
_HOOK_TABLES = {key for key, x in vars(torch.nn.Module()).items() if "hook" in key and isinstance(x, dict)}
_ENDS = (set, types.ModuleType, Tensor)


class Binding(NamedTuple):
    """A name and its value. The holder is a closure's cell, or something that `key` indexes."""

    holder: Any
    key: Any
    value: Any

    def current(self) -> Any:
        try:
            return self.holder.cell_contents if isinstance(self.holder, types.CellType) else self.holder[self.key]
        except (KeyError, IndexError, ValueError):
            return _UNBOUND

    def bind(self, value: Any) -> None:
        if isinstance(self.holder, types.CellType):
            if value is _UNBOUND:
                del self.holder.cell_contents
            else:
                self.holder.cell_contents = value
        elif value is _UNBOUND:
            del self.holder[self.key]
        else:
            self.holder[self.key] = value


class _SavedMapping:
    """A shallow copy of a dict, or of an object's attributes."""

    def __init__(self, mapping: Any) -> None:
        self.mapping, self.saved = mapping, mapping.copy() if type(mapping) is dict else dict(mapping.items())

    def bindings(self) -> list[Binding]:
        return [Binding(self.mapping, key, value) for key, value in self.saved.items()]

    def _is_intact(self) -> bool:
        return all(map(operator.is_, tuple(self.mapping.values()), self.saved.values()))

    def replacements(self) -> list[Any]:
        saved = self.saved
        if len(self.mapping) == len(saved) and (not saved or self._is_intact()):
            return []
        return [x for key, x in list(self.mapping.items()) if key in saved and saved[key] is not x]

    def additions(self) -> list[Any]:
        if len(self.mapping) == len(self.saved):
            return []
        return [x for key, x in list(self.mapping.items()) if key not in self.saved]

    def restore(self) -> None:
        for key in [key for key, _ in self.mapping.items() if key not in self.saved]:
            del self.mapping[key]
        for binding in self.bindings():
            if binding.current() is not binding.value:
                binding.bind(binding.value)


class _SavedSequence:
    """A shallow copy of a list or a deque."""

    def __init__(self, sequence: list[Any] | deque[Any]) -> None:
        self.sequence, self.saved = sequence, list(sequence)

    def bindings(self) -> list[Binding]:
        if isinstance(self.sequence, deque) or len(self.saved) > LARGEST_CONTAINER:
            return []
        return [Binding(self.sequence, k, value) for k, value in enumerate(self.saved)]

    def _is_intact(self) -> bool:
        return all(map(operator.is_, self.sequence, self.saved))

    def replacements(self) -> list[Any]:
        if self._is_intact():
            return []
        return [x for x, old in zip(self.sequence, self.saved, strict=False) if x is not old]

    def additions(self) -> list[Any]:
        if len(self.sequence) <= len(self.saved):
            return []
        return list(self.sequence)[len(self.saved) :]

    def restore(self) -> None:
        if len(self.sequence) != len(self.saved) or not self._is_intact():
            self.sequence.clear()
            self.sequence.extend(self.saved)


@functools.lru_cache(maxsize=1024)
def names_in(code: types.CodeType) -> frozenset[str]:
    """The globals and attributes that a piece of code mentions."""
    inner = [names_in(x) for x in code.co_consts if isinstance(x, types.CodeType)]
    return frozenset(code.co_names).union(*inner)


def _is_users(module_name: str | None) -> bool:
    return (module_name or "").partition(".")[0] not in _LIBRARIES


class Namespace:
    """A snapshot of all that can be reached by name from some objects.

    Attributes:
        objects: what was reached, by id.
    """

    def __init__(self, roots: Iterable[Any]) -> None:
        self.objects: dict[int, Any] = {}
        self._names: dict[tuple[int, str | None], Binding] = {}
        self._containers: list[_SavedMapping | _SavedSequence] = []
        level = list(roots)
        for _ in range(DEEPEST):
            following: list[Any] = []
            for x in level:
                if type(x) not in _ATOMS and id(x) not in self.objects and len(self.objects) < MOST_OBJECTS:
                    self.objects[id(x)] = x
                    following += self._visit(x)
            if not following:
                break
            level = following

    def _visit(self, x: Any) -> Iterable[Any]:
        """Save the names that `x` holds, and give what it leads to."""
        if isinstance(x, torch.nn.Module):
            return self._visit_module(x)
        if isinstance(x, _ENDS):
            return ()
        if isinstance(x, types.FunctionType):
            return self._visit_function(x)
        if isinstance(x, types.MethodType):
            return x.__self__, x.__func__
        if isinstance(x, types.BuiltinMethodType):
            return (x.__self__,)
        if isinstance(x, functools.partial):
            return x.func, x.args, x.keywords
        if isinstance(x, list | deque):
            self._containers.append(_SavedSequence(x))
        if isinstance(x, list | deque | tuple):
            return x if len(x) <= LARGEST_CONTAINER else ()
        if isinstance(x, dict):
            return self._visit_mapping(x) if len(x) <= LARGEST_CONTAINER else ()
        if isinstance(x, type):
            if not _is_users(x.__module__):
                return ()
            members = [y.__func__ if isinstance(y, staticmethod | classmethod) else y for y in vars(x).values()]
            members = [y for y in members if isinstance(y, types.FunctionType | list | dict | Tensor)]
            return [*members, *x.__bases__]
        if _is_users(type(x).__module__) and isinstance(getattr(x, "__dict__", None), dict):
            return [*self._visit_mapping(vars(x)), type(x)]
        return ()

    def _visit_mapping(self, mapping: Any) -> Iterable[Any]:
        saved = _SavedMapping(mapping)
        self._containers.append(saved)
        return saved.saved.values()

    def _visit_module(self, module: torch.nn.Module) -> list[Any]:
        following: list[Any] = [type(module)]
        for table in module_tables(module):
            self.objects[id(table)] = table
            following += self._visit_mapping(table)
        self._visit_mapping(vars(module))
        for key, value in vars(module).items():
            if key not in _HOOK_TABLES:
                following.append(value)
            elif value:
                following += value.values()
        return following

    def _visit_function(self, function: types.FunctionType) -> list[Any]:
        following = [function.__defaults__, *[self._note(cell, None) for cell in function.__closure__ or ()]]
        if _is_users(function.__module__):
            names = sorted(names_in(function.__code__))
            for name in names:
                value = self._note(function.__globals__, name)
                following.append(value)
                if isinstance(value, types.ModuleType) and _is_users(value.__name__):
                    following += [self._note(vars(value), attribute) for attribute in names]
        return following

    def _note(self, holder: Any, key: str | None) -> Any:
        value = Binding(holder, key, None).current()
        self._names[id(holder), key] = Binding(holder, key, value)
        return value

    def tensors(self) -> list[Tensor]:
        return [x for x in self.objects.values() if isinstance(x, Tensor)]

    def bindings(self) -> list[Binding]:
        named = [binding for binding in self._names.values() if binding.value is not _UNBOUND]
        return named + [binding for container in self._containers for binding in container.bindings()]

    def replacements(self) -> list[Any]:
        """The values that names have been given since the snapshot."""
        found = [x for binding in self._names.values() if (x := binding.current()) is not binding.value]
        return found + [x for container in self._containers for x in container.replacements()]

    def additions(self) -> list[Any]:
        """What containers and objects have gained since the snapshot."""
        return [x for container in self._containers for x in container.additions()]

    def has_new_tensors(self) -> bool:
        """Whether tensors have come within reach since the snapshot."""
        changed = [*self.additions(), *self.replacements()]
        return bool(changed) and any(id(x) not in self.objects for x in Namespace(changed).tensors())

    def restore(self) -> None:
        for binding in self._names.values():
            if binding.current() is not binding.value:
                binding.bind(binding.value)
        for container in self._containers:
            container.restore()

    def discard(self, unwanted: type) -> None:
        """Take what holds tensors of an `unwanted` type out of the sequences, and set names for them to None."""

        def is_unwanted(x: Any) -> bool:
            if isinstance(x, tuple):
                return any(map(is_unwanted, x))
            return isinstance(x, unwanted)

        for binding in self.bindings():
            if is_unwanted(binding.value) and not isinstance(binding.holder, list):
                binding.bind(None)
        for container in self._containers:
            if isinstance(container, _SavedSequence):
                container.saved = [x for x in container.saved if not is_unwanted(x)]
                container.restore()


@contextlib.contextmanager
def rebound(bindings: Sequence[Binding]) -> Iterator[None]:
    """Give each binding its value for a while. Those that have it already are not touched."""
    undo = []
    try:
        for binding in bindings:
            current = binding.current()
            if current is not binding.value and not (current is _UNBOUND and isinstance(binding.holder, list)):
                binding.bind(binding.value)
                undo.append((binding, current))
        yield
    finally:
        for binding, value in reversed(undo):
            binding.bind(value)
