"""Linear solvers in machine code, and the choice among them."""
