"""Finds all that a plain Python function can read, if its code shows that.

A function is *sealed* if its names lead only to numbers, strings, tuples, tensors, other such functions, and the pure
parts of `torch`, `math` and `operator`, also by way of modules. While those are the same objects, it makes the same
torch calls. So its guards need not run it again, which for a model of many scalar terms takes as long as the solve.
"""

import builtins
import dis
import functools
import math
import operator
from collections.abc import Callable, Sequence
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..functions.observer import METADATA

CREATORS = {"tensor", "as_tensor", "zeros", "ones", "full", "eye", "arange", "linspace"}

_CONSTANTS = {int, float, bool, complex, str, type(None), torch.dtype}
_MODULES = {torch, torch.nn, torch.nn.functional, torch.linalg, torch.special, math, operator}
_BUILTINS = "abs all any bool enumerate float getattr int isinstance len list max min pow range reversed sum tuple zip"
_PURE = {id(getattr(builtins, name)) for name in _BUILTINS.split()}
_PURE |= {id(getattr(torch, name)) for name in (*CREATORS, "Tensor", "is_tensor")}
# A reach records a tensor's shape, dtype and device, and no more.
_UNRECORDED = METADATA - {"shape", "size", "numel", "dim", "ndim", "dtype", "device"}
_READS = {"LOAD_GLOBAL", "LOAD_ATTR", "LOAD_METHOD"}


class _Unsealed(Exception):
    pass


class _Read(NamedTuple):
    """`get(value, key)`, of the value that an earlier read gave. Value 0 is the roots."""

    get: Callable[[Any, Any], Any]
    source: int
    key: Any


class Reach:
    """What sealed functions can read, as the reads by which a walk came to it. Repeating those is far quicker."""

    def __init__(self, walk: "_Walk") -> None:
        self._reads, self._types = walk.reads, list(map(type, walk.values))
        self._fixed, self._described = _picker(walk.fixed), _picker(walk.described)
        self._objects, self._descriptions = self._fixed(walk.values), self._described(walk.values)
        self._again, self._first = _picker(list(walk.aliases)), _picker(list(walk.aliases.values()))
        self._distinct, self._count = _picker(list(walk.places.values())), len(walk.places)

    def follow(self, roots: tuple[Any, ...]) -> list[Any] | None:
        """The value of each read from these roots, if only the tensors' entries differ from those of the walk."""
        values: list[Any] = [roots]
        try:
            for get, source, key in self._reads:
                values.append(get(values[source], key))
        except (TypeError, AttributeError, LookupError, ValueError, RuntimeError):
            return None
        is_alike = (
            list(map(type, values)) == self._types
            and all(map(operator.is_, self._fixed(values), self._objects))
            and self._described(values) == self._descriptions
            and all(map(operator.is_, self._again(values), self._first(values)))
            and len(set(map(id, self._distinct(values)))) == self._count
        )
        return values if is_alike else None


def _picker(places: list[int]) -> Callable[[list[Any]], Sequence[Any]]:
    if len(places) > 1:
        return operator.itemgetter(*places)
    return operator.itemgetter(slice(places[0], places[0] + 1) if places else slice(0))


class _Names(NamedTuple):
    """Those of a piece of code and of the code within it. `attributes` has its strings too, for `getattr`."""

    globals: tuple[str, ...]
    attributes: frozenset[str]


@functools.lru_cache(maxsize=1024)
def _names_in(code: CodeType) -> _Names | None:
    """None if it stores to anything outside itself, imports, or reads an attribute that a reach does not record."""
    outer: dict[str, None] = {}
    attributes: set[str] = set()
    pending = [code]
    while pending:
        inner = pending.pop()
        pending += [x for x in inner.co_consts if isinstance(x, CodeType)]
        attributes.update(x for x in inner.co_consts if isinstance(x, str))
        for instruction in dis.get_instructions(inner):
            action, name = instruction.opname, instruction.argval
            if action in ("STORE_DEREF", "DELETE_DEREF") and name in inner.co_freevars:
                return None
            if instruction.opcode in dis.hasname:
                if action not in _READS:
                    return None
                if action == "LOAD_GLOBAL":
                    outer[name] = None
                else:
                    attributes.add(name)
    return _Names(tuple(outer), frozenset(attributes)) if _are_recorded(attributes) else None


def _are_recorded(attributes: set[str]) -> bool:
    return _UNRECORDED.isdisjoint(attributes) and not any(name[:1] == "_" for name in attributes)


@functools.cache
def _observed_functions() -> frozenset[int]:
    """Those of torch whose calls a trace sees."""
    return frozenset(map(id, torch.overrides.get_testing_overrides()))


def _length(x: tuple[Any, ...], _: None) -> int:
    return len(x)


def _keys(x: Any, attribute: str) -> tuple[str, ...]:
    return tuple(getattr(x, attribute) or ())


def _form(x: Tensor, _: None) -> tuple[Any, ...]:
    return x.shape, x.dtype, x.device, not x.__dict__


class _Walk:
    """It names each value by its place in `values`.

    Attributes:
        fixed: those that must stay the same objects.
        described: those that must stay equal, such as a tensor's form.
        places: of the tensors and functions, by id. They may be new objects.
        aliases: for each of those that was met again, its first place.
    """

    def __init__(self, roots: tuple[Any, ...]) -> None:
        self.values: list[Any] = [roots]
        self.reads: list[_Read] = []
        self.fixed: list[int] = []
        self.described: list[int] = []
        self.places: dict[int, int] = {}
        self.aliases: dict[int, int] = {}
        self._attributes: set[str] = set()
        self._modules: dict[ModuleType, int] = {}  # the place of each one's dict

    def _read(self, get: Callable[[Any, Any], Any], source: int, key: Any = None) -> int:
        self.values.append(get(self.values[source], key))
        self.reads.append(_Read(get, source, key))
        return len(self.reads)

    def _describe(self, get: Callable[[Any, Any], Any], source: int, key: Any = None) -> Any:
        self.described.append(self._read(get, source, key))
        return self.values[-1]

    def _holds(self, scope: int, name: str) -> bool:
        """Whether the dict has that name. If so, its value is visited."""
        if name not in self.values[scope]:
            return bool(self._describe(dict.__contains__, scope, name))
        self.visit(self._read(dict.__getitem__, scope, name))
        return True

    def visit(self, place: int) -> None:
        x = self.values[place]
        kind = type(x)
        if id(x) in self.places:
            self.aliases[place] = self.places[id(x)]
        elif kind is Tensor or kind is torch.nn.Parameter:
            self.places[id(x)] = place
            if not self._describe(_form, place)[-1]:
                raise _Unsealed
        elif kind is tuple:
            for k in range(self._describe(_length, place)):
                self.visit(self._read(tuple.__getitem__, place, k))
        elif kind in _CONSTANTS or id(x) in _PURE or id(x) in _observed_functions():
            self.fixed.append(place)
            if kind is str:
                self._attributes.add(x)
        elif kind is FunctionType:
            self._visit_function(place)
        elif kind is functools.partial and self._describe(_keys, place, "__dict__") in ((), ("__wrapped__",)):
            self.visit(self._read(getattr, place, "func"))
            self.visit(self._read(getattr, place, "args"))
            self._visit_keywords(place, "keywords")
        elif kind is BuiltinFunctionType and x.__module__ in ("math", "_operator"):
            self.fixed.append(place)
        elif kind is ModuleType:
            self._visit_module(place)
        else:
            raise _Unsealed

    def _visit_keywords(self, place: int, attribute: str) -> None:
        for name in self._describe(_keys, place, attribute):
            self._holds(self._read(getattr, place, attribute), name)

    def _visit_function(self, place: int) -> None:
        function = self.values[place]
        self.places[id(function)], names = place, _names_in(function.__code__)
        if names is None or self._describe(_keys, place, "__dict__"):
            raise _Unsealed
        self.fixed.append(self._read(getattr, place, "__code__"))
        self._attributes |= names.attributes
        scope = self._read(getattr, place, "__globals__") if names.globals else 0
        for name in names.globals:
            if not (self._holds(scope, name) or self._holds(self._read(getattr, place, "__builtins__"), name)):
                raise _Unsealed
        cells = self._read(getattr, place, "__closure__") if function.__closure__ else 0
        for k in range(len(function.__closure__ or ())):
            self.visit(self._read(getattr, self._read(tuple.__getitem__, cells, k), "cell_contents"))
        self.visit(self._read(getattr, place, "__defaults__"))
        self._visit_keywords(place, "__kwdefaults__")

    def _visit_module(self, place: int) -> None:
        module = self.values[place]
        self.fixed.append(place)
        if module not in self._modules:
            scope = self._modules[module] = self._read(getattr, place, "__dict__")
            if module not in _MODULES and self._describe(dict.__contains__, scope, "__getattr__"):
                raise _Unsealed

    def visit_attributes(self) -> None:
        """Any attribute that the code names may be taken of any module that it reaches."""
        done: set[tuple[int, str]] = set()
        while pending := {(scope, name) for scope in self._modules.values() for name in self._attributes} - done:
            done |= pending
            for scope, name in sorted(pending):
                self._holds(scope, name)
        # A computed name may be any of a module's.
        has_any_name = not _MODULES.issuperset(self._modules) and any(x is getattr for x in self.values)
        if has_any_name or not _are_recorded(self._attributes):
            raise _Unsealed


def reach_of(roots: tuple[Any, ...]) -> tuple[Reach, dict[int, int]] | None:
    """Of some functions and their arguments, with each tensor's place in it, by id. None if they are not sealed."""
    walk = _Walk(roots)
    try:
        walk.visit(0)
        walk.visit_attributes()
    except (_Unsealed, TypeError, ValueError, RecursionError):  # A cell may have no value yet.
        return None
    return Reach(walk), walk.places
