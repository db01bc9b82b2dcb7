"""Solves again and compares: global error control, and the derivatives that step control cannot vouch for.

Under global control each result is checked against an independent solve, and computed again until they agree.
`refinement` is the loop, `effort` says how each solve is made, and `estimates` compares two of them. `values` and
`derivatives` have the jobs that the loop serves. Their arrays are NumPy's, in float64, with the members first.
"""
