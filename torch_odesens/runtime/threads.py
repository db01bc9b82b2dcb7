"""Shares the members of a batch among threads. The native drivers run without the GIL."""

import itertools
import math
import multiprocessing
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from .. import torch_private as private
from ..solver.records import Driver
from .inputs import Inputs
from .workspace import Onlooker

# Members differ in their work, so each thread takes several chunks as it becomes free.
CHUNKS_PER_THREAD = 8

# Gets the direction of time, the chunks of members to take, and the onlooker for its workspace.
Work = Callable[[int, Iterable[range], Onlooker | None], None]

_ONE_MEMBER = (range(1),)
_FIRST_PROCESS, _SOFT_PAUSE = os.getpid(), 1


class _Cancelled(Exception):
    """Another thread has failed, or was interrupted."""


def _rest_torchs_threads() -> None:
    """After each parallel operation they spin for some milliseconds, on the cores that ours need."""
    # In a forked process they do not exist, and OpenMP would wait for them for ever.
    if os.getpid() == _FIRST_PROCESS and multiprocessing.parent_process() is None and (pause := private.openmp_pause()):
        pause(_SOFT_PAUSE)


def _chunks(members: range, threads: int, shortest: int) -> list[range]:
    length = len(members)
    if threads > 1:
        length = max(math.ceil(length / (CHUNKS_PER_THREAD * threads)), min(shortest, math.ceil(length / threads)))
    return [members[start : start + length] for start in range(0, len(members), length)]


def share_members(inputs: Inputs, work: Work, shortest_chunk: int = 1) -> None:
    signs = inputs.times.signs
    if inputs.count == 1:
        work(signs[0], _ONE_MEMBER, inputs.memo.onlooker())
        return
    threads = torch.get_num_threads() if inputs.problem.native else 1
    by_sign: dict[int, list[range]] = {}
    first = 0
    for sign, group in itertools.groupby(signs):
        last = first + (len(list(group)) if len(signs) > 1 else inputs.count)
        if last > first:
            by_sign.setdefault(sign, []).extend(_chunks(range(first, last), threads, shortest_chunk))
        first = last
    for sign, chunks in by_sign.items():
        if min(threads, len(chunks)) == 1:
            work(sign, chunks, inputs.memo.onlooker())
        else:
            _in_threads(inputs, work, sign, iter(chunks), min(threads, len(chunks)))


def _in_threads(inputs: Inputs, work: Work, sign: int, chunks: Iterable[range], threads: int) -> None:
    cancel = threading.Event()
    _rest_torchs_threads()

    def take_chunks() -> None:
        show = inputs.memo.onlooker()

        def look(driver: Driver) -> None:
            if cancel.is_set():
                raise _Cancelled
            if show is not None:
                show(driver)

        try:
            with np.errstate(all="ignore"):
                work(sign, chunks, look)
        except _Cancelled:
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
