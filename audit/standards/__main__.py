"""Check the importers against public test files, and fail unless each case is right or refused by name.

The folder holds any of sbml-test-suite (its semantic cases), petab-test-suite (its folders v1.0.0 and v2.0.0) and
petab-benchmarks (problems of the PEtab benchmark collection, some with a reference.json).
"""

import argparse
import re
import sys
import time
import warnings
from collections import Counter
from pathlib import Path

import torch

from torch_odesens import AccuracyWarning

from .checks import SUITES, Check


def _judge(check: Check) -> tuple[str, str]:
    """The verdict, and what goes with it."""
    try:
        return "passed", check() or ""
    except NotImplementedError as error:
        return "refused", str(error)
    except AssertionError as error:
        return "wrong", " ".join(str(error).split())
    except Exception as error:
        return "failed", f"{type(error).__name__}: {error}"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m audit.standards", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--cases", default="", help="a regular expression for the names of the cases to run")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("error", AccuracyWarning)
    total: Counter[str] = Counter()
    for suite in arguments.suites:
        counts, start = Counter[str](), time.process_time()
        for name, check in SUITES[suite](arguments.folder):
            if re.search(arguments.cases, name):
                verdict, remark = _judge(check)
                counts[verdict] += 1
                if verdict != "passed" or remark:
                    print(f"{suite} {name} {verdict}: {remark}", flush=True)
        summary = ", ".join(f"{counts[verdict]} {verdict}" for verdict in ("passed", "refused", "wrong", "failed"))
        print(f"{suite}: {summary}, in {time.process_time() - start:.0f} s", flush=True)
        total += counts
    if not total:
        parser.error(f"{arguments.folder} holds no such cases")
    return int(total["wrong"] + total["failed"] > 0)


if __name__ == "__main__":
    sys.exit(main())
