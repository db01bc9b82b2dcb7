"""Compiles the drivers with numba, to code that needs neither numba nor Python to run."""

import re
import types
from typing import Any

import numba

from ..drivers import explicit, ndf
from ..drivers import linear as torch_linear
from ..drivers import vectors as torch_vectors
from . import jit, linear, vectors
from .intrinsics import KINDS, RUN
from .record import kind_of

_TYPES = {**KINDS, "Run": RUN, "bool": numba.boolean}


class _Compiler:
    """Compiles a function after everything that it calls, each for its annotated types."""

    def __init__(self, replacements: dict[types.ModuleType, types.ModuleType]) -> None:
        self._replacements = replacements
        self._done: dict[Any, Any] = {}

    def resolve(self, value: Any, names: tuple[str, ...]) -> Any:
        if isinstance(value, types.FunctionType):
            return self.compile(value)
        if isinstance(value, types.ModuleType) and value.__name__.startswith(__name__.split(".")[0]):
            module = self._replacements.get(value, value)
            view = types.ModuleType(module.__name__)
            for name in names:
                member = getattr(module, name, None)
                if member is not None and not isinstance(member, types.ModuleType):
                    setattr(view, name, self.resolve(member, ()))
            return view
        return value

    def compile(self, function: types.FunctionType) -> Any:
        if function not in self._done:
            self._done[function] = None
            names, scope = function.__code__.co_names, function.__globals__
            resolved = {name: self.resolve(scope[name], names) for name in names if name in scope}
            twin = types.FunctionType(function.__code__, {"__name__": scope["__name__"], **resolved})
            kinds = {name: _TYPES[kind_of(kind)] if kind else numba.void for name, kind in function.__annotations__.items()}
            signature = kinds.pop("return")(*kinds.values())
            options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
            dispatcher = numba.core.registry.CPUDispatcher(twin, targetoptions={"nopython": True, "boundscheck": False, **options})
            dispatcher.compile(signature)
            dispatcher.disable_compile()
            self._done[function] = dispatcher
        return self._done[function]


def build_driver(function: Any, stiff: bool, entry: str) -> bytes:
    """Object code for `function`, exported as `entry`, in numba's calling convention."""
    replacements = {torch_vectors: vectors, torch_linear: linear}
    if not stiff:
        replacements[ndf] = explicit  # never called, and half of the work
    [compiled] = _Compiler(replacements).compile(function).overloads.values()
    text = re.sub(rf'@"?{re.escape(compiled.fndesc.mangled_name)}"?\(', f"@{entry}(", compiled.library.get_llvm_str())
    return jit.compile_object(text, entry, optimise=3, effort=3)
