"""Stored machine code must never outlive the code that it was made from."""

import io
import math
import sys

import pytest
from problems import run_python

from torch_odesens import solve
from torch_odesens.backends.llvm import availability, library, vectors
from torch_odesens.backends.llvm.layout import fields_of
from torch_odesens.backends.llvm.library import fingerprint
from torch_odesens.backends.llvm.vectors import NativeVectors
from torch_odesens.solver import control, integrator
from torch_odesens.solver.forward import ForwardSolve
from torch_odesens.solver.progress import Clock
from torch_odesens.solver.steppers.runge_kutta import RungeKutta


@pytest.mark.parametrize(
    ("kind", "holder", "name", "value"),
    [
        (ForwardSolve, integrator, "MOST_DEFECT", 21.0),
        (RungeKutta, control, "STRETCH", 1.02),
        (RungeKutta, Clock, "room", Clock.now),
        (NativeVectors, vectors, "fill", vectors.copy_floats),
        (NativeVectors, vectors, "SCALE", 5),
    ],
)
def test_the_fingerprint_follows_all_that_is_compiled(kind, holder, name, value, monkeypatch):
    before = fingerprint(kind)
    with monkeypatch.context() as patch:
        patch.setattr(holder, name, value)
        assert fingerprint(kind) != before
    assert fingerprint(kind) == before


def test_the_fingerprint_follows_the_layout_of_a_record(monkeypatch):
    before = fingerprint(RungeKutta)
    monkeypatch.setitem(fields_of(Clock), "base", int)
    assert fingerprint(RungeKutta) != before


@pytest.mark.parametrize("refused", ["open", "replace"])
def test_a_refused_write_is_tried_once_and_leaves_nothing(refused, tmp_path, monkeypatch):
    def refuse(*arguments):
        tries.append(arguments)
        raise PermissionError

    tries = []
    with monkeypatch.context() as patch:
        patch.setenv("TORCH_ODESENS_CACHE", str(tmp_path))
        patch.setattr(library.os, refused, refuse)
        library._write("drivers", b"code")
    assert len(tries) == 1 and not list(tmp_path.iterdir())


def test_each_kind_of_processor_has_its_own_archive(monkeypatch):
    own = library.archive_name()
    monkeypatch.setattr(library.jit, "host", lambda: ("another", ""))
    assert library.archive_name() != own


def test_compiling_is_announced_only_to_someone_who_is_watching(monkeypatch):
    for watched in (False, True):
        stream = io.StringIO()
        stream.isatty = lambda watched=watched: watched
        monkeypatch.setattr(sys, "stderr", stream)
        library._announce([ForwardSolve, NativeVectors])
        assert stream.getvalue().count("\n") == watched and ("once" in stream.getvalue()) == watched


BROKEN = """
import sys, warnings, torch_odesens
sys.modules["numba"] = None
with warnings.catch_warnings(record=True) as seen:
    warnings.simplefilter("always")
    solutions = [torch_odesens.solve(lambda t, y: -y, 1.0, [0, 1], method=method) for method in ("ode23", "ode15s")]
print(len(seen), "numba" in str(seen[0].message), *(x for s in solutions for x in (s.engine, float(s.y[1]))))
"""


def test_without_a_compiler_the_torch_engine_serves_after_one_warning(tmp_path):
    warnings, named, *results = run_python("-c", BROKEN, TORCH_ODESENS_CACHE=str(tmp_path)).split()
    assert (warnings, named, results[::2]) == ("1", "True", ["torch", "torch"])
    assert all(float(y) == pytest.approx(1 / math.e, rel=1e-4) for y in results[1::2])


def test_numbas_switch_for_the_users_own_functions_does_not_matter():
    script = "from torch_odesens.backends.llvm import build, margins;"
    script += "print(len(build.build_methods(margins.NativeMargins, 'method')))"
    assert int(run_python("-c", script, NUMBA_DISABLE_JIT="1")) > 1000


def test_drivers_that_cannot_be_built_leave_the_torch_engine(monkeypatch):
    def fail(_):
        raise RuntimeError("no such instruction")

    monkeypatch.setattr(availability, "load_tables", fail)
    availability.build_failure.cache_clear()
    try:
        with pytest.warns(RuntimeWarning, match="no such instruction") as caught:
            solutions = [solve(lambda t, y: -y, 1.0, [0, 1]) for _ in range(2)]
    finally:
        availability.build_failure.cache_clear()
    assert len(caught) == 1
    for sol in solutions:
        assert sol.engine == "torch" and "numba" in sol.fallback_reason and abs(sol.y[-1] - math.exp(-1)) < 1e-5
