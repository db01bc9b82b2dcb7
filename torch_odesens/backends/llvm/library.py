"""The compiled drivers, kept on disk. The cache is disposable: any trouble with it only costs a compilation."""

import contextlib
import ctypes
import hashlib
import marshal
import os
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

from ...model.lock import building
from ...solver.records import Record
from . import jit
from .fingerprint import fingerprint
from .layout import table_of

ENTRY = "method"
FILE_NAME = "drivers.archive"
# Enough for every class in two or three versions of the library.
MOST_ENTRIES = 64
_DIGEST_SIZE = hashlib.sha256().digest_size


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
    with contextlib.suppress(OSError, RuntimeError):
        folder = cache_folder()
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.NamedTemporaryFile(dir=folder, suffix=".part", delete=False) as file:
            file.write(_seal(name, content) + content)
        os.replace(file.name, folder / name)


def _stored() -> dict[str, bytes]:
    """Object code by its fingerprint, the oldest first."""
    content = _read(FILE_NAME)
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
            _write(FILE_NAME, marshal.dumps(dict(list((_stored() | built).items())[-MOST_ENTRIES:])))
        for kind, key in keys.items():
            _tables[kind] = Table(stored[key], len(table_of(kind)))
    return _tables
