"""The paper's problem against other solvers' values."""

import pytest
import torch
import torchdiffeq
from problems import PAPER_T, PAPER_X, REFERENCE, close, lotka_volterra, tensor
from torch.autograd.functional import hessian, jacobian

from torch_odesens import ode23, ode45, sensitivities, solve

WANTED = REFERENCE["lotka_volterra"]
X = PAPER_X


def objective(x, **options):
    return sum(ode23(lotka_volterra, PAPER_T, x[:2], args=(p,), **options)[1][-1].sum() for p in (x[2:], x[2:] / 2))


def error(got, want, scale):
    return float(((got - want) * scale).norm() / (want * scale).norm())


def errors(tolerance):
    z = lambda x: objective(x, rtol=tolerance, atol=tolerance)
    s = sensitivities(lotka_volterra, X[:2], PAPER_T, X[2:], rtol=tolerance, atol=tolerance)
    return tensor(
        error(s.y[-1], WANTED["y_end"], 1),
        error(s.V[-1], WANTED["V_end"], X[2:]),
        error(s.W[-1], WANTED["W_end"], X[:2]),
        error(jacobian(z, X), WANTED["gradient"], X),
        error(hessian(z, X), WANTED["hessian"], X[:, None] * X),
    )


def test_errors_fall_with_the_tolerance_to_below_1e_6():
    loose, middle, tight = errors(1e-5), errors(1e-7), errors(1e-10)
    assert (middle < loose / 20).all() and (tight < middle / 20).all()
    assert tight.max() < 1e-6


def test_torch_engine_matches_the_reference():
    s = sensitivities(lotka_volterra, X[:2], [0, 1000], X[2:], method="dop853", rtol=1e-9, engine="torch")
    assert s.engine == "torch"
    assert error(s.V[-1], WANTED["V_end"], X[2:]) < 1e-6
    assert error(s.W[-1], WANTED["W_end"], X[:2]) < 1e-6


def test_second_order_sensitivities_make_up_the_hessian():
    whole, half = (sensitivities(lotka_volterra, X[:2], PAPER_T, p, order=2, rtol=1e-10) for p in (X[2:], X[2:] / 2))
    assert whole.H.shape == (101, 2, 6, 6) and torch.equal(whole.H, whole.H.mT)
    chain = tensor(1, 1, 0.5, 0.5, 0.5, 0.5)
    total = whole.H[-1].sum(0) + half.H[-1].sum(0) * chain * chain[:, None]
    assert error(total, WANTED["hessian"], X[:, None] * X) < 1e-6


def test_agrees_with_torchdiffeq_bosh3():
    t, x = torch.linspace(0, 2, 4), tensor(1, 0.5, 1.5, 1, 3, 1)
    theirs = lambda x: torchdiffeq.odeint(
        lambda t, y: lotka_volterra(t, y, x[2:]), x[:2], t, method="bosh3", rtol=1e-8, options={"step_t": t[1:]}
    )
    ours = lambda x: solve(lotka_volterra, x[:2], t, args=(x[2:],), rtol=1e-8).y
    close(ours(x), theirs(x), 1e-6)
    close(jacobian(lambda x: ours(x).sum(), x), jacobian(lambda x: theirs(x).sum(), x), 1e-5)


@pytest.mark.parametrize("front", [ode23, ode45])
@pytest.mark.parametrize("end", [3.0, -3.0])
def test_a_span_returns_the_steps_and_holds_them_fixed(front, end, engine):
    k = tensor(0.7, grad=True)
    t, y = front(lambda t, y: -k * y, [0, end], tensor(2), rtol=1e-7, atol=1e-9, engine=engine)
    steps = solve(lambda t, y: -k * y, tensor(2), [0, end], method=front.__name__, rtol=1e-7, max_step=0.3).stats[
        "steps"
    ]
    assert len(t) == steps + 1 and t[0] == 0 and t[-1] == end and not t.requires_grad
    assert t.diff().abs().max() <= 0.3 + 1e-12
    close(y[:, 0], 2 * torch.exp(-k * t), 1e-5)
    close(torch.autograd.grad(y.sum(), k)[0], (-2 * t * torch.exp(-k * t)).sum(0, keepdim=True), 1e-5)


def test_a_span_under_torch_func():
    end = lambda k: ode45(lambda t, y: -k * y, (0, 1), tensor(1), rtol=1e-9, atol=1e-9)[1][-1, 0]
    close(torch.func.hessian(end)(torch.tensor(0.5)), torch.tensor(-0.5).exp())
    with pytest.raises(ValueError, match="three or more"):
        torch.func.vmap(end)(tensor(1, 2))
