"""The layout of the arrays through which the lanes and their fused kernel talk. Each row has an entry for each lane."""

# The rows of the sheet. Times are local, as the lane's `Clock` has them.
STEP_START, STEP_END, RTOL, STEP_ERROR, CLOCK_BASE, CLOCK_LIMIT, ORIGIN, EDGE_WINDOW = range(8)
# Going forward, the output times within the step follow. Going back, the rows of each stage do.
LISTED = 8
# A stage of the adjoint: the forward run's local and elapsed time, and the ends of the stored step that holds it.
LOCAL_TIME, ELAPSED_TIME, STORED_START, STORED_END, STAGE_ROWS = range(5)

# The kernel interpolates at most this many outputs in a step. The lane does the rest.
MOST_OUTPUTS = 32
# In place of a number of outputs: no lane needs the stages that serve only the interpolant.
NO_INTERPOLANT = -1

# The first row of addresses is that of each lane's vectors. Going back, row k is that of stage k's stored step.
OWN_VECTORS = 0
