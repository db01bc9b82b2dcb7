"""Indices and masks are compiled in at first, and are data of the solve once they have changed."""

import pytest
import torch
import torch.nn.functional as F
from problems import close

from torch_odesens import solve
from torch_odesens.graph.arrays import PUT, TAKE
from torch_odesens.graph.node import ancestors
from torch_odesens.tracing.lowering.translate import Translator


@pytest.fixture
def graphs(monkeypatch):
    """The graph of each translation."""
    made, translate = [], Translator.translate
    monkeypatch.setattr(Translator, "translate", lambda self: made.append(translate(self)) or made[-1])
    return made


def assigned(x, key, value):
    out = x.sin()
    out[key] = value
    return out


def increased(x, key):
    out = x.sin()
    out[key] += x[key] ** 2
    return out


# x is 6 x 2, `i` holds four rows that may repeat, `unique` four that do not, and `mask` selects three.
CASES = {
    "edges": lambda x, i, unique, mask: torch.zeros_like(x).index_add(0, i, (x[unique] - x[i]).sin()),
    "in place": lambda x, i, unique, mask: x.clone().index_add_(0, i, x.index_select(0, unique) ** 2),
    "two axes": lambda x, i, unique, mask: x[i - 6, unique % 2] + x.T[..., i].sum(0) + x[i[0]].sum() + x.take(i),
    "gather": lambda x, i, unique, mask: x.gather(0, i.view(2, 2)) * x.take_along_dim(unique.view(2, 2), 0),
    "scatter_add": lambda x, i, unique, mask: x.scatter_add(0, i.view(2, 2), x[:2] ** 2),
    "scatter": lambda x, i, unique, mask: x.scatter(0, unique[:, None], x[:4, :1] ** 2) + x.index_fill(0, i, 2.0),
    "index_copy": lambda x, i, unique, mask: x.index_copy(0, unique, x[:4] ** 2),
    "index_put": lambda x, i, unique, mask: x.index_put((i,), x[:4] ** 2, accumulate=True),
    "embedding": lambda x, i, unique, mask: F.embedding(i.view(2, 2), x * x),
    "setitem": lambda x, i, unique, mask: assigned(x, unique, x[:4] ** 2) * assigned(x, (i, 0), 2.0),
    "mask": lambda x, i, unique, mask: x[mask] * x[mask, 1:] + x[:, 0].masked_select(mask)[:, None],
    "setitem by a mask": lambda x, i, unique, mask: increased(x, mask) + assigned(x, mask, 0.0),
}


def check(operation, indices, engine):
    x = torch.rand(6, 2, requires_grad=True)
    wanted = operation(x, *indices)
    func = lambda t, y: (torch.zeros_like(y[0]), operation(y[0], *indices))
    options = {"method": "euler", "step_size": 1, "engine": engine, "sensitivity": "discrete"}
    solution = solve(func, (x, torch.zeros(wanted.shape)), [0, 1], **options)
    assert solution.fallback_reason is None
    close(solution.y[1][-1], wanted, 1e-13)
    close(*(torch.autograd.grad(y.square().sum(), x)[0] for y in (solution.y[1][-1], wanted)), 1e-12)


@pytest.mark.parametrize("name", CASES)
def test_indices_that_change_reuse_one_model(name, graphs):
    for k in range(5):
        indices = (
            (torch.tensor([0, 3, 3, 2]) + k) % 6,
            (torch.tensor([5, 0, 3, 2]) + k) % 6,
            torch.arange(6).roll(k) < 3,
        )
        check(CASES[name], indices, ["torch", "native"][k == 3])
    assert len(graphs) == 2
    assert not any(node.op in (TAKE, PUT) for node in ancestors(graphs[0]))


def test_a_mask_may_select_another_number_of_entries():
    for mask in ([1, 0, 0, 1, 0, 0], [0, 1, 0, 1, 0, 0], [1, 1, 0, 1, 0, 1], [0, 0, 0, 0, 0, 1], [0, 0, 1, 1, 0, 0]):
        check(lambda x, mask: x[mask].mean(0) + increased(x, mask), [torch.tensor(mask).bool()], "torch")


def test_an_index_that_depends_on_the_state_is_written_to(engine):
    check(lambda x: assigned(x, x[:, 0].argmax()[None], x[0] ** 2), [], engine)


def test_only_the_index_that_changes_becomes_data(graphs):
    fixed = torch.tensor([4, 1])
    for k in range(3):
        check(lambda x, i: x[fixed].cos() + x[i], [torch.tensor([k, 5])], "torch")
    assert [sum(node.op is TAKE for node in ancestors(graph)) for graph in graphs] == [0, 1]
