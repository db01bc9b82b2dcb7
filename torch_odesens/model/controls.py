"""The layout of the control array, through which the drivers steer the programs.

After these slots come the current modes of the switches, the modes before the last crossing, and the
cotangent of an event's time and state.
"""

from ..graph.elementwise import EDGE_SLOT

STAMP = 0  # changes with the inputs, so that a kernel knows when to recompute what depends on them alone
LIVE = 1  # nonzero: evaluate switches as written, because a held branch was not finite
EDGE = EDGE_SLOT
FIRED = 3  # the switch being crossed
RELEASED = 4  # nonzero: kinks are no longer located, because the state hovers on one
MODES = 5
