"""The loop of global control: solve, check, and tighten for those members whose error is too large."""

import abc
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..callers import warn
from ..methods import Tableau, auto_from
from ..runtime.failures import MOST_NAMED
from ..runtime.settings import Settings
from ..solver.progress import CROSSINGS, STEPS
from .effort import Effort, Steps
from .estimates import Estimate

# The next solve aims at this share of the tolerance, since an error is only roughly proportional to it.
AIM = 0.5
MOST_ROUNDS = 8
# Once rtol is down to rounding, another round is made only if the last one multiplied the error by less than this.
LEAST_PROGRESS = 0.3
# If more than this share of the steps end on a stop or a switch, the gap between those bounds the steps in effect.
MOST_BREAKS = 0.5


class Trial(NamedTuple):
    """One solve for some members.

    Attributes:
        steps: how many each took, or zero if that is not known.
        report: what else the job keeps of each.
    """

    results: np.ndarray
    succeeded: np.ndarray
    steps: np.ndarray
    report: np.ndarray

    def of(self, chosen: np.ndarray) -> "Trial":
        """`chosen` are increasing places among the members."""
        if len(chosen) == len(self.steps):
            return self
        return Trial(*(part[chosen] for part in self))


class Controlled(abc.ABC):
    """A result for each of `count` members. Members are given as increasing arrays of their numbers.

    Attributes:
        what: the result's name in a warning.
        settings, eps: the user's, and the precision of the arithmetic.
        spans: the time that each member's solve covers.
        stop_count: of the given times on which a step must end.
    """

    what: str
    count: int
    settings: Settings
    eps: float
    spans: np.ndarray
    stop_count: int
    reads_time: bool

    @abc.abstractmethod
    def attempt(self, effort: Effort, members: np.ndarray) -> Trial: ...

    @abc.abstractmethod
    def estimate(self, members: np.ndarray, trial: Trial, check: Trial) -> Estimate: ...

    @abc.abstractmethod
    def accept(self, effort: Effort, members: np.ndarray, trial: Trial, check: Trial | None) -> None:
        """This is the best result so far. It has no check if that failed."""

    def value_report(self, members: np.ndarray, trial: Trial) -> np.ndarray:
        """That of the solve for the values, whose steps set the spacing of a check."""
        return trial.report

    def is_hopeless(self, members: np.ndarray) -> np.ndarray:
        """Which members are checked, but never tightened."""
        return np.zeros(len(members), bool)

    def needs_stiff_method(self, trial: Trial) -> np.ndarray:
        """Which members of a trial by an explicit method are to be solved again with a stiff one to move to."""
        return np.zeros(len(trial.steps), bool)

    def rtol_share(self, effort: Effort, members: np.ndarray) -> np.ndarray:
        """Roughly how much of each step's tolerance is due to rtol, where it matters to the result."""
        return np.ones(len(members))


def grouped(efforts: Iterable[Effort | None]) -> Iterator[tuple[Effort, np.ndarray]]:
    """Each effort with the places at which it occurs."""
    places: dict[Effort, list[int]] = {}
    for place, effort in enumerate(efforts):
        if effort is not None:
            places.setdefault(effort, []).append(place)
    return ((effort, np.array(found)) for effort, found in places.items())


class Refinement:
    """Runs a job from each member's first effort. A member with none is left out.

    Attributes:
        solved: which members have a result.
        excess, error, is_negligible: the `Estimate` of each. It is infinite if there is none.
    """

    def __init__(self, job: Controlled, efforts: list[Effort | None]) -> None:
        self.job = job
        self.solved, self.is_negligible = np.zeros((2, job.count), bool)
        self.excess, self.error = np.full((2, job.count), math.inf)
        for _ in range(MOST_ROUNDS):
            groups = list(grouped(efforts))
            if not groups:
                break
            efforts = [None] * job.count
            for effort, members in groups:
                for member, tighter in self._round(effort, members):
                    efforts[member] = tighter

    def _round(self, effort: Effort, members: np.ndarray) -> Iterator[tuple[int, Effort]]:
        """Gives the members that need another round, with their efforts."""
        job = self.job
        trial = job.attempt(effort, members)
        if isinstance(effort.method, Tableau):
            stiff = effort._replace(method=auto_from(effort.method))
            yield from ((member, stiff) for member in members[job.needs_stiff_method(trial)])
        report, spans, longest = job.value_report(members, trial), job.spans[members], self._longest(members)
        steps, breaks = np.fmax(report[:, STEPS], 1), report[:, CROSSINGS] + job.stop_count
        if breaks.any():
            longest = np.where(breaks > MOST_BREAKS * steps, np.fmin(longest, spans / breaks), longest)
        facts = list(zip(longest.tolist(), spans.tolist(), steps.tolist(), trial.steps.tolist(), strict=True))
        checks = {fact: effort.check(Steps(*fact), job.reads_time) for fact in set(facts)}
        wanted = [checks[fact] if succeeded else None for fact, succeeded in zip(facts, trial.succeeded, strict=True)]
        for first_choice, places in grouped(wanted):
            for check_effort in dict.fromkeys([first_choice, effort.cautious_check(first_choice)]):
                check = job.attempt(check_effort, members[places])
                done = np.flatnonzero(check.succeeded)
                if len(done):
                    yield from self._judge(effort, members[places[done]], trial.of(places[done]), check.of(done))
                places = places[~check.succeeded]
                if not len(places):
                    break
            else:
                # An earlier result whose error is known is worth more than this one.
                places = places[~self.solved[members[places]]]
                self.solved[members[places]] = True
                job.accept(effort, members[places], trial.of(places), None)

    def _longest(self, members: np.ndarray) -> np.ndarray:
        """The user's bound on the steps."""
        settings = self.job.settings
        if settings.max_step_share < math.inf:
            return settings.max_step_share * self.job.spans[members]
        return np.full(len(members), settings.max_step)

    def _judge(self, effort: Effort, members: np.ndarray, trial: Trial, check: Trial) -> Iterator[tuple[int, Effort]]:
        job, earlier = self.job, self.error[members]
        estimate = job.estimate(members, trial, check)
        job.accept(effort, members, trial, check)
        self.solved[members] = True
        self.excess[members], self.error[members], self.is_negligible[members] = estimate
        again = estimate.excess > 1
        if not again.any():
            return
        again &= ~job.is_hopeless(members)
        stalled = ~(estimate.error < LEAST_PROGRESS * earlier)
        again &= ~(stalled & (estimate.is_negligible | effort.is_at_rounding(job.settings, job.eps)))
        # The check may have met something that the solve stepped over.
        steps = np.fmax(job.value_report(members, trial)[:, STEPS], job.value_report(members, check)[:, STEPS])
        longest = np.fmin(self._longest(members), 2 * job.spans[members] / np.fmax(steps, 1))
        shares, taken = job.rtol_share(effort, members), np.fmax(trial.steps, check.steps)
        for k in np.flatnonzero(again):
            yield members[k], effort.tightened(AIM / estimate.excess[k], shares[k], longest[k], taken[k])

    def warn_of_misses(self, among: np.ndarray) -> None:
        """Of the members that `among` marks."""
        missed = np.flatnonzero(among & (self.excess > 1) & ~self.is_negligible)
        if not len(missed):
            return
        worst, what = missed[self.excess[missed].argmax()], self.job.what
        if self.job.count > 1:
            named = ", ".join(map(str, missed[:MOST_NAMED])) + ", ..." * (len(missed) > MOST_NAMED)
            what += f" of batch member{'s' * (len(missed) > 1)} {named}"
        if self.excess[worst] == math.inf:
            warn(
                f"The error of {what} is unknown, and may be above the tolerance: a tighter solve failed, or met "
                "other events. Raise max_steps, or move an event that grazes or that lies at the end of the span."
            )
            return
        warn(
            f"The tolerance was not reached for {what}: the estimated error is {self.error[worst]:.2g}, and "
            f"{self.excess[worst]:.3g} times the tolerance. The model may be chaotic, or rounding or max_steps may "
            "set the limit. Use a shorter span, float64, a higher max_steps or a looser tolerance."
        )
