"""The native engine: kernels generated from programs, and the drivers compiled by numba."""
