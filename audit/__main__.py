"""Solve generated models, and fail if any result is silently wrong.

The closed forms have exact answers. The search draws models from a grammar, and SciPy arbitrates. The cases have the
seeds from --seed on. Whatever is not given is drawn. With --count 1 the model is printed.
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
from .search.report import report as search_report
from .search.workers import search
from .verdicts import Verdict

DEFAULT_COUNTS = {"closed-forms": 2000, "search": 500}
SETTINGS = ("family", "method", "rule", "engine", "rtol")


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
    parser.add_argument("--only", choices=DEFAULT_COUNTS, help="one of the two parts")
    parser.add_argument("--count", type=_positive, help=f"how many cases (default: {DEFAULT_COUNTS})")
    parser.add_argument("--seed", type=int, default=0, help="the first case's seed (default: %(default)s)")
    parser.add_argument("--jobs", type=_positive, default=os.cpu_count() or 1, help="how many processes")
    group = parser.add_argument_group("the closed forms", "Any of these implies --only closed-forms.")
    group.add_argument("--family", choices=FAMILIES)
    group.add_argument("--method", choices=METHODS)
    group.add_argument("--rule", choices=RULES)
    group.add_argument("--engine", choices=ENGINES)
    group.add_argument("--rtol", type=float)
    group.add_argument(
        "--option",
        type=_option,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a further option of solve, such as error_control=global; may be repeated",
    )
    group = parser.add_argument_group("the search")
    group.add_argument(
        "--shrink",
        type=float,
        default=10,
        metavar="SECONDS",
        help="the time for shrinking each finding; 0 skips it, and prints no scripts (default: %(default)s)",
    )
    group.add_argument(
        "--time-limit",
        type=float,
        default=60,
        metavar="SECONDS",
        help="a trial that takes longer counts as a crash (default: %(default)s)",
    )
    return parser


def _closed_forms(given: argparse.Namespace, seeds: range) -> list[Verdict]:
    settings = {name: getattr(given, name) for name in SETTINGS}
    draw = functools.partial(draw_case, **settings, options=dict(given.option))
    cases = sorted(map(draw, seeds), key=lambda case: case.family)
    if len(cases) == 1:
        print(cases[0].describe(), end="\n\n")
    findings = judge_all(draw, [case.seed for case in cases], given.jobs)
    print(report(cases, findings), end="\n\n")
    return [finding.verdict for finding in findings]


def _search(given: argparse.Namespace, seeds: range) -> list[Verdict]:
    outcomes = search(seeds, given.jobs, given.shrink, given.time_limit)
    print(search_report(outcomes, with_scripts=given.shrink > 0 or len(seeds) == 1))
    return [outcome.ruling.verdict for outcome in outcomes]


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    given = parser.parse_args(arguments)
    if given.option or any(getattr(given, name) for name in SETTINGS):
        if given.only == "search":
            parser.error("The search draws its own settings.")
        given.only = "closed-forms"
    verdicts = []
    for name, part in {"closed-forms": _closed_forms, "search": _search}.items():
        if given.only in (None, name):
            try:
                verdicts += part(given, range(given.seed, given.seed + (given.count or DEFAULT_COUNTS[name])))
            except NoSuchCase as error:
                parser.error(str(error))
    return int(Verdict.MISS in verdicts or Verdict.CRASH in verdicts)


if __name__ == "__main__":
    sys.exit(main())
