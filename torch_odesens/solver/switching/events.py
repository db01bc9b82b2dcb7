"""Decides which changes of an event's sign are occurrences of it."""

import math

import numpy as np

from ..progress import CHATTERING, Progress
from ..records import Floats, Ints, Record

# The columns of `Events.rules`, as `model.directed` lays them out.
DIRECTION, RESETS, TERMINAL, FIRES_AT_START, IS_STEPWISE, RULE_SIZE = range(6)
# The columns of `Events.history`. A pass is any change of sign, whether it fires or not.
PASS_TIME, PASS_DIRECTION, FIRING_TIME, LAST_GAP, LONGEST_GAP, HISTORY_SIZE = range(6)

# Bounces soon become too low for the state to show, so their pile-up is caught once the gaps between them have
# shrunk to these shares of the longest.
PILING_UP, PILED_UP = 0.1, 1e-4


class Events(Record):
    """The rule of each entry of each event's function, and its past."""

    count: int
    rules: Ints
    history: Floats
    progress: Progress

    def __init__(self, rules: np.ndarray, progress: Progress) -> None:
        self.count, self.rules, self.progress = len(rules), rules.ravel().tolist(), progress
        self.history = [0.0] * (HISTORY_SIZE * self.count)

    def begin(self) -> None:
        for event in range(self.count):
            at = event * HISTORY_SIZE
            self.history[at + PASS_TIME] = self.history[at + FIRING_TIME] = -math.inf
            self.history[at + LAST_GAP] = self.history[at + LONGEST_GAP] = 0.0

    def has(self, event: int, rule: int) -> bool:
        return self.rules[event * RULE_SIZE + rule] != 0

    def is_idle_indicator(self, event: int) -> bool:
        """Of one whose function leaves zero: whether that looks like a condition cast to a number, and turning true."""
        return self.has(event, IS_STEPWISE) and self.history[event * HISTORY_SIZE + PASS_TIME] == -math.inf

    def fires(self, event: int, old: float, new: float, now: float, moment: float) -> bool:
        """Whether the change of sign from `old` to `new` is an occurrence."""
        history, at = self.history, event * HISTORY_SIZE
        direction = 1.0 if new > old else -1.0
        if old == 0 and not self.has(event, FIRES_AT_START):
            return False
        if now - history[at + PASS_TIME] <= moment and direction != history[at + PASS_DIRECTION]:
            return False  # A reset sent the state back over the surface that it had only just passed.
        history[at + PASS_TIME], history[at + PASS_DIRECTION] = now, direction
        if self.rules[event * RULE_SIZE + DIRECTION] * direction < 0:
            return False
        gap = now - history[at + FIRING_TIME]
        if gap < math.inf:
            last, longest = history[at + LAST_GAP], history[at + LONGEST_GAP]
            piled_up = gap < last < PILING_UP * longest and gap < PILED_UP * longest
            if gap <= moment or (piled_up and self.has(event, RESETS)):
                self.progress.status = CHATTERING
                return False
            history[at + LAST_GAP], history[at + LONGEST_GAP] = gap, max(gap, longest)
        history[at + FIRING_TIME] = now
        return True
