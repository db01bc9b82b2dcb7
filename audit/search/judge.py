"""Decides whether a trial's result is a silent miss.

Every trial is compared with the arbiter, and so with every other trial: the states at all output times, and the
gradient and Hessian of each loss along `Model.direction`, in which a constant's change is relative.

**The error** is measured against `atol + rtol * size`. A state's size is its peak. A derivative's is its own largest
magnitude at the outputs, and at least that of what it is a derivative of. The tolerances of a sum add up.

**A silent miss** is an unwarned error above `BOUND` tolerances that is also `MARGIN` times both

- the arbiter's own doubt: the difference between its answers at two tight settings, and their roughness, and
- the arbiter's error at the trial's own tolerance, where it is careless of states beneath atol. For a derivative, that
  is the error of its tangents, or the worst state's error times `DERIVATIVE_LOSS` for each order if that is more.

Any other error above the bound is **undecided**, and so is a model that the arbiter cannot solve. An exception is a
**failure** if another method or rule succeeds, and a **refusal** if none does. A warning on a result that is within
`RIGHT_BOUND` tolerances is a **false alarm**.
"""

import functools
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from scipy.integrate import BDF, LSODA, Radau
from torch import Tensor

from torch_odesens import (
    AccuracyWarning,
    DerivativeError,
    MaxStepsError,
    NotCompilableError,
    SolveError,
    StiffnessError,
)

from ..exact import gradient
from ..measurement import QUANTITIES
from ..verdicts import Verdict
from .arbiter import Answer, ArbiterError, Effort, arbitrate
from .model import Array, Model, Precision
from .source import write
from .trials import RULES, STIFF_METHODS, Case, Change, Trial

BOUND = 100
RIGHT_BOUND = 10
MARGIN = 20
DERIVATIVE_LOSS = 5
# A relative error.
WHOLLY_WRONG = 0.01
TIGHT = Effort(rtol=1e-10, atol=1e-13)
TIGHTER = Effort(rtol=5e-12, atol=1e-14, shift=3e-4, infinity=100, methods=(LSODA, Radau))
# By order, the least rtol that is judged: differences resolve no more, and nor do constants in float32.
RESOLUTION = (1e-9, 1e-7, 1e-6)
SINGLE_RESOLUTION = 1e-6


@dataclass(frozen=True)
class Ruling:
    """The verdict on a trial. `subject` is what stays the same while it is shrunk: the quantity, and any exception."""

    verdict: Verdict
    trial: Trial
    subject: str = ""
    reason: str = ""


@dataclass
class Result:
    """What the library gave.

    Attributes:
        quantities: the states as [T, M], then the derivatives of the losses as [L], up to any `error`.
        warnings: for each of those, the first `AccuracyWarning` up to then, or "".
    """

    quantities: list[Array] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    error: Exception | None = None


def measure(model: Model, trial: Trial) -> Result:
    result = Result()
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", AccuracyWarning)
        try:
            for quantity in _quantities(model, trial):
                result.quantities.append(quantity.detach().double().numpy())
                result.warnings.append(next((str(x.message) for x in seen if x.category is AccuracyWarning), ""))
        except Exception as error:
            result.error = error
    return result


def _quantities(model: Model, trial: Trial) -> Iterator[Tensor]:
    script: dict[str, Any] = {}
    exec(write(model, trial), script)
    p = script["p"]
    y = script["run"](p)
    yield y
    direction = p.detach() * p.new_tensor(list(model.direction().values()))
    derivatives = [y[_rows(trial), columns].sum() for columns in trial.columns(model)]
    for order in range(1, trial.order + 1):
        derivatives = [gradient(x, p, create_graph=order < trial.order) @ direction for x in derivatives]
        yield torch.stack(derivatives)


def _rows(trial: Trial) -> slice:
    return slice(0 if trial.reads_all_times else -1, None)


def judge(case: Case) -> Iterator[Ruling]:
    """A ruling for each trial, as soon as it is made."""
    order = max(trial.order for trial in case.trials)

    @functools.cache
    def answer(effort: Effort) -> Answer | None:
        try:
            return arbitrate(case.model, 0 if effort.is_careless else order, effort)
        except ArbiterError:
            return None

    tight = answer(TIGHT)
    for trial in case.trials:
        if tight is None:
            yield Ruling(Verdict.UNDECIDED, trial, "arbiter", "the arbiter cannot solve the model")
        else:
            yield _Comparison(case.model, trial, tight, answer).rule()


class _Comparison:
    """Judges one trial. Only what looks wrong costs more than one answer of the arbiter."""

    def __init__(self, model: Model, trial: Trial, tight: Answer, answer: Callable[[Effort], Answer | None]) -> None:
        self.model, self.trial, self.tight, self.answer = model, trial, tight, answer
        self.columns = trial.columns(model)
        # A capacitor passes the error of one of its nodes to the other.
        self.peaks = np.maximum(tight.peaks, (tight.peaks * (model.mass() != 0)).max(1))

    def rule(self) -> Ruling:
        result = measure(self.model, self.trial)
        rulings = [self._on_quantity(k, *x) for k, x in enumerate(zip(result.quantities, result.warnings, strict=True))]
        if result.error is not None:
            rulings.append(self._on_error(len(result.quantities), result.error))
        return worst(rulings)

    def _select(self, order: int, entries: Array) -> Array:
        """From [T, M] to the shape of the quantity of that order."""
        if order == 0:
            return entries
        return np.array([entries[_rows(self.trial), columns].sum() for columns in self.columns])

    def _errors(self, order: int, quantity: Array) -> Array:
        """Each entry's distance from the arbiter, in tolerances."""
        exact = self.tight.derivatives
        sizes = np.maximum(self.peaks, np.abs(exact[: order + 1]).max((0, 1)))
        least = 0 if self.model.precision is Precision.DOUBLE else SINGLE_RESOLUTION
        tolerances = self.trial.atol * self.model.sizes + max(self.trial.rtol, RESOLUTION[order], least) * sizes
        distances = np.abs(quantity - self._select(order, exact[order]))
        errors = distances / self._select(order, np.broadcast_to(tolerances, exact[0].shape))
        return np.nan_to_num(errors, nan=1e300)

    def _careless_errors(self) -> Array | None:
        """Each state's error at the trial's tolerance, by the worse of two methods, since either may be lucky.

        If that one is wholly wrong, it has a fault of its own, and the other counts.
        """
        efforts = [Effort(self.trial.rtol, self.trial.atol, methods=(x,), is_careless=True) for x in (BDF, LSODA)]
        errors = [self._errors(0, answer.derivatives[0]).max(0) for answer in map(self.answer, efforts) if answer]
        sound = [x for x in errors if x.max() * self.trial.rtol < WHOLLY_WRONG]
        return max(sound, key=np.max) if sound else min(errors, key=np.max, default=None)

    def _doubts(self, order: int) -> Array | float:
        """For each entry of a quantity, the error in tolerances that is no fault of the library."""
        tighter, amplified = self.answer(TIGHTER), self._careless_errors()
        if tighter is None or amplified is None:
            return math.inf
        own = self._errors(order, self._select(order, tighter.derivatives[order]))
        if order == 0:
            return np.maximum(own, amplified)
        rough = self._errors(order, self._select(order, self.tight.derivatives[order] + tighter.roughness[order]))
        return np.maximum.reduce([own, rough, self._tangent_errors(order)]).clip(
            amplified.max() * DERIVATIVE_LOSS**order
        )

    def _tangent_errors(self, order: int) -> Array:
        """Of the derivative at the trial's tolerance, as `_careless_errors` chooses. The tangents have no jumps."""
        errors = [np.zeros(len(self.columns))]
        for method in () if self.model.triggers else (BDF, LSODA):
            answer = self.answer(Effort(self.trial.rtol, self.trial.atol, methods=(method,), by_tangents=True))
            if answer is not None:
                errors.append(self._errors(order, self._select(order, answer.derivatives[order])))
        return max((x for x in errors if x.max() * self.trial.rtol < WHOLLY_WRONG), key=np.max)

    def _is_solvable(self) -> bool:
        """Whether the arbiter is sure of the values, and also gets through at the trial's tolerance."""
        tighter = self.answer(TIGHTER)
        if tighter is None or self._errors(0, tighter.derivatives[0]).max() > BOUND:
            return False
        return self._careless_errors() is not None

    def _on_quantity(self, order: int, quantity: Array, warning: str) -> Ruling:
        errors = self._errors(order, quantity)
        ruling = functools.partial(Ruling, trial=self.trial, subject=QUANTITIES[order])
        if warning:
            # An oddly spelled event deserves its warning, and global control promises more than is judged here.
            is_due = any(x.deserves_warning for x in self.model.triggers) or self.trial.change is Change.GLOBAL
            is_needless = errors.max() <= RIGHT_BOUND and not is_due
            return ruling(Verdict.FALSE_ALARM if is_needless else Verdict.WARNED, reason=warning)
        if errors.max() <= BOUND:
            return ruling(Verdict.RIGHT)
        is_miss = (errors > BOUND) & (errors > MARGIN * self._doubts(order))
        entry = np.unravel_index(np.argmax(errors * is_miss if is_miss.any() else errors), errors.shape)
        place = f"y[{entry[0]}, {entry[-1]}]" if order == 0 else f"y[:, {self.columns[entry[0]]}]"
        exact = self._select(order, self.tight.derivatives[order])[entry]
        reason = f"{quantity[entry]:.7g} for {exact:.7g} at {place}, off by {errors[entry]:.2g} tolerances"
        return ruling(Verdict.MISS if is_miss.any() else Verdict.UNDECIDED, reason=reason)

    def _on_error(self, order: int, error: Exception) -> Ruling:
        trial = self.trial
        subject = f"{QUANTITIES[order]}, {type(error).__name__}"
        ruling = functools.partial(Ruling, trial=trial, subject=subject, reason=str(error))
        if not isinstance(error, SolveError | DerivativeError | NotCompilableError):
            return ruling(Verdict.CRASH)
        is_unsuited = isinstance(error, StiffnessError) and trial.method not in STIFF_METHODS
        is_cut_short = isinstance(error, MaxStepsError) and trial.engine == "torch"
        if is_unsuited or is_cut_short or not self._is_solvable():
            return ruling(Verdict.UNDECIDED)
        plain = replace(trial, order=order, change=Change.NONE, is_precomputed=False, engine="native")
        for rule in RULES if order else [trial.rule]:
            for method in STIFF_METHODS:
                other = replace(plain, method=method, rule=rule)
                result = measure(self.model, other)
                if result.error is None and self._errors(order, result.quantities[order]).max() <= BOUND:
                    return ruling(Verdict.FAILED, reason=f"right by {method}, {rule}, but: {error}")
        return ruling(Verdict.REFUSED)


def worst(rulings: list[Ruling]) -> Ruling:
    """The first of those with the worst verdict."""
    return max(rulings, key=lambda ruling: list(Verdict).index(ruling.verdict))
