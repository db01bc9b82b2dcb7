"""A seeded sample of `./run audit` finds no silent miss. A failure gives the command that repeats it."""

import itertools

import pytest

from audit import FAMILIES, Verdict, draw_case, judge
from audit.cases import RULES

# Most of the time goes to compiling, once for each family and rule. So each family gets one rule, and many seeds.
SAMPLE = [
    (family, "adjoint" if FAMILIES[family].stiff and rule == "discrete" else rule)
    for family, rule in zip(FAMILIES, itertools.cycle(RULES))
    if FAMILIES[family].compiles
]


def check(cases):
    findings = [(case, judge(case)) for case in cases]
    bad = [
        f"{finding.reason}: {case.command()}"
        for case, finding in findings
        if finding.verdict in (Verdict.MISS, Verdict.CRASH)
    ]
    assert not bad, "\n".join(bad)
    # Refusing or warning of everything is no way to pass.
    assert sum(finding.verdict is Verdict.RIGHT for _, finding in findings) >= len(findings) / 2, findings


@pytest.mark.parametrize(("family", "rule"), SAMPLE)
def test_the_native_engine(family, rule):
    # A seed draws the method and the tolerance too, so each family gets seeds of its own.
    first = 100 * list(FAMILIES).index(family)
    check([draw_case(seed, family=family, rule=rule, engine="native") for seed in range(first, first + 8)])


@pytest.mark.parametrize("family", ["bolus", "threshold", "python_if"])
def test_the_torch_engine(family):
    check([draw_case(seed, family=family, method="tsit5", engine="torch") for seed in range(2)])
