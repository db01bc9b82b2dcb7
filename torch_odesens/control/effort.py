"""How hard one solve tries, and how the solve that checks it differs.

An effort takes only values from a coarse grid. So a batch falls into a few groups that can each be solved at once,
and yet a member's efforts owe nothing to the other members.
"""

import math
from typing import NamedTuple

from ..methods import DOP853, METHODS, NDF, Auto, Method, Tableau, auto_from
from ..runtime.settings import Settings
from ..solver.vectors import GOLDEN

# A cut halves a tolerance. Under step control the true error is typically about one tolerance, so after the first
# cut most solves pass at once. The check has further cuts, so that the difference is mostly the other solve's error.
FIRST_CUTS, CHECK_CUTS = 1, 3
# Radau goes on with a solution two orders above its estimate, so it beats the NDFs even at a looser tolerance.
RADAU_CUTS = -2
# Cuts come in pairs. A large estimate may be saturated or mere noise, so one round makes no more than these.
CUTS_AT_ONCE, MOST_RTOL_CUTS, MOST_ATOL_CUTS = 2, 14, 28
# The least rtol of a solve and of a check, in roundings.
LEAST_RTOL, LEAST_CHECK_RTOL = 16, 4
# So many cuts cost a method of order three ten times the steps. Beyond that, one of order five takes over.
MOST_CUTS_AT_LOW_ORDER, LOW_ORDER = 10, 3

# A check evaluates func at least a third as densely as its solve did on average, wherever func seems to be at rest.
SPARSEST_CHECK = 3.0
# If func reads the time, a pulse may come at any moment. Then a check evaluates it at this many times or more.
LEAST_SAMPLES = 100
# The stages of DOP853 leave no wider gaps than those of the other methods do in a step this many times shorter.
LONGEST_STRIDE = 1.5
# Where a bound sets the steps, a method that checks itself needs clearly shorter ones to have a smaller error.
OWN_STRIDE = 0.7
# A check's steps grow by an irrational factor, so that they differ from its solve's where no error bounds them.
CHECK_GROWTH = 1 / GOLDEN**3
# A solve that needs more than this many times the steps of the one before, plus some, has stalled on noise.
MOST_MORE_STEPS, SPARE_STEPS = 128, 50
RADAU_STAGES = 3
# Long implicit steps damp a growing mode too, so they can hold a state on an unstable equilibrium. A solve with fewer
# steps than this is checked by one that begins with an explicit method.
STEPS_AT_REST = 32


class Steps(NamedTuple):
    """Those of the solve that is to be checked.

    Attributes:
        longest: what bounds them.
        of_values, taken: how many the values took, and this solve. The second is zero if it is not known.
    """

    longest: float
    span: float
    of_values: float
    taken: float


class Effort(NamedTuple):
    """The settings of one solve, relative to the user's.

    Attributes:
        longest: a bound on the steps. If finite, it replaces the user's.
        resolves: lower `atol` for states that lie beneath it; see `Values.resolution`.
        checks: this solve checks another.
    """

    method: Method
    rtol_cuts: int = FIRST_CUTS
    atol_cuts: int = FIRST_CUTS
    longest: float = math.inf
    most_steps: float = math.inf
    resolves: bool = False
    checks: bool = False

    def rtol(self, asked: Settings, eps: float) -> float:
        least = eps * LEAST_RTOL
        if self.checks:
            least = eps * LEAST_CHECK_RTOL
        return max(asked.rtol * 0.5**self.rtol_cuts, min(least, asked.rtol))

    def is_at_rounding(self, asked: Settings, eps: float) -> bool:
        return self.rtol(asked, eps) <= eps * LEAST_RTOL

    def settings(self, asked: Settings, eps: float, raises: bool) -> Settings:
        settings = asked._replace(
            method=self.method,
            rtol=self.rtol(asked, eps),
            atol=asked.atol * 0.5**self.atol_cuts,
            max_steps=int(min(asked.max_steps, self.most_steps)),
            raises=raises,
            # A solve and its check may both keep their steps.
            memory_budget=asked.memory_budget // 2,
            global_control=False,
            dense_output=False,
            adjoint=None,
            seminorm=False,
        )
        if self.longest < math.inf:
            settings = settings._replace(max_step=self.longest, max_step_share=math.inf)
        if self.checks:
            settings = settings._replace(first_step=0.0, min_step=0.0, most_growth=CHECK_GROWTH)
        return settings

    def check(self, steps: Steps, reads_time: bool) -> "Effort":
        """For a solve with this effort."""
        method, stride = _checked_by(self.method)
        more = RADAU_CUTS if isinstance(self.method, NDF) else CHECK_CUTS
        if steps.of_values < STEPS_AT_REST and not isinstance(method, Tableau | Auto):
            method, stride, more = auto_from(DOP853), LONGEST_STRIDE, CHECK_CUTS
        reach = min(stride, LONGEST_STRIDE) if stride > 1 else OWN_STRIDE
        fewest = steps.of_values / (SPARSEST_CHECK * stride)
        if reads_time:
            fewest = max(fewest, LEAST_SAMPLES / _samples_per_step(method))
        longest = _step_below(min(reach * min(steps.longest, self.longest), steps.span / fewest))
        cuts = self.rtol_cuts + more, self.atol_cuts + more
        return Effort(method, *cuts, longest, _most_steps(steps.taken), resolves=True, checks=True)

    def cautious_check(self, check: "Effort") -> "Effort":
        """In place of a check that failed: one that is more like this solve, which did not."""
        cuts = self.rtol_cuts + CHECK_CUTS, self.atol_cuts + CHECK_CUTS
        return Effort(self.method, *cuts, check.longest, check.most_steps, self.resolves, checks=True)

    def tightened(self, factor: float, rtol_share: float, longest: float, steps: float) -> "Effort":
        """To multiply the error by `factor`, if `rtol_share` of each step's tolerance is due to rtol.

        The bound on the steps shrinks as well, for an error that their own estimates do not see.
        """
        rtol_cuts = self.rtol_cuts + _cuts(factor / rtol_share, MOST_RTOL_CUTS)
        method = self.method
        if isinstance(method, Tableau) and method.order <= LOW_ORDER and rtol_cuts > MOST_CUTS_AT_LOW_ORDER:
            method = METHODS["tsit5"]
        atol_cuts = self.atol_cuts + _cuts(factor, MOST_ATOL_CUTS)
        longest = _step_below(min(longest, self.longest / math.sqrt(2)))
        return Effort(method, rtol_cuts, atol_cuts, longest, _most_steps(steps), resolves=True)


def _checked_by(method: Method) -> tuple[Method, float]:
    """The most accurate method of its kind, and how many times as many stages that has."""
    if isinstance(method, Tableau):
        return DOP853, (DOP853.stages - 1) / (method.stages - 1)
    if isinstance(method, Auto):
        return auto_from(DOP853), _checked_by(method.explicit)[1]
    if isinstance(method, NDF):
        return METHODS["radau"], RADAU_STAGES
    return method, 1.0


def _samples_per_step(method: Method) -> int:
    """At different times. A step at rest gets a second test at two more."""
    if isinstance(method, Tableau | Auto):
        return DOP853.stages - 1
    return RADAU_STAGES + 2


def _cuts(factor: float, most: int) -> int:
    if not factor > 0.5**most:
        return most
    return CUTS_AT_ONCE * max(math.ceil(-math.log2(factor) / CUTS_AT_ONCE), 0)


def _step_below(step: float) -> float:
    """The next shorter one on a grid of ratio sqrt(2), which holds no round number."""
    if not 0 < step < math.inf:
        return math.inf
    return GOLDEN * 2 ** (math.floor(2 * math.log2(step / GOLDEN) - 0.1) / 2)


def _most_steps(steps: float) -> float:
    if not steps:
        return math.inf
    return MOST_MORE_STEPS * 4 ** math.ceil(math.log(steps + SPARE_STEPS, 4))
