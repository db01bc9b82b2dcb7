"""The benchmark of the true error measures what it says. Its times are not tested."""

import pytest

from benchmarks import amplifying, tolerance


@pytest.mark.parametrize("name", amplifying.MODELS)
def test_only_global_control_is_within_the_tolerance_of_an_independent_solver(name):
    pytest.importorskip("heyoka")
    errors = {}
    for control in tolerance.CONTROLS:
        solution, gradient = tolerance.ours(name, 1e-5, control, method="ode45")
        errors[control] = max(amplifying.errors(name, 1e-5, solution.y.detach().numpy(), gradient.numpy()))
    assert errors["global"] < 1.5 and errors["step"] > 3
