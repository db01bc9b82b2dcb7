"""A trial is one way to solve a model. A case is a model with its trials, and a seed determines both."""

from dataclasses import dataclass
from enum import Enum

from ..cases import ATOL_OVER_RTOL, METHODS, Kind
from ..draws import Draws
from .grammar import BLOCK, draw_model
from .model import Model, Precision

STIFF_METHODS = [name for name, kind in METHODS.items() if kind is Kind.STIFF]
EXPLICIT_METHODS = [name for name, kind in METHODS.items() if kind is Kind.EXPLICIT]
RULES = ("forward", "adjoint")
TOLERANCES = (1e-5, 1e-6, 1e-6, 1e-6, 1e-7, 1e-8)
HESSIAN_SHARE = 0.3
TORCH_SHARE = 0.01
# An explicit method gets a horizon of at most this many of the fastest time constants.
EXPLICIT_HORIZON = 1e3


class Change(Enum):
    """Another way to pose the model, which must not change the result."""

    NONE = "as drawn"
    SPLIT = "split span"
    TAIL = "quiet tail"
    UNITS = "other units"
    DAE = "as a DAE"
    ENSEMBLE = "in an ensemble"
    GLOBAL = "global control"
    NONNEGATIVE = "nonnegative amounts"


# The first three suit only some models, and global control is dear.
CHANGES = (
    *[Change.TAIL, Change.SPLIT, Change.DAE] * 3,
    *[Change.UNITS, Change.ENSEMBLE, Change.NONNEGATIVE] * 2,
    Change.GLOBAL,
)
EXPLICIT_CHANGES = (Change.NONE, Change.NONE, Change.SPLIT, Change.ENSEMBLE, Change.NONNEGATIVE)


@dataclass(frozen=True)
class Trial:
    """The settings of a solve, and what is taken from it.

    Attributes:
        order: of the highest derivative.
        losses: derivatives are taken of each, which is the sum of some states.
        reads_all_times: a loss is the sum over the output times, and not the last alone.
        is_precomputed: the model's coefficients are computed outside func.
    """

    method: str
    rule: str
    rtol: float
    order: int
    losses: tuple[tuple[str, ...], ...]
    reads_all_times: bool = False
    is_precomputed: bool = False
    change: Change = Change.NONE
    engine: str = "native"

    @property
    def atol(self) -> float:
        """In each state's size."""
        return ATOL_OVER_RTOL * self.rtol

    def columns(self, model: Model) -> list[list[int]]:
        """The states of each loss, by their indices."""
        return [[model.names.index(name) for name in loss] for loss in self.losses]

    def __str__(self) -> str:
        return f"{self.method}, {self.rule}, {self.engine}, rtol {self.rtol:g}, {self.change.value}"


@dataclass(frozen=True)
class Case:
    seed: int
    model: Model
    trials: tuple[Trial, ...]


def draw_case(seed: int) -> Case:
    """Each stiff method gets a trial, and an explicit one does if it suits. The first is of the model as drawn."""
    model, form, draw = draw_model(seed), Draws(f"changes {seed // BLOCK}"), Draws(f"trials {seed}")
    order = 2 if form.chance(HESSIAN_SHARE) else 1
    changes = [Change.NONE, form.choice(CHANGES), form.choice(CHANGES), form.choice(EXPLICIT_CHANGES)]
    turn = draw.choice(range(len(STIFF_METHODS)))
    methods = STIFF_METHODS[turn:] + STIFF_METHODS[:turn]
    is_short = model.times[-1] <= EXPLICIT_HORIZON * model.fastest
    if is_short and model.is_ode:
        methods.append(draw.choice(EXPLICIT_METHODS))
    trials = []
    for k, (method, change) in enumerate(zip(methods, changes, strict=False)):
        on_torch = draw.chance(TORCH_SHARE) and is_short
        is_loose = on_torch or model.precision is Precision.SINGLE
        some = tuple(name for name in model.names if draw.chance(0.6)) or tuple(model.names)
        losses = [(draw.choice(model.names),), (model.names[-1],), some]
        trial = Trial(
            method=method,
            rule=RULES[(seed + k) % 2],
            rtol=TOLERANCES[0] if is_loose else draw.choice(TOLERANCES),
            order=1 if on_torch else order,
            losses=tuple(dict.fromkeys(losses[:1] if on_torch else losses)),
            reads_all_times=draw.chance(0.5),
            is_precomputed=form.chance(0.5),
            change=change if suits(change, model) and not on_torch else Change.NONE,
            engine="torch" if on_torch else "native",
        )
        trials.append(trial)
    return Case(seed, model, tuple(trials))


def suits(change: Change, model: Model) -> bool:
    """Whether the change can be made, and leaves the model well posed."""
    if change is Change.SPLIT:
        return len(model.times) > 1
    if change is Change.TAIL:
        return model.is_quiet and model.times[-1] < 1e6 * model.slowest
    if change is Change.NONNEGATIVE:
        # A pulse whose height cancels is negative for the least change, so a floor would matter.
        may_drain = any(term.ingredient == "lone pulse" and term.rate.startswith("(") for term in model.terms)
        return not (may_drain or set(model.amounts).isdisjoint(model.names))
    if change is Change.DAE:
        # The first rate becomes an algebraic row, whose Jacobian must be finite.
        return model.is_ode and "clamp" not in model.terms[0].rate
    return True
