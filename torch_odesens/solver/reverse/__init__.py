"""The reverse sweep over a stored trajectory. STATE holds the cotangent of the state, then the parameters' gradient."""
