"""The reverse sweep over a tape. Row NEW holds the cotangent of the state, then the parameters' gradient."""

from ..model.controls import MODES
from . import dense, explicit, stepping, system, tape, vectors
from .run import ARG, BASE, EXTRA, NEW, RUNNING, SPARE, Run

# An adjoint step spans at most this many forward steps, lest it jump over a pulse that they resolved.
MOST_STEPS_SPANNED = 4


def sweep(s: Run) -> None:
    """Work back from `s.entry` until the tape or the fuel is spent."""
    f = vectors.primal(s)
    while s.status == RUNNING and s.fuel > 0 and s.entry >= 0:
        s.fuel -= 1
        kind = tape.read(f, s.entry, tape.KIND)
        if kind == tape.STEP and not s.discrete:
            integrate(s, f)
            continue
        first_output = int(tape.read(f, s.entry, tape.FIRST_OUTPUT))
        tape.restore_controls(f, s.entry)
        if kind == tape.STEP:
            pull_step(s, f, first_output)
        elif kind == tape.JUMP:
            pull_jump(s, f)
        for output in range(first_output, s.output):
            vectors.absorb(s, NEW, output, 1.0)
        s.output = first_output
        s.fresh = 1
        s.entry -= 1


def pull_jump(s: Run, f: Run) -> None:
    event = int(tape.read(f, s.entry, tape.DETAIL))
    if f.first_event < f.switches:
        # The cotangents begin with a row of zeros, for crossings that are no event.
        vectors.copy_floats(
            f.controls, MODES + 2 * f.switches, s.event_cotangents, (event + 1) * (f.size + 1), f.size + 1
        )
    vectors.copy(f, f.rows, ARG, f.tape, s.entry * f.tape_rows)
    vectors.call(s.jump, system.model_time(f, tape.read(f, s.entry, tape.END)), f, ARG, s, NEW, SPARE)
    vectors.replace_states(s, NEW, SPARE)


def integrate(s: Run, f: Run) -> None:
    """Do one thing on a smooth stretch of steps: take in an output, leave the stretch, or try a step."""
    s.bottom = int(tape.read(f, s.entry, tape.SMOOTH_SINCE)) if s.adaptive else s.entry
    end = tape.read(f, s.bottom, tape.START)
    waiting = s.output > tape.read(f, s.bottom, tape.FIRST_OUTPUT)
    target = max(end, f.times[s.output - 1]) if waiting else end
    # Counting from a nearby origin leaves digits for short steps, both after an output and near the start.
    if s.t >= s.origin - target:
        s.origin, s.t = target, 0.0
        if waiting and f.times[s.output - 1] >= target:
            s.output -= 1
            vectors.absorb(s, NEW, s.output, 1.0)
            s.fresh = 1
        else:
            s.entry = s.bottom - 1
        return
    if s.t > 0.5 * s.origin and s.adaptive:
        s.origin, s.t = s.origin - s.t, 0.0
    far = min(s.cursor, s.entry) - MOST_STEPS_SPANNED
    if not s.failures:
        s.reach = s.origin - s.t - tape.read(f, far, tape.START) if far > s.bottom else 0.0
    stepping.step(s, s.origin - target)


def pull_step(s: Run, f: Run, first_output: int) -> None:
    """The exact transpose of one explicit step and of the outputs interpolated in it.

    Row BASE + stage becomes the cotangent of that stage's state.
    """
    start, h = tape.read(f, s.entry, tape.START), tape.read(f, s.entry, tape.SPAN)
    end = tape.read(f, s.entry, tape.END)
    whole = end - start == h
    for stage in range(f.all_stages - 1, -1, -1):
        used = False
        for later in range(stage + 1, f.all_stages):
            s.weights[later - stage - 1] = h * f.matrix[later * f.all_stages + stage] * s.stage_used[later]
            used = used or s.weights[later - stage - 1] != 0
        own = h * dense.stage_weight(f, stage, 1.0 if whole else (end - start) / h)
        if used:
            vectors.combine(s, EXTRA, s.rows, BASE + stage + 1, f.all_stages - stage - 1, s.tangents)
            vectors.mix(s, EXTRA, 1.0, EXTRA, own, NEW)
        else:
            vectors.mix(s, EXTRA, own, NEW, 0.0, NEW)
        used = used or own != 0
        for output in range(first_output, s.output):
            weight = h * dense.stage_weight(f, stage, (f.times[output] - start) / h)
            if weight != 0:
                vectors.absorb(s, EXTRA, output, weight)
                used = True
        s.stage_used[stage] = 1.0 if used else 0.0
        if used:
            vectors.stage_state(f, ARG, f.tape, s.entry * f.tape_rows, stage, h)
            t = explicit.stage_time(f, stage, start, h, end if whole else start + h)
            vectors.call(s.slope, system.model_time(f, t), f, ARG, s, EXTRA, BASE + stage)
            s.evaluations += 1
        else:
            vectors.clear(s, BASE + stage)
    for stage in range(f.all_stages):
        s.weights[stage] = s.stage_used[stage]
    vectors.combine(s, EXTRA, s.rows, BASE, f.all_stages, s.tangents)
    vectors.mix(s, NEW, 1.0, NEW, 1.0, EXTRA)
