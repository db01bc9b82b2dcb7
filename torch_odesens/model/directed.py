"""A model prepared for one direction of time, with the programs that the drivers call."""

from __future__ import annotations

from enum import Enum, auto
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..graph.derive import vjp, with_jacobians
from ..graph.netting import net_terms
from ..graph.node import Node, ancestors, leaf
from ..graph.sparsity import jacobian_pattern
from ..graph.vectorise import vectorise
from . import controls
from .floors import continued_below_zero
from .jumps import crossing_maps, grazing
from .landmarks import first_landmark, has_moving_pulses, may_have_barriers
from .lock import Keeper, building
from .model import TIME, Model, state_leaf
from .program import Program, jet
from .resolution import atol_factors, noise_band
from .singularities import folds_passed, fractional_powers, poles_passed, roughness
from .survey import survey, time_to_crossing
from .switches import Located, Switches

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


class Job(Enum):
    """What a program computes."""

    SLOPE = auto()
    PLAIN_SLOPE = auto()  # the same, without tangents
    JACOBIAN = auto()  # the slope again, with whatever derivative is good enough for Newton's method
    GUARDS = auto()  # the margins, then the modes asked for
    MARGINS = auto()
    WAIT = auto()  # see `time_to_crossing`
    SURVEY = auto()  # see `survey`
    JUMP = auto()  # see `CrossingMaps`
    REPORT = auto()
    GRAZING = auto()  # see `grazing`
    ROUGHNESS_BEFORE = auto()  # see `roughness`
    ROUGHNESS_AFTER = auto()
    POLES = auto()  # see `poles_passed`
    FOLDS = auto()  # see `folds_passed`
    LANDMARK = auto()  # see `first_landmark`
    NOISE_BAND = auto()  # see `noise_band`
    ATOL_FACTORS = auto()  # see `atol_factors`
    START = auto()  # the state plus `Model.start`
    PULL_SLOPE = auto()  # the VJP by the state, then by the inputs
    PULL_JUMP = auto()  # of the jump and the report together
    PULL_START = auto()


# These give one number from the first rows of two vectors. `solver.programs` numbers them in this order.
QUESTIONS = (
    Job.GRAZING,
    Job.ROUGHNESS_BEFORE,
    Job.ROUGHNESS_AFTER,
    Job.POLES,
    Job.FOLDS,
    Job.LANDMARK,
    Job.NOISE_BAND,
    Job.WAIT,
)
# How many vectors lie side by side in the row that a program reads.
JOINED = {Job.SURVEY: 4} | dict.fromkeys([Job.JUMP, Job.REPORT, Job.PULL_JUMP, Job.ATOL_FACTORS, *QUESTIONS], 2)


class Variant(NamedTuple):
    """Which derivatives a program carries.

    Attributes:
        seeded: the inputs that the tangents' directions reach.
        pulled: for the adjoint, the inputs whose gradient it gathers.
        many: there are many tangents.
        first_seed: if the tangents' directions are the unit vectors, the column of the first that is an input's.
    """

    order: int = 0
    seeded: tuple[int, ...] = ()
    pulled: tuple[int, ...] = ()
    many: bool = False
    first_seed: int | None = None


class DirectedModel(Keeper):
    """The drivers step forward in elapsed time, so `sign` turns the slope round for a backward solve."""

    def __init__(self, model: Model, sign: int, located: Located, algebraic: tuple[int, ...]) -> None:
        super().__init__()
        self.algebraic = algebraic
        self.model, self.sign, self.size = model, sign, model.rhs.size
        self.switches = Switches(model, located)
        rules = [
            (e.rule.direction, e.reset is not None, e.rule.terminal, e.rule.fires_at_start, not e.guard.moving)
            for e in model.events
        ]
        sizes = [event.guard.size for event in model.events]
        self.event_rules = np.repeat(np.array(rules, dtype=np.int64).reshape(-1, 5), sizes, axis=0)
        self.risky = self.switches.rhs.risky
        self.releasable = self.switches.first_event > 0 and self.risky
        powers = fractional_powers(self.switches.rhs)
        self.has_powers, self.has_roots = self.switches.count > 0 and bool(powers), any(x.from_state for x in powers)
        self.poles = poles_passed(self.switches.rhs, algebraic)
        self.folds = None if model.calls else folds_passed(self.switches.rhs, algebraic)
        self.landmark = first_landmark(self.switches.rhs)
        self.has_moving_pulses = self.landmark is not None and has_moving_pulses(self.switches.rhs, model.inputs[1:])
        self.has_barriers = model.locate and (bool(model.nonnegative) or may_have_barriers(model.rhs))
        self.time_to_crossing = time_to_crossing(self.switches, sign)
        self.atol_factors = atol_factors(model, self.switches)
        self.reads_time = model.reads_time and TIME in ancestors([self.switches.rhs])

    @cached_property
    def pattern(self) -> csr_matrix | None:
        """Of the Jacobian, in any modes."""
        with building():
            return jacobian_pattern(self.model.rhs, self.model.state)

    @cached_property
    def survey(self) -> Node | None:
        with building():
            return survey(self.model, self.switches, self.sign)

    def program(self, job: Job, variant: Variant) -> Program:
        inputs = self.model.inputs
        widths = (JOINED.get(job, 1) * self.size, self.size + sum(inputs[k].size for k in variant.pulled))
        return jet(self._pieces(job, variant), variant.order, inputs, variant.seeded, widths, variant.many)

    def _pieces(self, job: Job, variant: Variant) -> list[Node]:
        model, switches = self.model, self.switches
        cotangent, pulled = leaf((self.size,), "row", 1, 0), [model.inputs[k] for k in variant.pulled]
        match job:
            case Job.SLOPE | Job.PLAIN_SLOPE:
                return [self._slope(None)]
            case Job.JACOBIAN:
                return [self._slope(model.newton)]
            case Job.GUARDS:
                return [switches.margins, switches.asked]
            case Job.MARGINS:
                return [switches.margins]
            case Job.WAIT:
                assert self.time_to_crossing is not None
                return [self.time_to_crossing]
            case Job.SURVEY:
                assert self.survey is not None
                return [self.survey]
            case Job.JUMP:
                return [crossing_maps(model, switches, self.algebraic, variant.order).jumped]
            case Job.REPORT:
                return [crossing_maps(model, switches, self.algebraic, variant.order).report]
            case Job.GRAZING:
                return [grazing(model, switches, self.algebraic, self.sign)]
            case Job.ROUGHNESS_BEFORE:
                return [roughness(model, switches, controls.BEFORE_INSTANT)]
            case Job.ROUGHNESS_AFTER:
                return [roughness(model, switches, controls.NOW)]
            case Job.POLES:
                assert self.poles is not None
                return [self.poles]
            case Job.FOLDS:
                assert self.folds is not None
                return [self.folds]
            case Job.LANDMARK:
                assert self.landmark is not None
                return [self.landmark]
            case Job.NOISE_BAND:
                return [noise_band(model, switches, self.algebraic, self.sign)]
            case Job.ATOL_FACTORS:
                assert self.atol_factors is not None
                return [self.atol_factors]
            case Job.START:
                assert model.start is not None
                return [model.state + model.start]
            case Job.PULL_START:
                assert model.start is not None
                return vjp([model.start], [cotangent], [model.state, *pulled])
            case Job.PULL_SLOPE:
                return vjp([self._slope(None)], [cotangent], [model.state, *pulled])
            case Job.PULL_JUMP:
                cotangents = [cotangent]
                if model.events:
                    cotangents.append(
                        leaf((self.size + 1,), "control", controls.MODES + controls.BLOCKS * switches.count)
                    )
                maps = crossing_maps(model, switches, self.algebraic, variant.order + 1)
                return vjp(maps[: len(cotangents)], cotangents, [state_leaf(2 * self.size), *pulled])

    @cached_property
    def _packed(self) -> list[Node]:
        """The slope, then the user's Jacobians."""
        graphs = [self.switches.rhs, *self.switches.jacobians.values()]
        rhs, *jacobians = self.switches.releasable(graphs) if self.releasable else graphs
        return vectorise([continued_below_zero(self.model, net_terms(rhs)), *jacobians])

    def _slope(self, newton: Node | None) -> Node:
        model = self.model
        rhs, *supplied = self._packed
        jacobians = dict(zip(self.switches.jacobians, supplied, strict=True))
        if newton is not None:
            jacobians.setdefault(model.state, newton)
        if jacobians:
            rhs = with_jacobians(rhs, jacobians, [TIME, model.state, *model.inputs])
        return rhs if self.sign > 0 else -rhs
