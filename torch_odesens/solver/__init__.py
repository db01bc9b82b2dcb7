"""Stepping, error control, dense output, root finding and the reverse sweep, written once.

The torch engine runs these functions as they stand. The native engine compiles them with numba, with
`vectors` and `linear` replaced by its own. So they keep to scalars, flat arrays and calls of each other
through their modules, annotate every argument, and neither allocate nor raise.
"""
