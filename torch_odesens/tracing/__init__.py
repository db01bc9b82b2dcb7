"""From the user's functions to a plan: the trace, its lowering to graphs, and the guards that let it be used again."""
