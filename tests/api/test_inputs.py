"""Input as people write it gives the result of clean input."""

import collections
import copy

import numpy as np
import pytest
import torch
from problems import TIGHT, close, scalar, tensor

from torch_odesens import ode45, sensitivities, solve

decay = lambda t, y: -y
EXACT = torch.exp(-tensor(0, 1, 2))[:, None] * tensor(1, 2)


def read_only(values):
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


FORMS = {
    "list": list,
    "tuple": tuple,
    "range": lambda x: range(x[0], x[-1] + 1),
    "integer array": np.array,
    "reversed array": lambda x: np.array(x[::-1], dtype=float)[::-1],
    "read-only array": read_only,
    "big-endian array": lambda x: np.array(x, dtype=">f8"),
    "integer tensor": torch.tensor,
    "strided tensor": lambda x: tensor(*x).repeat_interleave(2)[::2],
    "negated view": lambda x: (-1j * tensor(*x)).conj().imag,
    "list of tensors": lambda x: [scalar(v) for v in x],
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_the_state_and_the_times(form, engine):
    sol = solve(decay, FORMS[form]([1, 2]), FORMS[form]([0, 1, 2]), engine=engine, **TIGHT)
    assert sol.y.dtype == torch.float64
    close(sol.y, EXACT)


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_the_parameters(form):
    s = sensitivities(lambda t, y, p: -p * y, [1, 1], [0, 1], FORMS[form]([1, 2]), **TIGHT)
    close(s.V[-1], -tensor(-1, -2).exp().diag())


def test_python_numbers_keep_their_digits_under_the_float32_default(torchs_default_dtype):
    close(solve(lambda t, y: -0.1 * y, 0.3, [0, 0.7], **TIGHT).y[-1], 0.3 * scalar(-0.07).exp(), 1e-10)
    matrix = torch.eye(2)
    assert solve(lambda t, y: -matrix @ y, [1, 2], [0, 1]).y.dtype == torch.float32


def test_scalars_expanded_tensors_and_columns(engine):
    close(solve(decay, 1, [0, 1, 2], engine=engine, **TIGHT).y, EXACT[:, 0])
    one = scalar(1.0, grad=True)
    y = solve(lambda t, y, k: -k * y, one.expand(2, 3), [0, 1], args=one.expand(3), engine=engine, **TIGHT).y
    assert y.shape == (2, 2, 3) and torch.autograd.grad(y[-1].sum(), one)[0].abs() < 1e-9
    for func in (decay, lambda t, y: -y.flatten(), lambda t, y: [-y[0], -y[1]]):
        close(solve(func, tensor(1, 2)[:, None], tensor(0, 1, 2)[:, None], engine=engine, **TIGHT).y, EXACT[..., None])


@pytest.mark.parametrize(
    "build", [list, tuple, torch.tensor, torch.as_tensor, lambda x: x[0].new_tensor(x), torch.hstack]
)
@pytest.mark.parametrize("recorded", [True, False])
def test_ways_to_build_the_slope_keep_the_derivative(build, recorded):
    k = scalar(0.5, grad=True)
    func = lambda t, y: build([-k * y[0], y[0] if recorded or t >= 0 else None])
    y = solve(func, tensor(1, 0), [0, 2], **TIGHT).y[-1, 1]
    close(torch.autograd.grad(y, k)[0], torch.autograd.grad((1 - torch.exp(-2 * k)) / k, k)[0])


Pair = collections.namedtuple("Pair", "x v")


@pytest.mark.parametrize(
    ("pack", "unpack"),
    [
        (lambda x, v: (x, v), tuple),
        (lambda x, v: [x, v], tuple),
        (Pair, lambda y: (y.x, y.v)),
        (lambda x, v: {"x": x, "v": v}, lambda y: (y["x"], y["v"])),
        (lambda x, v: {"x": x, "rest": (v,)}, lambda y: (y["x"], y["rest"][0])),
    ],
)
def test_structured_states(pack, unpack, engine):
    def func(t, y):
        x, v = unpack(y)
        return pack(v.expand(2), -x.mean())

    start = scalar(1.0, grad=True)
    x, v = unpack(solve(func, pack(start.expand(2), scalar(0)), [0, 1], engine=engine, **TIGHT).y)
    assert x.shape == (2, 2) and v.shape == (2,)
    close(torch.autograd.grad(v[-1], start)[0], -scalar(1).sin())


def test_a_dict_may_come_back_in_another_order():
    y = solve(lambda t, y: {"b": -2 * y["b"], "a": -y["a"]}, {"a": 1, "b": 1}, [0, 1], **TIGHT).y
    close(torch.stack([y["a"][-1], y["b"][-1]]), tensor(-1, -2).exp())


@pytest.mark.parametrize("origin", [0.0, 1e9])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_times_far_from_zero_and_in_another_precision(origin, dtype, engine):
    t = origin + tensor(0, 0.3, 2)
    y = solve(lambda t, y: (t - origin).cos() * y, torch.ones(1, dtype=dtype), t, method="ode45", engine=engine).y
    assert y.dtype == dtype
    close(y[:, 0], (t - origin).sin().exp(), 3e-5)


@pytest.mark.parametrize("t", [[0, 0, 1, 1, 2, 2], [3], [3, 3], [2, 2, 1, 1]])
def test_repeated_and_single_times(t, engine, rule):
    k, y0, t = scalar(0.5, grad=True), tensor(2, grad=True), tensor(*t)
    y = solve(lambda t, y: -k * y, y0, t, engine=engine, sensitivity=rule, **TIGHT).y[:, 0]
    want = y0 * torch.exp(-k * (t - t[0]))
    close(y, want)
    for pair in zip(*(torch.autograd.grad(x.square().sum(), (k, y0)) for x in (y, want)), strict=True):
        close(*pair)


def test_empty_states_and_batches(engine, rule):
    assert solve(decay, torch.ones(0, 2), [0, 1], engine=engine).y.shape == (2, 0, 2)
    k = scalar(0.5, grad=True)
    one = lambda y0: solve(lambda t, y: -k * y, y0, [0, 1], engine=engine, sensitivity=rule).y
    y = torch.func.vmap(one)(torch.ones(0, 3))
    assert y.shape == (0, 2, 3) and torch.autograd.grad(y.sum(), k)[0] == 0


@pytest.mark.parametrize(
    ("name", "ours"),
    [("ODE45", "ode45"), ("RK45", "ode45"), ("RK23", "ode23"), ("DOP853", "dop853"), ("BDF", "ode15s")],
)
def test_method_names(name, ours):
    assert torch.equal(solve(decay, 1, [0, 1], method=name).y, solve(decay, 1, [0, 1], method=ours).y)


def test_the_result_is_the_users_own():
    y0, t = tensor(1, 2, grad=True), tensor(0, 1, 2)
    _, y = ode45(decay, t, y0, rtol=1e-9, atol=1e-12)
    y *= 2
    assert y0.tolist() == [1, 2]
    close(torch.autograd.grad(y.sum(), y0)[0], 2 * EXACT[:, :1].sum().expand(2))


@pytest.mark.parametrize(
    "times",
    [
        lambda t, y: y * torch.full((1,), t),
        lambda t, y: y * torch.full_like(y, fill_value=t),
        lambda t, y: y * y.new_full((1,), t),
        lambda t, y: torch.add(0 * y, y, alpha=t),
        lambda t, y: y * copy.deepcopy(t),
        lambda t, y: y * torch.full((1,), t) if t >= 0 else y,
    ],
)
def test_the_time_where_torch_wants_a_number(times):
    k = scalar(0.5, grad=True)
    y = solve(lambda t, y: -k * times(t, y), tensor(1), [0, 2], **TIGHT).y[-1, 0]
    close(torch.autograd.grad(y, k)[0], -2 * torch.exp(-2 * k))


def test_no_parameters_at_all(engine):
    s = sensitivities(lambda t, y, p: -y + p.sum(), [1.0], [0, 1], [], order=2, engine=engine, **TIGHT)
    assert s.V.shape == (2, 1, 0) and s.H.shape == (2, 1, 1, 1)
    close(s.W[-1, 0], tensor(-1).exp())
