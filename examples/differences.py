"""Derivatives that need only a function's values. The result's last axes are the entries of `x`."""

import torch


def central_difference(function, x, share=6e-6):
    steps = (share * x).diag()
    return torch.stack([(function(x + step) - function(x - step)) / (2 * step.sum()) for step in steps], -1)


def complex_step(function, x):
    return torch.stack([function(x + 1j * step).imag / step.sum() for step in (1e-30 * x).diag()], -1)


def second_difference(function, x):
    return central_difference(lambda x: central_difference(function, x, 1e-4), x, 1e-4)
