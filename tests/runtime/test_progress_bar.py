"""`progress=True`. The delay is set here, so that nothing depends on the machine's speed."""

import itertools
import math

import pytest
import torch
from torch.func import vmap

from torch_odesens import solve
from torch_odesens.runtime import progress_bar


def last_state(w, engine, rule, end, **options):
    func = lambda t, y: torch.stack([y[1], -w * w * y[0]])
    return solve(func, torch.tensor([1.0, 0.0]), [0, end], engine=engine, sensitivity=rule, **options).y[-1, 0]


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
@pytest.mark.parametrize("members", [1, 3])
def test_a_long_solve_and_its_backward_pass(engine, rule, members, monkeypatch, capsys):
    monkeypatch.setattr(progress_bar, "DELAY", 0.0)
    shares, advance = [], progress_bar.ProgressBar.advance

    def noted(bar, done):
        advance(bar, done)
        shares.append(bar._done / bar.total)

    monkeypatch.setattr(progress_bar.ProgressBar, "advance", noted)
    w, end = torch.ones(members, requires_grad=True), {"native": 3000.0, "torch": 0.5}[engine]
    y = vmap(lambda w: last_state(w, engine, rule, end, progress=True))(w)
    for title in "solve", "backward":
        assert f"{title}: 100%" in capsys.readouterr().err
        assert all(a <= b for a, b in itertools.pairwise(shares)) and shares[-1] == pytest.approx(1)
        assert any(0.1 < share < 0.9 for share in shares)
        shares.clear()
        if title == "solve":
            y.sum().backward()
    assert w.grad[0].item() == pytest.approx(-end * math.sin(end), abs=0.01 * end)


def test_a_short_solve_shows_nothing_and_gives_the_same(engine, monkeypatch, capsys):
    monkeypatch.setattr(progress_bar, "DELAY", math.inf)
    w = torch.tensor(1.0, requires_grad=True)
    results = []
    for progress in False, True:
        y = last_state(w, engine, "adjoint", 0.5, progress=progress, memory_budget=3000)
        results.append((y.item(), torch.autograd.grad(y, w)[0].item()))
    assert results[0] == results[1] and capsys.readouterr() == ("", "")
