"""Judges cases in processes that can be ended, since a native solve that hangs cannot be interrupted."""

import itertools
import multiprocessing
import queue
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from multiprocessing.connection import Connection

import torch
from tqdm import tqdm

from ..verdicts import Verdict
from .grammar import BLOCK
from .judge import Ruling, judge, worst
from .shrinking import shrink
from .trials import Case, draw_case

FINDINGS = (Verdict.FALSE_ALARM, Verdict.REFUSED, Verdict.FAILED, Verdict.MISS, Verdict.CRASH)
HANG = "hang"


@dataclass(frozen=True)
class Outcome:
    """The ingredients of a model as it was drawn, and its worst ruling with the case, both perhaps shrunk."""

    ingredients: list[str]
    case: Case
    ruling: Ruling


def _serve(connection: Connection) -> None:
    torch.set_num_threads(1)
    connection.send("ready")
    while True:
        for ruling in judge(connection.recv()):
            connection.send(ruling)


class Worker:
    """A process that is replaced if it dies, or spends more than `time_limit` seconds on a trial."""

    def __init__(self, time_limit: float) -> None:
        self.time_limit = time_limit
        self._start()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._connection, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(far_end,), daemon=True)
        self._process.start()
        far_end.close()
        self._connection.recv()

    def stop(self) -> None:
        self._process.kill()
        self._process.join()

    def judge(self, case: Case) -> list[Ruling]:
        """The rulings up to the first trial that gives none, which is a crash."""
        self._connection.send(case)
        rulings = []
        for trial in case.trials:
            try:
                if not self._connection.poll(self.time_limit):
                    raise TimeoutError(f"no answer within {self.time_limit:g} s")
                rulings.append(self._connection.recv())
            except (TimeoutError, EOFError) as error:
                self.stop()
                self._start()
                return [*rulings, Ruling(Verdict.CRASH, trial, HANG, str(error) or "the process died")]
        return rulings

    def outcome(self, seed: int, shrinking_time: float) -> Outcome:
        case = draw_case(seed)
        ingredients, ruling = case.model.ingredients(), worst(self.judge(case))
        if ruling.verdict in FINDINGS and ruling.subject != HANG:
            case, ruling = shrink(case, ruling, self.judge, shrinking_time)
        return Outcome(ingredients, case, ruling)


def search(seeds: Sequence[int], jobs: int, shrinking_time: float, time_limit: float) -> list[Outcome]:
    """The outcome for each seed. Each finding is shrunk for at most `shrinking_time` seconds."""
    blocks = [list(block) for _, block in itertools.groupby(seeds, lambda seed: seed // BLOCK)]
    workers = [Worker(time_limit) for _ in range(min(jobs, len(blocks)))]
    idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def outcomes(block: list[int]) -> list[Outcome]:
        worker = idle.get()
        try:
            return [worker.outcome(seed, shrinking_time) for seed in block]
        finally:
            idle.put(worker)

    try:
        with ThreadPoolExecutor(len(workers)) as threads:
            results = itertools.chain.from_iterable(threads.map(outcomes, blocks))
            return list(tqdm(results, total=len(seeds), disable=None, leave=False))
    finally:
        for worker in workers:
            worker.stop()
