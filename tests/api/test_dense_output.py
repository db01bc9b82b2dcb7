"""`dense_output=True` and `sol.at`, against closed forms."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from torch.func import grad, hessian, jacfwd, vmap
from torch.testing import assert_close

from torch_odesens import DerivativeError, Event, MemoryLimitError, sensitivities, solve
from torch_odesens.solver.integrator import Integrator

TIMES = torch.tensor([[1.7, 0.0, 2.0], [0.3, 1.7, 0.9]])
X = torch.tensor([0.8, 1.5, 1.7, 0.4])
CLOSE = {"rtol": 1e-5, "atol": 1e-6}


def func(t, y, k):
    return -k * t * y


def exact(k, y0, t, start=0.0):
    return y0 * torch.exp(-k * (t**2 - start**2) / 2)


def solved(k=X[0], y0=X[1], t=(0.0, 2.0), **options):
    if "step_size" not in options:
        options = {"method": "ode45", "rtol": 1e-8, **options}
    return solve(func, y0, t, args=(k,), dense_output=True, **options)


@pytest.mark.parametrize("method", ["ode23", "ode45", "tsit5", "dop853", "ode15s", "radau", "auto", "rk4", "heun"])
def test_every_method_in_any_order_and_shape(method):
    options = {"step_size": 1e-3} if method in ("rk4", "heun") else {}
    solution = solved(method=method, **options)
    assert_close(solution.at(TIMES), exact(*X[:2], TIMES), **CLOSE)
    assert solution.at(0.5).shape == () and solution.at([]).shape == (0,)
    assert torch.equal(solution.at(solution.t), solution.y)


def test_values_take_no_further_step(monkeypatch):
    k = X[0].clone().requires_grad_()
    solution = solved(k, engine="torch", rtol=1e-7)
    monkeypatch.delattr(Integrator, "try_step")
    assert_close(solution.at(TIMES), exact(k, X[1], TIMES), **CLOSE)


def test_second_derivatives_by_parameters_y0_and_the_times(rule):
    ours = lambda x: solved(x[0], x[1], torch.stack([x[3], x[3] * 0 + 2]), sensitivity=rule).at(x[2]) ** 2
    right = lambda x: exact(*x) ** 2
    for derive in grad, jacfwd, hessian:
        assert_close(derive(ours)(X), derive(right)(X), **CLOSE)
    assert_close(torch.autograd.functional.hessian(ours, X), hessian(right)(X), **CLOSE)


@pytest.mark.parametrize("control", ["step", "global"])
def test_gradcheck_in_every_mode(control):
    at = lambda x: solved(x[0], x[1], error_control=control, rtol=1e-10).at(x[2:])
    modes = {"check_forward_ad": True, "check_batched_grad": True, "check_batched_forward_grad": True}
    assert torch.autograd.gradcheck(at, X.clone().requires_grad_(), **modes)
    assert torch.autograd.gradgradcheck(at, X.clone().requires_grad_(), check_batched_grad=True)


def test_backward_in_time_with_a_tuple_state(engine):
    k = X[0].clone().requires_grad_()
    both = lambda t, y: (-k * t * y[0], -y[1])
    options = {"dense_output": True, "engine": engine, "method": "dop853", "rtol": 1e-7}
    first, second = solve(both, (torch.ones(2), torch.tensor(1.0)), [2, 1, 0], **options).at(TIMES)
    wanted = exact(k, 1, TIMES, 2.0)
    assert_close(first, wanted[..., None].expand(2, 3, 2), **CLOSE)
    assert_close(second, (2 - TIMES).exp(), **CLOSE)
    assert_close(torch.autograd.grad(first.sum(), k), torch.autograd.grad(2 * wanted.sum(), k), **CLOSE)


@pytest.mark.parametrize("control", ["step", "global"])
def test_under_vmap_and_after_it(control, engine):
    ks, spans = torch.tensor([0.2, 3.0, 1.0], requires_grad=True), torch.tensor([[0.0, 2], [0, 3], [2, 0]])
    member = lambda k, t: solved(k, t=t, error_control=control, engine=engine, method="dop853", rtol=1e-7)
    wanted = vmap(lambda k, t: exact(k, X[1], TIMES, t[0]))(ks, spans)
    for got in vmap(lambda k, t: member(k, t).at(TIMES))(ks, spans), vmap(member)(ks, spans).at(TIMES):
        assert_close(got, wanted, **CLOSE)
        if engine == "native":
            assert_close(*(torch.autograd.grad(x.sum(), ks, retain_graph=True) for x in (got, wanted)), **CLOSE)


def test_mapped_times():
    assert_close(vmap(solved().at)(TIMES), exact(*X[:2], TIMES), **CLOSE)
    assert_close(vmap(grad(solved().at))(TIMES[0]), -X[0] * TIMES[0] * exact(*X[:2], TIMES[0]), **CLOSE)


def test_on_a_jump_it_is_the_state_before(rule):
    dose = torch.tensor(1.0, requires_grad=True)
    event = Event(time=0.7, reset=lambda t, y, k: y + dose)
    y = solved(events=event, sensitivity=rule).at([0.7, 0.7 + 1e-12, 1.5])
    times = torch.tensor([0.7, 0.7, 1.5])
    added = exact(X[0], torch.tensor([0.0, 1, 1]), times, 0.7)
    assert_close(y, exact(*X[:2], times) + added, **CLOSE)
    assert_close(torch.autograd.grad(y.sum(), dose)[0], added.sum(), **CLOSE)


@pytest.mark.parametrize("rule", ["forward", "adjoint"])
def test_up_to_a_terminal_event(rule):
    stopped = lambda k: solved(k, events=Event(lambda t, y, k: y - 1, terminal=True), sensitivity=rule)
    solution = stopped(X[0])
    with pytest.raises(ValueError, match="terminal event"):
        solution.at(1.5)

    def total(k):
        solution = stopped(k)
        return solution.at(solution.event_t[0] * torch.tensor([0.5, 1.0])).sum()

    # Neither state depends on k, once the time moves with it.
    assert_close(total(X[0]), 1 + X[1] ** 0.75, **CLOSE)
    assert abs(grad(total)(X[0])) < 1e-6 and abs(hessian(total)(X[0])) < 1e-5
    end = solution.event_t[0]
    assert_close(hessian(lambda k: stopped(k).at(end))(X[0]), hessian(exact)(X[0], X[1], end), **CLOSE)


def test_times_outside_the_span_and_no_dense_output():
    for time in -1e-9, 2.001, math.nan, math.inf:
        with pytest.raises(ValueError, match="outside the span"):
            solved().at([1.0, time])
    # In float32 this end is a little later.
    assert solved(t=[0, 0.1]).at(torch.tensor(0.1, dtype=torch.float32)) == solved(t=[0, 0.1]).y[-1]
    with pytest.raises(ValueError, match="dense_output=True"):
        solve(func, 1.0, [0, 1], args=(1.0,)).at(0.5)


def test_a_failed_member_is_nan():
    blow_up = lambda y0: solve(lambda t, y: y * y, y0, [0, 1], on_failure="nan", dense_output=True).at(0.25)
    y = vmap(blow_up)(torch.tensor([0.5, 2.0]))
    assert y[0].item() == pytest.approx(0.5 / 0.875, rel=1e-5) and y[1].isnan()


@pytest.mark.parametrize("black_box", [False, True])
def test_later_changes_in_place_do_not_reach_it(black_box):
    k, y0, t = X[0].clone().requires_grad_(), X[1].clone(), torch.tensor([0.0, 2.0])
    closure = lambda t, y: -k * t * y if not black_box or np.isfinite(t.item()) else y
    solution = solve(closure, y0, t, dense_output=True, method="dop853", rtol=1e-7)
    assert (solution.engine == "torch") == black_box
    with torch.no_grad():
        for x in k, y0, t, solution.y:
            x.mul_(3)
    y = solution.at(TIMES)
    assert_close(y, exact(*X[:2], TIMES), **CLOSE)
    if black_box:
        with pytest.raises(DerivativeError, match="has changed"):
            y.sum().backward()
        return
    assert_close(torch.autograd.grad(y.sum(), k)[0], jacfwd(exact)(*X[:2], TIMES).sum(), **CLOSE)


def test_a_pickle_says_why_it_has_no_steps():
    solution = solved()
    loaded = pickle.loads(pickle.dumps(solution))
    assert torch.equal(loaded.y, solution.y) and copy.deepcopy(solution).at(1.0) == solution.at(1.0)
    with pytest.raises(ValueError, match="pickled"):
        loaded.at(1.0)


def test_memory():
    long = {"method": "rk4", "step_size": 1e-3}
    assert_close(solved(memory_budget=4000, **long).at(TIMES), exact(*X[:2], TIMES), **CLOSE)
    for budget in 4000, 2**29:
        with pytest.raises(MemoryLimitError, match="dense output"):
            solved(max_memory=50_000, memory_budget=budget, **long)


def test_sensitivities_a_singular_mass_and_a_steady_state():
    assert_close(sensitivities(func, X[1], [0, 2], X[0], dense_output=True).at(TIMES), exact(*X[:2], TIMES), **CLOSE)
    mass, times = torch.tensor([[1.0, 1.0], [0.0, 0.0]]), torch.tensor([0.0, 0.5, 1e40, math.inf])
    dae = lambda t, y: torch.stack([2 - y.sum(), y[0] - y[1]])
    solution = solve(dae, torch.zeros(2), [0, math.inf], mass=mass, method="radau", dense_output=True, rtol=1e-8)
    assert_close(solution.at(times), (1 - (-times).exp())[:, None].expand(4, 2), **CLOSE)


def test_chunks_of_vmap_are_not_mistaken_for_the_first():
    one = lambda k: solve(lambda t, y: -k * y, 1.0, [0, 1], dense_output=True)
    rates = torch.tensor([1.0, 2, 3, 4])
    assert torch.func.vmap(lambda k: one(k).at(0.5), chunk_size=2)(rates).allclose((-rates / 2).exp())
    with pytest.raises(ValueError, match="chunk_size"):
        torch.func.vmap(one, chunk_size=2)(rates).at(0.5)
