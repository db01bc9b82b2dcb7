"""How the members' solves went."""

from typing import NamedTuple

import numpy as np

from ..errors import Status
from ..solver import progress
from ..solver.progress import EVENTS, OUTPUTS, STATUS, SUMMARY_SIZE, WRITTEN_SIZE

_PUBLIC = {
    progress.OVERFLOW: Status.NON_FINITE,
    progress.GRAZING: Status.CHATTERING,
    progress.HIGH_INDEX: Status.INCONSISTENT,
    progress.SINGULAR: Status.NON_FINITE,
    progress.UNSETTLED_FORCING: Status.NO_STEADY_STATE,
    progress.UNSETTLED_ADJOINT: Status.NO_STEADY_STATE,
    progress.AMPLIFIED: Status.STIFF,
}


class Outcome(NamedTuple):
    """For each member, its summary, and which event each occurrence was."""

    summary: np.ndarray
    fired: np.ndarray

    @classmethod
    def empty(cls, count: int, events: int) -> "Outcome":
        fired = np.full((count, events), -1) if events else np.empty((count, 0), np.int64)
        return cls(np.zeros((count, WRITTEN_SIZE)), fired)

    @property
    def status(self) -> np.ndarray:
        return self.summary[:, STATUS]

    @property
    def eventful(self) -> bool:
        """Whether some member failed or was stopped."""
        if len(self.summary) == 1:
            return self.summary.item(STATUS) != 0
        return bool(self.status.any())

    @property
    def report(self) -> np.ndarray:
        """Both parts side by side, as a `Solution` keeps them."""
        summary = self.summary[:, :SUMMARY_SIZE]
        if not (self.fired.size or self.eventful):
            return summary
        report = np.concatenate([summary, self.fired], axis=1)
        for cause, status in _PUBLIC.items():
            report[self.status == cause, STATUS] = status
        return report

    def agrees_with(self, other: "Outcome") -> np.ndarray:
        """For each member, whether both solves met the same outputs and events."""
        counts = [OUTPUTS, EVENTS]
        return (self.summary[:, counts] == other.summary[:, counts]).all(1) & (self.fired == other.fired).all(1)
