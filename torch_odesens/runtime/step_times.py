"""The times at which the solver's own steps end."""

import numpy as np

from ..solver.progress import STATUS
from ..solver.trajectory import BASE, CONTROLS, JUMP, KIND, OCCURRENCE, REACHED, STEP
from . import checkpoints, failures
from .inputs import Inputs
from .outcome import Outcome
from .start import plain_start
from .workspace import Workspace


def step_times(inputs: Inputs) -> np.ndarray:
    """The ends of all steps but those that end the solve or an event, for a single member."""
    start, outcome, times = plain_start(inputs), Outcome.empty(1, 0), inputs.times
    space = Workspace.ready(inputs, start, times.signs[0], 0)
    space.bind(inputs, start, outcome, None, None)
    space.forward.member, space.forward.last_member = 0, 1
    checkpoints.record(space)
    if outcome.summary[0, STATUS] < 0:
        if inputs.problem.settings.raises:
            raise failures.failure(inputs, 0, outcome.summary[0], 0)
        return np.empty(0)
    trajectory, blocks = space.forward.trajectory, []
    for count in checkpoints.pieces(space):
        blocks.append(trajectory.headers[: count * trajectory.header_size].reshape(count, -1)[:, :CONTROLS].copy())
    space.release()
    headers = np.concatenate(blocks)
    kind, end = headers[:, KIND], headers[:, BASE] + headers[:, REACHED]
    events = end[(kind == JUMP) & (headers[:, OCCURRENCE] >= 0)]
    ends = np.setdiff1d(end[kind == STEP], events)
    # The last step ends on the span's end, but for rounding.
    return times.clock[0, 0] + times.signs[0] * ends[ends < np.nextafter(times.outputs[0, -1], 0)]
