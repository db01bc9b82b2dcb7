"""Judges many cases, in several processes."""

import functools
import multiprocessing
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor

import torch
from tqdm import tqdm

from .cases import Case
from .verdicts import Finding, judge

# Cases go to a process in runs of one family, so that few processes compile the same model.
RUN_LENGTH = 50


def _judge_seed(draw: Callable[[int], Case], seed: int) -> Finding:
    torch.set_num_threads(1)
    return judge(draw(seed))


def judge_all(draw: Callable[[int], Case], seeds: Sequence[int], jobs: int) -> list[Finding]:
    work = functools.partial(_judge_seed, draw)
    progress = functools.partial(tqdm, total=len(seeds), disable=None, leave=False)
    if jobs == 1 or len(seeds) <= RUN_LENGTH:
        return list(progress(map(work, seeds)))
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        return list(progress(pool.map(work, seeds, chunksize=RUN_LENGTH)))
