"""Each failure names its cause and, for a solve, the time reached."""

import pickle

import pytest
import torch
from problems import close, robertson, scalar, tensor

import torch_odesens as ode
from torch_odesens import Status, sensitivities, solve

decay = lambda t, y: -y


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_non_finite_input(bad, engine):
    with pytest.raises(ode.NonFiniteError, match="y0 contains non-finite"):
        solve(decay, tensor(1, bad), [0, 1], engine=engine)
    with pytest.raises(ode.NonFiniteError, match="a parameter that func reads"):
        solve(lambda t, y, k: k * y, tensor(1), [0, 1], args=(scalar(bad),), engine=engine)
    with pytest.raises(ValueError, match="t contains non-finite"):
        solve(decay, tensor(1), [bad, 0], engine=engine)


@pytest.mark.parametrize(
    ("changes", "kind", "words"),
    [
        ({"t": [0, 2, 1]}, ValueError, r"monotonic.*t\[1\] = 2"),
        ({"t": []}, ValueError, "t is empty"),
        ({"t": torch.zeros(2, 2)}, ValueError, "one-dimensional"),
        ({"t": "soon"}, TypeError, "t must be"),
        ({"y0": None}, TypeError, "y0 must be"),
        ({"y0": torch.ones(2, dtype=torch.float16)}, TypeError, "float32 or float64"),
        ({"func": 3}, TypeError, "callable"),
        ({"func": lambda t, y: y[0]}, ValueError, r"returned shape \(\) for a state of shape \(2,\)"),
        ({"func": lambda t, y: y[:1] if t > 0.5 else y}, ValueError, "returned shape"),
        ({"func": lambda t, y: None}, TypeError, "returned None"),
        ({"method": "rk99"}, ValueError, "Unknown method 'rk99'.*ode23"),
        ({"method": "ode23s"}, ValueError, "ode15s"),
        ({"method": "rk4"}, ValueError, "give step_size"),
        ({"step_size": 0.1}, ValueError, "fixed-step"),
        ({"method": "rk4", "step_size": -1}, ValueError, "positive"),
        ({"rtol": -1}, ValueError, "rtol"),
        ({"atol": [1e-6] * 3}, ValueError, "atol has shape"),
        ({"max_steps": 0}, ValueError, "at least 1"),
        ({"engine": "gpu"}, ValueError, "Unknown engine"),
        ({"sensitivity": "back"}, ValueError, "Unknown sensitivity"),
        ({"on_failure": "skip"}, ValueError, "Unknown on_failure"),
    ],
)
def test_bad_arguments(changes, kind, words):
    y0 = tensor(1, 2)
    with pytest.raises(kind, match=words):
        solve(**{"func": decay, "y0": y0, "t": [0, 1], **changes})
    assert y0.tolist() == [1, 2]


def test_an_unknown_option_is_named():
    with pytest.raises(TypeError, match="unknown option 'RelTol'"):
        ode.ode45(decay, [0, 1], [1.0], RelTol=1e-3)


@pytest.mark.parametrize("method", ["ode23", "dop853", "ode15s"])
@pytest.mark.parametrize("sign", [1, -1])
def test_blow_up(method, sign):
    with pytest.raises(ode.SolveError, match="blow") as caught:
        solve(lambda t, y: sign * y * y, tensor(1), [5, 5 + 2 * sign], method=method)
    assert caught.value.t == pytest.approx(5 + sign, abs=1e-3)
    assert f"t = {caught.value.t:.9g}" in str(caught.value)
    assert pickle.loads(pickle.dumps(caught.value)).t == caught.value.t


def test_leaving_the_domain(engine):
    with pytest.raises(ode.NonFiniteError) as caught:
        solve(lambda t, y: (1 - t).sqrt() + 0 * y, tensor(1), [0, 2], engine=engine)
    assert caught.value.t == pytest.approx(1)


def test_too_many_steps(engine):
    with pytest.raises(ode.MaxStepsError, match="max_steps = 10 ") as caught:
        solve(lambda t, y: t.cos() * y, tensor(1), [0, 100], max_steps=10, engine=engine)
    assert 0 < caught.value.t < 100


def test_a_failure_can_be_nan_and_a_status(engine):
    sol = solve(lambda t, y: y * y, tensor(1), [0, 0.5, 2], method="ode45", on_failure="nan", engine=engine)
    assert sol.status == Status.STEP_TOO_SMALL and sol.y.isnan().all()
    assert sol.stats["t_reached"] == pytest.approx(1, abs=1e-3)


def test_the_users_own_exception_passes_through():
    def func(t, y):
        if t > 0.5:
            raise KeyError("mine")
        return -y

    with pytest.raises(KeyError, match="mine"):
        solve(func, tensor(1), [0, 1])
    close(solve(decay, tensor(1), [0, 1]).y[-1], tensor(-1).exp(), 1e-5)


def test_a_tolerance_below_the_precision_warns():
    with pytest.warns(ode.AccuracyWarning, match="float64") as caught:
        y = solve(decay, torch.ones(1, dtype=torch.float32), [0, 1], rtol=1e-12).y
    assert caught[0].filename == __file__
    close(y[-1], tensor(-1).exp(), 1e-5)


def test_stiffness_is_named():
    with pytest.raises(ode.StiffnessError, match="ode15s"):
        sensitivities(robertson, [1, 0, 0], [0, 1e5], [0.04, 1e4, 3e7])
