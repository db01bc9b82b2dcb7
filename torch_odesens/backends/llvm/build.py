"""Compiles a record's methods with numba, to code that needs neither numba nor Python to run.

Numba only lowers each function, for its annotated types. They are then linked and optimised once, which takes a third
of the time of `numba.njit`: that optimises and assembles a function again within each of its callers.
"""

import contextlib
import inspect
import re
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any, NamedTuple

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, compiler, typing
from numba.core.compiler_lock import global_compiler_lock
from numba.core.datamodel import models
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr
from numba.extending import lower_cast, lower_getattr_generic, lower_setattr_generic, register_model

from ...solver.records import Floats, Ints, Record
from . import intrinsics, jit
from .intrinsics import FLOATS, INTS
from .lanes import intrinsics as lane_intrinsics
from .lanes.intrinsics import LANES, lanes_at
from .lanes.numbers import Lanes
from .layout import fields_of, method_of, table_of

_PLAIN: dict[Any, Any] = {
    float: types.float64,
    int: types.int64,
    bool: types.boolean,
    Floats: FLOATS,
    Ints: INTS,
    None: types.void,
}
_PLAIN[Lanes], INTRINSICS = LANES, intrinsics.INTRINSICS | lane_intrinsics.INTRINSICS
_WORD = ir.IntType(64)


class RecordType(types.Type):
    """A pointer to a record, as numba sees it."""

    def __init__(self, kind: type[Record]) -> None:
        self.kind = kind
        super().__init__(f"{kind.__module__}.{kind.__qualname__}")

    def can_convert_to(self, context: Any, other: Any) -> Any:
        if isinstance(other, RecordType) and issubclass(self.kind, other.kind):
            return numba.core.typeconv.Conversion.safe
        return None


register_model(RecordType)(models.OpaqueModel)
lower_cast(RecordType, RecordType)(lambda context, builder, old, new, value: value)


def _type_of(annotation: Any) -> Any:
    return _PLAIN[annotation] if annotation in _PLAIN else RecordType(annotation)


def _field(context: Any, builder: Any, record: RecordType, value: Any, name: str) -> tuple[Any, Any]:
    """Its address and its type."""
    fields = fields_of(record.kind)
    kind = _type_of(fields[name])
    place = builder.gep(builder.bitcast(value, _WORD.as_pointer()), [_WORD(1 + list(fields).index(name))])
    if kind is LANES:
        # The field holds the address of its numbers.
        numbers = builder.load(builder.bitcast(place, ir.DoubleType().as_pointer().as_pointer()))
        return lanes_at(builder, numbers, _WORD(0)), kind
    return builder.bitcast(place, context.get_data_type(kind).as_pointer()), kind


@lower_getattr_generic(RecordType)
def _get_field(context: Any, builder: Any, record: RecordType, value: Any, name: str) -> Any:
    place, kind = _field(context, builder, record, value, name)
    return context.unpack_value(builder, kind, place, align=8)


@lower_setattr_generic(RecordType)
def _set_field(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    place, kind = _field(context, builder, signature.args[0], args[0], name)
    context.pack_value(builder, kind, context.cast(builder, args[1], signature.args[1], kind), place, align=8)


class Function(NamedTuple):
    """A function to compile. A method has an `owner`."""

    code: Callable[..., Any]
    owner: type[Record] | None = None

    @property
    def symbol(self) -> str:
        return f"{self.code.__module__}.{self.code.__qualname__}"

    @property
    def signature(self) -> Any:
        annotations = inspect.get_annotations(self.code)
        returned = _type_of(annotations.pop("return"))
        own = [] if self.owner is None else [RecordType(self.owner)]
        return returned(*own, *map(_type_of, annotations.values()))


class _Lowered(NamedTuple):
    """The LLVM text of one function, and the functions that it calls directly."""

    text: str
    callees: set[Function]


_lowered: dict[Function, _Lowered] = {}
_templates: dict[Any, type[AbstractTemplate]] = {}
_callees: set[Function] = set()  # of the function that is being lowered


def _template(key: Any, signature: Callable[..., Any], lower: Callable[..., Any]) -> type[AbstractTemplate]:
    """Teach numba a callable."""
    if key not in _templates:
        name = lambda: None
        members = {"key": name, "generic": lambda self, args, kwargs: signature(*args)}
        _templates[key] = type("Template", (AbstractTemplate,), members)
        cpu_target.target_context.insert_func_defn([(lower, name, (types.VarArg(types.Any),))])
    return _templates[key]


def _call(function: Function, slot: int | None) -> Callable[..., Any]:
    """Lowers a call: a direct one, or one through that slot of the record's table."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        declared = function.signature
        kind = context.call_conv.get_function_type(declared.return_type, declared.args)
        if slot is None:
            _callees.add(function)
            callee = cgutils.get_or_insert_function(builder.module, kind, function.symbol)
        else:
            table = builder.load(builder.bitcast(args[0], kind.as_pointer().as_pointer().as_pointer()))
            callee = builder.load(builder.gep(table, [_WORD(slot)]))
        return context.call_conv.call_function(builder, callee, declared.return_type, declared.args, args)[1]

    return lower


@infer_getattr
class _Attributes(AttributeTemplate):
    """Types the fields and the methods of records."""

    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> Any:
        if name in fields_of(record.kind):
            return _type_of(fields_of(record.kind)[name])
        function, table = Function(*method_of(record.kind, name)), table_of(record.kind)
        declared = function.signature
        signature = typing.signature(declared.return_type, *declared.args[1:], recvr=record)
        lower = _call(function, table.index(name) if name in table else None)
        return types.BoundFunction(_template((record.kind, name), lambda *_: signature, lower), record)


def _declare_global(code: FunctionType) -> None:
    if code in _templates:
        return
    if code in INTRINSICS:
        signature, emit = INTRINSICS[code]
        lower = lambda context, builder, _, args: emit(builder, *args) or context.get_dummy_value()
        template = _template(code, signature, lower)
    else:
        template = _template(code, lambda *_: Function(code).signature, _call(Function(code), None))
    cpu_target.typing_context.insert_user_function(code, template)


class _Library(codegen.JITCodeLibrary):
    """Only gathers and links."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _lower(function: Function) -> _Lowered:
    code: Any = function.code
    for name in code.__code__.co_names:
        if isinstance(code.__globals__.get(name), FunctionType):
            _declare_global(code.__globals__[name])
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
    flags.error_model = "numpy"
    typing_context, target, signature = cpu_target.typing_context, cpu_target.target_context, function.signature
    library = _Library(target.codegen(), function.symbol)
    _callees.clear()
    result = compiler.compile_extra(
        typing_context, target, code, signature.args, signature.return_type, flags, {}, library
    )
    library.finalize()
    text = re.sub(rf'@"?{re.escape(result.fndesc.mangled_name)}"?\(', f"@{function.symbol}(", library.get_llvm_str())
    return _Lowered(text, set(_callees))


@contextlib.contextmanager
def _numba_ready() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is meant for the user's own functions, but would turn off numba's built-in ones too."""
    with global_compiler_lock:
        disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, False
        try:
            cpu_target.typing_context.refresh()
            cpu_target.target_context.refresh()
            yield
        finally:
            numba.config.DISABLE_JIT = disabled


def build_methods(kind: type[Record], entry: str) -> bytes:
    """Object code that exports the method in slot k of the table as `entry` and k, in numba's calling convention."""
    methods = [Function(*method_of(kind, name)) for name in table_of(kind)]
    needed = list(methods)
    with _numba_ready():
        for function in needed:
            if function not in _lowered:
                _lowered[function] = _lower(function)
            needed += sorted(_lowered[function].callees.difference(needed), key=lambda callee: callee.symbol)
    exports = {function.symbol: f"{entry}{slot}" for slot, function in enumerate(methods)}
    return jit.compile_modules([_lowered[function].text for function in needed], exports, optimise=3, effort=3)
