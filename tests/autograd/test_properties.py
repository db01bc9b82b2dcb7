"""Random right-hand sides, shapes and indices."""

import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from problems import close
from torch.autograd.functional import jacobian

from torch_odesens import NonFiniteError, sensitivities, solve

seeded = lambda count: settings(
    max_examples=count, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)

UNARY = [
    torch.sin, torch.tanh, torch.sigmoid, torch.atan, torch.nn.functional.softplus, lambda x: (1 + x * x).sqrt(),
    lambda x: torch.exp(-x * x), lambda x: x.roll(1), lambda x: x.flip(0), lambda x: x.mean().expand(len(x)),
    lambda x: torch.cat([x[1:], x[:1] * 2]), lambda x: x.cumsum(0) / len(x), lambda x: x.softmax(0),
]  # fmt: skip
BINARY = [
    torch.add,
    torch.sub,
    torch.mul,
    lambda a, b: a / (2 + b.cos()),
    lambda a, b: torch.outer(a, b).tanh() @ a / len(a),
]
LEAVES = [
    lambda t, y, p: y,
    lambda t, y, p: y * p[0],
    lambda t, y, p: y + p[1] * t,
    lambda t, y, p: p[0] * p[1] * y[0].expand(len(y)),
]


def applied(operation, *parts):
    return lambda *inputs: operation(*(part(*inputs) for part in parts))


funcs = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: (
        st.builds(applied, st.sampled_from(UNARY), inner) | st.builds(applied, st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=6,
)


@seeded(40)
@given(funcs, st.sampled_from([1, 2, 3, 14]))
def test_the_engines_agree_with_each_other_and_with_autograd(func, size):
    y0, p = torch.linspace(0.2, 0.9, size), torch.tensor([0.7, -0.4])
    native, eager = (
        sensitivities(func, y0, [0, 0.2], p, order=2, method="heun", step_size=0.1, engine=engine)
        for engine in ("native", "torch")
    )

    def by_hand(x):
        y = x[:size]
        for t in (0.0, 0.1):
            slope = func(t, y, x[size:])
            y = y + 0.05 * (slope + func(t + 0.1, y + 0.1 * slope, x[size:]))
        return y

    for name in "yVWH":
        torch.testing.assert_close(getattr(native, name), getattr(eager, name), rtol=1e-10, atol=1e-12)
    x = torch.cat([y0, p])
    close(torch.cat([native.W[-1], native.V[-1]], 1), jacobian(by_hand, x), 1e-11)
    torch.testing.assert_close(native.H[-1], torch.func.jacrev(torch.func.jacrev(by_hand))(x), rtol=1e-9, atol=1e-11)


@seeded(10)
@given(funcs)
def test_the_engines_take_the_same_adaptive_steps(func):
    native, eager = (
        sensitivities(func, [0.3, 0.6], [0, 0.3], [0.7, -0.4], method="ode45", engine=engine)
        for engine in ("native", "torch")
    )
    assert native.stats == eager.stats
    torch.testing.assert_close(native.V, eager.V, rtol=1e-9, atol=1e-12)


def slope_and_gradient(operation, x, engine):
    x = x.clone().requires_grad_()
    want = operation(x)
    func = lambda t, y: (0 * y[0], operation(y[0]))
    got = solve(
        func, (x, torch.zeros(want.shape)), [0, 1], method="euler", step_size=1, engine=engine, sensitivity="discrete"
    ).y[1][-1]
    close(got, want, 1e-13)
    close(*(torch.autograd.grad(v.sin().sum(), x)[0] for v in (got, want)), 1e-12)


@seeded(60)
@given(st.data(), arrays.array_shapes(min_dims=0, max_dims=3, max_side=6), st.sampled_from(["native", "torch"]))
def test_any_shape_and_index(data, shape, engine):
    index = data.draw(arrays.basic_indices(shape, allow_newaxis=True))
    items = index if isinstance(index, tuple) else (index,)
    index = tuple(slice(x.stop, x.start, -x.step) if isinstance(x, slice) and (x.step or 1) < 0 else x for x in items)
    order = data.draw(st.permutations(range(len(shape))))

    def operation(x):
        out = x.cos() * 1
        out[index] = out[index].clone() * x[index] + x[index].sum()
        return out.permute(order).flatten().roll(3) * x.flatten()

    slope_and_gradient(operation, torch.rand(shape), engine)


@seeded(25)
@given(arrays.mutually_broadcastable_shapes(num_shapes=2, max_dims=3, max_side=5), st.sampled_from(["native", "torch"]))
def test_any_broadcast(shapes, engine):
    a, b = (torch.Size(shape) for shape in shapes.input_shapes)
    slope_and_gradient(
        lambda x: (x[: a.numel()].view(a) * x[a.numel() :].view(b)).exp(), torch.rand(a.numel() + b.numel()), engine
    )


@seeded(40)
@given(
    st.floats(allow_nan=True, allow_infinity=True) | st.integers(-6, 6).map(float), st.sampled_from(["native", "torch"])
)
def test_an_index_that_leaves_its_table_fails_cleanly(index, engine):
    table = torch.arange(1.0, 5.0, requires_grad=True)
    func = lambda t, y: table[torch.where(t > 0.5, index, 0.0).long()] + 0 * y
    try:
        y = solve(func, 0.0, [0, 1], engine=engine, sensitivity="adjoint").y[-1]
    except NonFiniteError:
        assert not -5 < index < 4
    else:
        close(y, (1 + table[int(index)]) / 2)
        close(torch.autograd.grad(y, table)[0].sum(), 1.0)
