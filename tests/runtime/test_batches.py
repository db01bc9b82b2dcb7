"""`vmap`: each member has its own steps and status, and the result that it has alone."""

import math

import pytest
import torch
from problems import TIGHT, close, logistic, logistic_exact, scalar, tensor
from torch.func import grad, hessian, jacfwd, jacrev, vmap

from torch_odesens import AccuracyWarning, Event, Status, ode45, sensitivities, solve

T = tensor(0, 0.5, 2)
Y0, P = tensor(0.1, 0.5, 2)[:, None], torch.stack([tensor(1, 3), tensor(5, 1), tensor(0.1, 2)])
TIMES = torch.stack([T, 1 + 2 * T, -T / 4])


@pytest.mark.parametrize("dims", [(0, None, None), (None, 0, None), (None, None, 0), (0, 0, 0)])
def test_members_get_what_they_get_alone(dims, engine):
    one = lambda y0, t, p: solve(logistic, y0, t, args=(p,), method="ode45", engine=engine)
    inputs = [x if dim == 0 else x[0] for x, dim in zip((Y0, TIMES, P), dims, strict=True)]
    batch = vmap(one, dims)(*inputs)
    assert batch.engine == engine
    for k in range(3):
        alone = one(*(x[k] if dim == 0 else x for x, dim in zip(inputs, dims, strict=True)))
        assert torch.equal(batch.y[k], alone.y) and batch.stats["steps"][k] == alone.stats["steps"]


NESTINGS = {
    "vmap of grad": lambda f: vmap(grad(f, (0, 1, 2))),
    "grad of vmap": lambda f: grad(lambda *x: vmap(f)(*x).square().sum(), (0, 1, 2)),
    "vmap of hessian": lambda f: vmap(hessian(f, 2)),
    "hessian of vmap": lambda f: hessian(lambda *x: vmap(f)(*x).square().sum(), 2),
    "shared parameter": lambda f: lambda y0, t, p: hessian(lambda p: vmap(f, (0, 0, None))(y0, t, p).prod())(p[0]),
    "jacobians of vmap": lambda f: jacrev(jacfwd(vmap(f), 2), 0),
    "vmap of vmap": lambda f: lambda y0, t, p: vmap(vmap(grad(f, 2), (0, None, None)), (None, 0, 1))(y0, t, p.T),
}


@pytest.mark.parametrize("name", NESTINGS)
def test_inside_and_outside_derivatives(name, rule):
    ours = lambda y0, t, p: solve(logistic, y0, t, args=(p,), sensitivity=rule, **TIGHT).y.square().sum()
    exact = lambda y0, t, p: logistic_exact(y0, t, p).square().sum()
    got, want = (NESTINGS[name](f)(Y0, TIMES, P) for f in (ours, exact))
    torch.testing.assert_close(got, want, rtol=1e-6, atol=1e-7)


def test_ordinary_autograd_round_a_batch(engine, rule):
    def loss(one):
        return lambda p: vmap(lambda y0: one(y0, p))(Y0).square().sum()

    ours = lambda y0, p: solve(lambda t, y: logistic(t, y, p), y0, T, engine=engine, sensitivity=rule, **TIGHT).y
    for options in ({}, {"vectorize": True}):
        got = torch.autograd.functional.hessian(loss(ours), P[0], **options)
        close(got, hessian(loss(lambda y0, p: logistic_exact(y0, T, p)))(P[0]), 1e-6)


def test_the_other_fronts():
    want = vmap(lambda p: logistic_exact(Y0[0], T, p))(P)
    close(vmap(lambda p: ode45(logistic, T, Y0[0], args=(p,), rtol=1e-9, atol=1e-12)[1])(P), want)
    s = vmap(lambda p: sensitivities(logistic, Y0[0], T, p, order=2, **TIGHT))(P)
    close(s.V, vmap(jacrev(lambda p: logistic_exact(Y0[0], T, p)))(P))
    close(s.H[..., 1:, 1:], vmap(hessian(lambda p: logistic_exact(Y0[0], T, p)))(P))
    with pytest.raises(ValueError, match="its own steps"):
        vmap(lambda y0: ode45(logistic, [0, 1], y0, args=(P[0],))[1])(Y0)


@pytest.mark.parametrize("bad", [5.0, torch.nan])
@pytest.mark.parametrize("mask", ["index", "where", "nansum"])
def test_a_failed_member_spoils_nothing(bad, mask, engine, rule):
    k, y0 = scalar(1.0, grad=True), tensor(0.2, bad, 0.5, grad=True)
    options = {"method": "dop853", "rtol": 1e-9, "on_failure": "nan", "engine": engine, "sensitivity": rule}
    sol = vmap(lambda y0: solve(lambda t, y: k * y * y, y0, [0, 1], **options))(y0)
    good, squares = sol.status == Status.SUCCESS, sol.y[:, -1].square()
    assert good.tolist() == [True, False, True] and sol.y[1].isnan().all()
    loss = {"index": squares[good].sum(), "where": torch.where(good, squares, 0).sum(), "nansum": squares.nansum()}
    exact = (y0[good] / (1 - k * y0[good])).square().sum()
    for pair in zip(*(torch.autograd.grad(x, (k, y0)) for x in (loss[mask], exact)), strict=True):
        close(*pair, 1e-6)


def test_a_failed_member_is_named():
    with pytest.raises(RuntimeError, match=r"batch member 1 failed at t = 0\.2"):
        vmap(lambda y0: solve(lambda t, y: y * y, y0, [0, 1], rtol=1e-9, method="dop853").y)(tensor(0.1, 4.999))


@pytest.mark.parametrize("method", ["ode45", "ode15s"])
@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_threads_do_not_change_a_large_batch(method, rule):
    def run(threads):
        torch.set_num_threads(threads)
        rates = torch.linspace(0.1, 3, 301, requires_grad=True)
        options = {"method": method, "sensitivity": rule, "rtol": 1e-9, "atol": 1e-12}
        y = vmap(lambda k: solve(lambda t, y: -k * y, 1.0, T, **options).y[-1])(rates)
        slopes = torch.autograd.grad(y.sum(), rates)[0]
        close(slopes, -2 * torch.exp(-2 * rates), 1e-6)
        return torch.stack([y, slopes])

    before = torch.get_num_threads()
    try:
        assert torch.equal(run(1), run(3))
    finally:
        torch.set_num_threads(before)


def test_members_have_their_own_tables_and_events():
    def one(index, level):
        rate = tensor(1, 2, 3)[index[None]][0]
        return solve(lambda t, y: -rate * y, 1.0, [0, 9], events=Event(lambda t, y: y - level), **TIGHT).event_t[0]

    levels = tensor(0.5, 0.1)
    close(vmap(grad(one, 1))(torch.tensor([2, 0]), levels), -1 / (levels * tensor(3, 1)))


def test_an_adjoint_that_is_too_stiff_leaves_its_neighbours_alone():
    def gradients(*members):
        p = torch.tensor(members, requires_grad=True)
        func = lambda t, y, p: [-p[0] * y[0], p[0] * y[0] - 0.1 * y[1]]
        options = {"method": "tsit5", "sensitivity": "adjoint", "on_failure": "nan", "max_steps": 5000}
        one = lambda p: solve(func, torch.stack([p[1], 0 * p[1]]), [0, 10], args=(p,), **options).y[-1, 1]
        return torch.autograd.grad(torch.vmap(one)(p).sum(), p)[0]

    healthy, fast, placebo = [1.0, 100.0], [1000.0, 100.0], [1e6, 0.0]
    with pytest.warns(AccuracyWarning, match="member 2"):
        together = gradients(healthy, fast, placebo)
    assert torch.equal(together[:2], torch.cat([gradients(healthy), gradients(fast)]))
    close(together[1, 1], math.exp(-1) * 1000 / 999.9, 1e-5)
