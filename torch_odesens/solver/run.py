"""The whole state of a solve. A driver can stop after any step and go on from this record."""

from typing import Annotated, Any

from ..errors import Status

Floats = Annotated[Any, "floats"]  # a flat float64 array on the host
Ints = Annotated[Any, "ints"]  # a flat int64 array on the host
Bank = Annotated[Any, "floats"]  # augmented states, by number: in a flat array natively, else tensors
Kernel = Annotated[Any, "ints"]  # a program, ready to call

RUNNING = 2
SUCCESS = int(Status.SUCCESS)
STOPPED = int(Status.STOPPED)
NON_FINITE = int(Status.NON_FINITE)
STEP_TOO_SMALL = int(Status.STEP_TOO_SMALL)
TOO_MANY_STEPS = int(Status.TOO_MANY_STEPS)
STIFF = int(Status.STIFF)
CHATTERING = int(Status.CHATTERING)

EPSILON = 2.0**-52

# Rows of `Run.rows`. From BASE on they are the last step's interpolant: its start and its stages, or
# the backward differences.
NEW, ARG, ERROR, SCALE, ATOL, SPARE, EXTRA, BASE = range(8)

# Entries of `Run.summary`.
STATUS, REACHED, STEPS, REJECTED, EVALUATIONS, JACOBIANS, FACTORISATIONS, CROSSINGS, OUTPUTS, EVENTS = range(10)
SUMMARY_SIZE = 10


class Run:
    """Times are elapsed since `origin` and increase; the reverse sweep counts back from its own origin."""

    # The augmented state is `tangents` rows of `width` entries: `size` states, then any parameter gradients.
    size: int
    width: int
    tangents: int
    stride: int
    rows: Bank
    weights: Floats
    unit: Floats

    # The model.
    slope: Kernel
    guards: Kernel
    jump: Kernel
    report: Kernel
    jacobian: Kernel
    data: Floats
    seeds: Floats
    controls: Floats
    origin: float
    sign: float
    edge_window: float

    # The method.
    stiff: int
    adaptive: int
    order: int
    stages: int
    all_stages: int
    estimates: int
    terms: int
    matrix: Floats
    nodes: Floats
    error_weights: Floats
    interpolant: Floats
    kappa: Floats

    # Step control.
    rtol: float
    pooling: float
    averaged: int
    resolution: float
    safety: float
    most_growth: float
    most_shrinkage: float
    first_step: float
    min_step: float
    max_step: float
    max_step_share: float
    step_size: float
    max_steps: int
    stops: Floats
    stop_count: int

    # Batch of a batch follow each other in these arrays, `*_stride` apart.
    members: int
    member: int
    initial: Bank
    initial_stride: int
    atol: Bank
    atol_stride: int
    times: Floats
    times_stride: int
    clock: Floats
    clock_stride: int
    data_stride: int
    seeds_stride: int
    stops_stride: int
    out: Bank
    time_count: int
    summary: Floats

    # Progress. The last step went from `start` over `span`; a crossing may have cut it short at `t`.
    status: int
    fuel: int
    t: float
    h: float
    best_step: float
    start: float
    span: float
    fresh: int
    pending: int
    dense: int
    failures: int
    forced: int
    non_finite: int
    stiff_checks: int
    output: int
    stop: int
    steps: int
    rejected: int
    evaluations: int

    # Newton's method.
    equal_steps: int
    jacobian_age: int
    factored: float
    rate: float
    jacobians: int
    factorisations: int
    lower: int
    upper: int
    colours: int
    ordering: Ints
    probes: Bank
    responses: Bank
    factors: Bank
    pivots: Ints
    scratch: Floats
    getrf: int
    getrs: int

    # Switches and events. The three readings each hold the margins, then the modes asked for.
    switches: int
    releasable: int
    may_release: int
    first_event: int
    low: Floats
    middle: Floats
    high: Floats
    scan_step: float
    crossing: int
    crossings: int
    last_crossing: float
    quick_crossings: int
    event_rules: Ints
    event_history: Floats
    events: int
    event_capacity: int
    reports: Bank
    fired: Ints

    # The tape holds the entries from `first_entry` on; the solve pauses at `last_entry`.
    taping: int
    entries: int
    first_entry: int
    last_entry: int
    smooth_since: int
    tape: Bank
    tape_rows: int
    headers: Floats
    header_size: int

    # The reverse sweep, over the tape of `primal`.
    backward: int
    discrete: int
    primal: int
    entry: int
    bottom: int
    cursor: int
    reach: float
    stage_used: Floats
    cotangents: Bank
    event_cotangents: Floats
