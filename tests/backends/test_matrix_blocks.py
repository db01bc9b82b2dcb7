"""Matrix products whose sides do and do not fill whole blocks, against torch's."""

import pytest
import torch
from problems import close

from torch_odesens import solve
from torch_odesens.backends.llvm import matrix_blocks

SIZES = [(1, 1, 5, 70), (1, 4, 2, 32), (1, 7, 3, 43), (1, 67, 9, 2), (1, 19, 3, 1), (3, 9, 11, 13)]


@pytest.mark.parametrize("width", [4, 8])
@pytest.mark.parametrize(("stack", "m", "k", "n"), SIZES)
def test_a_product_and_its_gradients(stack, m, k, n, width, monkeypatch):
    monkeypatch.setattr(matrix_blocks, "host_width", lambda: width)
    a, b = torch.randn(stack, m, k, requires_grad=True), torch.randn(stack, k, n, requires_grad=True)
    bias = torch.randn(n, requires_grad=True)
    # The width is in the model, so that each has a kernel of its own.
    func = lambda t, y: torch.tanh((a * t) @ b + bias) / width
    options = {"method": "midpoint", "step_size": 1.0, "sensitivity": "discrete", "engine": "native"}
    got, want = solve(func, torch.zeros(stack, m, n), [0, 1], **options).y[1], func(0.5, None)
    close(got, want, 1e-13)
    for pair in zip(*(torch.autograd.grad(y.square().sum(), (a, b, bias)) for y in (got, want)), strict=True):
        close(*pair, 1e-13)
