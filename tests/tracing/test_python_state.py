"""A func that goes by state in Python, or that only real calls can differentiate, acts as in torchdiffeq."""

import random

import numpy as np
import pytest
import torch
import torchdiffeq
from problems import close, scalar, tensor
from torch import nn
from torch.utils.checkpoint import checkpoint

from torch_odesens import AccuracyWarning, DerivativeError, odeint, odeint_adjoint, solve

SPAN, RK4 = tensor(0, 1), {"method": "rk4", "options": {"step_size": 0.125}}


def coin_of_python(k):
    random.seed(0)
    return lambda t, y: -k * y * (random.random() < 0.8)


def coin_of_numpy(k):
    np.random.seed(0)
    return lambda t, y: -k * y * (np.random.rand() < 0.8)


def coin_of_a_generator(k):
    generator = np.random.default_rng(0)
    return lambda t, y: -k * y * float(generator.uniform() < 0.8)


def iterator(k):
    inputs = iter(torch.arange(100.0))
    return lambda t, y: next(inputs) - k * y


def counter(k, traceable=True):
    count, inputs = 0, torch.arange(1.0, 20)

    def func(t, y):
        nonlocal count
        count += 1
        return inputs[(count - 1) // 4] - k * y if traceable or t >= 0 else y

    return func


def counter_in_a_black_box(k):
    return counter(k, False)


def warm_up(k):
    calls = [0]

    def func(t, y):
        calls[0] += 1
        return -k * y if calls[0] < 20 else k * y

    return func


def frozen_for_one_use(k):
    def func(t, y):
        k.requires_grad_(False)
        first = k + 0 * y
        k.requires_grad_(True)
        return first + k

    return func


def detached_buffer(k):
    out = torch.zeros(2, 1)

    def func(t, y):
        nonlocal out
        out = out.detach()
        out[:] = -k * y
        return out.clone()

    return func


def sparse_matrix(k):
    return torch.sparse_coo_tensor([[0, 1], [1, 0]], k * tensor(1, -2), (2, 2), check_invariants=True)


def learned_sparse(k):
    matrix = sparse_matrix(k)
    return lambda t, y: torch.sparse.mm(matrix, y)


def sparse_from_its_values(k):
    return lambda t, y: torch.sparse.mm(sparse_matrix(k), y)


def reentrant_checkpoint(k):
    return lambda t, y: checkpoint(lambda y: -k * y, y, use_reentrant=True)


@pytest.mark.parametrize("solver", [odeint, odeint_adjoint])
@pytest.mark.parametrize(
    "make",
    [
        coin_of_python, coin_of_numpy, coin_of_a_generator, iterator, counter, counter_in_a_black_box, warm_up,
        frozen_for_one_use, detached_buffer, learned_sparse, sparse_from_its_values, reentrant_checkpoint,
    ],
)  # fmt: skip
def test_it_agrees_with_torchdiffeq_in_each_training_step(make, solver):
    def step(solver):
        k, y0 = scalar(0.5, grad=True), torch.ones(2, 1, requires_grad=True)
        y = solver(make(k), y0, SPAN, **RK4)[-1].sum()
        y.backward()
        return torch.stack([y, k.grad, y0.grad[0, 0]]).detach()

    for _ in range(4):
        close(step(solver), step(torchdiffeq.odeint), 1e-12)


def test_a_count_of_evaluations_and_a_stored_iterator_still_compile():
    class Counted(nn.Module):
        def __init__(self):
            super().__init__()
            self.nfe, self.batches, self.rate = 0, iter(range(9)), nn.Parameter(scalar(1))

        def forward(self, t, y):
            self.nfe += 1
            assert self.nfe < 10_000
            return -next(self.parameters()) * y

    assert solve(Counted(), 1.0, SPAN).engine == "native"


def test_a_latch_cannot_be_run_again_for_the_adjoint():
    network, state = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 3)), {}

    def func(t, y):
        state["on"] = state["on"] and bool(t < 0.6)
        return network(y) * (1 if state["on"] else -1)

    for _ in range(4):
        state["on"] = True
        y = odeint_adjoint(func, torch.ones(2, 3), SPAN, **RK4)
        with pytest.raises(DerivativeError, match="no longer gives"):
            y[-1].sum().backward()


def test_dropout_that_begins_late_is_not_drawn_again_in_silence():
    network = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 3))
    func = lambda t, y: nn.functional.dropout(network(y), 0.5) if 0.3 < t < 0.35 else network(y)
    with pytest.warns(AccuracyWarning, match="random"):
        y = odeint_adjoint(func, torch.ones(8, 3), SPAN, **RK4)
    with pytest.raises(DerivativeError, match="random"):
        y[-1].sum().backward()


def test_a_ramp_by_count_that_has_once_run_to_its_end():
    def values(solver, length):
        calls = [0]

        def func(t, y):
            calls[0] += 1
            return -y * min(1, calls[0] / length)

        return torch.stack([solver(func, torch.ones(1), SPAN, **RK4)[-1] for _ in range(4)])

    close(values(odeint, 2), values(torchdiffeq.odeint, 2), 1e-12)
    # By now it has guards. Checking them once moves the ramp on by one call, which is a hundredth of it.
    close(values(odeint, 100), values(torchdiffeq.odeint, 100), 0.01)
