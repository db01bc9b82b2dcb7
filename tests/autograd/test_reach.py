"""A derivative that nobody asked for need not exist."""

import math

import pytest
import torch
from problems import close, close_to_second_order, scalar, tensor
from torch.autograd.functional import hessian, jacobian

from torch_odesens import AccuracyWarning, DerivativeError, SolveError, solve

FOREVER = [0, math.inf]
FINE = {"method": "auto", "rtol": 1e-8, "atol": 1e-11, "max_steps": 5000}
both_rules = pytest.mark.parametrize("rule", ["forward", "adjoint"])


def baseline(q, **options):
    """Any dose q[3] would bind without end."""
    func = lambda t, y, q: [q[0] - q[1] * y[0] - q[2] * q[3] * y[0], q[2] * q[3] * y[0]]
    return solve(func, [0, 0], FOREVER, args=(q,), **FINE, **options).y[-1].sum()


undosed = lambda p, **options: baseline(torch.cat([p, torch.zeros(1)]), **options)
P = tensor(2, 0.5, 3)


@both_rules
def test_a_zero_dose_among_the_parameters(rule):
    close_to_second_order(lambda p: undosed(p.exp(), sensitivity=rule), lambda p: (p[0] - p[1]).exp(), P, 1e-5)


@pytest.mark.parametrize("options", [{"on_failure": "nan"}, {"error_control": "global"}])
def test_with_other_options(options):
    close(jacobian(lambda p: undosed(p, **options), P), tensor(2, -8, 0), 1e-5)


@pytest.mark.parametrize(
    "transform",
    [
        torch.func.grad,
        torch.func.jacrev,
        torch.func.jacfwd,
        torch.func.hessian,
        lambda f: lambda p: torch.func.vmap(torch.func.grad(f))(torch.stack([p, p + 1])),
        lambda f: lambda p: jacobian(lambda p: torch.func.vmap(f)(torch.stack([p, p + 1])), p, vectorize=True),
    ],
)
def test_under_transforms(transform):
    close(transform(undosed)(P), transform(lambda p: p[0] / p[1])(P), 1e-5)


@both_rules
def test_what_is_asked_for_is_still_refused(rule):
    p = P.clone().requires_grad_()
    q = torch.cat([p, torch.zeros(1)])
    with pytest.raises(SolveError, match="steady"):
        torch.autograd.grad(baseline(q, sensitivity=rule), q)
    with pytest.raises(SolveError, match="steady"):
        jacobian(lambda x: baseline(x.flip(0), sensitivity=rule), tensor(0, 3, 0.5, 2))


@both_rules
def test_a_matrix_of_rates_that_is_built_outside_func(rule):
    def closed(x):
        on, off = x.exp(), 1 / x
        q = torch.stack([torch.stack([-x.exp(), off]), torch.stack([on, -1 / x])])
        return solve(lambda t, y: q @ y, [1, 0], FOREVER, sensitivity=rule, **FINE).y[-1, 0]

    close_to_second_order(closed, lambda x: 1 / (1 + x * x.exp()), scalar(0.7), 1e-5)


@both_rules
def test_a_matrix_of_rates_in_float32(rule):
    def generator(rates):
        moves = rates * (1 - torch.eye(3, dtype=rates.dtype))
        return moves - moves.sum(0).diag()

    def ours(rates):
        q, y0 = generator(rates), torch.tensor([1, 0, 0], dtype=torch.float32)
        return solve(lambda t, y: q @ y, y0, FOREVER, method="auto", sensitivity=rule, max_steps=5000).y[-1, 0]

    exact = lambda rates: torch.linalg.solve(generator(rates) + 1, torch.ones(3))[0]
    rates = torch.tensor([[0, 0.3, 0.2], [0.7, 0, 0.6], [0.4, 0.5, 0]])
    close(jacobian(ours, rates.float()), jacobian(exact, rates), 1e-3)


@both_rules
def test_a_zero_in_y0_from_which_an_epidemic_would_start(rule):
    def susceptible(x):
        func = lambda t, y: [x[1] * (2 - y[0]) - 9 * y[0] * y[1], 9 * y[0] * y[1] - y[1]]
        return solve(func, [x[0], 0], [0, 100], sensitivity=rule, method="tsit5", rtol=1e-8).y[-1, 0]

    close_to_second_order(susceptible, lambda x: 2 + (x[0] - 2) * torch.exp(-100 * x[1]), tensor(1, 0.01), 1e-5)


@both_rules
@pytest.mark.parametrize("power", [0.5, 1.5])
def test_a_zero_in_y0_under_a_root(rule, power):
    def ours(x):
        func = lambda t, y: [-x[1] * y[0] + y[1] ** power, -y[1]]
        return solve(func, [x[0], 0], [0, 1], sensitivity=rule, **FINE).y[-1, 0]

    close_to_second_order(ours, lambda x: x[0] * torch.exp(-x[1]), tensor(1, 0.5), 1e-5)


def test_a_start_that_an_earlier_solve_gave_in_float32():
    """What is left of the first state has a derivative by its start that is mere noise."""
    p = torch.tensor([0.0153991, 165623.0], dtype=torch.float32, requires_grad=True)
    start, rate, supply = torch.cat([p, p.new_zeros(1)])
    func = lambda t, y: [-100 * rate * y[0] ** 2, 100 * rate * y[0] ** 2, supply - y[2].clamp(min=0) ** 0.5]
    options = {"method": "auto", "sensitivity": "adjoint", "rtol": 1e-5, "atol": 1e-10}
    first = solve(func, start * p.new_tensor([1, 0, 0]), [0, 0.532362], **options).y[-1]
    [gradient] = torch.autograd.grad(solve(func, first, [0.532362, 34.4005], **options).y[-1].sum(), p)
    close(gradient[0].double(), torch.tensor(1.0, dtype=torch.float64), 1e-4)


@pytest.mark.parametrize("method", ["ode15s", "radau"])
@pytest.mark.parametrize("second", [hessian, lambda f, x: torch.func.hessian(f)(x)])
def test_a_matrix_of_rates_over_a_million_time_constants(method, second):
    def share(k):
        rates = torch.stack([torch.stack([-k[0], k[1]]), torch.stack([k[0], -k[1]])])
        return solve(lambda t, y: rates @ y, [1, 0], [0, 1e5], method=method).y[-1, 1]

    exact, k = lambda k: k[0] / k.sum(), tensor(3, 7)
    close(jacobian(share, k), jacobian(exact, k), 1e-6)
    close(second(share, k), hessian(exact, k), 1e-6)


@pytest.mark.parametrize("inside", [True, False])
def test_a_fast_matrix_of_rates_leaves_its_neighbours_alone(inside):
    def share(k):
        rates = torch.stack([torch.stack([-k[0], k[1]]), torch.stack([k[0], -k[1]])])
        return solve(lambda t, y: rates @ y, [1, 0], [0, 1], method="ode15s").y[-1, 1]

    def gradients(k):
        if inside:
            return torch.vmap(torch.func.grad(share))(k)
        return jacobian(lambda k: torch.vmap(share)(k).sum(), k)

    k = torch.tensor([[3, 7], [3e7, 7e7]], dtype=torch.float64)
    assert torch.equal(gradients(k), torch.cat([gradients(k[:1]), gradients(k[1:])]))
    close(gradients(k)[1], tensor(7e-9, -3e-9), 1e-6)


def rooted(p, k, **options):
    """No derivative by y0[1] exists, nor by p[1] where that is zero. The result is p[0] exp(-k) + sqrt(p[1])."""
    func = lambda t, y: [-k * y[0], -y[1], 0, y[1].sqrt() + y[2].sqrt()]
    y = solve(func, [p[0], 0, p[1], 0], [0, 1], **FINE, **options).y[-1]
    return y[0] + y[3]


@both_rules
def test_a_large_batch_with_a_shared_parameter(rule):
    p, k = 1 + torch.rand(1500, 2), scalar(0.5)
    ours = lambda p, k: torch.vmap(lambda p: rooted(p, k.exp(), sensitivity=rule))(p).sum()
    exact = lambda p, k: (p[:, 0] * (-k.exp()).exp() + p[:, 1].sqrt()).sum()
    for got, want in zip(jacobian(ours, (p, k)), jacobian(exact, (p, k)), strict=True):
        close(got, want, 1e-6)


@both_rules
@pytest.mark.parametrize("inside", [True, False])
def test_a_member_without_a_derivative_leaves_its_neighbours_theirs(rule, inside):
    one = lambda p: rooted(p, 0.5, sensitivity=rule, on_failure="nan")
    gradients = torch.vmap(torch.func.grad(one)) if inside else torch.func.grad(lambda p: torch.vmap(one)(p).sum())
    with pytest.warns(AccuracyWarning, match="of batch member 1 could not"):
        got = gradients(torch.tensor([[1.0, 4], [1, 0], [2, 1]]))
    close(got, torch.tensor([[math.exp(-0.5), 0.25], [0, 0], [math.exp(-0.5), 0.5]]), 1e-6)
    with pytest.raises(SolveError, match="batch member 1"):
        jacobian(lambda p: torch.vmap(lambda p: rooted(p, 0.5))(p).sum(), torch.tensor([[1.0, 4], [1, 0]]))


@both_rules
def test_a_placebo_among_the_subjects(rule):
    """Only the undosed subject lacks the derivative by y0. The others keep their bits."""

    def total(x, doses):
        func = lambda t, y: [-x[1] * y[0], y[0].sqrt()]
        one = lambda dose: solve(func, [x[0] * dose, 0], [0, 1], sensitivity=rule, **FINE).y[-1, 1]
        return torch.vmap(one)(doses).sum()

    doses, x = tensor(4, 0, 9), tensor(0.8, 0.5)
    exact = lambda x: 5 * x[0].sqrt() * 2 * (1 - (-x[1] / 2).exp()) / x[1]
    close_to_second_order(lambda x: total(x, doses), exact, x, 1e-5)
    assert torch.equal(jacobian(lambda x: total(x, doses), x), jacobian(lambda x: total(x, tensor(4, 9)), x))


@both_rules
def test_members_whose_entries_are_tied_in_different_ways(rule):
    def closed(x, volume):
        on, off = x[0].exp(), 1e-9 * x[1]
        q = torch.stack([torch.stack([-on, off * volume]), torch.stack([on / volume, -off])])
        return solve(lambda t, y: q @ y, [1, 0], FOREVER, sensitivity=rule, **FINE).y[-1, 0]

    volumes = torch.linspace(0.5, 4, 70)
    ours, exact = (
        lambda x: torch.vmap(closed, (None, 0))(x, volumes).mean(),
        lambda x: 1 / (1 + 1e9 * x[0].exp() / x[1]),
    )
    x = tensor(0.7, 3e9)
    close(jacobian(ours, x) * x, jacobian(exact, x) * x, 1e-5)


class Doubled(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return 2 * x

    @staticmethod
    def backward(ctx, cotangent):
        return torch.from_numpy(2 * cotangent.detach().numpy())


def test_a_direction_that_a_backward_pass_in_numpy_hides_is_not_dropped():
    def total(p):
        both = torch.stack([Doubled.apply(p[:, 0]), p[:, 1]], 1)
        return torch.vmap(lambda p: rooted(p, 0.5))(both).sum()

    with pytest.raises(SolveError):
        jacobian(total, torch.ones(3, 2))


SECOND_DERIVATIVES = [
    hessian,
    lambda f, x: torch.func.hessian(f)(x),
    lambda f, x: torch.func.jacrev(torch.func.jacrev(f))(x),
]


@both_rules
@pytest.mark.parametrize("second", SECOND_DERIVATIVES)
@pytest.mark.parametrize("doses", [(4, 0, 1), (0,)])
def test_a_hessian_where_the_parameters_lose_rank(rule, second, doses):
    """At equal rates, and at a random effect of zero."""
    parts = lambda x: (x[0] * x[1], x[0] + x[1], (x[2] * x[3]).exp())

    def one(x, dose):
        k, baseline, effect = parts(x)
        func = lambda t, y: [-k * y[0], effect * y[0].sqrt()]
        return solve(func, torch.stack([x[0] * dose, baseline]), [0, 1], sensitivity=rule, **FINE).y[-1, 1] * effect

    def exact(x):
        k, baseline, effect = parts(x)
        area = tensor(*doses).sqrt().sum() * x[0].sqrt() * 2 * (1 - (-k / 2).exp()) / k
        return (len(doses) * baseline + effect * area) * effect

    x = tensor(1, 1, 0, 0)
    close(second(lambda x: torch.vmap(one, (None, 0))(x, tensor(*doses)).sum(), x), hessian(exact, x), 1e-5)


@both_rules
@pytest.mark.parametrize("second", SECOND_DERIVATIVES)
@pytest.mark.parametrize("batched", [False, True])
def test_a_matrix_of_rates_where_the_parameters_lose_rank(rule, second, batched):
    def closed(x):
        on, off = x[0] * x[1], x[0] + x[1]
        q = torch.stack([torch.stack([-on, off]), torch.stack([on, -off])])
        return solve(lambda t, y: q @ y, [1, 0], FOREVER, sensitivity=rule, **FINE).y[-1, 1]

    ours = (lambda x: torch.vmap(closed)(torch.stack([x, x])).mean()) if batched else closed
    exact = lambda x: x.prod() / (x.prod() + x.sum())
    close(second(ours, tensor(1, 1.5)), hessian(exact, tensor(1, 1.5)), 1e-5)
    if second is SECOND_DERIVATIVES[1]:
        with pytest.raises(DerivativeError, match="two rates are equal"):
            second(ours, tensor(1, 1))
    else:
        close(second(ours, tensor(1, 1)), hessian(exact, tensor(1, 1)), 1e-5)


def test_the_adjoints_hessian_beside_a_member_without_one():
    def loss(x):
        func, start = lambda t, y, x, dose: -x[0] * y, lambda x, dose: 1 / (1 + (x[1] / dose) ** 2)
        options = {"sensitivity": "adjoint", "on_failure": "nan", **FINE}
        one = lambda dose: solve(func, start, [0, 1], args=(x, dose), **options).y[-1]
        return torch.vmap(one)(tensor(0, 1)).square().sum()

    x = tensor(0.5, 2)
    with pytest.warns(AccuracyWarning, match="member 0"):
        close(hessian(loss, x), hessian(lambda x: ((-x[0]).exp() / (1 + x[1] ** 2)) ** 2, x), 1e-5)


@both_rules
def test_a_tie_that_bends(rule):
    def closed(x):
        on, off, volume = x
        q = torch.stack([torch.stack([-on, off * volume]), torch.stack([on / volume, -off])])
        return solve(lambda t, y: q @ y, [1, 0], FOREVER, sensitivity=rule, **FINE).y[-1, 1]

    x = tensor(1, 2, 4)
    close(torch.func.grad(closed)(x), jacobian(lambda x: x[0] / (x[0] + x[1]) / x[2], x), 1e-5)
    with pytest.raises(SolveError, match="order 2"):
        hessian(closed, x)


@both_rules
def test_a_matrix_of_round_rates(rule):
    """The derivative by one entry grows until its rounding stops it, which is no steady state."""

    def generator(k):
        rows = [-k[0] - k[1], k[2], k[4]], [k[0], -k[2] - k[3], k[5]], [k[1], k[3], -k[4] - k[5]]
        return torch.stack([torch.stack(row) for row in rows])

    def rest(q):
        func = lambda t, y: [(q @ y)[k] for k in range(3)]
        return solve(func, [1, 0, 0], FOREVER, method="auto", sensitivity=rule, rtol=1e-5, atol=1e-8).y[-1, 2]

    k = tensor(2, 2, 2.5, 2.5, 5, 5)
    exact = lambda k: torch.linalg.solve(generator(k) + 1, torch.ones(3))[2]
    close_to_second_order(lambda k: rest(generator(k)), exact, k, 1e-4)
    with pytest.raises(SolveError, match="steady"):
        torch.func.jvp(rest, (generator(k),), (torch.eye(3) * tensor(1, 0, 0),))


def test_hooks_and_retained_gradients_see_only_the_users_pass():
    logs, seen = tensor(1, 4).log().requires_grad_(), []
    logs.register_hook(lambda gradient: seen.append(gradient.clone()) or gradient.sign())
    p = logs.exp()
    p.retain_grad()
    func = lambda t, y: [-p[1] * y[0], y[1].sqrt()]
    solve(func, torch.stack([p[0], torch.zeros(())]), [0, 0.25], **FINE).y[-1, 0].backward()
    close(p.grad, tensor(1, -0.25) / math.e, 1e-6)
    assert len(seen) == 1 and logs.grad.tolist() == [1, -1]


def test_an_entry_that_is_all_but_zero():
    """The first time is nudged off zero by a rounding, and the infinite one is among the parameters."""

    def ours(x):
        func = lambda t, y, x: [-y[0], y[0] - x[1] * y[1]]
        return solve(func, torch.stack([x[0], torch.zeros(())]), x[2:], args=(x,), sensitivity="forward", **FINE).y

    exact = lambda x: x[0] * ((x[2] - x[3]).exp() - (x[1] * (x[2] - x[3])).exp()) / (x[1] - 1)
    x = tensor(5, 0.2, 0, 1, math.inf)
    close(jacobian(lambda x: ours(x)[1].sum(), x), jacobian(lambda x: exact(x) + x[0] * (x[2] - x[3]).exp(), x), 1e-5)
