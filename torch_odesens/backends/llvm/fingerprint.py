"""A digest of all that a record's machine code depends on, so that no stored code can be stale.

It is taken from the functions and classes in memory, which are what gets compiled, wherever their files are.
"""

import hashlib
import importlib.util
import inspect
import sys
from functools import cache
from types import CodeType, FunctionType

import llvmlite

from ...solver.records import Record
from . import jit
from .layout import fields_of, table_of

# The compiler's modules, which import numba and so are not loaded unless they are needed.
_COMPILER = ("build", "intrinsics", "jit", "layout")


@cache
def _compiler() -> bytes:
    digest = hashlib.sha256(repr((jit.host(), llvmlite.__version__, sys.version)).encode())
    for name in _COMPILER:
        spec = importlib.util.find_spec(f"{__package__}.{name}")
        assert spec is not None and spec.origin is not None and spec.loader is not None
        digest.update(spec.loader.get_data(spec.origin))  # type: ignore[attr-defined]
    return digest.digest()


def _describe_code(code: CodeType) -> object:
    constants = [_describe_code(x) if isinstance(x, CodeType) else x for x in code.co_consts]
    return code.co_code, code.co_names, constants


def _parts(thing: type[Record] | FunctionType) -> tuple[object, list[object]]:
    """What there is to say of a class or a function itself, and the things that it refers to."""
    if isinstance(thing, FunctionType):
        named = [thing.__globals__[name] for name in thing.__code__.co_names if name in thing.__globals__]
        return _describe_code(thing.__code__), [*named, *inspect.get_annotations(thing).values()]
    methods = [x for base in thing.__mro__ for name, x in vars(base).items() if not name.startswith("__")]
    functions = [x for x in methods if isinstance(x, FunctionType)]
    return (list(fields_of(thing)), table_of(thing)), [*fields_of(thing).values(), *functions]


def fingerprint(kind: type[Record]) -> str:
    digest = hashlib.sha256(_compiler())
    pending: list[type[Record] | FunctionType] = [kind]
    seen = set(pending)
    while pending:
        description, references = _parts(pending.pop())
        names = []
        for x in references:
            names.append(getattr(x, "__qualname__", None) or getattr(x, "__name__", None) or repr(x))
            if (isinstance(x, FunctionType) or (isinstance(x, type) and issubclass(x, Record))) and x not in seen:
                seen.add(x)
                pending.append(x)
        digest.update(repr((description, names)).encode())
    return digest.hexdigest()[:32]
