"""Shares the members of a batch among threads. The native drivers run without the GIL."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from .members import Members

# Each member gets its own copy of the inputs; a chunk's copies stay below this.
CHUNK_BYTES = 2**25
CHUNKS_PER_THREAD = 4


def chunks_of(members: Members) -> list[range]:
    count = members.count
    if count == 1:
        return [range(1)]
    length = 1
    if members.problem.native and len(set(members.times.signs)) == 1:
        inputs = 8 * sum(x.shape[1] for x in members.values)
        length = max(1, min(-(-count // (CHUNKS_PER_THREAD * torch.get_num_threads())), CHUNK_BYTES // inputs))
    return [range(start, min(start + length, count)) for start in range(0, count, length)]


def for_each_chunk(members: Members, work: Callable[[range, threading.Event | None], None]) -> None:
    chunks = chunks_of(members)
    threads = min(len(chunks), torch.get_num_threads()) if members.problem.native else 1
    if threads <= 1:
        for chunk in chunks:
            work(chunk, None)
        return
    cancel = threading.Event()

    def in_thread(chunk: range) -> None:
        with np.errstate(all="ignore"):
            work(chunk, cancel)

    # A pool that outlived the call would be dead in a forked DataLoader worker.
    with ThreadPoolExecutor(threads) as pool:
        try:
            list(pool.map(in_thread, chunks))
        finally:
            cancel.set()
