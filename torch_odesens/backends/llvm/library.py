"""The compiled drivers, kept on disk. The cache is disposable: any trouble with it only costs a compilation.

The key of a record's code is a digest of the functions and classes in memory, so no stored code can be stale.
"""

import contextlib
import ctypes
import hashlib
import importlib.util
import inspect
import marshal
import os
import sys
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType

import llvmlite

from ...model.lock import building
from ...solver.records import Record
from . import jit
from .layout import fields_of, table_of

# The compiler's modules, which import numba and so are not loaded unless they are needed.
_COMPILER = ("build", "instructions", "intrinsics", "jit", "lanes.intrinsics", "layout")

ENTRY = "method"
# Enough for every class in two or three versions of the library.
MOST_ENTRIES = 96
_NEW_FILE = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
_DIGEST_SIZE = hashlib.sha256().digest_size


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


class Table:
    """The machine code of a record's contract, and the array of its addresses."""

    def __init__(self, code: bytes, count: int) -> None:
        self._code = jit.Loaded(code, f"{ENTRY}0")
        self.methods = (ctypes.c_int64 * count)(*(self._code.address_of(f"{ENTRY}{slot}") for slot in range(count)))
        self.address = ctypes.addressof(self.methods)


_tables: dict[type[Record], Table] = {}


def cache_folder() -> Path:
    chosen = os.environ.get("TORCH_ODESENS_CACHE")
    return Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torch_odesens")


def _seal(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _read(name: str) -> bytes | None:
    try:
        sealed = (cache_folder() / name).read_bytes()
    except (OSError, RuntimeError):
        return None
    content = sealed[_DIGEST_SIZE:]
    return content if sealed[:_DIGEST_SIZE] == _seal(name, content) else None


def _write(name: str, content: bytes) -> None:
    """Not by `tempfile`, which on Windows tries billions of names in a folder that denies writing."""
    with contextlib.suppress(OSError, RuntimeError):
        folder = cache_folder()
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        part = folder / f"{name}.{os.urandom(8).hex()}.part"
        try:
            with open(os.open(part, _NEW_FILE, 0o600), "wb") as file:
                file.write(_seal(name, content) + content)
            os.replace(part, folder / name)
        finally:
            part.unlink(missing_ok=True)


def archive_name() -> str:
    """Machines that share a folder may differ in their processors and their Pythons. Each kind has its own archive."""
    return f"drivers-{hashlib.sha256(repr((jit.host(), sys.version)).encode()).hexdigest()[:16]}.archive"


def _stored() -> dict[str, bytes]:
    """Object code by its fingerprint, the oldest first."""
    content = _read(archive_name())
    with contextlib.suppress(ValueError, EOFError, TypeError):
        return marshal.loads(content or b"")
    return {}


def _announce(kinds: Iterable[type[Record]]) -> None:
    """Only to someone who is watching: a log or a pipe gets nothing."""
    if sys.stderr is not None and ("ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()):
        names = ", ".join(kind.__name__.removeprefix("Native") for kind in kinds)
        print(f"torch_odesens: compiling the solver ({names}). This happens once on a machine.", file=sys.stderr)


def load_tables(kinds: Iterable[type[Record]]) -> dict[type[Record], Table]:
    """Those of all the classes among `kinds` that fill in a contract, and perhaps others."""
    missing = [kind for kind in dict.fromkeys(kinds) if kind not in _tables and table_of(kind)]
    if not missing:
        return _tables
    with building():
        keys, stored = {kind: fingerprint(kind) for kind in missing if kind not in _tables}, _stored()
        if new := [kind for kind, key in keys.items() if key not in stored]:
            _announce(new)
            from .build import build_methods

            built = {keys[kind]: build_methods(kind, ENTRY) for kind in new}
            stored |= built
            # Another process may have added others meanwhile.
            _write(archive_name(), marshal.dumps(dict(list((_stored() | built).items())[-MOST_ENTRIES:])))
        for kind, key in keys.items():
            _tables[kind] = Table(stored[key], len(table_of(kind)))
    return _tables
