"""The time of the first gradient or Hessian of a new func, compilation included, in a fresh process."""

import importlib
import statistics
import subprocess
import sys
import time


def first_call(contender, workload, setting):
    """The median of three processes. Imports are not timed."""
    command = [sys.executable, "-m", "benchmarks.first_call", contender, workload, setting]
    return statistics.median(float(subprocess.check_output(command)) for _ in range(3))


def main(contender, workload, setting):
    way = importlib.import_module(f"benchmarks.contenders.{contender}").SETTINGS[workload][setting]
    start = time.perf_counter()
    way(1e-7)()
    print(time.perf_counter() - start)


if __name__ == "__main__":
    main(*sys.argv[1:])
