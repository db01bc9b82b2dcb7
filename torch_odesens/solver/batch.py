"""The contracts through which the drivers get each member's inputs and hand over its results."""

import math
from abc import abstractmethod

from .records import Floats, Ints, Record

# An unobserved state's cotangent is resolved as if the loss felt it as faintly as the faintest observed state,
# but no more faintly than this share of the strongest, which the loss itself could not show.
FAINTEST_SHARE = 2.0**-52
# No absolute tolerance of a cotangent is fewer than this many roundings of its natural size.
LEAST_ROUNDINGS = 100
# A number was rounded to the coarsest precision that holds it, unless it fits this many bits, as 0.5 and 1000 do.
ROUND_BITS, SINGLE_BITS = 12, 24

# The cotangent grew and cancelled, at a front or between crossings; the rounding of the states exceeds the tolerance.
SWOLLEN, ROUNDED = 1, 2


class Batch(Record):
    """The members that one run solves in turn. The arrays are those of the member that was selected last."""

    origin: float
    edge_window: float  # see `model.controls.EDGE`
    times: Floats  # elapsed since `origin`, and so increasing
    time_count: int
    stops: Floats  # further times on which a step must end
    stop_count: int
    summary: Floats
    fired: Ints  # which event each occurrence was
    event_capacity: int
    last_event: float  # the elapsed time of the last occurrence
    largest_result: float = math.inf  # that the user's precision can hold
    may_blur: bool  # a last time may be infinite
    keeps_results: bool  # false while a solve is only repeated for the reverse sweep

    @abstractmethod
    def select(self, member: int) -> None:
        """Turn to that member: its inputs go to the programs, and its `Start` to STATE and ATOL."""

    @abstractmethod
    def blur_inputs(self, pattern: int, single: bool) -> bool:
        """Move the inputs that were rounded to float32, or else to float64, by about one rounding of float32.

        Says whether there are any. Inputs of equal size move alike. Each pattern moves them in other directions, and
        pattern zero puts them back.
        """

    @abstractmethod
    def store(self, output: int, vector: int) -> None: ...


class BatchGradients(Record):
    """The cotangents of the members' results, and the gradients that the reverse sweep makes of them."""

    wanted: Ints  # for each member, whether it has a value and a cotangent
    doubts: Ints  # for each member, the bits of what may have spoilt its gradient
    summary: Floats
    event_cotangents: Floats  # of each occurrence's time and state
    seminorm: bool  # leave the parameters out of the error control
    pools_states: bool
    pools_parameters: bool

    @abstractmethod
    def select(self, member: int) -> None:
        """Turn to that member, whose forward run has just ended, and set ATOL.

        A cotangent has the inverse unit of its state. So each is held to atol / max(size, 1) of its own natural size:
        the largest that the loss gives it, or else the loss's natural change over the size of its state. Neither a
        state's unit nor the other states then matter. A parameter counts as an unobserved state.
        """

    @abstractmethod
    def is_zero(self, output: int) -> bool: ...

    @abstractmethod
    def absorb(self, vector: int, output: int, weight: float) -> None:
        """Add a multiple of an output's cotangent to the states of the first row."""

    @abstractmethod
    def pool(self) -> None:
        """In the parts that pool, raise each tolerance to rtol of the part's largest entry, in natural units."""

    @abstractmethod
    def share(self, vector: int, first: int, tolerances: float) -> float:
        """Its last row against STATE's, as gradients by the logarithms.

        Entries before `first`, or within that many times their ATOL, do not count.
        """

    @abstractmethod
    def store(self) -> None:
        """The last row of STATE is the member's gradient."""
