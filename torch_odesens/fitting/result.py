"""What `fit` returns: the estimates, their errors, and intervals on demand."""

import contextlib
import itertools
import math
import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy
import torch

from . import report
from .objective import FAILURES, Objective, differentiating
from .parameters import Form, Mask
from .profiles import Lost, Profile
from .starts import Outcome
from .uncertainty import CONVERGED, SAME_LOSS, SETTLED, Uncertainty

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Ends(NamedTuple):
    lower: Form
    upper: Form


class Interval(_Ends):
    """The pair (lower, upper), each in the form of x0.

    Attributes:
        open: a pair of masks in that form. They mark the ends that are only the bound, since the profile did not rise.
        better: an x with a lower loss than the estimate, if a profile met one, and otherwise None.
    """

    open: tuple[Form, Form]
    better: Form | None


class FitResult:
    """The result of `fit`. Print it for a table.

    Attributes:
        x, standard_errors: in the form of x0. An error is infinite if the data do not determine the parameter, zero if
            its bounds are equal, and NaN if it could not be computed.
        on_bound: a mask in the form of x0.
        names, covariance: for the P numbers of x0 in flattened order; a list, and a tensor [P, P].
        loss: a float: half the sum of the squared residuals, or the negative log-likelihood.
        success, message: whether x is a minimum, and how the search ended.
        losses: a tensor of the starts' final losses, the best first. A start that failed has infinity.
        failures: the error of each start that failed, by the start's number. x0 is number 0.

    Example:
        >>> import torch
        >>> from torch_odesens import fit
        >>> result = fit(lambda mean: torch.tensor([1.0, 2.0, 3.0]) - mean, 0.0)
        >>> print(result.success, f"{result.x:.3f} +- {result.standard_errors:.3f}")
        True 2.000 +- 0.577
    """

    def __init__(
        self,
        objective: Objective,
        outcomes: list[Outcome],
        on_bound: Mask,
        uncertainty: Uncertainty | None,
        absolute_sigma: bool,
    ) -> None:
        parameters, best = objective.parameters, outcomes[0]
        self._objective, self._x, self._uncertainty, self._on_bound = objective, best.x, uncertainty, on_bound
        self._optima = [(each.loss, each.x) for each in outcomes]
        self._profiles: dict[int, Profile] = {}
        self._ends: report.Ends | None = None
        self.x, self.on_bound = parameters.restore(best.x), parameters.restore(on_bound)
        self.names, self.loss = parameters.names, best.loss
        self.losses = torch.tensor([max(each.loss, best.loss) for each in outcomes], dtype=torch.float64)
        self.failures = {each.number: each.failure for each in outcomes if each.failure}
        self.success = uncertainty is not None and uncertainty.distance < CONVERGED
        self.message = ""

        rank = uncertainty.rank if uncertainty else 0
        self._residuals = best.residuals
        # The degrees of freedom of the variance. One that is known has infinitely many.
        self._freedom = best.residuals - rank if best.residuals and not absolute_sigma else math.inf
        self._variance = 1.0 if math.isinf(self._freedom) else 2 * best.loss / max(self._freedom, 1)
        self._same_loss = SAME_LOSS * (uncertainty.noise**2 if uncertainty else self._variance)

        covariance = np.where(np.outer(parameters.free, parameters.free), np.nan, 0)
        if uncertainty:
            unknown = uncertainty.undetermined if self._freedom else parameters.free
            covariance = self._variance * uncertainty.inverse
            covariance[np.outer(unknown, parameters.free) | np.outer(parameters.free, unknown)] = np.inf
        self._errors = np.sqrt(covariance.diagonal())
        self.covariance = torch.tensor(covariance, dtype=parameters.dtype, device=parameters.device)
        self.standard_errors = parameters.restore(self._errors)

    def interval(self, level: float = 0.95) -> Interval:
        """Confidence intervals by the profile likelihood. Each end takes a few fits of the other parameters.

        It calls the objective again, and raises a `ValueError` if that has changed since the fit.

        Args:
            level: the confidence of each parameter's interval, between 0 and 1.

        Returns:
            `(lower, upper)` in the form of x0. Where a profile does not rise enough, the end is the bound, and is
            marked in the pair's attribute `open`. The table and the plot show the last intervals that were asked for.

        Example:
            >>> from torch_odesens import fit
            >>> lower, upper = fit(lambda mean: (mean - 3) ** 2 / 2, 0.0).interval(0.95)
            >>> print(f"{lower:.2f} to {upper:.2f}")
            1.04 to 4.96
        """
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level}.")
        if self._uncertainty is None:
            raise ValueError(f"There are no intervals without standard errors. {self.message}")
        parameters = self._objective.parameters
        # Student's t makes the interval exact for a linear model. With a known variance its square is chi-square.
        rise = max(self._variance * scipy.stats.t.isf((1 - level) / 2, self._freedom) ** 2 / 2, np.finfo(float).tiny)
        ends, is_open = np.array([parameters.lower, parameters.upper]), np.array([parameters.free] * 2)
        lost: dict[str, Mask] = {}
        is_lost = np.zeros_like(is_open)
        # Another start's optimum may lie on a lower branch of a profile. Those of equal loss count once.
        pairs = itertools.pairwise(self._optima)
        optima = [x for (last, _), (loss, x) in pairs if last + self._same_loss < loss < self.loss + rise]
        with differentiating():
            self._refuse_a_change(self._uncertainty)
            for k in np.flatnonzero(parameters.free).tolist() if self._freedom else ():
                new = Profile(self._objective, k, self._x, self.loss, self._uncertainty)
                profile = self._profiles.setdefault(k, new)
                for row, side in enumerate((-1, 1)):
                    try:
                        if (end := profile.end(side, rise, [parameters.start, *optima])) is not None:
                            ends[row, k], is_open[row, k] = end, False
                    except Lost as cause:
                        lost.setdefault(str(cause), np.zeros_like(parameters.free))[k] = is_lost[row, k] = True
            found = [point for profile in self._profiles.values() for point in profile.points.values()]
            loss, x = min(found, key=lambda point: point[0], default=(self.loss, self._x))
            gain = self.loss - self._same_loss - loss
            is_better = gain > 0 and gain > 2 * self._roughness(self._uncertainty)
        self._ends = report.Ends(level, rise, ends, is_open, is_lost)
        faults = [message.format(parameters.named(mask)) for message, mask in lost.items()]

        interval = Interval(parameters.restore(ends[0]), parameters.restore(ends[1]))
        interval.open, interval.better = (parameters.restore(is_open[0]), parameters.restore(is_open[1])), None
        if is_better:
            interval.better, self.success = parameters.restore(x), False
            self.message = self.message.removeprefix("Converged.")
            faults.append(
                f"A profile found a better optimum, with the loss {loss:.7g} in place of {self.loss:.7g}, so the "
                "estimates and intervals do not hold. Fit again from interval().better."
            )
        self.message = " ".join([self.message, *(fault for fault in faults if fault not in self.message)]).strip()
        for fault in faults:
            warn(fault)
        return interval

    def _refuse_a_change(self, uncertainty: Uncertainty) -> None:
        loss = rounding = math.nan
        with contextlib.suppress(*FAILURES):
            point = self._objective.at(self._x)
            loss, rounding = point.loss, 100 * point.precision * abs(self.loss)
        if not abs(loss - self.loss) <= rounding + (SETTLED * uncertainty.noise) ** 2:
            raise ValueError(
                f"The objective has changed since the fit: its loss at x is {loss:.10g}, and was {self.loss:.10g}. It "
                "may be random, or read a variable that has been rebound, as in a loop. Call interval() before that."
            )

    def _roughness(self, uncertainty: Uncertainty) -> float:
        """The range of the loss over steps too short to change it, which is due to rounding or the solver's error."""
        parameters, losses = self._objective.parameters, [self.loss]
        steps = CONVERGED * np.minimum(uncertainty.scales, parameters.sizes(self._x)) / len(self._x)
        for shares in np.random.default_rng(0).uniform(-1, 1, (8, len(steps))):
            with contextlib.suppress(*FAILURES):
                point = self._objective.at((self._x + shares * steps).clip(*parameters.inside))
                losses.append(point.loss - float(point.gradient @ (point.x - self._x)))
        return float(np.ptp(losses))

    def plot(self) -> "Figure":
        """A matplotlib figure of the starts' sorted losses, and of the profiles if `interval` has been called."""
        curves = {
            k: {v: loss - self.loss for v, (loss, _) in each.points.items()} for k, each in self._profiles.items()
        }
        return report.plot(self.names, self.losses.numpy(), self._same_loss, curves, self._ends)

    def __repr__(self) -> str:
        notes = {
            "fixed": ~self._objective.parameters.free,
            "on a bound": self._on_bound,
            "not determined": np.isinf(self._errors),
        }
        kind = f"half the sum of {self._residuals} squares" if self._residuals else "negative log-likelihood"
        lines = [report.table(self.names, self._x, self._errors, self._ends, notes), f"Loss {self.loss:.7g} ({kind})."]
        if len(self.losses) > 1:
            reached = int((self.losses <= self.loss + self._same_loss).sum())
            lines[-1] += f" {reached} of {len(self.losses)} starts reached it, and {len(self.failures)} failed."
        return "\n".join([*lines, self.message])


def warn(message: str) -> None:
    """From a function that the user called."""
    warnings.warn(message, scipy.optimize.OptimizeWarning, stacklevel=3)
