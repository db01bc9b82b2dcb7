"""Whole solves of models with large sparse Jacobians."""

import _thread
import math
import operator
from functools import partial

import pytest
import torch
from problems import close, close_to_second_order, tensor
from torch.autograd.functional import jacobian

from torch_odesens import MemoryLimitError, solve
from torch_odesens.backends import superlu
from torch_odesens.backends.llvm.backend import NativeBackend
from torch_odesens.backends.llvm.linear import choice
from torch_odesens.backends.llvm.linear.sparse import Callback
from torch_odesens.backends.torch.backend import TorchBackend

SIDE = 14
STIFF = {"method": "ode15s", "rtol": 1e-8, "atol": 1e-10}
P = tensor(20.0, 3.0)


@pytest.fixture(autouse=True)
def superlu_for_a_small_grid(monkeypatch):
    monkeypatch.setattr(choice, "SUPERLU_COLUMN", 0)


def drift_and_diffusion(t, y, p):
    spread = y.roll(1, 0) + y.roll(-1, 0) + y.roll(1, 1) + y.roll(-1, 1) - 4 * y
    return p[0] * spread + p[1] * (y.roll(2, 0) - y)


def start(side=SIDE):
    return (torch.arange(side * side).double() ** 2).sin().view(side, side)


def loss(y):
    return (y * start().T).sum()


def exact(p):
    """Each Fourier mode decays at its own rate."""
    angles = 2 * math.pi * torch.arange(SIDE) / SIDE
    rates = p[0] * (2 * angles.cos()[:, None] + 2 * angles.cos() - 4) + p[1] * ((-2j * angles).exp()[:, None] - 1)
    return loss(torch.fft.ifft2(torch.fft.fft2(start()) * (0.2 * rates).exp()).real)


def ours(p, **options):
    return loss(solve(drift_and_diffusion, start(), [0, 0.2], args=(p,), **STIFF | options).y[-1])


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_derivatives_against_fourier_modes(rule):
    close_to_second_order(lambda p: ours(p, sensitivity=rule, engine="native"), exact, P, 1e-5)


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_the_torch_engine(rule):
    close(jacobian(lambda p: ours(p, sensitivity=rule, engine="torch"), P), jacobian(exact, P), 1e-5)


@pytest.mark.parametrize("method", ["ode15s", "radau"])
def test_a_sparse_dae(method, engine):
    """The slope passes through algebraic states, whose own equations have nothing on the diagonal."""

    def ours(p):
        func = lambda t, y: torch.stack([y[1], y[1].roll(1, 0) - drift_and_diffusion(t, y[0], p).roll(1, 0)])
        mass = torch.arange(2 * SIDE**2) < SIDE**2
        options = {"method": method, "engine": engine, "mass": mass.double(), "rtol": 1e-4, "atol": 1e-6}
        return loss(solve(func, torch.stack([start(), 0 * start()]), [0, 0.2], **options).y[-1, 0])

    close(jacobian(ours, P), jacobian(exact, P), 1e-3)


def test_checkpoints_repeat_the_solve_exactly(engine, monkeypatch):
    """The pieces are the same, and are reached either from checkpoints or from the start."""
    gradients = []
    for size in (1, 10**9):
        for backend in (NativeBackend, TorchBackend):
            monkeypatch.setattr(backend, "checkpoint_bytes", size)
        options = {"sensitivity": "adjoint", "engine": engine, "rtol": 1e-5, "memory_budget": 500_000}
        gradients.append(jacobian(partial(ours, **options), P))
    assert torch.equal(*gradients)
    close(gradients[0], jacobian(exact, P), 1e-3)


def test_a_batch_on_threads():
    members, gradient = P * tensor(1, 2, 0.5, 3)[:, None], torch.func.grad(lambda p: ours(p, sensitivity="adjoint"))
    torch.set_num_threads(2)
    try:
        together = torch.func.vmap(gradient)(members)
    finally:
        torch.set_num_threads(1)
    assert torch.equal(together, torch.stack([gradient(p) for p in members]))


def test_max_memory_covers_the_factors():
    """A full matrix would take 100 MB, the sparse one 0.2 MB, and its factors 3 MB."""
    run = lambda limit: solve(drift_and_diffusion, start(60), [0, 1e-5], args=(P,), method="ode15s", max_memory=limit)
    assert run(10_000_000).status == 0
    with pytest.raises(MemoryLimitError, match="3600 states"):
        run(3_000_000)


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_an_exception_in_a_factorisation_reaches_the_caller(error, monkeypatch):
    def fail(self, values):
        raise error

    with monkeypatch.context() as patch, pytest.raises(error):
        patch.setattr(superlu.SparseLU, "factor", fail)
        ours(P, on_failure="nan")
    close(ours(P), exact(P), 1e-5)


def test_ctrl_c_that_is_pending_when_a_callback_begins(ctrl_c):
    callback = Callback(lambda argument: None)
    # No Python runs between the two calls, as when the signal comes during machine code.
    list(map(operator.call, [_thread.interrupt_main, partial(callback._function, 0)]))
    with pytest.raises(KeyboardInterrupt):
        callback.check()
