"""The findings of the study of the paper."""

import lotka_volterra_experiments as lab
import pytest
from problems import REFERENCE


def test_with_euler_only_finite_differences_differ():
    found = lab.all_against_all(lab.EULER)
    assert max(found["analytic", "AD"], found["analytic", "CS"], found["AD", "CS"]) < 1e-13
    assert 1e-12 < found["AD", "FD"] < 2e-6


def test_with_ode23_they_differ_by_per_cents():
    found = lab.all_against_all(lab.ODE23)
    assert found["analytic", "AD"] < 1e-12
    assert found["FD", "CS"] < 0.02 < min(found["AD", "FD"], found["AD", "CS"]) < 0.1


def test_the_gap_is_truncation_error_and_ours_is_the_smaller():
    sweep = list(lab.tolerance_sweep().values())
    for loose, tight in zip(sweep, sweep[1:], strict=False):  # noqa: RUF007
        assert all(5 < loose[name] / tight[name] < 20 for name in loose)
        assert 3 * tight["AD"] < min(tight["FD"], tight["CS"]) and tight["AD"] < 1.5 * tight["y"]
    plain, augmented = lab.step_counts()
    assert augmented > 1.5 * plain


def test_the_gap_vanishes_on_a_shared_grid():
    found = lab.on_a_shared_grid()
    assert found["AD", "CS"] < 1e-13 and found["AD", "FD"] < 1e-6


def test_differences_over_a_span_measure_the_drift_of_the_times():
    _, slopes = lab.over_a_span()
    assert lab.difference(slopes["span"], slopes["exact"]) > 0.9
    assert lab.difference(slopes["fixed times"], slopes["exact"]) < 0.15
    assert lab.difference(slopes["span, less f dt/de1"], slopes["fixed times"]) < 0.01


@pytest.mark.parametrize(("ways", "name"), [(lab.GRADIENTS, "gradient"), (lab.HESSIANS, "hessian")])
def test_every_way_to_the_objectives_derivatives(ways, name):
    wanted, scale = REFERENCE["lotka_volterra"][name], lab.X if name == "gradient" else lab.X.outer(lab.X)
    for label, way in ways.items():
        assert lab.difference(way(lab.TIGHT), wanted, scale) < (1e-4 if label == "FD" else 1e-8), label
