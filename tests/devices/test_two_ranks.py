"""Two ranks over gloo on the loopback address. Each job runs with us and with torchdiffeq, as the reference."""

import datetime
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
import torchdiffeq
from torch import nn

import torch_odesens

RK4 = {"method": "rk4", "options": {"step_size": 0.25}}


class Field(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.up, self.down = nn.Linear(2, 8), nn.Linear(8, 2)

    def forward(self, t, y):
        return self.down(self.up(y).tanh())


def span():
    return torch.tensor([0.0, 1.0])


def averaged(x):
    from torch.distributed.nn.functional import all_reduce

    return all_reduce(x) / 2


def coupled_states(library, rank):
    y0 = torch.full((3,), 1.0 + rank, requires_grad=True)
    y = library.odeint(lambda t, y: -averaged(y), y0, span(), **RK4)
    return torch.autograd.grad((1 + 9 * rank) * y[-1].sum(), y0)[0]


class Shared(torch.autograd.Function):
    """It communicates only in the backward pass, as tensor parallelism's copy does."""

    @staticmethod
    def forward(ctx, x):
        return x.view_as(x)

    @staticmethod
    def backward(ctx, gradient):
        dist.all_reduce(gradient := gradient.clone())
        return gradient


def backward_alone(library, rank):
    k = torch.tensor(1.0, requires_grad=True)
    y = library.odeint(lambda t, y: -k * Shared.apply(y), torch.tensor([1.0, 2]) * (1 + rank), span(), **RK4)
    return torch.autograd.grad(y[-1].square().sum(), k)[0]


def uneven_batches_and_validation_on_one_rank(library, rank):
    field, ends = Field(), []
    centred = lambda t, y: field(t, y) - (averaged(y.mean(0)) if field.training else 0)
    for size in 4, 4 - rank, 4, 4:
        y0 = torch.linspace(-1, 1 + rank, 2 * size).view(-1, 2)
        field.train()
        ends.append(library.odeint(centred, y0, span(), **RK4)[-1, 0])
        if rank == 0:
            field.eval()
            ends.append(library.odeint(centred, y0, span(), **RK4)[-1, 0])
    return torch.cat(ends)


def data_parallel(library, rank):
    class Flow(Field):
        def forward(self, y0):
            return library.odeint(super().forward, y0, span(), rtol=1e-7, atol=1e-8)[-1]

    flow = nn.parallel.DistributedDataParallel(Flow())
    for _ in range(3):
        flow(torch.full((3 + rank, 2), 1.0 + rank)).square().mean().backward()
    return flow.module.up.weight.grad


def sharded(shard):
    def job(library, rank):
        from torch.distributed.device_mesh import init_device_mesh

        field = Field()
        shard(field, init_device_mesh("cpu", (2,)))
        library.odeint(field, torch.ones(3, 2), span(), **RK4)[-1].square().sum().backward()
        return field.up.weight.grad.full_tensor()

    return job


def shard_func(field, mesh):
    from torch.distributed.fsdp import fully_shard

    fully_shard(field, mesh=mesh)


def shard_layers(field, mesh):
    shard_func(field.up, mesh), shard_func(field.down, mesh)


def split_layers(field, mesh):
    from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module

    parallelize_module(field, mesh, {"up": ColwiseParallel(), "down": RowwiseParallel()})


JOBS = {job.__name__: job for job in (coupled_states, uneven_batches_and_validation_on_one_rank, data_parallel)}
JOBS |= {"backward_alone": backward_alone}
JOBS |= {shard.__name__: sharded(shard) for shard in (shard_func, shard_layers, split_layers)}


def run_rank(rank, folder):
    torch.set_default_dtype(torch.float64)
    store, timeout = f"file://{folder}/store", datetime.timedelta(seconds=90)
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=2, timeout=timeout)
    found = {name: [job(x, rank).tolist() for x in (torch_odesens, torchdiffeq)] for name, job in JOBS.items()}
    (folder / f"{rank}.json").write_text(json.dumps(found))
    dist.barrier()
    os._exit(0)  # Sharded modules may still hold the group.


@pytest.mark.skipif(sys.platform != "linux" or not dist.is_available(), reason="It needs gloo on Linux's loopback.")
def test_both_ranks_get_what_torchdiffeq_gives(tmp_path):
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    ranks = [subprocess.Popen([sys.executable, __file__, str(k), str(tmp_path)], env=environment) for k in range(2)]
    try:
        assert [rank.wait(300) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    for k in range(2):
        for name, (ours, theirs) in json.loads((tmp_path / f"{k}.json").read_text()).items():
            assert torch.allclose(torch.tensor(ours), torch.tensor(theirs), 1e-5, 1e-7), (k, name)


if __name__ == "__main__":
    run_rank(int(sys.argv[1]), Path(sys.argv[2]))
