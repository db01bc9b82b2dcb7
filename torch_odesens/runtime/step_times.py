"""The times at which the solver's own steps end."""

import numpy as np

from ..solver import tape
from . import checkpoints, failures
from .batch import Batch
from .integrate import Flow
from .start import Start


def step_times(members: Batch) -> np.ndarray:
    """The ends of all steps but those that end the solve or an event, for a single member."""
    space = Start.plain(members).workspace(members, range(1), 0, None)
    flow = Flow.empty(members, 1, 1, 0)
    flow.attach_to(space, range(1))
    checkpoints.record(space)
    if space.s.status < 0:
        if members.problem.settings.raises:
            raise failures.failure(members, 0, flow.summary[0], 0)
        return np.empty(0)
    size = space.s.header_size
    headers = np.concatenate(
        [
            space.headers[: count * size].reshape(count, size)[:, : tape.CONTROLS].copy()
            for count in checkpoints.pieces(space)
        ]
    )
    kind, end = headers[:, tape.KIND], headers[:, tape.END]
    events = end[(kind == tape.JUMP) & (headers[:, tape.DETAIL] >= 0)]
    ends = np.setdiff1d(end[kind == tape.STEP], [*events, members.times.outputs[0, -1]])
    return members.times.clock[0, 0] + members.times.sign(0) * ends
