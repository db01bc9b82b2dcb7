"""Funcs that cannot be compiled: the result is right, or there is a clear error."""

import math

import numpy as np
import pytest
import torch
from problems import close, close_to_second_order, scalar, tensor
from torch.func import grad, vmap

from torch_odesens import AccuracyWarning, DerivativeError, NotCompilableError, sensitivities, solve

OPTIONS = {"method": "dop853", "rtol": 1e-9, "atol": 1e-11}


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(ctx, cotangent):
        return 3 * ctx.saved_tensors[0] ** 2 * cotangent


class CubeOnce(Cube):
    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, cotangent):
        return torch.from_numpy(3 * ctx.saved_tensors[0].detach().numpy() ** 2) * cotangent


def cube(x):
    return x * x * x


HAS_JIT = hasattr(torch.jit, "script")
SPARSE = torch.eye(1).to_sparse()

# Each is y' = -k y^3.
CUBIC = {
    "if": (lambda t, y, k: -k * y**3 if t < 5 else y, "`if`"),
    "if on the state": (lambda t, y, k: -k * y**3 if y[0] > 0 else y, "`if`"),
    "math": (lambda t, y, k: -k * y**3 * (math.sin(t) ** 2 + math.cos(t) ** 2), "__float__"),
    "item": (lambda t, y, k: -k * y**3 + 0 * t.item(), "item"),
    "no rule": (lambda t, y, k: -k * torch.linalg.det(y[None]) ** 3 + 0 * y, "det"),
    "Function": (lambda t, y, k: -k * Cube.apply(y), "autograd.Function"),
    "Function of a parameter": (lambda t, y, k: -Cube.apply(k ** (1 / 3)) * y**3, "autograd.Function"),
    "torch.func": (lambda t, y, k: -grad(lambda x: k * (x**4).sum() / 4)(y), "torch.func"),
    "sparse": (lambda t, y, k: -k * (SPARSE @ y**3), "sparse"),
    "nested solve": (
        lambda t, y, k: -solve(lambda s, x: k * y**3, 0 * y, [0, 1], method="euler", step_size=1).y[-1],
        "solver",
    ),
}
if HAS_JIT:
    scripted_cube = torch.jit.script(cube)
    CUBIC["TorchScript"] = lambda t, y, k: -k * scripted_cube(y), "TorchScript"


@pytest.mark.parametrize("name", CUBIC)
@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_derivatives_after_a_fall_back(name, rule):
    def end(x):
        k = x[1]
        return solve(lambda t, y: CUBIC[name][0](t, y, k), x[:1], [0, 0.3], sensitivity=rule, **OPTIONS).y[-1, 0]

    exact = lambda x: (x[0] ** -2 + 0.6 * x[1]) ** -0.5
    close_to_second_order(end, exact, tensor(0.8, 0.5))
    close(grad(end)(tensor(0.8, 0.5)), grad(exact)(tensor(0.8, 0.5)))


@pytest.mark.parametrize("name", CUBIC)
def test_the_reason_names_the_operation_and_the_line(name):
    func, words = CUBIC[name]
    sol = solve(func, tensor(1), [0, 0.1], args=(scalar(1.0),))
    assert sol.engine == "torch" and words in sol.fallback_reason
    with pytest.raises(NotCompilableError, match=f"{words}.*test_fallback.py:[0-9]+"):
        solve(func, tensor(1), [0, 0.1], args=(scalar(1.0),), engine="native")


@pytest.mark.parametrize("name", ["if", "Function", "nested solve"])
def test_a_batch_after_a_fall_back(name):
    end = lambda k: solve(lambda t, y: CUBIC[name][0](t, y, k), tensor(1), [0, 0.3], **OPTIONS).y[-1, 0]
    close(vmap(grad(end))(tensor(0.5, 2)), vmap(grad(lambda k: (1 + 0.6 * k) ** -0.5))(tensor(0.5, 2)))


def test_a_parameter_handed_straight_to_a_function():
    k = scalar(0.7, grad=True)
    y = solve(lambda t, y: -Cube.apply(k) * y, tensor(1), [0, 1], **OPTIONS).y[-1, 0]
    close(torch.autograd.grad(y, k)[0], torch.autograd.grad(torch.exp(-(k**3)), k)[0])


@pytest.mark.skipif(not HAS_JIT, reason="this torch has no TorchScript")
def test_a_scripted_module():
    layer = torch.nn.Linear(2, 2, bias=False)
    scripted = torch.jit.script(layer)
    y = solve(lambda t, y: scripted(y), tensor(1, 2), [0, 1], **OPTIONS).y[-1]
    want = torch.matrix_exp(layer.weight) @ tensor(1, 2)
    close(torch.autograd.grad(y.sum(), scripted.weight)[0], torch.autograd.grad(want.sum(), layer.weight)[0])


def test_a_backward_that_works_only_once():
    end = lambda k: solve(lambda t, y: -k * CubeOnce.apply(y), tensor(1), [0, 0.3], **OPTIONS).y[-1, 0]
    close(torch.autograd.functional.jacobian(end, scalar(0.5)), grad(lambda k: (1 + 0.6 * k) ** -0.5)(scalar(0.5)))
    with pytest.raises(DerivativeError, match="once_differentiable"):
        torch.autograd.functional.hessian(end, scalar(0.5))


CUT = {
    "item": lambda t, y, k: -k * y[0].item() * y,
    "math": lambda t, y, k: -k * math.exp(math.log(y[0])) * y,
    "float of a parameter": lambda t, y, k: -float(k) * y * y,
    "numpy": lambda t, y, k: -k * torch.from_numpy(np.square(y.detach().numpy())),
    "legacy constructor": lambda t, y, k: torch.DoubleTensor([-k * y[0] * y[0]]),
}


@pytest.mark.parametrize("name", CUT)
def test_a_cut_derivative_is_refused(name, rule):
    k = scalar(0.5, grad=True)
    y = solve(CUT[name], tensor(1), [0, 1], args=(k,), sensitivity=rule, **OPTIONS).y[-1, 0]
    close(y, 1 / (1 + k))
    with pytest.raises(DerivativeError, match=r"torch\.stack"):
        y.backward()


def test_supplied_jacobians_serve_a_numpy_func():
    jacobians = {"f_Y": lambda t, y, p: (-2 * p * y)[None], "f_P": lambda t, y, p: -(y * y)[None]}
    s = sensitivities(CUT["numpy"], [1], [0, 1], [0.5], **jacobians, **OPTIONS)
    close(s.V[-1, 0, 0], -1 / 1.5**2)


def test_a_python_branch_on_the_state_warns():
    k = scalar(1.0, grad=True)
    y = solve(lambda t, y: k + 0 * y if y[0] < 1 else 2 * k + 0 * y, tensor(0), [0, 2]).y
    with pytest.warns(AccuracyWarning, match="torch.where"):
        y[-1, 0].backward()


def test_a_func_that_counts_its_calls():
    class Counting(torch.nn.Module):
        calls = 0

        def forward(self, t, y):
            self.calls += 1
            return -y * (self.calls > 0) if t >= 0 else y

    y0, func = tensor(1, grad=True), Counting()
    solve(func, y0, [0, 1], **OPTIONS).y[-1].backward()
    close(y0.grad, tensor(-1).exp())
    assert func.calls > 10


@pytest.mark.parametrize("recorded", [True, False])
def test_a_tensor_changed_before_backward(recorded, rule):
    k, scale = scalar(0.5, grad=True), scalar(1.0)
    y = solve(lambda t, y: -k * scale * y if recorded or t >= 0 else y, tensor(1), [0, 1], sensitivity=rule).y
    scale += 1
    with pytest.raises(RuntimeError, match="inplace operation"):
        y[-1].backward()


@pytest.mark.parametrize("options", [{"method": "rk4", "step_size": 0.1}, {"rtol": 1e-1, "atol": 1e-1}])
def test_a_random_func_is_differentiated_at_its_own_draws(options):
    def end(k):
        torch.manual_seed(3)
        return (
            solve(lambda t, y: -k * torch.nn.functional.dropout(y, 0.2), torch.ones(3), [0, 1], **options).y[-1].sum()
        )

    k = scalar(0.5, grad=True)
    if "step_size" in options:
        assert torch.autograd.gradcheck(end, k) and torch.autograd.gradgradcheck(end, k, scalar(1.0, grad=True))
    assert -3 < torch.autograd.grad(end(k), k)[0] < 0


def test_a_random_func_refuses_the_other_rules():
    k = scalar(0.5, grad=True)
    with pytest.raises(DerivativeError, match="discrete"):
        solve(lambda t, y: -k * torch.rand(1), 1.0, [0, 1], method="euler", step_size=0.1, sensitivity="adjoint")


def test_a_draw_outside_torch_is_noticed():
    generator, k = np.random.default_rng(0), scalar(2.0, grad=True)
    y = solve(lambda t, y: k * generator.random() + 0 * y, 0.0, [0, 1], method="euler", step_size=0.1).y[-1]
    close(torch.autograd.grad(y, k)[0], y / k)


def test_batch_norm_in_training():
    norm = torch.nn.BatchNorm1d(2)
    y0 = torch.randn(5, 2)
    y = solve(lambda t, y: norm(y).tanh(), y0, [0, 0.2], method="euler", step_size=0.1).y[-1]
    want = y0 + 0.1 * norm(y0).tanh()
    want = want + 0.1 * norm(want).tanh()
    close(*(torch.autograd.grad(x.square().sum(), norm.weight)[0] for x in (y, want)))
