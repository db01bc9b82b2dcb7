"""The audit's findings as text."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from .cases import Case
from .measurement import QUANTITIES
from .verdicts import Finding, Verdict

REASON_WIDTH = 200
VERDICTS = (Verdict.RIGHT, Verdict.WARNED, Verdict.REFUSED, Verdict.MISS, Verdict.CRASH)


def report(cases: Sequence[Case], findings: Sequence[Finding]) -> str:
    """Every case that was not simply right, then a table for each setting, then the totals."""
    lines = []
    for verdict in VERDICTS[1:]:
        for case, finding in zip(cases, findings, strict=True):
            if finding.verdict is verdict:
                lines += [f"{verdict.value}: {finding.reason[:REASON_WIDTH]}", f"    {case.command()}"]
    lines += ["", "The error over the tolerance (median / largest), where it is controlled and came with no warning:"]
    for setting in ("family", "method", "rule", "engine"):
        groups = defaultdict(list)
        for case, finding in zip(cases, findings, strict=True):
            groups[getattr(case, setting)].append(finding)
        lines += ["", table_line(setting, {verdict: verdict.value for verdict in VERDICTS}, QUANTITIES)]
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
    return table_line(name, {verdict: str(counts[verdict]) for verdict in VERDICTS}, spreads)


def table_line(name: str, counts: Mapping[Verdict, str], spreads: Sequence[str] = ()) -> str:
    columns = [count.rjust(len(verdict.value) + 2) for verdict, count in counts.items()]
    return f"{name:24}" + "".join(columns) + "".join(f"{spread:>20}" for spread in spreads)
