"""The names that a function can reach (closures, globals, attributes), and what they meant at one time."""

import contextlib
import functools
import sys
import types
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch

from ...torch_private import module_tables

DEEPEST = 12
LARGEST_CONTAINER = 2000
MOST_BINDINGS = 50_000
_LIBRARIES = {"torch", "numpy", "scipy", "torch_odesens", *sys.stdlib_module_names} - {"__main__", "test", "types"}
_UNBOUND = object()


class Binding(NamedTuple):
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


def _global_names(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(_global_names(c) for c in code.co_consts if isinstance(c, types.CodeType)))


def _is_users(x: Any) -> bool:
    return (getattr(x, "__module__", None) or "").partition(".")[0] not in _LIBRARIES


def _contents(x: Any) -> tuple[list[Binding], list[Any]]:
    """The bindings that `x` holds, and what else it leads to."""
    if isinstance(x, types.FunctionType):
        bindings = [Binding(cell, None, Binding(cell, None, None).current()) for cell in x.__closure__ or ()]
        names = _global_names(x.__code__) & x.__globals__.keys() if _is_users(x) else set()
        return bindings + [Binding(x.__globals__, name, x.__globals__[name]) for name in sorted(names)], [
            x.__defaults__
        ]
    if isinstance(x, types.MethodType):
        return [], [x.__self__, x.__func__]
    if isinstance(x, functools.partial):
        return [], [x.func, x.args, x.keywords]
    if isinstance(x, list | tuple | dict):
        if len(x) > LARGEST_CONTAINER:
            return [], []
        items = x.items() if isinstance(x, dict) else enumerate(x)
        return ([], list(x)) if isinstance(x, tuple) else ([Binding(x, key, value) for key, value in items], [])
    is_module = isinstance(x, torch.nn.Module)
    if (
        isinstance(x, types.ModuleType | type | torch.Tensor)
        or not hasattr(x, "__dict__")
        or not (is_module or _is_users(type(x)))
    ):
        return [], []
    bindings = [Binding(vars(x), key, value) for key, value in vars(x).items() if not (is_module and "hook" in key)]
    if is_module:
        bindings += [Binding(table, key, value) for table in module_tables(x) for key, value in table.items()]
    methods = [member for member in vars(type(x)).values() if isinstance(member, types.FunctionType)]
    return bindings, methods if _is_users(type(x)) else []


def find_bindings(roots: Sequence[Any]) -> list[Binding]:
    found: dict[tuple[int, Any], Binding] = {}
    seen: dict[int, Any] = {}
    level = list(roots)
    for _ in range(DEEPEST):
        following = []
        for x in level:
            if id(x) not in seen and len(found) < MOST_BINDINGS:
                seen[id(x)] = x
                bindings, others = _contents(x)
                found.update({(id(binding.holder), binding.key): binding for binding in bindings})
                following += [binding.value for binding in bindings] + others
        level = following
    return [binding for binding in found.values() if binding.value is not _UNBOUND]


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
