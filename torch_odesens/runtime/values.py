"""The solve for a problem's values, with what global control and dense output add to it."""

import numpy as np

from ..backends.contract import Array
from .forward import integrate
from .global_control.values import Values
from .inputs import Inputs
from .outcome import Outcome
from .problem import Memo
from .start import value_start
from .stored_steps import StoredSteps


def solve_values(inputs: Inputs) -> tuple[Array, np.ndarray]:
    """Each member's results and report."""
    problem = inputs.problem
    settings, memo = problem.settings, problem.memo
    if settings.global_control:
        memo.controlled = Values(inputs)
        memo.controlled.solve()
        results = inputs.from_numpy(memo.controlled.results.copy())
    else:
        problem.keeps_steps |= settings.dense_output
        results = integrate(inputs, value_start(inputs))[0][:, 0]
    assert memo.value is not None
    if settings.dense_output:
        memo.stored = StoredSteps(inputs, results, memo.value)
        _store(memo.stored, inputs, memo.value)
    return results, full_report(memo, memo.value)


def full_report(memo: Memo, outcome: Outcome) -> np.ndarray:
    """The outcome; under global control, each output's error; with dense output, the member's number."""
    if memo.controlled is None and memo.stored is None:
        return outcome.report
    parts = [outcome.report]
    if memo.controlled is not None:
        parts.append(memo.controlled.errors)
    if memo.stored is not None:
        parts.append(memo.stored.first_member + np.arange(len(outcome.summary))[:, None])
    return np.concatenate(parts, 1)


def _store(stored: StoredSteps, inputs: Inputs, value: Outcome) -> None:
    memo = inputs.problem.memo
    recorded, memo.recorded = memo.recorded, None
    if memo.controlled is not None:
        for solve in memo.controlled.accepted():
            stored.record(*solve)
    elif recorded is not None and recorded.forward.trajectory.recording and value.status[0] >= 0:
        stored.adopt(recorded)
    else:
        stored.record(inputs, value_start(inputs), np.arange(inputs.count))
