"""The proofs for an untested torch pass on this one, in any mode, and catch a private name that has changed."""

import contextlib
import tomllib

import pytest
import torch
from problems import ROOT, scalar, tensor
from torch.autograd import forward_ad
from torch.func import grad, jacfwd, vmap

from torch_odesens import torch_check, torch_versions
from torch_odesens import torch_private as private
from torch_odesens.torch_check import check_torch


@pytest.fixture
def unproven(monkeypatch):
    """The state of a new process on an untested torch."""
    monkeypatch.setattr(torch_check, "_unproven", dict(torch_check.PROOFS))
    monkeypatch.setattr(torch_check, "_failure", None)
    return torch_check._unproven


def cube(x):
    check_torch()
    return x**3


def test_which_versions_are_tested():
    assert all(map(torch_versions.is_tested, ["2.8.0", "2.13.0+cpu", "2.16.3"]))
    assert not any(map(torch_versions.is_tested, ["2.7.1", "2.100.0.dev20300101+cu130", "3.0.0a0", "unknown"]))
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert "torch>={}.{}".format(*torch_versions.OLDEST) in dependencies


@pytest.mark.parametrize(
    "mode",
    [
        contextlib.nullcontext,
        torch.no_grad,
        torch.inference_mode,
        lambda: torch.device("meta"),
        torch.autograd.graph.save_on_cpu,
    ],
)
def test_the_proofs_pass_in_any_mode_and_draw_no_random_numbers(mode, unproven):
    before = torch.get_rng_state()
    with mode():
        check_torch()
    assert not unproven and torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(("transformed", "wanted"), [(grad(grad(cube)), 12), (jacfwd(jacfwd(cube)), 12), (cube, 8)])
def test_the_proofs_pass_inside_transforms_and_leave_them_intact(transformed, wanted, unproven):
    assert vmap(transformed)(tensor(2)).item() == wanted and not unproven


def test_nested_forward_mode_is_proven_once_an_open_dual_level_allows_it(unproven):
    with forward_ad.dual_level():
        assert forward_ad.unpack_dual(cube(forward_ad.make_dual(scalar(2), scalar(1)))).tangent == 12
    assert "nested forward mode" in unproven
    check_torch()
    assert not unproven


def test_a_lost_outer_tangent_is_caught(unproven, monkeypatch):
    real = private.forward_mode
    monkeypatch.setattr(private, "forward_mode", lambda on: contextlib.nullcontext() if on else real(on))
    with pytest.raises(ImportError, match="nested forward mode has changed"):
        check_torch()


@pytest.mark.parametrize(
    ("name", "changed"),
    [
        ("version", lambda x: 0),
        ("next_sequence_number", lambda: 0),
        ("in_dual_level", lambda: False),
        ("is_wrapped", lambda x: False),
        ("is_legacy_batched", lambda x: False),
        ("outside_transforms", contextlib.nullcontext),
        ("storage_id", id),
        ("without_dispatch_modes", contextlib.nullcontext),
        ("innermost_mode", lambda: None),
        ("module_tables", lambda module: module._no_longer_there),
    ],
)
def test_a_changed_name_is_refused_every_time_with_the_versions_that_work(name, changed, unproven, monkeypatch):
    monkeypatch.setattr(private, name, changed)
    for _ in range(2):
        with pytest.raises(ImportError, match=r"works with torch 2\.8 to 2\.\d+"):
            check_torch()
