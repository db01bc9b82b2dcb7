"""The contract for vectors. Drivers name them by number, and a back end holds them.

A vector has one row for the state and one for each tangent. A row has `size` states; in the reverse sweep those are
cotangents, and the gradient by the parameters follows them.
"""

from abc import abstractmethod

from .records import Floats, Record

STATE = 0  # at the present time
TRIAL = 1  # at the end of the step being tried; in a crossing, the state before it
ATOL = 2  # the absolute tolerance that was asked for
FLOOR = 3  # that, or what rounding allows if it is more
SCALE = 4  # the inverse of each entry's whole tolerance
PEAK = 5  # going forward, the largest size of each entry so far
CARRY = PEAK  # going back, the cotangent of the state before a crossing
ARG, ERROR, SPARE, EXTRA = range(6, 10)  # free for any use
LIFTED = 10  # see `lift_negatives`
LAST_LOOK, LAST_STEP, WINDOW_START, REST = range(11, 15)  # states on the way to a steady one
SWIFTEST = 15  # the largest slope of each state so far, times the time since the last restart
OWN = 16  # the first of the stepper's own
STORED = 100  # the first of the trajectory's
MOST_WEIGHTS, BASES = 32, 20
# A push is at least this many roundings of the state.
LEAST_PUSH = 1000

# The fractional parts of its multiples are as irregular as numbers can be.
GOLDEN = 0.6180339887498949


class FusedPasses(Record):
    """Work on many vectors that a back end may do in one pass. `Vectors` has a default for each."""

    @abstractmethod
    def extrapolate(self, out: int, weighted: int, first: int, order: int, table: Floats, factor: float) -> None:
        """Of the backward differences 0 to `order` from `first` on: their sum, and factor times their sum by `table`.

        The table's entry for difference 0 is zero.
        """

    @abstractmethod
    def blend_weights(self, table: Floats, stride: int, terms: int, count: int) -> None:
        """`count` weights from the second on become the sum of the table's rows, times those from BASES on."""

    @abstractmethod
    def add_difference(self, first: int, order: int, x: int) -> None:
        """Move the differences 0 to `order` + 2 on by a step, in which x is the new one of `order` + 1."""


class Vectors(FusedPasses):
    """The vectors of one run, and the arithmetic on them. A result may take the place of an argument."""

    size: int
    width: int
    rows: int
    has_algebraic: bool
    differential: Floats  # the diagonal D of D y' = f: for each entry of a row, one, or zero for an algebraic state
    weights: Floats  # set by the caller of `combine`
    rtol: float
    averaged: int  # see `norm`
    resolution: float  # the relative spacing of the entries' numbers
    huge: float  # an entry above this is about to overflow

    @abstractmethod
    def copy(self, out: int, x: int) -> None: ...

    @abstractmethod
    def clear(self, out: int) -> None: ...

    @abstractmethod
    def axpby(self, out: int, a: float, x: int, b: float, y: int) -> None:
        """out = a x + b y."""

    @abstractmethod
    def combine(self, out: int, first: int, count: int, rows: int) -> None:
        """out = the sum of `count` vectors from `first` on, times `weights`, in at least the first `rows` rows."""

    @abstractmethod
    def advance(self, out: int, first: int, h: float, table: Floats, at: int, count: int) -> None:
        """out = vector `first` + h * the sum of the `count` vectors after it, times the numbers from `table[at]` on."""

    @abstractmethod
    def residual(self, x: int, a: float, b: float, y: int, rows: int) -> None:
        """x = a x - b D y, in that many rows."""

    @abstractmethod
    def spread_correction(self, x: int, first: int, second: int, third: int, rows: int) -> float:
        """Add that many rows of x to those of three other vectors, and give their `norm`."""

    @abstractmethod
    def weigh(self, x: int, y: int) -> None:
        """SCALE = 1 / (FLOOR + rtol max(|x|, |y|))."""

    @abstractmethod
    def norm(self, x: int) -> float:
        """The largest entry of x * SCALE; NaN if any is.

        With `averaged` above one, a row's states and its parameters each count by their root mean square instead,
        taken as if over no more than that many entries.
        """

    @abstractmethod
    def state_norm(self, x: int) -> float:
        """The same, of the first row."""

    @abstractmethod
    def worst_state(self, x: int) -> float:
        """The largest entry of x * SCALE among the states of the first row, never a mean."""

    @abstractmethod
    def entry(self, x: int, k: int) -> float:
        """Of the first row."""

    @abstractmethod
    def set_entry(self, x: int, k: int, value: float) -> None: ...

    @abstractmethod
    def next_falling(self, first: int, reach: float) -> int:
        """The next state that from STATE to TRIAL falls below zero, or below -`reach` times its ATOL; or -1."""

    @abstractmethod
    def export(self, x: int, to: Floats, at: int) -> None:
        """Copy the first row out."""

    def track_peak(self) -> None:
        self.track(PEAK, STATE, self.rows)

    def extrapolate(self, out: int, weighted: int, first: int, order: int, table: Floats, factor: float) -> None:
        for k in range(order + 1):
            self.weights[k] = 1.0
        self.combine(out, first, order + 1, self.rows)
        for k in range(order):
            self.weights[k] = factor * table[k + 1]
        self.combine(weighted, first + 1, order, self.rows)

    def blend_weights(self, table: Floats, stride: int, terms: int, count: int) -> None:
        for k in range(count):
            self.weights[1 + k] = 0.0
            for term in range(terms):
                self.weights[1 + k] += self.weights[BASES + term] * table[term * stride + k]

    def add_difference(self, first: int, order: int, x: int) -> None:
        self.axpby(first + order + 2, 1.0, x, -1.0, first + order + 1)
        self.copy(first + order + 1, x)
        for k in range(order, -1, -1):
            self.axpby(first + k, 1.0, first + k, 1.0, first + k + 1)

    def keep_differential(self, x: int) -> None:
        """x = D x."""
        self.residual(x, 0.0, -1.0, x, self.rows)

    @abstractmethod
    def largest(self, x: int) -> float:
        """The largest size of an entry; NaN if any is."""

    @abstractmethod
    def perturb(self, out: int, x: int, relative: float, tolerances: float) -> None:
        """out = x + u (relative |x| + tolerances / SCALE), for fixed irregular u with 1/2 < |u| < 1.

        With both terms it stands for the error of x, so the second is at most |x|: what has died away has none left.
        """

    @abstractmethod
    def push(self, out: int, residual: int, state: int, moves_zeros: bool) -> None:
        """out = u `push_size` / SCALE in the states of the first row, else zero, for u as in `perturb`.

        u has the residual's sign, if that has one. As func's domain may end at zero, no state is pushed across it.
        Without `moves_zeros`, none that has no residual is pushed off it.
        """

    def push_size(self) -> float:
        """In tolerances."""
        return max(1.0, LEAST_PUSH * self.resolution / self.rtol)

    @abstractmethod
    def set_floor(self, noise: int, factor: float, first_row: int) -> None:
        """FLOOR = ATOL + factor |noise|, from that row on, where the noise is finite."""

    @abstractmethod
    def lift_negatives(self, out: int, x: int, reach: float, factor: float) -> None:
        """out = x, but with factor |x| for each state that is below zero by less than `reach` times its ATOL."""

    @abstractmethod
    def track(self, peak: int, x: int, rows: int) -> None:
        """peak = max(peak, |x|), in at least that many rows."""

    @abstractmethod
    def drop_remnants(self, out: int) -> None:
        """out = STATE, with zero for each entry that is within both its FLOOR and rtol of its PEAK."""

    @abstractmethod
    def drop_unresolved(self, x: int) -> None:
        """Set each entry that is within its tolerance to zero."""

    @abstractmethod
    def discount(self, x: int, noise: int, factor: float) -> None:
        """x = max(|x| - factor |noise|, 0), where the noise is finite."""
