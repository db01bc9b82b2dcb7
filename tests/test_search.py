"""A seeded sample of the search finds no silent miss. A failure gives the command that repeats it."""

import pytest

from audit import Verdict
from audit.search import draw_case, judge
from audit.search.grammar import BLOCK

# Much of the time goes to compiling, once for each block. So each block gives several seeds.
SEEDS_OF_A_BLOCK = 3


@pytest.mark.parametrize("blocks", [range(first, first + 4) for first in range(0, 12, 4)], ids=str)
def test_no_silent_miss(blocks):
    seeds = [BLOCK * block + k for block in blocks for k in range(SEEDS_OF_A_BLOCK)]
    rulings = [(seed, ruling) for seed in seeds for ruling in judge(draw_case(seed))]
    bad = [
        f"{ruling.subject}: {ruling.reason}: ./run audit --only search --count 1 --seed {seed}"
        for seed, ruling in rulings
        if ruling.verdict in (Verdict.MISS, Verdict.CRASH)
    ]
    assert not bad, "\n".join(bad)
    # Refusing or warning of everything is no way to pass.
    assert sum(ruling.verdict is Verdict.RIGHT for _, ruling in rulings) >= len(rulings) / 2
