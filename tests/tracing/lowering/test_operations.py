"""Each operation that compiles, against torch's own value and derivatives."""

import pytest
import torch
import torch.nn.functional as F
from problems import close
from scipy.special import gammaln, polygamma
from torch.func import grad, jvp

from torch_odesens import solve
from torch_odesens.tracing.lowering.operations import RULES

INDEX = torch.tensor([2, 0, 0, 1])
KNOTS = torch.tensor([0.0, 0.3, 0.55, 0.8, 2.0])


def assigned(x, p):
    out = torch.zeros_like(x)
    out[0] = x[1] * p
    out[1:, ::2] += x[1:, 1::2].sin()
    view = out[-1]
    view *= p
    out[:, 0].sub_(x[:, 1] ** 2)
    out[INDEX[:2], 1] = 0.5
    return out


def masked(x, p):
    out = x * p
    out[x > 0.6] = 0
    return out


def in_place(x, p):
    out = torch.empty(x.shape).copy_(x * p)
    return F.relu(out.exp_().clone().add_(-1.3), inplace=True) + torch.ones(4).mul_(p)


def looked_up(x, p):
    i = torch.searchsorted(KNOTS, x).clamp(1, 4)
    return torch.lerp(p[i - 2], p[i - 1], (x - KNOTS[i - 1]) / (KNOTS[i] - KNOTS[i - 1]))


def gradient_inside(x, p):
    with torch.enable_grad():
        x = x if x.requires_grad else x.requires_grad_()
        return torch.autograd.grad((x.sin() * p).sum(1).prod(), x, create_graph=True)[0]


UNARY = [
    "neg", "exp", "expm1", "log", "log1p", "log2", "log10", "exp2", "sqrt", "rsqrt", "square", "reciprocal", "sin",
    "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "atanh", "erf", "erfc", "sigmoid", "logit",
    "abs", "sign", "floor", "ceil", "round", "trunc", "frac", "deg2rad", "rad2deg", "arcsin", "negative", "absolute",
]  # fmt: skip
ACTIVATIONS = [
    "relu", "leaky_relu", "elu", "celu", "selu", "softplus", "gelu", "silu", "mish", "logsigmoid", "softsign",
    "tanhshrink", "hardtanh", "relu6", "hardswish", "softshrink",
]  # fmt: skip
BINARY = [
    "add", "sub", "mul", "div", "pow", "atan2", "hypot", "maximum", "minimum", "max", "min", "xlogy", "logaddexp",
    "remainder", "fmod", "rsub",
]  # fmt: skip
REDUCTIONS = [
    "sum", "mean", "prod", "amax", "amin", "logsumexp", "var", "std", "cumsum", "cumprod", "softmax", "log_softmax",
]  # fmt: skip

ELEMENTWISE = {
    **{name: lambda x, p, name=name: getattr(torch, name)(x * p) * x for name in UNARY},
    **{name: lambda x, p, name=name: getattr(F, name)(9 * x * p - 3) for name in ACTIVATIONS},
    **{name: getattr(torch, name) for name in BINARY},
}


def together(names):
    """Much of a small kernel's compile time does not depend on its size."""
    return {" ".join(names): lambda x, p: torch.stack([ELEMENTWISE[name](x, p) for name in names])}


GROUPS = {key: x for k in range(0, len(ELEMENTWISE), 4) for key, x in together(list(ELEMENTWISE)[k : k + 4]).items()}
CASES = {
    **{
        name: lambda x, p, name=name: torch.cat([getattr(torch, name)(x * p, dim).flatten() for dim in (0, -1)])
        for name in REDUCTIONS
    },
    "acosh": lambda x, p: torch.acosh(1 + x * p),
    "operators": lambda x, p: (
        (2 - x) / p + 3 / x - 2**x + x**-2 + x**1.5 + x**0.3 + (-x) ** 3 + x % 0.3 + (x // 0.3).detach() + x**0
    ),
    "logic": lambda x, p: x * ((x > 0.3) & ~(x >= p) | (x <= 0.2) ^ (p < 0.5)) + (x != p).double() * (x == x),
    "any": lambda x, p: x * (x > 0.8).any(1, keepdim=True) + p * (x > 0.3).all(0),
    "where": lambda x, p: torch.where(x > p, x * p, 0.2) + x.where(x < 0.5, p) + x.masked_fill(x > 0.7, 2),
    "heaviside": lambda x, p: x * p * torch.heaviside((x - 0.5).detach(), torch.tensor(0.5)),
    "clamp": lambda x, p: x.clamp(0.3, 0.7) * x.clamp(min=p) + x.clamp_max(0.5) ** 2,
    "fused": lambda x, p: torch.addcmul(x, x, p, value=2) + torch.addcdiv(p, p, x) + torch.add(x, p, alpha=3),
    "whole reductions": lambda x, p: (
        (x * p).sum() * x.mean() * x.max() * x.min(1).values.prod() + x.sum(axis=0, keepdims=True)
    ),
    "norms": lambda x, p: x.norm() * torch.linalg.norm(x - p, dim=0) + torch.linalg.vector_norm(x * p, 1) + p.norm(p=3),
    "matmul": lambda x, p: (x @ p)[:, None] * (x @ x.T @ x) + p @ p + (p @ x.T).sum() + torch.mv(x, p).dot(x[:, 0]),
    "stacked matmul": lambda x, p: x.view(-1, 2, 2) @ (x.view(-1, 2, 2) * p.view(2, 2)) @ p.view(2, 2) @ p[:2],
    "linear": lambda x, p: F.linear(x, torch.outer(p, p.sin()), p) + torch.addmm(p, x, torch.diag(p), alpha=2),
    "einsum": lambda x, p: (
        torch.einsum("ij,j,kj->ki", x, p, x) * torch.einsum("...j,j", x, p) + torch.einsum("ii", x[:3, :3])
    ),
    "cross": lambda x, p: torch.linalg.cross(x[0, :3], p[1:]) * x[:3, :3].trace(),
    "conv1d": lambda x, p: F.conv1d(x.view(1, 2, -1), p.view(1, 2, 2), p[:1], padding=1, stride=2, dilation=2),
    "conv2d": lambda x, p: F.conv2d(x[None], p.view(2, 1, 1, 2), padding=(0, 1)),
    "layer_norm": lambda x, p: F.layer_norm(x, (4,), p, p) + F.dropout(x, training=False) + F.prelu(x - 0.5, p),
    "slices": lambda x, p: x[1:, None, ::2] * p[-2:] + x[..., -1].sum() + x[:2, [3, 1]].flip(0)[0],
    "indices": lambda x, p: (
        x[INDEX] * p[INDEX] + x.index_select(1, INDEX)[:1] + x[0][INDEX > 0].sum() + x[0].gather(0, INDEX)
    ),
    "index_add": lambda x, p: torch.zeros(3).index_add(0, INDEX, x[0] * p) + x[1, :3].scatter_add(0, INDEX, p * p),
    "joins": lambda x, p: (
        torch.cat([x, p[None]]).roll(1, 0) * torch.stack([*x, p]).roll(-1) + torch.cat([x.T, p[:, None]], 1).T
    ),
    "shapes": lambda x, p: x.T.reshape(-1, 4).mT.flatten().view_as(x) * p.expand_as(x) + p.repeat(2)[1:5].unsqueeze(0),
    "pads": lambda x, p: (
        F.pad(x, (1, 1)) * F.pad(x * p, (1, 1), mode="circular") + F.pad(x, (2, 0), mode="reflect").tril()
    ),
    "splits": lambda x, p: x.chunk(2, 1)[0] * x.split([1, 3], 1)[0] * p.unbind()[2] + x.diff()[:, :2],
    "lists": lambda x, p: torch.stack([x[0, 0] * p[1], x[1, 1]]) * torch.tensor([2.0, 3.0]) + x.new_ones(2),
    "casts": lambda x, p: (x * 5).long() * p.to(x) + x.double().contiguous().clone(),
    "no rule, on parameters": lambda x, p: x @ torch.matrix_exp(torch.outer(p, p)) * p.i0() * p.sort().values,
    "table of rows": lambda x, p: (x * p)[(x[0, 0] * 3).long()] * x[:, (x[1, :2] * 4).long() - 4].sum(),
    "solve": lambda x, p: (
        torch.linalg.solve(x[:3, :3] - x[:3, 1:].T * p[0], x[:3]) + torch.linalg.solve(x[:2, :2], p[:2])[0]
    ),
    "stacked solve": lambda x, p: torch.linalg.solve(x.view(-1, 2, 2).triu().flip(1), x[:, :2] * p[:2]),
    "inverse": lambda x, p: torch.linalg.inv(x[:3, :3] + torch.eye(3).flip(0) * p[0]),
    "normalised": lambda x, p: (
        F.group_norm(x[..., None], 1, p, p)[..., 0] + F.normalize(x * p) + F.softmin(x, 1) * x.dist(p)
    ),
    "gated": lambda x, p: F.glu(x * p) * F.bilinear(x[:, :2], x[:, 2:], p.view(1, 2, 2)) * ~x[:, :1].isinf(),
    "vecdot": lambda x, p: torch.linalg.vecdot(x, p),
    "assigned": assigned,
    "masked": masked,
    "in place": in_place,
    "looked up": looked_up,
    "gradient inside": gradient_inside,
    "complex": lambda x, p: (
        lambda z: (
            (z.exp() * z.sin() / z.cosh() + z.log() * z.sqrt() + z.tanh() - z.tan() * z.cos() ** -2 + z**z).imag
            + z.sinh().abs() * z.angle()
            + (z.conj() @ z.T).real.sum()
            + torch.polar(x, p).sigmoid().real
        )
    )(torch.complex(x, p)),
}
UNROLLED = GROUPS | CASES
LOOPED = CASES | together(["exp", "expm1", "tanh", "sigmoid", "softplus", "pow"])


def check(operation, rows, engine, order=2):
    """One Euler step of length one adds the slope to the state, so it shows func and its derivatives."""
    x, p = 0.1 + 0.8 * torch.rand(rows, 4), 0.1 + 0.8 * torch.rand(4)
    shape = operation(x.clone(), p).shape
    weights, direction = torch.randn(shape), (torch.randn_like(x), torch.randn_like(p))

    def solved(rule):
        def loss(x, p):
            func = lambda t, y: (torch.zeros_like(y[0]), operation(y[0], p))
            options = {"method": "euler", "step_size": 1, "engine": engine, "sensitivity": rule}
            return (solve(func, (x, torch.zeros(shape)), [0, 1], **options).y[1][-1] * weights).sum()

        return loss

    def derivatives(loss):
        inputs = x.clone().requires_grad_(), p.clone().requires_grad_()
        value = loss(*inputs) + sum(v.square().sum() for v in inputs)
        first = torch.autograd.grad(value, inputs, create_graph=True)
        return value, *first, *(torch.autograd.grad(first, inputs, direction) if order > 1 else ())

    # Repeats take a shorter path.
    for share in (1.0, 0.99, 0.98, 0.97):
        close(solved("forward")(share * x, p / share), (operation(share * x, p / share) * weights).sum(), 1e-11)
    wanted = derivatives(lambda x, p: (operation(x, p) * weights).sum())
    for got, want in zip(derivatives(solved("discrete")), wanted, strict=True):
        close(got, want, 1e-11)
    close(
        jvp(solved("forward"), (x, p), direction)[1],
        sum((g * d).sum() for g, d in zip(grad(solved("discrete"), (0, 1))(x, p), direction, strict=True)),
        1e-10,
    )


@pytest.mark.parametrize("name", UNROLLED)
def test_unrolled(name, engine):
    check(UNROLLED[name], 3, engine, order=1 if (name, engine) == ("complex", "native") else 2)


@pytest.mark.parametrize("name", LOOPED)
def test_in_loops(name):
    """Second derivatives are graphs of the same primitives, which `test_unrolled` tries."""
    check(LOOPED[name], 9, "native", order=1)


@pytest.mark.parametrize(
    ("m", "k", "n"),
    [(20, 2, 50), (20, 50, 2), (50, 20, 2), (1, 40, 30), (30, 40, 1), (9, 9, 9), (1, 200, 1), (3, 5, 17)],
)
def test_matrix_products_of_each_layout(m, k, n):
    a, b = torch.randn(m, k, requires_grad=True), torch.randn(n, k, requires_grad=True)
    for product in (lambda y: y @ b.T, lambda y: (b @ y.T).T, lambda y: y.T.contiguous().T @ (b.T * 1)):
        func = lambda t, y: (0 * y[0], product(y[0]).tanh())  # noqa: B023
        got = solve(func, (a, torch.zeros(m, n)), [0, 1], method="euler", step_size=1, engine="native").y[1][-1]
        want = (a @ b.T).tanh()
        close(got, want, 1e-13)
        for pair in zip(*(torch.autograd.grad(x.square().sum(), (a, b)) for x in (got, want)), strict=True):
            close(*pair, 1e-12)


@pytest.mark.parametrize("name", ["exp", "expm1", "tanh", "sigmoid"])
def test_vectorised_functions_over_their_whole_range(name):
    sizes = torch.cat([torch.logspace(-300, 0, 300), torch.linspace(0, 709, 3000)])
    x = torch.cat([sizes, -sizes, torch.tensor([-740, -800, -1e300, -torch.inf])])
    apply = lambda x: solve(
        lambda t, y: getattr(torch, name)(x),
        torch.zeros(len(x)),
        [0, 1],
        method="euler",
        step_size=1,
        engine="native",
        on_failure="nan",
    ).y[1]
    torch.testing.assert_close(apply(x), getattr(torch, name)(x), rtol=1e-15, atol=1e-320)
    assert apply(torch.full_like(x, torch.nan)).isnan().all()


@pytest.mark.parametrize("operation", [lambda x, p: torch.i0(x * p), lambda x, p: torch.gradient(x * p, dim=1)[0]])
def test_an_operation_without_a_rule_runs_in_torch(operation):
    check(operation, 3, "auto")


def test_lgamma_and_its_derivatives_against_scipy():
    """torch's own second derivative has only nine digits."""
    x = torch.tensor([-7.3, -0.5, 1e-3, 0.5, 1, 1.46, 9.99, 170, 1e8], requires_grad=True)
    sol = solve(lambda t, y: torch.stack([0 * y[0], y[0].lgamma()]), torch.stack([x, 0 * x]), [0, 1], engine="native")
    found = sol.y[-1, 1]
    for order in range(-1, 3):
        wanted = gammaln(x.detach().numpy()) if order < 0 else polygamma(order, x.detach().numpy())
        torch.testing.assert_close(found.detach(), torch.from_numpy(wanted), rtol=1e-11, atol=1e-13)
        [found] = torch.autograd.grad(found.sum(), x, create_graph=True)


def test_adding_an_operation_is_one_rule(monkeypatch):
    monkeypatch.setitem(RULES, "sinc", lambda x: RULES["sin"](torch.pi * x) / (torch.pi * x))
    check(lambda x, p: torch.sinc(x * p), 3, "native")


def test_spreading_a_parameter_by_changing_indices_needs_no_more_columns_or_code():
    p, models = torch.rand(2, requires_grad=True), set()
    for groups in torch.randint(-2, 2, (3, 100)):
        sol = solve(lambda t, y: p[groups], torch.zeros(100), [0, 1])  # noqa: B023
        assert (sol.engine, sol.sensitivity) == ("native", "forward")
        models.add(sol.y.grad_fn.quantity.instance.problem.model)
        close(torch.autograd.grad(sol.y[-1].sum(), p)[0], (groups % 2).bincount())
    assert len(models) == 1
