"""Takes apart the report of a solve, which carries what global control and dense output add to a result."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..runtime.problem import Problem
from .call import Call
from .dense import DenseOutput, NoSteps, Snapshot


class Report(NamedTuple):
    """The outcome alone, and a result's `error` and dense output, which are None unless they were asked for."""

    outcome: Tensor
    error: Any = None
    dense: DenseOutput | NoSteps | None = None


def read_report(
    call: Call, problem: Problem, report: Tensor, results: Tensor, tensors: Callable[[], list[Tensor]]
) -> Report:
    """`results` are the problem's, and `tensors` gives those that it was solved for."""
    settings, state, error, dense = call.settings, call.state, None, None
    if not (settings.global_control or settings.dense_output):
        return Report(report)
    outputs = problem.time_count * state.size
    bases = [] if call.mass is None or call.mass.basis is None else [call.mass.basis]
    if settings.dense_output:
        assert problem.memo.stored is not None
        y0, *inputs, times = [x.clone() for x in tensors()]
        events = results[outputs:].reshape((len(results) - outputs) // (state.size + 1), state.size + 1)
        snapshot = Snapshot(y0, inputs, times, report[-1].clone(), events.clone(), [x.clone() for x in bases])
        report, dense = report[:-1], DenseOutput(snapshot, problem, problem.memo.stored, state)
    if settings.global_control:
        report, errors = report.split([len(report) - outputs, outputs])
        errors = errors.to(state.device, state.real_dtype).reshape(problem.time_count, state.size)
        parts = [part.abs() for part in state.split(errors)]
        for basis in bases:
            mixed = torch.cat([part.reshape(len(part), -1) for part in parts], 1) @ basis.detach().abs().mT
            pieces = mixed.split([part[0].numel() for part in parts], 1)
            parts = [piece.reshape(part.shape) for piece, part in zip(pieces, parts, strict=True)]
        error = state.build(parts)
    return Report(report.clone(), error, dense)
