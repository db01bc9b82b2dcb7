"""Patterns against the stencils and reactions that they come from."""

import numpy as np
import pytest
from scipy import sparse

from torch_odesens.graph import sparsity
from torch_odesens.graph.arrays import concatenate, gather, matvec, positions, select, total
from torch_odesens.graph.node import apply, leaf
from torch_odesens.graph.sparsity import colour_columns, find_band, jacobian_pattern


def ones_at(rows, columns, size):
    return sparse.csr_matrix((np.ones(len(rows), bool), (rows, columns)), shape=(size, size))


def assert_valid_colouring(pattern, colours):
    rows, columns = pattern.nonzero()
    assert len(set(zip(rows.tolist(), colours[columns].tolist(), strict=True))) == pattern.nnz


def test_brusselator():
    cells = positions((2, 96, 96))
    state = leaf((cells.size,), "row", 0, 0)
    read = [cells, cells[::-1], *(np.roll(cells, shift, axis) for shift in (1, -1) for axis in (1, 2))]
    own, other, *neighbours = [gather([state], index) for index in read]
    pattern = jacobian_pattern(own * own * other + sum(neighbours), state)
    assert (pattern != ones_at(np.tile(cells.ravel(), 6), np.ravel(read), cells.size)).nnz == 0
    colours = colour_columns(pattern)
    assert_valid_colouring(pattern, colours)
    assert colours.max() < 16


def test_scalar_reactions():
    n = 300
    state = leaf((n,), "row", 0, 0)
    y, slopes, entries = [select(state, i) for i in range(n)], [0.0] * n, []
    for a, b, c in np.random.default_rng(0).integers(n, size=(2 * n, 3)).tolist():
        slopes[c] = y[a] * y[b] * apply("floor", y[c]) + slopes[c]
        entries += [(c, a), (c, b)]
    pattern = jacobian_pattern(concatenate([0 * y[0] + slope for slope in slopes]), state)
    assert (pattern != ones_at(*zip(*entries, strict=True), n)).nnz == 0
    assert_valid_colouring(pattern, colour_columns(pattern))


@pytest.mark.parametrize(
    "coupled", [lambda y: y * total(y, [0]), lambda y: matvec(leaf((y.size, y.size), "data", 1), y)]
)
def test_a_full_pattern_is_held_only_if_it_is_small(coupled, monkeypatch):
    monkeypatch.setattr(sparsity, "MAX_ENTRIES", 1000)
    small, large = leaf((30,), "row", 0, 0), leaf((40,), "row", 0, 0)
    pattern = jacobian_pattern(coupled(small), small)
    assert pattern.nnz == 900 and sorted(colour_columns(pattern)) == list(range(30))
    assert jacobian_pattern(coupled(large), large) is None
    assert find_band(coupled(large), large).lower == 39


def test_a_slope_that_ignores_the_state():
    state = leaf((5,), "row", 0, 0)
    pattern = jacobian_pattern(leaf((5,), "data", 1), state)
    assert pattern.shape == (5, 5) and pattern.nnz == 0 and not colour_columns(pattern).any()
