import signal

import pytest
import torch

torch.set_default_dtype(torch.float64)
# The tests run in several processes, whose idle threads would spin in each other's way.
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["native", "torch"])
def engine(request):
    return request.param


@pytest.fixture(params=["forward", "adjoint", "discrete"])
def rule(request):
    return request.param


@pytest.fixture
def torchs_default_dtype():
    torch.set_default_dtype(torch.float32)
    yield
    torch.set_default_dtype(torch.float64)


@pytest.fixture
def ctrl_c():
    """A process that was started in the background ignores it."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)
