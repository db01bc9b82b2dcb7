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


class Reach(NamedTuple):
    """What sealed functions can read.

    Attributes:
        objects: all but the tensors, in the order met.
        forms: for each tensor met, its number in `tensors` and what else Python can tell of it.
    """

    objects: list[Any]
    forms: list[Any]
    tensors: list[Tensor]

    def is_like(self, other: "Reach") -> bool:
        if len(self.objects) != len(other.objects) or self.forms != other.forms:
            return False
        return all(map(operator.is_, self.objects, other.objects))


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


class _Walk:
    def __init__(self) -> None:
        self.reach = Reach([], [], [])
        self.places: dict[int, int] = {}  # of the tensors and functions met, by id
        self.attributes: set[str] = set()
        self.modules: list[ModuleType] = []

    def visit(self, x: Any) -> None:
        kind = type(x)
        if kind is Tensor or kind is torch.nn.Parameter:
            self._visit_tensor(x)
        elif kind is tuple:
            self.reach.forms.append((len(self.reach.objects), len(x)))
            for item in x:
                self.visit(item)
        elif kind in _CONSTANTS or id(x) in _PURE or id(x) in _observed_functions():
            self.reach.objects.append(x)
            if kind is str:
                self.attributes.add(x)
        elif kind is FunctionType:
            self._visit_function(x)
        elif kind is functools.partial and x.__dict__.keys() <= {"__wrapped__"}:
            self.visit((x.func, x.args, *x.keywords.items()))
        elif kind is BuiltinFunctionType and x.__module__ in ("math", "_operator"):
            self.reach.objects.append(x)
        elif kind is ModuleType and (x in _MODULES or "__getattr__" not in vars(x)):
            self.reach.objects.append(x)
            if x not in self.modules:
                self.modules.append(x)
        else:
            raise _Unsealed

    def _visit_tensor(self, x: Tensor) -> None:
        if x.__dict__:
            raise _Unsealed
        objects, forms, tensors = self.reach
        place = self.places.setdefault(id(x), len(tensors))
        if place == len(tensors):
            tensors.append(x)
        forms.append((len(objects), place, type(x), x.shape, x.dtype, x.device))

    def _visit_function(self, function: FunctionType) -> None:
        objects = self.reach.objects
        objects.append(function.__code__)
        if id(function) in self.places:
            self.reach.forms.append((len(objects), self.places[id(function)], None))
            return
        self.places[id(function)], names = len(objects), _names_in(function.__code__)
        if names is None or function.__dict__:
            raise _Unsealed
        self.attributes |= names.attributes
        scope = function.__globals__
        for name in names.globals:
            self.visit(scope[name] if name in scope else vars(builtins)[name])
        for cell in function.__closure__ or ():
            self.visit(cell.cell_contents)
        if function.__defaults__ or function.__kwdefaults__:
            self.visit((function.__defaults__, *(function.__kwdefaults__ or {}).items()))

    def visit_modules(self) -> None:
        """Any attribute that the code names may be taken of any module that it reaches."""
        looked_up: dict[ModuleType, set[str]] = {}
        while pending := [x for x in self.modules if looked_up.get(x) != self.attributes]:
            for module in pending:
                scope, names = vars(module), self.attributes.difference(looked_up.get(module, ()))
                looked_up[module] = set(self.attributes)
                for name in sorted(filter(scope.__contains__, names)):
                    self.reach.forms.append(name)
                    self.visit(scope[name])
        # A computed name may be any of a module's.
        has_any_name = not _MODULES.issuperset(self.modules) and any(x is getattr for x in self.reach.objects)
        if has_any_name or not _are_recorded(self.attributes):
            raise _Unsealed


def reach_of(roots: tuple[Any, ...]) -> Reach | None:
    """Of some functions and their arguments. None if they are not sealed."""
    walk = _Walk()
    try:
        walk.visit(roots)
        walk.visit_modules()
    except (_Unsealed, KeyError, ValueError, RecursionError):  # A name or a cell may have no value yet.
        return None
    return walk.reach
