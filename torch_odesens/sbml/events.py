"""SBML's events, as conditions and resets that the solver understands.

The solver finds when a condition turns true. All else that SBML asks for is kept in further states, whose slopes are
zero: the last value of each trigger, and places for the executions that are waiting, each with its time and its values.

A *round* is one pass of SBML's algorithm. It notes the triggers that have changed, which schedules and cancels
executions, and then makes the one that is due and has the highest priority. The solver fires each condition only once
in an instant, so a counter of the rounds passes a ladder of levels, each of which asks for one more.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import NamedTuple

from .equations import Equations, Event, Meanings
from .formulas import (
    FALSE,
    STEPS,
    TIME,
    ZERO,
    Formula,
    apply,
    as_condition,
    as_value,
    ordered,
    substitute,
    symbol,
    symbols_in,
    where,
)

ROUND, TROUBLE = symbol(("rounds",)), symbol(("trouble",))
# The values of TROUBLE: there are too few places or levels; priorities that may change decide among events whose
# times are differentiated; or SBML asks for a random choice.
CROWDED, UNORDERED, TIED = 1, 2, 3
# `time == c` is taken to hold for this share of c. The solver cannot tell apart times within 1e-10 of each other.
_INSTANT = 1e-8
_LOWEST_PRIORITY = -1e300
# A delay of zero that is differentiated lasts for this share of the time and this much more. The solver then locates
# its end, and so gives its derivative.
_LEAST_DELAY_SHARE, LEAST_DELAY = 1e-15, 1e-30


def _any(conditions: Iterable[Formula]) -> Formula:
    return reduce(Formula.__or__, conditions, FALSE)


def _is_set(flag: Formula) -> Formula:
    return apply("gt", flag, 0.5)


class _Place(NamedTuple):
    """The states for one waiting execution of an event. `saved` has those for its values, by target."""

    is_waiting: Formula
    due: Formula | None
    saved: Meanings


def _with_instants(event: Event, flowing: set[Formula]) -> Event:
    """With each equality of the time as a short window, since a solver sees only changes of sign."""
    moving, windows = {TIME, *flowing}, {}
    for node in ordered([event.trigger]):
        sides = [arg for arg in node.args if arg in moving]
        if sides and node.op in ("eq", "ne"):
            if sides != [TIME]:
                raise NotImplementedError(
                    f"The trigger of the event {event.name} tests a continuously changing value for equality, which is "
                    "not supported. Use an inequality."
                )
            [c] = [arg for arg in node.args if arg is not TIME]
            window = apply("ge", TIME, c) & apply("le", TIME, c + apply("abs", c) * _INSTANT)
            windows[node] = window if node.op == "eq" else ~window
        elif sides and not node.is_condition and node.op not in STEPS:
            moving.add(node)
    return event._replace(trigger=as_condition(substitute([event.trigger], windows)[0]))


def _order_matters(events: Sequence[Event], kept: dict[str, Formula]) -> set[int]:
    """Those events with a priority whose place among others of the same priority may change the result."""
    writes = [{kept[x.value] for x in event.assignments} for event in events]
    reads = []
    for event in events:
        late = [] if event.uses_values_from_trigger_time else list(event.assignments.values())
        reads.append(set(symbols_in([event.trigger, event.priority or ZERO, *late])))
    ranked = [k for k, event in enumerate(events) if event.priority]
    pairs = [(i, j) for i in ranked for j in range(len(events)) if i != j and writes[i] & (writes[j] | reads[j])]
    # What one event sets off may in turn meet any other.
    sets_off = any(not writes[i].isdisjoint(symbols_in([events[j].trigger])) for i, j in pairs)
    return set(ranked) if sets_off else {k for pair in pairs for k in pair}.intersection(ranked)


class Agenda:
    """The formulas that run a model's events, in terms of the time, the constants, and the states with these added.

    Args:
        capacity: how many executions of one event may wait at once. The levels grow with it.
        is_differentiated: tells whether a formula reads a value by which derivatives may be taken.

    Attributes:
        states: the added ones. Those of a smaller capacity come first.
        start: their values at the start.
        levels: how many rounds one instant may have.
    """

    def __init__(self, equations: Equations, capacity: int, is_differentiated: Callable[[Formula], bool]) -> None:
        self._equations, self._is_differentiated = equations, is_differentiated
        flowing = {x for x, slope in zip(equations.states, equations.slopes, strict=True) if slope is not ZERO}
        events = [_with_instants(self._expanded(event), flowing) for event in equations.events]
        # The solver fires in the order given, and gives each firing the derivative of its own trigger's time.
        self._events = sorted(
            events, key=lambda e: -e.priority.value if e.priority and e.priority.is_number else math.inf
        )
        self._last = [symbol(("trigger", k)) for k in range(len(events))]
        self.states = [TROUBLE, ROUND, *self._last]
        self._places: list[list[_Place]] = [[] for _ in events]
        changing = {TIME, *equations.states}
        for rank in range(capacity):
            for k, event in enumerate(self._events):
                if rank == 0 or event.persistent:
                    self._add_place(k, event, changing)
        self.start = [0.0, 0.0, *(float(event.initial_value) for event in self._events)]
        self.start += [0.0] * (len(self.states) - len(self.start))
        self.levels = 2 * capacity * (len(events) + 2)

    def _expanded(self, event: Event) -> Event:
        expand = self._equations.expand
        delay = event.delay and expand([event.delay])[0]
        if delay and self._is_differentiated(delay):
            delay += where(apply("eq", delay, 0), apply("abs", TIME) * _LEAST_DELAY_SHARE + LEAST_DELAY, 0)
        return event._replace(
            trigger=as_condition(expand([event.trigger])[0]),
            delay=delay,
            priority=event.priority and expand([event.priority])[0],
            assignments=dict(zip(event.assignments, expand(event.assignments.values()), strict=True)),
        )

    def _add_place(self, k: int, event: Event, changing: set[Formula]) -> None:
        name = k, len(self._places[k])
        saved = {
            x: symbol(("saved", *name, x.value))
            for x, value in event.assignments.items()
            if event.uses_values_from_trigger_time and not changing.isdisjoint(symbols_in([value]))
        }
        place = _Place(symbol(("waiting", *name)), event.delay and symbol(("due", *name)), saved)
        self._places[k].append(place)
        self.states += filter(None, [place.is_waiting, place.due, *saved.values()])

    def rises(self) -> list[Formula]:
        """For each event, whether its trigger has turned true since that was last noted."""
        return [event.trigger & ~_is_set(last) for event, last in zip(self._events, self._last, strict=True)]

    def _falls(self) -> list[Formula]:
        return [~event.trigger & _is_set(last) for event, last in zip(self._events, self._last, strict=True)]

    @staticmethod
    def _is_due(place: _Place, now: Formula) -> Formula:
        return _is_set(place.is_waiting) & apply("ge", now, place.due) if place.due else _is_set(place.is_waiting)

    def _dues(self, now: Formula) -> list[Formula]:
        return [self._is_due(place, now) for places in self._places for place in places]

    def calls_for_rounds(self) -> list[Formula]:
        """The conditions, besides `rises`, on which the solver must make a round."""
        return [*self._dues(TIME), *self._falls(), *(apply("gt", ROUND, k + 0.5) for k in range(self.levels))]

    def has_work(self, now: Formula, only_by_time: bool = False) -> Formula:
        """Whether a round would do anything, with executions due by `now`; or whether the time may be the cause."""
        changes = [x for x in (*self.rises(), *self._falls()) if not only_by_time or TIME in symbols_in([x])]
        return _any([*changes, *self._dues(now)])

    def note_rises(self, fired: Sequence[Formula]) -> Meanings:
        """The states that change when the triggers with a nonzero entry in `fired` turn true."""
        return self._note([_is_set(last) | _is_set(x) for last, x in zip(self._last, fired, strict=True)])

    def _note(self, triggers: Sequence[Formula]) -> Meanings:
        new, is_crowded = {}, FALSE
        for event, trigger, last, places in zip(self._events, triggers, self._last, self._places, strict=True):
            new[last], needs_place = trigger, trigger & ~_is_set(last)
            for place in places:
                stays = _is_set(place.is_waiting) if event.persistent else _is_set(place.is_waiting) & trigger
                enters, needs_place = needs_place & ~stays, needs_place & stays
                new[place.is_waiting] = stays | enters
                if place.due and event.delay:
                    new[place.due] = where(enters, TIME + event.delay, place.due)
                new |= {saved: where(enters, event.assignments[x], saved) for x, saved in place.saved.items()}
            is_crowded |= needs_place
        new[TROUBLE] = where(is_crowded, CROWDED, TROUBLE)
        return {x: as_value(value) for x, value in new.items()}

    def _foremost(self, now: Formula) -> list[Formula]:
        """For each event, whether it is due and none that is due has a higher priority."""
        dues = [_any(self._is_due(place, now) for place in places) for places in self._places]
        if not any(event.priority for event in self._events):
            return dues
        priorities = [apply("maximum", event.priority or _LOWEST_PRIORITY, _LOWEST_PRIORITY) for event in self._events]
        ranks = [where(is_due, priority, _LOWEST_PRIORITY) for is_due, priority in zip(dues, priorities, strict=True)]
        highest = reduce(lambda a, b: apply("maximum", a, b), ranks)
        return [is_due & apply("ge", rank, highest) for is_due, rank in zip(dues, ranks, strict=True)]

    def _execute(self, now: Formula) -> Meanings:
        equations, sensitive = self._equations, _order_matters(self._events, self._equations.kept)
        new: Meanings = {}
        has_chosen = has_rival = is_tied = FALSE
        for k, (event, is_foremost) in enumerate(zip(self._events, self._foremost(now), strict=True)):
            if k in sensitive:
                is_tied, has_rival = is_tied | has_rival & is_foremost, has_rival | is_foremost
            for place in self._places[k]:
                is_chosen = is_foremost & self._is_due(place, now) & ~has_chosen
                has_chosen |= is_chosen
                new[place.is_waiting] = where(is_chosen, 0, place.is_waiting)
                for x, value in (event.assignments | place.saved).items():
                    kept = equations.kept[x.value]
                    if kept is not x:
                        value *= equations.expand([equations.species[x.value].size])[0]
                    new[kept] = where(is_chosen, value, new.get(kept, kept))
        trouble = where(is_tied, TIED, where(self._is_unordered(now), UNORDERED, TROUBLE))
        return new | self._dilutions(new) | {TROUBLE: trouble}

    def _is_unordered(self, now: Formula) -> Formula:
        """Whether events are due that the solver may have met in another order than their priorities have.

        Each would then get the derivative of the other's time.
        """
        changing, is_unordered = set(self._equations.states), FALSE
        timings = [event.trigger + (event.delay or 0) for event in self._events]
        if not any(self._is_differentiated(x) for x in [*timings, *self._equations.expand(self._equations.slopes)]):
            return FALSE
        moves = [self._is_differentiated(x) or not changing.isdisjoint(symbols_in([x])) for x in timings]
        dues = [_any(self._is_due(place, now) for place in places) for places in self._places]
        for i, event in enumerate(self._events):
            if event.priority and not event.priority.is_number:
                rivals = [k for k, x in enumerate(timings) if x is not timings[i] and (moves[i] or moves[k])]
                is_unordered |= dues[i] & _any(dues[k] for k in rivals)
        return is_unordered

    def _dilutions(self, new: Meanings) -> Meanings:
        """An event that resizes a compartment keeps the amounts in it, also where a state is a concentration."""
        equations, diluted = self._equations, {}
        for x in equations.states[: len(equations.states) - len(equations.algebraic)]:
            species = equations.species.get(x.value)
            if species and species.is_concentration:
                [size] = equations.expand([species.size])
                if set(symbols_in([size])) & set(equations.algebraic):
                    raise NotImplementedError(
                        f"Events are not supported while {x.value} has a rate rule and an algebraic rule gives the "
                        "size of its compartment."
                    )
                [resized] = substitute([size], new)
                if resized is not size:
                    diluted[x] = new.get(x, x) * (size / resized)
        return diluted

    def round(self, now: Formula) -> Meanings:
        """The states that one round changes, with executions due by `now`."""
        noted, executed = self._note([event.trigger for event in self._events]), self._execute(now)
        new = noted | dict(zip(executed, substitute(executed.values(), noted), strict=True))
        if self._equations.algebraic:
            # The triggers can be judged only once the algebraic states have followed.
            [goes_on] = substitute([_any(self._dues(now))], noted)
        else:
            [goes_on] = substitute([self.has_work(now)], new)
        new[ROUND] = where(goes_on, ROUND + 1, 0)
        new[TROUBLE] = where(apply("gt", new[ROUND], self.levels + 0.5), CROWDED, new[TROUBLE])
        return new
