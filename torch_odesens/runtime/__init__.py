"""The two engines, the drivers that both run, and the solves built from them."""
