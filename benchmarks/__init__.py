"""Speed beside other solvers, and how time and memory grow. `docs/performance.md` has the commands."""
