"""A function that reads only numbers and tensors is not run again, yet every change to those is seen."""

import functools
import math
import sys
import types

import pytest
import torch
from problems import close, tensor

from torch_odesens import solve

RATE = 1.0
config = types.ModuleType("config")


def rate_after_warm_calls(func, *args):
    """Of y' = -rate y."""
    rates = [-solve(func, tensor(1), [0, 1], args=args, method="tsit5", rtol=1e-9).y[-1, 0].log() for _ in range(4)]
    assert all(torch.equal(rate, rates[0]) for rate in rates)
    return rates[-1]


def helper(y):
    return RATE * y


def test_it_is_not_run_again():
    def func(t, y, k):
        return -torch.exp(k) * math.pi * helper(y)

    calls = []
    rate_after_warm_calls(func, tensor(0.5))
    sys.setprofile(lambda frame, event, _: calls.append(frame.f_code))
    try:
        rate = rate_after_warm_calls(func, tensor(0))
    finally:
        sys.setprofile(None)
    assert func.__code__ not in calls and abs(rate - math.pi) < 1e-7


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setitem(globals(), "RATE", 2.0),
        lambda patch: patch.setitem(globals(), "helper", lambda y: y + y),
        lambda patch: patch.setattr(helper, "__code__", (lambda y: y + y).__code__),
        lambda patch: patch.setattr(math, "tau", 2 * math.tau),
        lambda patch: patch.setattr(torch, "positive", lambda x: 2 * x),
    ],
)
def test_a_changed_global(change, monkeypatch):
    func = lambda t, y: -torch.positive(helper(y)) * math.tau
    assert abs(rate_after_warm_calls(func) - 2 * math.pi) < 1e-5
    change(monkeypatch)
    assert abs(rate_after_warm_calls(func) - 4 * math.pi) < 1e-3


def test_a_modules_function_and_what_that_reads():
    func = lambda t, y: -config.rate(y)
    config.rate, config.offset = lambda y: (1 + config.offset) * y, 0.0
    assert abs(rate_after_warm_calls(func) - 1) < 1e-7
    config.offset = 2.0
    assert abs(rate_after_warm_calls(func) - 3) < 1e-7


def test_changed_cells_defaults_and_arguments():
    def func(t, y, a, pair, b=1.0, *, c=1.0):
        return -a * pair[0] * len(pair) * b * c * cell * getattr(torch, name)(y)

    def check(rate, function, a=1.0, pair=(1.0,)):
        assert abs(rate_after_warm_calls(function, a, pair) - rate) < 1e-6

    cell, name = 1.0, "positive"
    check(1, func), check(2, func, a=2.0), check(3, func, pair=(3.0,)), check(2, func, pair=(1.0, 1.0))
    check(2, functools.partial(func, c=2.0)), check(3, functools.partial(func, c=3.0))
    for cell in 2.0, tensor(3), 1.0:
        check(cell, func)
    func.__defaults__ = (2.0,)
    check(2, func)
    func.__kwdefaults__["c"], name = 2.0, "neg"
    check(-4, func)


def test_tensors_that_are_swapped_shared_or_only_measured():
    func = lambda t, y, a, b, ruler: -(a + 2 * b) * len(ruler) * y
    a, b = tensor(1, grad=True), tensor(0.5, grad=True)
    for args, rate, slope in [((a, a, a), 3, 3), ((a, b, a), 2, 1), ((b, a, a), 2.5, 2), ((a, b, torch.ones(2)), 4, 2)]:
        found = rate_after_warm_calls(func, *args)
        close(torch.stack([found, torch.autograd.grad(found, a)[0][0]]), tensor(rate, slope))


@pytest.mark.parametrize("kind", ["list", "module", "computed name", "function", "tensor", "flag"])
def test_what_can_change_unseen_is_read_again(kind):
    box, k, note = [1.0], tensor(1), lambda: None
    config.mean = note.mean = 1.0
    if kind == "tensor":
        k.factor = 1.0
    func = {
        "list": lambda t, y: -box[0] * y,
        "module": lambda t, y: -config.mean * y,
        "computed name": lambda t, y: -getattr(config, "".join(("me", "an"))) * y,
        "function": lambda t, y: -note.mean * y,
        "tensor": lambda t, y: -k.factor * y,
        "flag": lambda t, y: -(1.0 + k.requires_grad) * y,
    }[kind]
    assert abs(rate_after_warm_calls(func) - 1) < 1e-7
    box[0] = config.mean = note.mean = 2.0
    k.requires_grad_()
    if kind == "tensor":
        k.factor = 2.0
    assert abs(rate_after_warm_calls(func) - 2) < 1e-7
