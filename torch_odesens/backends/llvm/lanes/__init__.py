"""The vector loop: it takes the explicit steps of several members at once, one in each lane of a vector register.

Each lane has scalar drivers of its own. They begin and end a member, and make any step that is not plain: one that
meets a crossing, a landmark, stiffness or a failure. A plain step has the same arithmetic in the same order in both, so
a member gets the very bits that the scalar drivers alone would give it, whatever its neighbours do.
"""
