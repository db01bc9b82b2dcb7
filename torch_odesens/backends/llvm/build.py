"""Compiles the drivers with numba, to code that needs neither numba nor Python to run.

`numba.njit` would optimise and assemble each function again within each of its callers. Lowering them all
into one library, and optimising that once, takes a third of the time.
"""

import re
import types
from typing import Any

import numba
from numba.core import codegen, compiler, typing
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from ...solver import explicit, ndf
from ...solver import linear as torch_linear
from ...solver import vectors as torch_vectors
from . import jit, linear, vectors
from .intrinsics import KINDS, RUN
from .record import kind_of

_TYPES = {**KINDS, "Run": RUN, "bool": numba.boolean}
_PACKAGE = __name__.partition(".")[0]


class _Library(codegen.JITCodeLibrary):
    """Only gathers and links."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Compiler:
    """Compiles a function after everything that it calls, each for its annotated types."""

    def __init__(self, replacements: dict[types.ModuleType, types.ModuleType]) -> None:
        self._replacements = replacements
        self._twins: dict[Any, Any] = {}
        self._typing, self._target = cpu_target.typing_context, cpu_target.target_context
        self._typing.refresh()
        self._target.refresh()
        self.library = _Library(self._target.codegen(), "drivers")
        self.names: dict[Any, str] = {}

    def _resolve(self, value: Any, names: tuple[str, ...]) -> Any:
        if isinstance(value, types.FunctionType):
            return self.compile(value)
        if isinstance(value, types.ModuleType) and value.__name__.startswith(_PACKAGE):
            module = self._replacements.get(value, value)
            view = types.ModuleType(module.__name__)
            members = {name: getattr(module, name) for name in names if hasattr(module, name)}
            vars(view).update({name: self._resolve(member, ()) for name, member in members.items()})
            return view
        return value

    def compile(self, function: types.FunctionType) -> Any:
        """A twin of `function` that numba can call, and whose globals are such twins."""
        if function in self._twins:
            return self._twins[function]
        self._twins[function] = None
        names, scope = function.__code__.co_names, function.__globals__
        resolved = {name: self._resolve(scope[name], names) for name in names if name in scope}
        twin = types.FunctionType(function.__code__, {"__name__": scope["__name__"], **resolved})
        kinds = {name: _TYPES[kind_of(kind)] if kind else numba.void for name, kind in function.__annotations__.items()}
        returned = kinds.pop("return")
        flags = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
        flags.error_model = "numpy"
        result = compiler.compile_extra(
            self._typing, self._target, twin, tuple(kinds.values()), returned, flags, {}, self.library
        )
        self._typing.insert_user_function(twin, typing.make_concrete_template(twin.__name__, twin, [result.signature]))
        self._target.insert_user_function(twin, result.fndesc)
        self._twins[function], self.names[function] = twin, result.fndesc.mangled_name
        return twin


def build_driver(function: Any, stiff: bool, entry: str) -> bytes:
    """Object code for `function`, exported as `entry`, in numba's calling convention."""
    replacements = {torch_vectors: vectors, torch_linear: linear}
    if not stiff:
        replacements[ndf] = explicit  # never called, and a third of the work
    with global_compiler_lock:
        builder = _Compiler(replacements)
        builder.compile(function)
        builder.library.finalize()
    text = re.sub(rf'@"?{re.escape(builder.names[function])}"?\(', f"@{entry}(", builder.library.get_llvm_str())
    return jit.compile_object(text, entry, optimise=3, effort=3)
