"""The lanes on their way back, as `AdjointRule` takes a step along the stored solution."""

import math

from ....model.controls import LIVE
from ....solver.reverse.adjoint import MOST_STEPS_SPANNED
from ....solver.trajectory import CONTROLS, END, REACHED, START
from ....solver.vectors import ARG, OWN
from ..primitives import moved
from .contract import LaneSystem, Seats
from .integrator import LaneIntegrator
from .model import LaneModel
from .numbers import WIDTH, Lanes, first_lane, in_lane, smaller, with_lane
from .stepper import LaneInterpolant, stored_vectors
from .vectors import LaneVectors, fill_lane


class AdjointLanes(LaneSystem):
    """Each lane holds one stored step, from OWN on in `stored`. It goes back to its scalar driver at each output."""

    # The local times of the forward clock that belong to that step: above `low`, and up to `high`.
    low: Lanes
    high: Lanes
    start: Lanes
    span: Lanes
    farthest: Lanes  # the time that a step from within it may reach back to
    rough: int  # the lanes in which it may be; see `System.is_rough`
    forward_base: Lanes
    forward_end: Lanes

    seats: Seats
    model: LaneModel
    integrator: LaneIntegrator
    interpolant: LaneInterpolant  # of the forward solve
    stored: LaneVectors

    def __init__(self, seats: Seats, model: LaneModel, vector_count: int) -> None:
        self.seats, self.model, self.integrator = seats, model, LaneIntegrator(seats, True, vector_count, self)
        method = seats.first.onward.explicit
        self.stored = LaneVectors(seats.first.onward.vectors, OWN + method.most_stored)
        self.interpolant = LaneInterpolant(method, self.stored)

    def board(self, lane: int) -> bool:
        seat = self.seats.of(lane)
        rule, position = seat.rule, seat.rule.position
        pools = position.gradients.pools_states or position.gradients.pools_parameters
        if pools or position.lifts or seat.forward.progress.factorisations or not self.integrator.is_explicit(lane):
            return False
        self.model.load(lane, seat.programs)
        self.integrator.board(lane, rule.watches)
        self.forward_base = with_lane(self.forward_base, lane, position.base)
        self.forward_end = with_lane(self.forward_end, lane, seat.forward.clock.end)
        self.low = with_lane(self.low, lane, math.inf)
        self.active |= 1 << lane
        return True

    def load_step(self, lane: int, local: float) -> None:
        seat, stored = self.seats.of(lane), self.stored
        system, trajectory = seat.rule.system, seat.forward.trajectory
        system.cursor = slot = system.slot_at(local)
        start, far = trajectory.read(slot, START), slot - MOST_STEPS_SPANNED
        is_first, is_last = slot == system.bottom, slot == system.position.entry
        self.low = with_lane(self.low, lane, -math.inf if is_first else start)
        self.high = with_lane(self.high, lane, math.inf if is_last else trajectory.read(slot, REACHED))
        self.start, self.span = (
            with_lane(self.start, lane, start),
            with_lane(self.span, lane, trajectory.read(slot, END) - start),
        )
        self.farthest = with_lane(self.farthest, lane, trajectory.read(far, START) if far > system.bottom else math.inf)
        is_rough = seat.forward.system.has_powers and (is_first or is_last)
        self.rough = (self.rough & ~(1 << lane)) | (1 << lane if is_rough else 0)
        source = seat.onward.vectors.at(trajectory.first_vector(slot))
        stored.load(OWN, stored_vectors(self.interpolant.method), lane, source)
        controls = moved(trajectory.headers, slot * trajectory.header_size + CONTROLS)
        fill_lane(moved(self.model.controls, LIVE * WIDTH), lane, controls, trajectory.header_size - CONTROLS)

    def find_steps(self, t: Lanes, lanes: int) -> Lanes:
        """Gives the local times of the forward clock."""
        local = -self.integrator.stepper.elapsed(t)
        missing = lanes & ~((local > self.low) & (local <= self.high))
        while missing:
            self.load_step(first_lane(missing), in_lane(local, first_lane(missing)))
            missing &= missing - 1
        self.integrator.give_up(lanes & self.rough)
        return local

    def follow(self, t: Lanes, entries: int, lanes: int) -> Lanes:
        """Put the forward solution in the ARG of `stored`, and give its elapsed time."""
        local = self.find_steps(t, lanes)
        self.interpolant.evaluate((local - self.start) / self.span, self.span, ARG, entries, False)
        return smaller(self.forward_base + local, self.forward_end)

    def slope(self, t: Lanes, state: int, out: int, lanes: int) -> None:
        vectors, elapsed = self.integrator.vectors, self.follow(t, self.stored.entries, lanes)
        self.model.call(self.model.pull_slope_routine, elapsed, self.stored.at(ARG), vectors.at(state), vectors.at(out))

    def first_landmark(self) -> Lanes:
        """`step` has set the first state, while the stored step that holds it was at hand."""
        integrator, size = self.integrator, self.stored.scalar.size
        start = smaller(self.forward_base - integrator.stepper.elapsed(integrator.stepper.t), self.forward_end)
        end = self.follow(integrator.stepper.end, size, integrator.passed)
        self.model.set_end(1, self.stored.at(ARG), size)
        return self.model.first_landmark(start, end)

    def step(self) -> int:
        integrator, stepper, size = self.integrator, self.integrator.stepper, self.stored.scalar.size
        integrator.plain = self.active
        integrator.reach = self.find_steps(stepper.t, self.active) - self.farthest
        if integrator.shared.integrator.system.has_landmarks:
            self.follow(stepper.t, size, self.active)
            self.model.set_end(0, self.stored.at(ARG), size)
        integrator.attempt()
        integrator.commit()
        self.untried = self.active & ~integrator.plain
        # It has arrived, or its clock must count from a nearer time.
        is_due = (stepper.t >= stepper.limit - stepper.base) | (stepper.t > -0.5 * stepper.base)
        leaving = self.untried | integrator.noisy | (integrator.passed & is_due)
        self.active, lanes = self.active & ~leaving, leaving
        while lanes:
            integrator.alight(first_lane(lanes))
            lanes &= lanes - 1
        return leaving
