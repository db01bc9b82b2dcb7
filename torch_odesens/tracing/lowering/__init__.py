"""From a trace to a graph: aliasing, and a rule for each operation."""
