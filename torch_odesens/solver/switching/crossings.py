"""Makes the crossings of one instant: those that were located, in their order, then the events that they cause."""

import math

import numpy as np

from ...graph.kinks import JUST_SPENT
from ...model.controls import (
    BEFORE_CROSSING,
    BEFORE_INSTANT,
    BLOCKS,
    FIRED,
    KINK,
    LIVE,
    MODES,
    SLACK,
    STATE_DEPENDENT,
    STOPS_AT_ZERO,
    TRIGGER,
    ZEROS_COUNT,
)
from ..integrator import LEAST_TRUSTED, Integrator
from ..margins import Margins
from ..programs import Programs
from ..progress import CHATTERING, EPSILON, GRAZING, INCONSISTENT, RUNNING, SINGULAR, STOPPED, Clock, Progress
from ..records import Floats, Ints
from ..settling import FARTHEST_TIME, PROBE_FACTOR
from ..system import ForwardSystem
from ..trajectory import POINT, Trajectory
from ..vectors import EXTRA, OWN, SPARE, STATE, TRIAL, Vectors
from .contract import Switching
from .events import RESETS, TERMINAL, Events
from .locator import Locator
from .noise import NoiseFilter
from .regularity import LEAST_JUMP, Regularity

# Each switch may rightly be crossed twice within a moment. This many more crossings are sliding.
MOST_QUICK_CROSSINGS = 100
# How many switches may each feed the next.
DEEPEST_NESTING = 64

# A kink's crossing is idle if its margin stayed within this many tolerances since the last one. After that many idle
# crossings in a row the state hovers there, and the kink gets slack that covers the noise.
IDLE_TOLERANCES, MOST_IDLE_CROSSINGS = 16, 8
# An event's function that falls to this share of itself in an instant has jumped to zero, as a remainder does.
TOUCHING = 1e-9

NO_CAUSE, CROSSED = -1, -2
# The stepper will begin afresh, so its vectors are free.
UNSETTLED_STATE, ON_THE_WAY = OWN, OWN + 1


class Crossings(Switching):
    """All the crossings of an instant take their time, with its derivatives, from the state before the first."""

    count: int
    first_event: int
    allows_slack: bool  # no derivative that is wanted needs the exact time of a kink

    located: Floats  # the reading at which the instant was found
    next_located: int
    causes: Ints  # for each event, the located switch that has changed its sign in this instant
    has_jumped: bool
    has_reset: bool
    stops: bool  # a terminal event has fired
    last_instant: float
    quick_crossings: int
    idle_crossings: Ints
    last_crossed: Floats

    first_floor: int  # of the switches that stop the `floored` states
    floored: Ints
    differentiated: float  # the inputs that the tangents reach, as bits
    noise: NoiseFilter
    regularity: Regularity
    locator: Locator
    events: Events
    trajectory: Trajectory
    integrator: Integrator
    system: ForwardSystem
    programs: Programs
    vectors: Vectors
    margins: Margins
    clock: Clock
    progress: Progress

    def __init__(self, locator: Locator, events: Events, trajectory: Trajectory, traits: np.ndarray) -> None:
        self.locator, self.events, self.trajectory = locator, events, trajectory
        self.integrator, self.system, self.margins = locator.integrator, locator.system, locator.margins
        self.programs, self.vectors = self.system.programs, self.system.vectors
        self.clock, self.progress = self.system.clock, self.system.progress
        self.count = count = len(traits)
        self.first_event = locator.first_event = count - events.count
        self.located, locator.low, locator.middle, locator.high, locator.aside = (np.zeros(2 * count) for _ in range(5))
        locator.peaks, locator.traits = np.zeros(count), traits
        self.causes, self.idle_crossings = [NO_CAUSE] * events.count, [0] * count
        self.last_crossed = [0.0] * count

    def resets(self, event: int) -> bool:
        return self.events.has(event, RESETS)

    def next_new_crossing(self, since: float) -> float:
        wait, aside = self.integrator.step.span, self.locator.aside
        while wait < FARTHEST_TIME:
            self.programs.read_guards(self.system.time_at(self.clock.t + wait), STATE, aside)
            switch = self.margins.next_spent(aside, 0)
            while switch >= 0:
                if self.last_crossed[switch] < since:
                    return self.clock.now() + wait
                switch = self.margins.next_spent(aside, switch + 1)
            wait *= PROBE_FACTOR
        return 0.0

    def slack_place(self, switch: int) -> int:
        return MODES + SLACK * self.count + switch

    def begin(self) -> None:
        controls, locator = self.programs.controls, self.locator
        for switch in range(self.count):
            controls[MODES + switch] = controls[self.slack_place(switch)] = 0.0
            locator.low[self.count + switch] = locator.peaks[switch] = 0.0
            self.idle_crossings[switch], self.last_crossed[switch] = 0, -1.0
        controls[ZEROS_COUNT] = 0.0
        self.events.begin()
        for event in range(self.events.count):
            self.causes[event] = CROSSED
        self.adopt_modes(STATE, NO_CAUSE)
        if self.vectors.has_algebraic:
            self.settle(STATE, NO_CAUSE)
        self.finish_instant()
        locator.stride = self.last_instant = 0.0
        self.quick_crossings = 0
        self.stops = False

    def settle(self, state: int, cause: int) -> None:
        """Bring the modes into line with `state`, and its algebraic entries into line with the modes."""
        if not self.vectors.has_algebraic:
            self.adopt_modes(state, cause)
            return
        for _ in range(DEEPEST_NESTING):
            if not self.integrator.constraints.satisfy(state, self.clock.t) or not self.adopt_modes(state, cause):
                return
        self.progress.status = INCONSISTENT

    def settle_after_jump(self, cause: int, was_reset: bool) -> None:
        """For the state in SPARE. The jump's program learns how far that moves the algebraic states."""
        vectors = self.vectors
        if not vectors.has_algebraic:
            self.settle(SPARE, cause)
            return
        vectors.copy(UNSETTLED_STATE, SPARE)
        if was_reset:
            self.integrator.constraints.follow(SPARE, STATE, ON_THE_WAY, self.clock.t)
        self.settle(SPARE, cause)
        vectors.axpby(UNSETTLED_STATE, 1.0, SPARE, -1.0, UNSETTLED_STATE)
        vectors.export(UNSETTLED_STATE, self.programs.controls, self.correction_place())

    def correction_place(self) -> int:
        return MODES + BLOCKS * self.count + self.vectors.size + 1

    def adopt_modes(self, state: int, cause: int) -> bool:
        """Those that have changed since the last reading, and those that change in turn. Says whether any had.

        An event keeps its mode, and notes the cause.
        """
        locator, time = self.locator, self.system.time_at(self.clock.t)
        for nesting in range(DEEPEST_NESTING):
            self.programs.read_guards(time, state, locator.middle)
            locator.low, locator.middle = locator.middle, locator.low
            adopted = False
            switch = self.margins.next_changed(locator.middle, locator.low, 0)
            while switch >= 0:
                if switch < self.first_event:
                    self.programs.controls[MODES + switch] = locator.low[self.count + switch]
                    self.located[switch] = 0.0
                    if self.regularity.has_powers or not locator.traits[switch] & KINK:
                        self.programs.controls[self.slack_place(switch)] = 0.0
                    adopted = True
                elif self.causes[switch - self.first_event] != CROSSED:
                    self.causes[switch - self.first_event] = cause
                switch = self.margins.next_changed(locator.middle, locator.low, switch + 1)
            if not adopted:
                return nesting > 0
        return True

    def scan(self) -> None:
        if self.noise.count and self.integrator.control.adaptive:
            self.noise.adjust_slack()
        found = self.locator.scan()
        self.readings, self.locator.readings = self.locator.readings, 0
        if not found:
            return
        controls, control = self.programs.controls, self.integrator.control
        self.pending, self.has_jumped, self.has_reset = True, False, False
        self.margins.copy(self.located, 0, self.locator.low, 0, 2 * self.count)
        self.margins.copy(controls, MODES + BEFORE_INSTANT * self.count, controls, MODES, self.count)
        self.next_located = 0
        # The clock is just past the crossing. If the state decides its time, rounding must not pick an output's side.
        self.last_before = self.clock.now() * (1 - 0.5 * EPSILON)
        if self.locator.traits[self.margins.next_spent(self.located, 0)] & STATE_DEPENDENT:
            self.last_before = self.clock.now() + self.locator.moment()
        self.vectors.copy(TRIAL, STATE)
        self.vectors.weigh(STATE, STATE)
        # A step that was cut short is no reason for a longer one.
        control.h = min(control.h, self.integrator.step.span)

    def cross(self) -> None:
        controls, asked = self.programs.controls, self.count
        controls[LIVE] = controls[ZEROS_COUNT] = 0.0
        switch = self.margins.next_spent(self.located, self.next_located)
        if switch >= 0:
            self.next_located = switch + 1
            self.change_mode(switch, self.located[asked + switch], switch)
            return
        self.next_located = self.count
        for event in range(self.events.count):
            switch = self.first_event + event
            if self.causes[event] >= 0 and abs(self.locator.low[asked + switch] - controls[MODES + switch]) > 0:
                self.change_mode(switch, self.locator.low[asked + switch], self.causes[event])
                return
        self.finish_instant()
        self.integrator.restart(LEAST_TRUSTED)
        if self.stops and self.progress.status == RUNNING:
            self.progress.status = STOPPED

    def finish_instant(self) -> None:
        """An event fires once in an instant. Whatever changed its sign after that is only adopted."""
        controls, low = self.programs.controls, self.locator.low
        for event in range(self.events.count):
            switch = self.first_event + event
            if self.causes[event] == CROSSED and abs(low[self.count + switch]) <= 1:
                controls[MODES + switch] = low[self.count + switch]
            elif not self.has_reset and 0 < low[switch] <= TOUCHING * self.located[switch] < math.inf:
                self.missed_event = event + 1
            self.causes[event] = NO_CAUSE
        if self.events.count:
            self.programs.read_guards(self.system.time_at(self.clock.t), STATE, low)
        self.locator.look_ahead()
        self.pending = False

    def change_mode(self, switch: int, mode: float, trigger: int) -> None:
        """Cross one switch, at the time that the margin of `trigger` decides."""
        controls, progress, moment = self.programs.controls, self.progress, self.locator.moment()
        now = self.clock.now()
        progress.crossings += 1
        self.quick_crossings = self.quick_crossings + 1 if now - self.last_instant <= moment else 0
        self.last_instant = self.last_crossed[switch] = now
        if self.quick_crossings > MOST_QUICK_CROSSINGS + 2 * self.count:
            progress.status = CHATTERING
            return
        # A solve that starts on a switch has the one-sided derivative of the side that it goes to.
        needs_jump = switch < self.first_event and (now > moment or self.locator.traits[switch] & STOPS_AT_ZERO != 0)
        controls[TRIGGER], controls[FIRED] = trigger, -1.0
        if self.allows_slack and self.locator.traits[switch] & KINK and self.watch_for_hovering(switch):
            needs_jump = False
        elif not self.locator.traits[switch] & KINK:
            controls[self.slack_place(switch)] = self.locator.peaks[switch] = 0.0

        old = controls[MODES + switch]
        self.margins.copy(controls, MODES + BEFORE_CROSSING * self.count, controls, MODES, self.count)
        controls[MODES + switch] = mode
        if needs_jump and self.vectors.rows > 1 and not self.allows_slack and self.locator.traits[switch] & KINK:
            needs_jump = not self.regularity.is_crossed_by_error(switch, self.system.time_at(self.clock.t))
        event = switch - self.first_event
        if event >= 0:
            self.causes[event] = CROSSED
            if self.events.fires(event, old, mode, now, moment):
                self.fire(event, trigger)
                return
            if old == 0 and self.events.is_idle_indicator(event):
                self.missed_event = event + 1
        if self.locator.traits[switch] & STOPS_AT_ZERO:
            self.notice_zeros()
            if old < 0:
                # It leaves zero at no speed, so what is compared with it could not tell the time by itself.
                self.vectors.set_entry(STATE, self.floored[switch - self.first_floor], JUST_SPENT)
        self.vectors.copy(SPARE, STATE)
        self.settle_after_jump(trigger, False)
        if needs_jump:
            self.note_jump(-1)
        else:
            self.trajectory.close_entry(POINT, progress.outputs)
        if needs_jump and self.vectors.rows > 1:
            self.jump_at_switch()
        else:
            self.vectors.copy(STATE, SPARE)

    def notice_zeros(self) -> None:
        """What is compared with a state that stops becomes equal to it without a crossing, so that counts as new."""
        low = self.locator.low
        switch = self.margins.next_zero(low, 0)
        while 0 <= switch < self.first_event:
            low[self.count + switch] = self.programs.controls[MODES + switch]
            switch = self.margins.next_zero(low, switch + 1)

    def note_jump(self, occurrence: int) -> None:
        self.trajectory.add_jump(occurrence, not self.has_jumped, self.progress.outputs)
        self.has_jumped = True

    def jump(self) -> None:
        time, order = self.system.time_at(self.clock.t), self.system.depth
        self.programs.jump(time, STATE)
        if order and self.regularity.is_singular(time, self.locator.moment(), order, self.differentiated, False):
            self.progress.status = SINGULAR

    def jump_at_switch(self) -> None:
        vectors = self.vectors
        vectors.copy(EXTRA, STATE)
        self.jump()
        if self.regularity.switch_grazes(self.system.time_at(self.clock.t)):
            vectors.axpby(EXTRA, 1.0, STATE, -1.0, EXTRA)
            if not vectors.norm(EXTRA) <= LEAST_JUMP:
                self.progress.status = GRAZING

    def fire(self, event: int, trigger: int) -> None:
        progress, batch, time = self.progress, self.system.batch, self.system.time_at(self.clock.t)
        self.programs.controls[FIRED] = event
        resets = self.resets(event)
        if self.vectors.has_algebraic:
            self.vectors.clear(SPARE)
            self.vectors.export(SPARE, self.programs.controls, self.correction_place())
        if resets:
            self.has_reset = True
            # The tangents' jump needs the slope after the reset, and so the modes after it.
            self.programs.jump(time, SPARE)
            self.settle_after_jump(trigger, True)
            # The shortest flight after a bounce must not slip between two readings.
            self.locator.stride = self.locator.moment()
        self.note_jump(progress.events)
        grazes = self.vectors.rows > 1 and self.regularity.grazes(time)
        if progress.events < batch.event_capacity:
            batch.fired[progress.events] = event
            if batch.keeps_results:
                self.programs.report(time, progress.events, grazes)
        progress.events, batch.last_event = progress.events + 1, self.clock.now()
        if resets:
            self.jump()
        if resets and grazes:
            progress.status = GRAZING
        elif self.events.has(event, TERMINAL):
            self.stops = True

    def watch_for_hovering(self, switch: int) -> bool:
        """A state that hovers on a kink crosses it by its own noise, again and again. Says whether it had slack."""
        controls, locator = self.programs.controls, self.locator
        slack = controls[self.slack_place(switch)]
        self.vectors.perturb(SPARE, STATE, 0.0, 1.0)
        self.programs.read_guards(self.system.time_at(self.clock.t), SPARE, locator.aside)
        tolerance, peak = abs(locator.aside[switch] - locator.low[switch]), locator.peaks[switch] - slack
        locator.peaks[switch] = controls[self.slack_place(switch)] = 0.0
        if peak < IDLE_TOLERANCES * tolerance and tolerance > 0:
            self.idle_crossings[switch] += 1
            if self.idle_crossings[switch] > MOST_IDLE_CROSSINGS:
                wanted = 2 * max(peak, slack, tolerance / IDLE_TOLERANCES)
                controls[self.slack_place(switch)] = min(wanted, 0.5 * IDLE_TOLERANCES * tolerance)
        else:
            self.idle_crossings[switch] = 0
        if self.regularity.ends_root(self.system.time_at(self.clock.t), locator.moment()):
            # Noise must not take it back under the root, where the Jacobian has no bound.
            controls[self.slack_place(switch)] = tolerance / IDLE_TOLERANCES
        return slack > 0
