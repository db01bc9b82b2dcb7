"""Each operation's declared jumps and kinks: that they are so in torch, and that the solver locates them."""

import contextlib
import math

import pytest
import torch
import torch.nn.functional as F
from problems import close, scalar, tensor

from torch_odesens import SolveError, solve
from torch_odesens.functions.observer import describe
from torch_odesens.tracing.lowering.operations import RULES, SMOOTHNESS, Smoothness, smoothness_of

KNOTS = tensor(-0.31, 0.12, 0.27)
WEIGHTS = tensor(1, -2, 0.5, 3)
MATRIX = tensor(3, 1, -1, 2).view(2, 2)


def lines(s):
    """Four entries that cross each other, and zero, as s goes from -0.4 to 0.6."""
    return tensor(0.1, -0.23, 0.37, -0.05) + tensor(1.1, 2.3, -1.7, 0.3) * s


def find(name):
    return next(getattr(space, name) for space in (torch, F, torch.special, torch.linalg) if hasattr(space, name))


def family(names, call):
    return {name: lambda s, name=name: call(find(name), s) for name in names.split()}


# Each is a function of one number s, on a path that meets whatever jumps and kinks the operation has.
PATHS = {
    **family(
        """neg negative exp expm1 exp2 sin cos sinh cosh tanh atan arctan asinh arcsinh erf erfc sigmoid expit ndtr
        square deg2rad rad2deg abs absolute sign sgn signbit floor ceil round trunc fix frac relu selu celu elu gelu
        silu mish softsign tanhshrink leaky_relu hardtanh hardshrink softshrink real conj conj_physical isnan isinf
        isfinite sum mean prod var amax amin argmax argmin msort argsort diff""",
        lambda f, s: f(1.7 * lines(s)),
    ),
    **family("relu6 hardsigmoid hardswish", lambda f, s: f(17 * s)),
    **family("tan asin acos atanh arcsin arccos arctanh log1p", lambda f, s: f(s)),
    **family("log log2 log10 sqrt rsqrt reciprocal acosh arccosh lgamma gammaln digamma psi", lambda f, s: f(2 + s)),
    **family(
        """add sub subtract rsub mul multiply logaddexp maximum minimum fmax fmin lt le gt ge less less_equal greater
        greater_equal copysign complex polar dot vdot vecdot outer ger matmul mse_loss l1_loss smooth_l1_loss
        huber_loss""",
        lambda f, s: f(lines(s), 3 * lines(0.3 - s)),
    ),
    **family("div divide true_divide pow float_power xlogy", lambda f, s: f(2 + lines(s), 2 + s)),
    **family("floor_divide remainder fmod", lambda f, s: f(s, 0.25 + 0.1 * s)),
    **family("logical_and logical_or logical_xor", lambda f, s: f(s > 0, s > 0.2)),
    **family("any all count_nonzero logical_not", lambda f, s: f(lines(s)[:2] > 0)),
    **family(
        "cumsum cumprod softmax softmin log_softmax logsumexp max min cummax cummin sort median",
        lambda f, s: f(lines(s), 0),
    ),
    **family("topk kthvalue", lambda f, s: f(lines(s), 2)),
    **family("norm vector_norm std", lambda f, s: f(s * WEIGHTS)),
    **family("addcmul addcdiv lerp", lambda f, s: f(s, lines(s), 2 + s)),
    **family("inv inverse trace adjoint", lambda f, s: f(MATRIX + s)),
    **family("mm linear", lambda f, s: f(MATRIX + s, lines(s).view(2, 2))),
    **family("clamp clip", lambda f, s: f(s, -0.1, 0.2)),
    **family("clamp_min clamp_max", lambda f, s: f(s, 0.2)),
    **family("atan2 arctan2", lambda f, s: f((7 * s).sin(), (7 * s).cos() - 0.3)),
    "eq": lambda s: torch.eq((3 * s).floor(), 0),
    "ne": lambda s: torch.ne((3 * s).floor(), 0),
    "not_equal": lambda s: torch.not_equal((3 * s).floor(), 0),
    "angle": lambda s: torch.complex(s - 1, s).angle(),
    "hypot": lambda s: torch.hypot(s, -2 * s),
    "dist": lambda s: torch.dist(s * WEIGHTS, 2 * s, 3),
    "cdist": lambda s: torch.cdist(s * MATRIX, s * MATRIX[:1] * 2),
    "pairwise_distance": lambda s: F.pairwise_distance(s * MATRIX, 2 * s * MATRIX, eps=0),
    "normalize": lambda s: F.normalize(s[None], dim=0),
    "cosine_similarity": lambda s: F.cosine_similarity(s[None], WEIGHTS[:1], 0),
    "aminmax": lambda s: torch.aminmax(lines(s)),
    "quantile": lambda s: torch.quantile(lines(s), 0.3) + torch.quantile(lines(s), tensor(0.2, 0.9)),
    "isclose": lambda s: torch.isclose(s, scalar(0.1), atol=0.01),
    "heaviside": lambda s: torch.heaviside(s, scalar(0.5)),
    "searchsorted": lambda s: torch.searchsorted(KNOTS, s),
    "bucketize": lambda s: torch.bucketize(s, KNOTS),
    "threshold": lambda s: F.threshold(s, 0.1, 2.0),
    "logit": lambda s: torch.logit(s, 0.2),
    "prelu": lambda s: F.prelu(lines(s), tensor(0.3)),
    "softplus": lambda s: F.softplus(s, 50),
    "log_sigmoid": F.logsigmoid,
    "glu": lambda s: F.glu(lines(s)),
    "dropout": lambda s: F.dropout(s, training=False),
    "where": lambda s: torch.where(WEIGHTS > 0, lines(s), s),
    "masked_fill": lambda s: lines(s).masked_fill(WEIGHTS > 0, 2),
    "copy": lambda s: torch.zeros(4).copy_(s),
    "fill": lambda s: torch.zeros(4).fill_(s),
    "imag": lambda s: torch.complex(s, s * s).imag,
    "H": lambda s: (MATRIX * s).H,
    "mH": lambda s: (MATRIX * s).mH,
    "mv": lambda s: torch.mv(MATRIX + s, lines(s)[:2]),
    "bmm": lambda s: torch.bmm((MATRIX + s)[None], (MATRIX * s)[None]),
    "addmm": lambda s: torch.addmm(s, MATRIX + s, MATRIX * s),
    "addmv": lambda s: torch.addmv(s, MATRIX + s, lines(s)[:2]),
    "baddbmm": lambda s: torch.baddbmm(s, (MATRIX + s)[None], (MATRIX * s)[None]),
    "bilinear": lambda s: F.bilinear(lines(s)[:2], lines(s)[2:], MATRIX[None]),
    "cross": lambda s: torch.linalg.cross(lines(s)[:3], lines(s)[1:]),
    "einsum": lambda s: torch.einsum("i,i", lines(s), lines(-s)),
    "conv1d": lambda s: F.conv1d(lines(s)[None], (MATRIX + s)[:, None]),
    "conv2d": lambda s: F.conv2d(lines(s).view(1, 2, 2), (MATRIX + s)[None, None]),
    "layer_norm": lambda s: F.layer_norm(lines(s), (4,), eps=1),
    "group_norm": lambda s: F.group_norm(lines(s).view(1, 2, 2), 1, eps=1),
    "solve": lambda s: torch.linalg.solve(MATRIX + s, lines(s)[:2]),
    "radd": lambda s: 1 + s,
    "rmul": lambda s: 2 * s,
    "truediv": lambda s: s / 2,
    "rdiv": lambda s: 1 / (2 + s),
    "rtruediv": lambda s: 1 / (2 + s),
    "rpow": lambda s: 2**s,
    "rmatmul": lambda s: lines(s).__rmatmul__(WEIGHTS),
    "floordiv": lambda s: s // 0.25,
    "rfloordiv": lambda s: 2 // (1 + s),
    "mod": lambda s: s % 0.25,
    "rmod": lambda s: 2 % (1 + s),
    "_threshold": lambda s: F.threshold(s, -0.1, 2.0),
}

# Jumps and kinks that come from an option, from complex arguments, or from several operations together.
OTHERS = {
    "floor division": lambda s: torch.div(s, 0.25, rounding_mode="floor"),
    "cast": lambda s: (5 * s).to(torch.int32),
    "low threshold of softplus": lambda s: F.softplus(s, 3, 1),
    "complex abs": lambda s: torch.complex(s, 2 * s).abs(),
    "complex log": lambda s: torch.complex(s - 1, s).log(),
    "complex log round the origin": lambda s: torch.polar(1 + s, -9 * s).log(),
    "complex sqrt": lambda s: torch.complex(s - 1, -s).sqrt(),
    "complex pow": lambda s: torch.complex(s - 1, s) ** 0.3,
    "angle along the real axis": lambda s: torch.atan2(torch.zeros_like(s), s),
    "root of a square": lambda s: (s * s).sqrt() + (s**2) ** 0.5 + (3 * s * s).sqrt(),
    "root of a dot product": lambda s: ((s * WEIGHTS) @ (s * WEIGHTS)).sqrt(),
    "root of a mean square": lambda s: torch.stack([s**2, (2 * s).square()]).mean().sqrt(),
    "quotient by abs": lambda s: s / s.abs() + (s - 0.2) * (s - 0.2).abs().reciprocal(),
    "norm along an axis": lambda s: torch.stack([0 * s, s, 0 * s]).norm(),
    "norms of rows": lambda s: ((s - tensor(0, 0.2)[:, None]) * MATRIX).norm(dim=1),
    "norm of order four": lambda s: (s * WEIGHTS).norm(4),
    "norm that misses zero": lambda s: lines(s).norm(),
}

START, END = -0.4137, 0.6071


def total(path, s):
    """One real number from all the path's results."""
    results = path(s)
    results = [results] if torch.is_tensor(results) else results
    flat = torch.cat([(x.real + 2 * x.imag if x.is_complex() else x.double()).reshape(-1) for x in results])
    return (flat * torch.linspace(1, 2, len(flat)).square()).sum()


def roughness(function):
    """Whether it jumps and whether it has a kink, by following its largest differences down to a short interval."""

    def largest_difference(order):
        low, high = START, END
        for _ in range(5):
            s = torch.linspace(low, high, 25)
            differences = torch.stack([function(x) for x in s]).diff(n=order).abs()
            k = int(differences.argmax())
            low, high = float(s[max(k - 1, 0)]), float(s[min(k + order + 1, 24)])
        return float(differences.max()) / float(s[1] - s[0]) ** (order - 1)

    return largest_difference(1) > 5e-3, largest_difference(2) > 2e-2


def test_every_rule_has_a_declaration_and_a_path():
    assert RULES.keys() <= SMOOTHNESS.keys()
    assert RULES.keys() == PATHS.keys()


@pytest.mark.parametrize("name", PATHS)
def test_torch_behaves_as_declared(name):
    declared, path = SMOOTHNESS[name], PATHS[name]
    jumps, bends = roughness(lambda s: total(path, s))
    assert jumps == (declared in (Smoothness.JUMP, Smoothness.STEP, Smoothness.ORDER))
    if declared is Smoothness.SMOOTH:
        assert not bends
    if declared is Smoothness.ORDER:
        assert roughness(lambda s: total(lambda s: path(s)[0], s)) == (False, True)
    if declared is Smoothness.STEP:
        assert total(path, scalar(END)) == total(path, scalar(END + 1e-6))


def integral(path, shift, **options):
    """Of the path over [START, END] + shift. Its derivative is the difference of the path's ends."""
    func = lambda t, y: torch.stack([torch.ones_like(t), total(path, y[0])])
    y0 = torch.stack([START + shift, 0 * shift])
    return solve(func, y0, [0, END - START], method="tsit5", rtol=1e-7, atol=1e-9, **options)


def derivatives(function, at=0.0):
    x = scalar(at).requires_grad_()
    [first] = torch.autograd.grad(function(x), x, create_graph=True)
    return torch.stack([first, *torch.autograd.grad(first + 0 * x, x)]).detach()


def value_and_slope(path, s):
    h = 1e-6
    return tensor(total(path, scalar(s)), (total(path, scalar(s + h)) - total(path, scalar(s - h))) / (2 * h))


ROUGH = {name: path for name, path in PATHS.items() if SMOOTHNESS.get(name) is not Smoothness.SMOOTH}
# Names that share their rule and their path add nothing.
ROUGH = {name: ROUGH[name] for name in {RULES[name]: name for name in ROUGH}.values()} | OTHERS


@pytest.mark.parametrize("name", ROUGH)
def test_jumps_and_kinks_are_located(name):
    def end(shift):
        solution = integral(ROUGH[name], shift, sensitivity="forward")
        assert solution.fallback_reason is None
        return solution.y[-1, 1]

    close(derivatives(end), value_and_slope(ROUGH[name], END) - value_and_slope(ROUGH[name], START), 1e-4)


@pytest.mark.parametrize(
    "path", [lambda s: s * WEIGHTS / (s * WEIGHTS).norm(), lambda s: s * (s * WEIGHTS).square().sum().rsqrt()]
)
def test_a_direction_jumps_where_its_vector_passes_through_zero(path):
    shift = scalar(0, grad=True)
    [slope] = torch.autograd.grad(integral(path, shift).y[-1, 1], shift)
    close(slope, total(path, scalar(END)) - total(path, scalar(START)), 1e-4)


@pytest.mark.parametrize("direction", [(1, 0), (0, -1), (1, 1)])
def test_a_state_that_passes_through_zero(direction):
    velocity = tensor(*direction)

    def end(shift, rule):
        func = lambda t, y: (velocity, y[0].norm())
        return solve(func, (-shift * velocity, scalar(0)), [0, 1], rtol=1e-8, sensitivity=rule).y[1][-1]

    close(derivatives(lambda shift: end(shift, "adjoint"), 0.4), velocity.norm() * tensor(-0.2, 2), 1e-4)
    # The forward rule also carries the second derivative across the line, which is infinite.
    with contextlib.suppress(SolveError):
        close(derivatives(lambda shift: end(shift, "forward"), 0.4), velocity.norm() * tensor(-0.2, 2), 1e-4)


def test_the_square_of_a_norm_is_smooth_at_rest():
    end = lambda x: solve(lambda t, y: (0 * y[0], y[0].norm() ** 2), (x * WEIGHTS, scalar(0)), [0, 1]).y[1][-1]
    close(derivatives(end), tensor(0, 2) * WEIGHTS.square().sum())


def test_an_inverse_cube_of_a_norm_costs_no_crossings():
    kepler = lambda t, y: torch.cat([y[2:], -y[:2] / y[:2].norm() ** 3])
    assert solve(kepler, tensor(1, 0, 0, 1.1), [0, 20]).stats["crossings"] == 0


def test_the_default_threshold_of_softplus_costs_no_switch():
    options = {"method": "rk4", "step_size": 1}
    got = solve(lambda t, y: F.softplus(50 * t) + 0 * y, 0.0, [0, 1], **options).y[-1]
    close(got, (math.log(2) + 4 * 25 + 50) / 6, 1e-13)


@pytest.mark.parametrize(
    "path",
    [
        lambda s: F.max_pool1d(lines(s)[None], 2),
        lambda s: torch.complex(s + 2, s).acos(),
        lambda s: torch.linalg.matrix_norm(MATRIX * s, 1),
        lambda s: torch.nanquantile(lines(s), 0.3),
    ],
)
def test_only_what_is_known_to_be_smooth_runs_within_a_graph(path):
    assert "does not compile" in integral(path, scalar(0)).fallback_reason
    with pytest.raises(Exception, match="does not compile"):
        integral(path, scalar(0), engine="native")


def test_options_and_complex_arguments_change_the_declaration():
    assert smoothness_of(describe(torch.div)[0], {"rounding_mode": "trunc"}) is Smoothness.STEP
    assert smoothness_of("acos", {}) is Smoothness.SMOOTH
    assert smoothness_of("acos", {}, is_complex=True) is Smoothness.JUMP
    assert smoothness_of("a_custom_operator", {}) is Smoothness.UNKNOWN
