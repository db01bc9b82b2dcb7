"""Solve generated models with exact answers, and fail if any result is silently wrong.

The cases have the seeds from --seed on. Whatever is not given is drawn. With --count 1 the model is printed.
"""

import argparse
import ast
import functools
import os
import sys
from collections.abc import Sequence
from typing import Any

from .cases import ENGINES, METHODS, RULES, NoSuchCase, draw_case
from .families import FAMILIES
from .processes import judge_all
from .report import report
from .verdicts import Verdict


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, not {text!r}")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="./run audit", description=__doc__)
    parser.add_argument("--count", type=_positive, default=2000, help="how many cases (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=0, help="the first case's seed (default: %(default)s)")
    parser.add_argument("--family", choices=FAMILIES)
    parser.add_argument("--method", choices=METHODS)
    parser.add_argument("--rule", choices=RULES)
    parser.add_argument("--engine", choices=ENGINES)
    parser.add_argument("--rtol", type=float)
    parser.add_argument("--jobs", type=_positive, default=os.cpu_count() or 1, help="how many processes")
    parser.add_argument(
        "--option",
        type=_option,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a further option of solve, such as error_control=global; may be repeated",
    )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    given = parser.parse_args(arguments)
    settings = {name: getattr(given, name) for name in ("family", "method", "rule", "engine", "rtol")}
    draw = functools.partial(draw_case, **settings, options=dict(given.option))
    try:
        cases = sorted(map(draw, range(given.seed, given.seed + given.count)), key=lambda case: case.family)
    except NoSuchCase as error:
        parser.error(str(error))
    if given.count == 1:
        print(cases[0].describe(), end="\n\n")
    findings = judge_all(draw, [case.seed for case in cases], given.jobs)
    print(report(cases, findings))
    return int(any(finding.verdict in (Verdict.MISS, Verdict.CRASH) for finding in findings))


if __name__ == "__main__":
    sys.exit(main())
