"""A solve that is repeated takes short cuts. Whatever changes in between must still count."""

import numpy as np
import pytest
import torch
from problems import PAPER_T, PAPER_X, TIGHT, close, lotka_volterra, scalar, tensor

from torch_odesens import SolveError, sensitivities, solve
from torch_odesens.preparing import examination
from torch_odesens.runtime.plan import CACHE

SCRIPTED = []
if hasattr(torch.jit, "trace"):
    SCRIPTED.append({"f": torch.jit.trace(lambda x: 2 * x, torch.ones(1))})


@pytest.fixture
def traces(monkeypatch):
    made, trace = [], examination.Trace
    monkeypatch.setattr(examination, "Trace", lambda *args, **kwargs: made.append(1) or trace(*args, **kwargs))
    return made


@pytest.mark.parametrize("method", ["tsit5", "ode15s"])
def test_a_repeat_has_the_same_bits_and_its_own_memory(method, traces):
    run = lambda x: sensitivities(lotka_volterra, x[:2], PAPER_T / 7, x[2:], order=2, method=method)
    first, *_ = run(PAPER_X), run(1.1 * PAPER_X), run(0.9 * PAPER_X)
    traces.clear()
    again, _ = run(PAPER_X), run(2 * PAPER_X)
    assert not traces and first.stats == again.stats
    assert all(torch.equal(getattr(first, name), getattr(again, name)) for name in "yVWH")


K, OTHER = tensor(0.5, grad=True), tensor(0.7, grad=True)
USUAL = {"a": K, "b": OTHER, "c": 2.0, "d": 3.0, "power": 1, "f": torch.positive, "index": 0, "end": 1.0}


@pytest.mark.parametrize(
    "change",
    [
        {"a": OTHER, "b": K},
        {"b": K},
        {"a": K[0]},
        {"a": K.detach()},
        {"a": 0.1},
        {"c": 3.0},
        {"c": np.float64(0.25), "d": 4},
        {"c": OTHER},
        {"power": 2},
        {"power": 0.3},
        {"f": torch.neg},
        *SCRIPTED,
        {"f": lambda x: x},
        {"f": lambda x: x.clone().mul_(2)},
        {"index": 1},
        {"end": -0.5},
    ],
    ids=lambda change: " ".join(change),
)
def test_a_change_after_many_equal_calls(change, traces):
    def check(a, b, c, d, power, f, index, end):
        func = lambda t, y: -(a * f(y) * c + torch.cat([b, 2 * b])[index] ** power * y) / d
        got, want = solve(func, tensor(1), [0, end], **TIGHT).y[-1], torch.exp(end * func(0, tensor(1)))
        close(got, want)
        for pair in zip(
            *(torch.autograd.grad(x, (K, OTHER), materialize_grads=True) for x in (got, want)), strict=True
        ):
            close(*pair)

    CACHE.clear()
    for _ in range(3):
        traces.clear()
        check(**USUAL)
    assert not traces
    for values in ({**USUAL, **change}, USUAL):
        for _ in range(3):
            check(**values)


def test_a_failure_among_repeats():
    run = lambda y0, **options: solve(lambda t, y: y * y, y0, [0, 1], **TIGHT, **options).y[-1]
    for start in (0.1, 0.2, 0.3, 2.0, 0.4):
        y0 = scalar(start, grad=True)
        close(torch.autograd.grad(run(y0, on_failure="nan"), y0)[0], (1 - start) ** -2 * (start < 1))
        if start > 1:
            with pytest.raises(SolveError):
                run(y0)
        else:
            close(run(y0), start / (1 - start))


def test_backward_passes_of_several_repeats_keep_their_own_values():
    rates = [scalar(k, grad=True) for k in (0.1, 0.2, 0.3, 0.4, 0.5)]
    total = sum(solve(lambda t, y, k: -k * y, 1.0, [0, 1], args=(k,), **TIGHT).y[-1] for k in rates)
    close(torch.stack(torch.autograd.grad(total, rates)), -torch.stack(rates).neg().exp())
