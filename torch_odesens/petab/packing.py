"""Evaluates many formulas with few torch calls, outside the solver, where each call costs microseconds.

Operations of one kind and depth cannot depend on each other, so they are one call on gathered operands. The number of
calls then goes by the depth of the formulas, and not by how many there are or for how many rows they stand.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..sbml.formulas import OPERATIONS, Formula, as_value, ordered, require_values, symbol


def entry(source: int, index: int) -> Formula:
    """The symbol for an entry of one of the vectors that a `Packed` is called with."""
    return symbol(("entry", source, index))


def is_entry(x: Formula) -> bool:
    return x.op == "symbol" and x.value[0] == "entry"


def column(formulas: Sequence[Formula]) -> Formula:
    """One formula for each of several rows. What is computed from it has a value for each, unless all are the same."""
    return formulas[0] if len(set(formulas)) == 1 else Formula("column", tuple(map(as_value, formulas)))


class _Gather(NamedTuple):
    """Picks a vector from the `numbers` and the vectors of these `homes`, joined. No `picks` means all, in order."""

    numbers: Tensor | None
    homes: list[int]
    picks: Tensor | None

    def __call__(self, vectors: Sequence[Tensor]) -> Tensor:
        parts = [vectors[k] for k in self.homes] + ([] if self.numbers is None else [self.numbers])
        joined = parts[0] if len(parts) == 1 else torch.cat(parts)
        return joined if self.picks is None else joined.index_select(0, self.picks)


class _Sums(NamedTuple):
    """Adds each term, times its weight, to the entry of `zeros` that owns it."""

    zeros: Tensor
    owners: Tensor
    weights: Tensor | None

    def __call__(self, terms: Tensor) -> Tensor:
        return self.zeros.index_add(0, self.owners, terms if self.weights is None else terms * self.weights)


_NUMBERS = -1


class _Layout:
    """Where each value is: as `[2, width]`, the vector that is its home and its position there."""

    def __init__(self, sizes: Sequence[int]) -> None:
        self.sizes = list(sizes)
        self.places: dict[Formula, np.ndarray] = {}
        self.numbers: list[float] = []

    def locate(self, node: Formula) -> np.ndarray:
        if node not in self.places:
            if node.op == "column":
                self.places[node] = np.concatenate([self.locate(arg) for arg in node.args], 1)
            elif node.is_number:
                self.places[node] = np.array([[_NUMBERS], [len(self.numbers)]])
                self.numbers.append(node.value)
            else:
                self.places[node] = np.array(node.value[1:])[:, None]
        return self.places[node]

    def gather(self, nodes: Sequence[Formula], widths: Sequence[int]) -> _Gather:
        parts = [np.broadcast_to(self.locate(node), (2, width)) for node, width in zip(nodes, widths, strict=True)]
        homes, positions = np.concatenate([np.zeros((2, 0), int), *parts], 1)
        used = [int(home) for home in np.unique(homes) if home != _NUMBERS]
        index, size = positions.copy(), 0
        for home in used:
            index[homes == home] += size
            size += self.sizes[home]
        numbers = torch.tensor(self.numbers, dtype=torch.float64)[positions[homes == _NUMBERS]]
        index[homes == _NUMBERS] = size + np.arange(len(numbers))
        is_whole = np.array_equal(index, np.arange(size + len(numbers)))
        return _Gather(
            numbers if len(numbers) or not used else None, used, None if is_whole else torch.from_numpy(index)
        )

    def add(self, nodes: Sequence[Formula], widths: Sequence[int]) -> None:
        """A new vector, which holds the nodes one after another."""
        size = 0
        for node, width in zip(nodes, widths, strict=True):
            self.places[node] = np.stack([np.full(width, len(self.sizes)), np.arange(size, size + width)])
            size += width
        self.sizes.append(size)


class Packed:
    """Lists of formulas as a torch function of vectors, whose entries are their symbols.

    Args:
        outputs: for each result, its formulas, each with the number of entries that it fills.
        sizes: the lengths of the vectors.
    """

    def __init__(self, outputs: Sequence[Sequence[tuple[Formula, int]]], sizes: Sequence[int]) -> None:
        outputs = [[(as_value(formula), width) for formula, width in output] for output in outputs]
        nodes = ordered(formula for output in outputs for formula, _ in output)
        require_values([node for node in nodes if node.op == "symbol"], filter(is_entry, nodes))
        depths: dict[Formula, int] = {}
        widths: dict[Formula, int] = {}
        fixed: set[Formula] = set()
        groups: dict[tuple[int, Hashable], list[Formula]] = defaultdict(list)
        for node in nodes:
            depths[node] = max(map(depths.__getitem__, node.args), default=0)
            widths[node] = len(node.args) if node.op == "column" else max(map(widths.__getitem__, node.args), default=1)
            if node.op != "symbol" and fixed.issuperset(node.args):
                fixed.add(node)
            if node.args and node.op != "column":
                depths[node] += 1
                # Numbers must not be joined with what is differentiated, where the slope by them may be infinite.
                kinds = tuple(x in fixed for x in node.args) if node.op == "pow" else node in fixed
                groups[depths[node], (node.op, kinds)].append(node)
        layout = _Layout(sizes)
        self._steps: list[tuple[str | _Sums, list[_Gather]]] = []
        for _, group in sorted(groups.items(), key=lambda item: item[0][0]):
            counts = [widths[node] for node in group]
            if group[0].op == "sum":
                self._steps.append(self._sums(layout, group, counts))
            else:
                operands = zip(*(node.args for node in group), strict=True)
                self._steps.append((group[0].op, [layout.gather(operand, counts) for operand in operands]))
            layout.add(group, counts)
        self._results = [layout.gather([x for x, _ in output], [n for _, n in output]) for output in outputs]

    @staticmethod
    def _sums(layout: _Layout, sums: Sequence[Formula], widths: Sequence[int]) -> tuple[_Sums, list[_Gather]]:
        terms: list[Formula] = []
        counts, owners, weights, size = [], [], [], 0
        for node, width in zip(sums, widths, strict=True):
            terms += node.args
            counts += [width] * len(node.args)
            owners.append(np.tile(np.arange(size, size + width), len(node.args)))
            weights.append(np.repeat(node.value, width))
            size += width
        factors = torch.from_numpy(np.concatenate(weights))
        zeros = torch.zeros(size, dtype=torch.float64)
        step = _Sums(zeros, torch.from_numpy(np.concatenate(owners)), None if (factors == 1).all() else factors)
        return step, [layout.gather(terms, counts)]

    def __call__(self, sources: Sequence[Tensor]) -> list[Tensor]:
        vectors = list(sources)
        for op, operands in self._steps:
            function = OPERATIONS[op] if isinstance(op, str) else op
            vectors.append(function(*[operand(vectors) for operand in operands]))
        return [result(vectors) for result in self._results]
