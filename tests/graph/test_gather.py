"""Gathers of gathers against NumPy's indexing."""

import numpy as np
import pytest

from torch_odesens.graph.arrays import GATHER, Index, gather
from torch_odesens.graph.node import CONSTANT, constant, leaf


def evaluate(node, values):
    if node.op is CONSTANT:
        return np.full(node.shape, node.attr)
    if node.op is not GATHER:
        return values[node]
    assert all(arg.op is not GATHER for arg in node.args)
    return np.concatenate([*(evaluate(arg, values).ravel() for arg in node.args), [0]])[node.attr.array]


@pytest.mark.parametrize("seed", range(5))
def test_nested_gathers_become_one(seed):
    random = np.random.default_rng(seed)
    shapes = [(), (1,), (3,), (2, 5), (0,), (40,)]
    values = {leaf(shape, "data", k): random.random(shape) for k, shape in enumerate(shapes * 8)}
    values[constant(0, (2,))], values[constant(3, (2,))] = np.zeros(2), np.full(2, 3.0)
    known = list(values.items())
    for _ in range(200):
        sources = [known[k] for k in random.integers(len(known), size=random.choice([1, 2, 60]))]
        entries = np.concatenate([*(np.ravel(x) for _, x in sources), [0]])
        index = np.asarray(random.integers(-1, len(entries) - 1, shapes[random.integers(len(shapes))]))
        node = gather([node for node, _ in sources], index)
        np.testing.assert_array_equal(evaluate(node, values), entries[index], strict=True)
        known.append((node, entries[index]))


def test_a_strided_index_is_read_without_building_it():
    array = np.arange(60).reshape(3, 4, 5).transpose(2, 0, 1)[::2, ::-1]
    index = Index(array)
    assert index.strides is not None
    np.testing.assert_array_equal(index.at(np.arange(array.size)), array.ravel())
    assert index.at(7) == array.flat[7]
