"""Shares the members of a batch among threads. The native drivers run without the GIL."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from .batch import Batch

# Each member gets its own copy of the inputs; a chunk's copies stay below this.
CHUNK_BYTES = 2**25
CHUNKS_PER_THREAD = 4


class Cancelled(Exception):
    """Another thread has failed, or was interrupted."""


def chunks_of(members: Batch) -> list[range]:
    count = members.count
    if count == 1:
        return [range(1)]
    length = 1
    if members.problem.native and len(set(members.times.signs)) == 1:
        inputs = 8 * sum(x.shape[1] for x in members.values)
        length = max(1, min(-(-count // (CHUNKS_PER_THREAD * torch.get_num_threads())), CHUNK_BYTES // inputs))
    return [range(start, min(start + length, count)) for start in range(0, count, length)]


def for_each_chunk(members: Batch, work: Callable[[range, threading.Event | None], None]) -> None:
    chunks = chunks_of(members)
    threads = min(len(chunks), torch.get_num_threads()) if members.problem.native else 1
    if threads <= 1:
        for chunk in chunks:
            work(chunk, None)
        return
    cancel, waiting = threading.Event(), iter(chunks)

    def take_chunks() -> None:
        try:
            with np.errstate(all="ignore"):
                for chunk in waiting:
                    work(chunk, cancel)
        except Cancelled:
            pass
        except BaseException:
            cancel.set()
            raise

    # A pool that outlived the call would be dead in a forked DataLoader worker.
    with ThreadPoolExecutor(threads - 1) as pool:
        try:
            helpers = [pool.submit(take_chunks) for _ in range(threads - 1)]
            take_chunks()
            for helper in helpers:
                helper.result()
        finally:
            cancel.set()
