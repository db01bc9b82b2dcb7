"""Vectors, linear solvers and kernels for the drivers: in torch, and in machine code."""
