import gc
import inspect
import signal

import pytest
import torch

from torch_odesens.backends.llvm import library
from torch_odesens.solver.records import Record

torch.set_default_dtype(torch.float64)
# The tests run in several processes, whose idle threads would spin in each other's way.
torch.set_num_threads(1)

COMPILED = "torch_odesens.solver", "torch_odesens.backends.llvm"


def subclasses(kind):
    return {below for child in kind.__subclasses__() for below in (child, *subclasses(child))}


@pytest.fixture(scope="session", autouse=True)
def prepared_worker(request):
    """With an empty cache, each worker compiles a share of the drivers, and not all of them."""
    if worker := getattr(request.config, "workerinput", None):
        native = [x for x in subclasses(Record) if not inspect.isabstract(x) and x.__module__.startswith(COMPILED)]
        native.sort(key=lambda kind: (kind.__module__, kind.__name__))
        library.load_tables(native[int(worker["workerid"].removeprefix("gw")) :: worker["workercount"]])
    # Each full collection would otherwise walk all that the tests have imported.
    gc.freeze()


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
