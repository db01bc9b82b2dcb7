"""Finding where a switch or an event is crossed within a step, and crossing it."""

from ..model.controls import FIRED, LIVE, MODES, RELEASED
from . import stepping, system, tape, vectors
from .run import CHATTERING, EPSILON, NEW, SPARE, STOPPED, Floats, Run

# Columns of `Run.event_rules` and of `Run.event_history`.
DIRECTION, RESETS, TERMINAL, TIMED, RULE_SIZE = range(5)
LAST_TIME, LAST_DIRECTION, LAST_GAP, LONGEST_GAP, HISTORY_SIZE = range(5)

MOST_QUICK_CROSSINGS = 100
DEEPEST_NESTING = 64


def moment(s: Run) -> float:
    """A time too short to tell two crossings apart."""
    return 64 * EPSILON * abs(s.origin) + max(1e-10, 64 * s.resolution) * s.t + 1e-14 * s.span


def read(s: Run, t: float, reading: Floats) -> None:
    stepping.interpolate(s, t, SPARE, 1)
    vectors.read_guards(s, system.model_time(s, t), SPARE, reading)


def settle(s: Run, state: int) -> None:
    """Adopt the modes that have changed since the reading `low`, and those that change in turn."""
    for _ in range(DEEPEST_NESTING):
        vectors.read_guards(s, system.model_time(s, s.t), state, s.middle)
        s.low, s.middle = s.middle, s.low
        if not vectors.adopt_changes(s, MODES, s.middle, s.low):
            return


def begin(s: Run) -> None:
    """Put each switch in the mode that the initial state asks for."""
    for k in range(2 * s.switches):
        s.controls[MODES + k] = 0.0
        s.low[k] = 0.0
    for k in range(HISTORY_SIZE * (s.switches - s.first_event)):
        s.event_history[k] = 0.0
    settle(s, NEW)
    s.scan_step = 0.0
    s.last_crossing = 0.0
    s.quick_crossings = 0


def scan(s: Run) -> None:
    """Walk the last step, and cut it short just past the first crossing.

    The walk has its own stride, which follows how the margins bend: the state may be at rest, and the
    step long, while a guard swings.
    """
    a = s.start
    shortest = s.span / 1024
    if s.scan_step == 0:
        s.scan_step = shortest
    while a < s.t:
        b = min(a + max(s.scan_step, system.smallest_step(s)), s.t)
        middle = 0.5 * (a + b)
        read(s, middle, s.middle)
        read(s, b, s.high)
        if b - a > max(shortest, 2 * system.smallest_step(s)) and not vectors.resolved(s):
            s.scan_step = 0.5 * (b - a)
        elif vectors.earliest(s, s.low, s.middle) >= 0:
            s.high, s.middle = s.middle, s.high
            locate(s, a, middle)
            return
        elif vectors.earliest(s, s.middle, s.high) >= 0:
            s.low, s.middle = s.middle, s.low
            locate(s, middle, b)
            return
        else:
            s.scan_step = max(s.scan_step, 2 * (b - a))
            s.low, s.high = s.high, s.low
            a = b


def locate(s: Run, a: float, b: float) -> None:
    """Narrow [a, b] round the first crossing by the Illinois method, and end the step at its far side."""
    tolerance = max(2 * EPSILON * b, 1e-3 * EPSILON * s.span)
    bias, last_side, iteration = 1.0, 0, 0
    while b - a > 2 * tolerance:
        x = vectors.earliest(s, s.low, s.high)
        x = bias * x / (bias * x + (1 - x))
        iteration += 1
        if not 0 <= x <= 1 or (iteration > 8 and iteration % 2):
            x = 0.5
        t = min(max(a + x * (b - a), a + tolerance), b - tolerance)
        read(s, t, s.middle)
        side = 1 if vectors.earliest(s, s.low, s.middle) >= 0 else -1
        if side > 0:
            s.high, s.middle, b = s.middle, s.high, t
        else:
            s.low, s.middle, a = s.middle, s.low, t
        bias = bias * (0.5 if side > 0 else 2.0) if side == last_side else 1.0
        last_side = side
    stepping.interpolate(s, b, NEW, s.tangents)
    s.low, s.high = s.high, s.low
    s.t = b
    s.crossing = 1
    s.h = min(s.h, s.span)  # A step that was cut short is no reason for a longer one.


def fires(s: Run, event: int, old: float, new: float) -> bool:
    """Whether this change of an event's sign is an occurrence of the event."""
    rules, past = event * RULE_SIZE, event * HISTORY_SIZE
    direction = 1.0 if new > old else -1.0
    if s.event_rules[rules + DIRECTION] * direction < 0 or (old == 0 and not s.event_rules[rules + TIMED]):
        return False
    if s.event_history[past + LAST_DIRECTION]:
        gap = s.t - s.event_history[past + LAST_TIME]
        if gap <= moment(s) and direction != s.event_history[past + LAST_DIRECTION]:
            return False  # A reset sent the state back over the surface that it had only just passed.
        # Bounces soon become too low for the state to show, so their pile-up must be caught early.
        last, longest = s.event_history[past + LAST_GAP], s.event_history[past + LONGEST_GAP]
        shrinking = gap < last < 0.1 * longest and gap < 1e-4 * longest
        if gap <= moment(s) or (shrinking and s.event_rules[rules + RESETS]):
            s.status = CHATTERING
            return False
        s.event_history[past + LAST_GAP] = gap
        s.event_history[past + LONGEST_GAP] = max(gap, longest)
    s.event_history[past + LAST_TIME] = s.t
    s.event_history[past + LAST_DIRECTION] = direction
    return True


def cross(s: Run) -> None:
    """Change the mode of one switch whose margin has run out, and apply the jump."""
    switch = vectors.first_spent(s, s.low)
    s.controls[LIVE] = 0.0
    if switch < 0:
        # A state that hovers on a kink crosses it by rounding alone, again and again.
        most = MOST_QUICK_CROSSINGS // 2 + s.switches
        if s.may_release and (s.crossings > 2 * most + s.steps // 16 or s.quick_crossings > most):
            s.controls[RELEASED] = 1.0
        s.crossing = 0
        s.fresh = 1
        return
    s.crossings += 1
    # Each switch may rightly be crossed at the same moment; more often than that is sliding.
    s.quick_crossings = s.quick_crossings + 1 if s.t - s.last_crossing <= moment(s) else 0
    s.last_crossing = s.t
    if s.quick_crossings > MOST_QUICK_CROSSINGS + 2 * s.switches:
        s.status = CHATTERING
        return

    t = system.model_time(s, s.t)
    old, new = s.controls[MODES + switch], s.low[s.switches + switch]
    vectors.copy_floats(s.controls, MODES + s.switches, s.controls, MODES, s.switches)
    s.controls[MODES + switch] = new
    s.controls[FIRED] = switch
    event = switch - s.first_event
    fired = event >= 0 and fires(s, event, old, new)
    if fired and s.event_rules[event * RULE_SIZE + RESETS]:
        vectors.call(s.jump, t, s, NEW, s, NEW, SPARE)
        settle(s, SPARE)
        # The shortest flight after a bounce must not slip between two readings.
        s.scan_step = moment(s)
    else:
        settle(s, NEW)

    # A solve that starts on a switch has the one-sided derivative of the side that it goes to.
    if not fired and (event >= 0 or (s.steps <= 1 and s.t <= moment(s))):
        tape.write(s, tape.POINT, 0, s.output)
        return
    tape.write(s, tape.JUMP, s.events if fired else -1, s.output)
    if fired:
        if s.events < s.event_capacity:
            vectors.report(s, t, NEW)
            s.fired[s.events] = event
        s.events += 1
        if s.event_rules[event * RULE_SIZE + TERMINAL]:
            s.status = STOPPED
    if fired or s.tangents > 1:
        vectors.call(s.jump, t, s, NEW, s, NEW, SPARE)
        vectors.copy(s, s.rows, NEW, s.rows, SPARE)
