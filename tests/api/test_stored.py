"""Objects that release 0.1.0 saved still load and work. `tests/data/make_stored.py` made them."""

import copy
import dataclasses
import math
import pickle

import pytest
import torch
from make_stored import FOLDER, TIGHT, dosed_flow, fall, height, number, rebound
from problems import close, tensor

from torch_odesens import Event, ODEFlow, Sensitivities, Solution, Status, solve

COUNTS = ["steps", "rejected_steps", "evaluations", "jacobians", "factorisations", "crossings"]
RESULTS = ["solution", "solution_with_events", "stopped_solution", "batch", "sensitivities"]


def load(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def check_dosed_flow(flow):
    """y' = 2 (source - rate y) from 1, with a dose at t = 1."""
    rate, source, amount = wanted = [number(x).requires_grad_() for x in (0.5, 0.25, 3.0)]
    exact = source / rate + (1 - source / rate) * torch.exp(-4 * rate) + amount * torch.exp(-2 * rate)
    end = flow(number(1.0), [0, 2])[-1]
    close(end, exact)
    got = torch.autograd.grad(end, [flow.func.rate, flow.arg0, flow.event_modules[0].amount])
    close(torch.stack(got), torch.stack(torch.autograd.grad(exact, wanted)))


def test_a_flow_with_args_events_and_options():
    flow = load("flow")
    assert isinstance(flow, ODEFlow) and "method='tsit5'" in repr(flow)
    assert flow.options["max_step"] == 0.5 and flow.options["sensitivity"] == "adjoint"
    check_dosed_flow(flow)
    check_dosed_flow(copy.deepcopy(flow))


@pytest.mark.parametrize(("name", "rate"), [("flow_of_a_method", 1.0), ("flow_of_a_function", 0.5)])
def test_flows_of_other_callables(name, rate):
    close(load(name)(number(1.0), [0, 2])[-1], math.exp(-2 * rate))


def test_a_state_dict():
    flow, stored = dosed_flow(rate=9.0, source=9.0, scale=9.0, amount=9.0), torch.load(FOLDER / "state_dict.pt")
    assert list(flow.state_dict()) == list(stored) == ["arg0", "arg1", "func.rate", "event_modules.0.amount"]
    flow.load_state_dict(stored)
    check_dosed_flow(flow)


def test_events():
    bounce, stop = load("bounce"), load("stop")
    assert bounce == dataclasses.replace(bounce) == Event(height, direction=-1, reset=rebound)
    assert stop == Event(time=0.5, terminal=True)
    dropped = number(1.0), number(0.0)
    close(solve(fall, dropped, [0, 2.25], events=bounce, **TIGHT).event_t, [1, 2])
    assert solve(fall, dropped, [0, 2.25], events=stop, **TIGHT).status == Status.STOPPED


def test_a_solution():
    sol = load("solution")
    assert isinstance(sol, Solution) and sol.status == Status.SUCCESS and sol.t.tolist() == [0, 1, 2]
    close(sol.y, torch.exp(-sol.t / 2).outer(tensor(1, 2)))
    assert (sol.engine, sol.sensitivity, sol.fallback_reason) == ("native", "forward", None)
    assert sol.event_t is None and sol.event_y is None and sol.event_index is None
    assert [sol.stats[name] for name in [*COUNTS, "t_reached"]] == [25, 0, 152, 0, 0, 0, 2]


def test_a_solution_with_events_and_a_tuple_state():
    sol = load("solution_with_events")
    assert isinstance(sol.y, tuple) and isinstance(sol.event_y, tuple)
    close(torch.stack(sol.y), [[1, 0.75, 0.0625], [0, -1, 0]])
    close(sol.event_t, [1, 2])
    close(torch.stack(sol.event_y), [[0, 0], [-2, -1]])
    assert sol.event_index.tolist() == [1, 1]
    assert [sol.stats[name] for name in [*COUNTS, "t_reached"]] == [8, 0, 54, 0, 0, 4, 2.25]


def test_a_stopped_solution():
    sol = load("stopped_solution")
    assert sol.status == Status.STOPPED and sol.engine == "torch" and sol.event_index.tolist() == [0]
    assert sol.y[0][-1].isnan() and sol.stats["t_reached"] == pytest.approx(1)


def test_a_batch_of_solutions():
    sol = load("batch")
    close(sol.y[:, -1], torch.exp(-tensor(0.5, 1)))
    assert sol.status.tolist() == [0, 0] and sol.stats["steps"].tolist() == [14, 25]


def test_sensitivities():
    s, decayed = load("sensitivities"), math.exp(-0.5)
    assert isinstance(s, Sensitivities) and s.status == Status.SUCCESS and s.t.tolist() == [0, 1]
    assert (s.engine, s.fallback_reason) == ("native", None)
    for got, wanted in [(s.y, [2]), (s.V, [[-2]]), (s.W, [[1]]), (s.H, [[[0, -1], [-1, 2]]])]:
        close(got[-1] / decayed, wanted)
    assert [s.stats[name] for name in [*COUNTS, "t_reached"]] == [114, 0, 145, 3, 20, 0, 1]


@pytest.mark.parametrize("name", RESULTS)
def test_a_stored_result_has_every_attribute_of_todays(name):
    stored = load(name)
    names = {field.name for field in dataclasses.fields(stored)} | set(dir(type(stored)))
    assert [name for name in names if not name.startswith("_") and not hasattr(stored, name)] == []
    assert repr(pickle.loads(pickle.dumps(stored))) == repr(stored)
    assert dataclasses.replace(stored, engine="other").status.tolist() == stored.status.tolist()
    # `vmap` takes a result apart and builds it again.
    assert torch.func.vmap(lambda x: (x, stored))(tensor(0))[1].status.tolist() == [stored.status.tolist()]
