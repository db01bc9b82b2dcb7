"""The search's outcomes as text."""

import textwrap
from collections import Counter, defaultdict
from collections.abc import Sequence

from ..report import REASON_WIDTH, table_line
from ..verdicts import Verdict
from .source import script
from .workers import FINDINGS, Outcome

SEEDS_LISTED = 8


def report(outcomes: Sequence[Outcome], with_scripts: bool) -> str:
    """The findings by verdict and by the ingredients that are left in them, then each ingredient's verdicts.

    A group shows its first finding. A model that is alone is shown whatever its verdict.
    """
    lines = []
    for verdict in FINDINGS if len(outcomes) > 1 else Verdict:
        kinds = defaultdict(list)
        for outcome in outcomes:
            if outcome.ruling.verdict is verdict:
                kinds[" + ".join(outcome.case.model.ingredients()), outcome.ruling.subject].append(outcome)
        for (ingredients, subject), group in sorted(kinds.items()):
            case, ruling = group[0].case, group[0].ruling
            seeds = ", ".join(str(outcome.case.seed) for outcome in group[:SEEDS_LISTED])
            lines.append(f"{verdict.value} ({subject}): {ingredients}; {len(group)} found, seeds {seeds}")
            lines.append(f"    {ruling.trial}: {ruling.reason[:REASON_WIDTH]}")
            if with_scripts:
                lines += ["", textwrap.indent(script(case.model, ruling.trial), "    "), ""]
    counts: dict[str, Counter[Verdict]] = defaultdict(Counter)
    for outcome in outcomes:
        for ingredient in outcome.ingredients:
            counts[ingredient][outcome.ruling.verdict] += 1
    rows = [*sorted(counts.items()), (f"all {len(outcomes)}", Counter(outcome.ruling.verdict for outcome in outcomes))]
    lines += ["", "./run audit --only search --count 1 --seed SEED prints one model. Each counts by its worst trial:"]
    lines += ["", table_line("ingredient", {verdict: verdict.value for verdict in Verdict})]
    lines += [table_line(name, {verdict: str(row[verdict]) for verdict in Verdict}) for name, row in rows]
    return "\n".join(lines)
