"""The native engine: programs compiled by LLVM, called by drivers compiled by numba. It computes in float64."""
