"""The audit's findings as text."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Sequence

from .cases import Case
from .measurement import QUANTITIES
from .verdicts import Finding, Verdict

REASON_WIDTH = 200


def report(cases: Sequence[Case], findings: Sequence[Finding]) -> str:
    """Every case that was not simply right, then a table for each setting, then the totals."""
    lines = []
    for verdict in list(Verdict)[1:]:
        for case, finding in zip(cases, findings, strict=True):
            if finding.verdict is verdict:
                lines += [f"{verdict.value}: {finding.reason[:REASON_WIDTH]}", f"    {case.command()}"]
    lines += ["", "The error over the tolerance (median / largest), where it is controlled and came with no warning:"]
    for setting in ("family", "method", "rule", "engine"):
        groups = defaultdict(list)
        for case, finding in zip(cases, findings, strict=True):
            groups[getattr(case, setting)].append(finding)
        lines += ["", _line(setting, [verdict.value for verdict in Verdict], QUANTITIES)]
        lines += [_row(name, group) for name, group in sorted(groups.items())]
    return "\n".join([*lines, "", _row(f"all {len(cases)}", findings)])


def _row(name: str, findings: Sequence[Finding]) -> str:
    counts = Counter(finding.verdict for finding in findings)
    spreads = []
    for quantity in QUANTITIES:
        errors = [finding.errors[quantity] for finding in findings if quantity in finding.errors]
        if errors:
            spreads.append(f"{statistics.median(errors):.2g} / {max(errors):.3g}")
        else:
            spreads.append("-")
    return _line(name, [str(counts[verdict]) for verdict in Verdict], spreads)


def _line(name: str, counts: Sequence[str], spreads: Sequence[str]) -> str:
    columns = [count.rjust(len(verdict.value) + 2) for count, verdict in zip(counts, Verdict, strict=True)]
    return f"{name:19}" + "".join(columns) + "".join(f"{spread:>20}" for spread in spreads)
