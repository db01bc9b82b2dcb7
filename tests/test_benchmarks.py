"""The benchmarks' jobs give the right answers. Their speed is not tested."""

import pytest

from benchmarks import accuracy
from benchmarks.contenders import ours
from benchmarks.workloads import WORKLOADS
from torch_odesens import odeint


@pytest.mark.parametrize("name", accuracy.CASES)
def test_the_cases_that_backpropagation_gets_wrong(name):
    assert accuracy.CASES[name].derivative(odeint) == pytest.approx(accuracy.CASES[name].exact, rel=1e-5)


@pytest.mark.parametrize("name", ["gradient", "hessian", "ensemble", "stat5", "small", "wide-odeint", "wide-discrete"])
def test_our_jobs_reach_the_wanted_error(name):
    workload, way = WORKLOADS[name], [*ours.SETTINGS[name].values()][-1]
    assert workload.error(way(workload.wanted_error / 100)()) < workload.wanted_error
