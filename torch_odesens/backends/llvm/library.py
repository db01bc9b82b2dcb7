"""The compiled drivers, kept on disk. The cache is disposable: any trouble with it only costs a compilation."""

import contextlib
import ctypes
import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite

from ...model.system import building
from . import jit

ENTRY = "driver"
MOST_FILES = 24
_DIGEST_SIZE = hashlib.sha256().digest_size
_loaded: dict[tuple[Any, bool], "Driver"] = {}


def cache_folder() -> Path:
    chosen = os.environ.get("TORCH_ODESENS_CACHE")
    return Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torch_odesens")


@cache
def _fingerprint() -> str:
    """A digest of all that the code depends on, so that no file can be stale."""
    package = Path(__file__).parents[2]
    sources = [*package.glob("solver/*.py"), *package.glob("backends/llvm/*.py")]
    sources += [package / "errors.py", package / "model/controls.py", package / "graph/elementwise.py"]
    digest = hashlib.sha256(repr((jit.host(), llvmlite.__version__)).encode())
    for source in sorted(sources):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:24]


def _seal(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


def _read(name: str) -> bytes | None:
    try:
        content = (cache_folder() / name).read_bytes()
    except (OSError, RuntimeError):
        return None
    code = content[_DIGEST_SIZE:]
    return code if content[:_DIGEST_SIZE] == _seal(name, code) else None


def _write(name: str, code: bytes) -> None:
    with contextlib.suppress(OSError, RuntimeError):
        folder = cache_folder()
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.NamedTemporaryFile(dir=folder, suffix=".driver", delete=False) as file:
            file.write(_seal(name, code) + code)
        os.replace(file.name, folder / name)
        for old in sorted(folder.glob("*.driver"), key=os.path.getmtime)[:-MOST_FILES]:
            old.unlink()


class Driver:
    """A driver function as machine code. Calling it releases the GIL."""

    def __init__(self, function: Callable[..., None], stiff: bool) -> None:
        name = f"{function.__name__}-{'stiff' if stiff else 'explicit'}-{_fingerprint()}.driver"
        code = _read(name)
        if code is None:
            from .build import build_driver

            code = build_driver(function, stiff, ENTRY)
            _write(name, code)
        self._code = jit.Loaded(code, ENTRY)
        self._call = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 3)(self._code.address)
        # Numba's convention has places for a result and an exception, and the drivers give neither.
        self._unused = (ctypes.c_int64 * 2)()

    def __call__(self, run: int) -> None:
        self._call(self._unused, self._unused, run)


def driver(function: Callable[..., None], stiff: bool) -> Driver:
    if (function, stiff) not in _loaded:
        with building():
            if (function, stiff) not in _loaded:
                _loaded[function, stiff] = Driver(function, stiff)
    return _loaded[function, stiff]
