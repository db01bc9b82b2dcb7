"""The layout of the control array, through which the drivers steer the programs.

From MODES on come four blocks with one entry for each switch: its mode now, before the present crossing, and before
the present instant's first crossing; and the slack of its margin. Then comes the cotangent of an event's time and
state, and last what makes the algebraic states consistent after the present crossing.
"""

from ..graph.elementwise import EDGE_SLOT

STAMP = 0  # changes with the inputs, so that a kernel knows when to recompute what depends on them alone
LIVE = 1  # nonzero: evaluate switches as written, because a held branch was not finite
EDGE = EDGE_SLOT  # the slope of a power at a base of zero: zero near the start, where it is integrable
FIRED = 3  # the event whose reset is being applied, or -1
TRIGGER = 4  # the switch whose margin decides the time of the present crossing
ZEROS_COUNT = 5  # nonzero: an event's function that is zero has been crossed
INTERVAL = 6  # the length of time that a question is about
DIFFERENTIATED = 7  # the inputs that derivatives are taken by, as bits
POLE = 8  # nonzero: the margin changed its sign through infinity
MODES = 9

NOW, BEFORE_CROSSING, BEFORE_INSTANT, SLACK, BLOCKS = range(5)

# The traits of a switch, as bits.
STATE_DEPENDENT = 1
KINK = 2  # the slope is continuous across it, and no other switch depends on it
STOPS_AT_ZERO = 4  # it keeps a state nonnegative
