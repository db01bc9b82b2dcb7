"""Functions that cannot be traced: what they read, and checks on their derivatives."""
