"""Limits, interrupts, threads, workers and the caches."""

import gc
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from problems import ROOT, TIGHT, close, run_python, scalar, tensor

from torch_odesens import MemoryLimitError, NotCompilableError, sensitivities, solve
from torch_odesens.backends.llvm import library
from torch_odesens.backends.llvm.kernel import Kernel
from torch_odesens.runtime.plan import CACHE

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's limits and signals")

CAPPED = """
import resource, pytest, torch
from torch_odesens import *

solve(lambda t, y: -y, 1.0, [0, 1])
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
func, wide = lambda t, y, p: -p * y, torch.ones(3000)
with pytest.raises(MemoryLimitError, match="adjoint"):
    sensitivities(func, wide, [0, 1], wide, order=2)
with pytest.raises(MemoryLimitError, match="adjoint"):
    p = torch.ones(100_000, requires_grad=True)
    solve(func, p, [0, 1], args=(p,), sensitivity="forward").y.sum().backward()
with pytest.raises(MemoryLimitError, match="fewer output times"):
    solve(func, wide, torch.linspace(0, 1, 10**6), args=(1.0,))
with pytest.raises(MemoryLimitError, match="Jacobian"):
    solve(lambda t, y: -y - y.mean(), torch.ones(100_000), [0, 1], method="ode15s")
with pytest.raises(MaxStepsError, match="max_steps"):
    solve(func, wide, [0, 1], args=(1.0,), method="euler", step_size=1e-12, engine="torch")
with pytest.raises(MaxStepsError, match="max_steps"):
    solve(func, wide, [0, 1], args=(1.0,), max_step=1e-12, engine="torch")
"""


@linux_only
def test_refusals_come_before_the_memory_or_the_time_is_spent():
    run_python("-c", CAPPED)


def test_the_memory_limit_can_be_set():
    with pytest.raises(MemoryLimitError, match="max_memory"):
        sensitivities(lambda t, y, p: -p * y, [1], [0, 1], [1], max_memory=100)


@pytest.mark.parametrize(("size", "rounds"), [(1, 11_000), (12, 2500)])
def test_a_huge_graph_falls_back(size, rounds, monkeypatch):
    monkeypatch.setattr("torch_odesens.tracing.trace.MOST_CALLS", 10_000)

    def func(t, y):
        for _ in range(rounds):
            y = y.sin()
        return y

    options = {"method": "euler", "step_size": 1}
    sol = solve(func, torch.ones(size), [0, 1], **options)
    assert sol.engine == "torch" and "compile" in sol.fallback_reason
    close(sol.y[-1], 1 + func(0, torch.ones(size)))
    with pytest.raises(NotCompilableError):
        solve(func, torch.ones(size), [0, 1], engine="native", **options)


ENDLESS = """
import sys, torch
from torch_odesens import solve

def run(end):
    one = lambda y0: solve(lambda t, y: torch.stack([y[1], -y[0]]), y0, [0, end], max_steps=10**15).y
    torch.func.vmap(one)(torch.ones(int(sys.argv[1]), 2))

torch.set_num_threads(2)
run(1)
try:
    print("ready", flush=True)
    run(1e12)
except KeyboardInterrupt:
    print("interrupted")
"""


@linux_only
@pytest.mark.parametrize("members", [1, 50])
def test_ctrl_c_stops_a_native_solve(members):
    command = [
        sys.executable,
        "-c",
        "import signal; signal.signal(2, signal.default_int_handler)" + ENDLESS,
        str(members),
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=ROOT) as process:
        try:
            assert process.stdout.readline() == "ready\n"
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.5)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=30)[0] == "interrupted\n"
        finally:
            process.kill()


TRAINING = """
import gc, os, torch
from torch_odesens import solve

gc.disable()
resident = lambda: int(open("/proc/self/statm").read().split()[1]) * os.sysconf("SC_PAGE_SIZE")
k = torch.ones(2, requires_grad=True)
for step in range(10_000):
    if step == 1000:
        before = resident()
    rate, rule = 1 + step / 10_000, ("forward", "adjoint")[step % 2]
    solve(lambda t, y: -rate * k * y * torch.tensor([rate, 1]), k, [0, 1], sensitivity=rule).y.sum().backward()
print(resident() - before)
"""


@linux_only
def test_memory_is_flat_in_training_even_without_the_cycle_collector():
    assert int(run_python("-c", TRAINING)) < 5_000_000


def test_the_kernel_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(CACHE, "capacity", 4)
    # Results that other tests have left keep their own.
    earlier = {id(x): x for x in gc.get_objects() if type(x) is Kernel}
    for size in range(1, 20):
        close(solve(lambda t, y: -y, torch.ones(size), [0, 1], **TIGHT).y[-1], torch.full((size,), -1.0).exp())
    gc.collect()
    assert sum(type(x) is Kernel and id(x) not in earlier for x in gc.get_objects()) <= 8


def slope_at(number):
    k = scalar(1 + number / 10, grad=True)
    func = lambda t, y: -k * y if number % 4 or t >= 0 else y
    y = solve(func, torch.ones(1 + number % 5), [0, 1], sensitivity=("forward", "adjoint")[number % 2], **TIGHT).y
    return torch.autograd.grad(y[-1].mean(), k)[0] * k.detach().exp()


def test_several_threads_at_once():
    with ThreadPoolExecutor(6) as pool:
        close(torch.stack(list(pool.map(slope_at, range(60)))), -torch.ones(60))


class Simulated(torch.utils.data.Dataset):
    def __len__(self):
        return 4

    def __getitem__(self, number):
        rates = tensor(1, 2, 3) + number
        return torch.func.vmap(lambda k: solve(lambda t, y: -k * y, 1.0, [0, 1], **TIGHT).y[-1])(rates) * rates.exp()


@linux_only
@pytest.mark.filterwarnings("ignore:.*fork")
def test_data_loader_workers():
    torch.set_num_threads(2)
    Simulated()[0]
    torch.set_num_threads(1)
    loader = torch.utils.data.DataLoader(Simulated(), 4, num_workers=2, timeout=120)
    close(next(iter(loader)), torch.ones(4, 3), 1e-6)


def test_a_damaged_or_unusable_cache_costs_only_time(tmp_path, monkeypatch):
    script = "import sys, torch_odesens as o;"
    script += "print(float(o.solve(lambda t, y: -y, 1.0, [0, 1]).y[1]), 'numba' in sys.modules)"

    def compiles(folder):
        value, compiled = run_python("-c", script, TORCH_ODESENS_CACHE=str(folder)).split()
        close(scalar(float(value)), scalar(-1).exp(), 1e-5)
        return compiled == "True"

    file = tmp_path / library.archive_name()
    file.write_bytes(library._seal(file.name, b"other code") + b"damaged code")
    assert compiles(tmp_path) and not compiles(tmp_path)
    assert list(tmp_path.iterdir()) == [file]

    monkeypatch.setenv("TORCH_ODESENS_CACHE", str(file / "not a folder"))
    library._write(file.name, b"code")
    assert library._read(file.name) is None


def test_the_memory_limit_holds_for_a_model_that_was_solved_before(engine):
    run = lambda **limit: solve(
        lambda t, y: -y - y.mean(), torch.ones(30), [0, 0.1], method="ode15s", engine=engine, **limit
    )
    run()
    with pytest.raises(MemoryLimitError, match="Jacobian"):
        run(max_memory=10_000)
