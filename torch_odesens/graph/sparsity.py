"""Which entries of a Jacobian can be nonzero, read from the graph, and the band and the colouring that follow."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .arrays import GATHER, MATMUL, SCATTER, SUM, positions
from .elementwise import Elementwise
from .node import Node, ancestors
from .vectorise import vectorise

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

# A pattern with more entries than this, some 100 MB, is treated as full.
MAX_ENTRIES = 20_000_000
# Merging this many entries into the rows of one node takes about a second.
MOST_MERGED = 200_000_000
# Each node costs a product of sparse matrices, so packing pays much sooner here than in compiled code.
MOST_UNPACKED = 50


class Band(NamedTuple):
    """With states taken in `order`, the Jacobian has `lower` diagonals below the main one and `upper` above."""

    order: np.ndarray
    lower: int
    upper: int

    @classmethod
    def full(cls, size: int) -> Band:
        return cls(np.arange(size), size - 1, size - 1)


class Links(NamedTuple):
    """Entry `readers[k]` of a node depends on entry `read[k]` of its arguments laid end to end."""

    readers: np.ndarray
    read: np.ndarray


def jacobian_pattern(output: Node, state: Node) -> csr_matrix | None:
    """Where the Jacobian of `output` by the leaf `state` can be nonzero, or None if that is too much to hold.

    The result is boolean, [output.size, state.size], with sorted indices. No diagonal is added.
    """
    from scipy import sparse

    [output] = vectorise([output], MOST_UNPACKED)
    nodes = ancestors([output])
    unread = Counter(arg for node in nodes for arg in node.args)
    patterns = {state: sparse.identity(state.size, dtype=bool, format="csr")}
    for node in nodes:
        if not node.op.discrete and any(arg in patterns for arg in node.args):
            pattern = _node_pattern(node, patterns, state.size)
            if pattern is None:
                return None
            patterns[node] = pattern
        for arg in node.args:
            unread[arg] -= 1
            if not unread[arg]:
                patterns.pop(arg, None)
    if output not in patterns:
        return sparse.csr_matrix((output.size, state.size), dtype=bool)
    return patterns[output].sorted_indices()


def _node_pattern(node: Node, patterns: dict[Node, csr_matrix], columns: int) -> csr_matrix | None:
    from scipy import sparse

    links = _links(node, [arg in patterns for arg in node.args])
    if links is None:
        return None
    blocks = []
    for arg in node.args:
        if arg in patterns:
            blocks.append(patterns[arg])
        else:
            blocks.append(sparse.csr_matrix((arg.size, columns), dtype=bool))
    incoming = sparse.vstack(blocks, "csr")
    row_lengths = np.bincount(links.readers, np.diff(incoming.indptr)[links.read])
    if np.minimum(row_lengths, columns).sum() > MAX_ENTRIES or row_lengths.sum() > MOST_MERGED:
        return None
    reads = sparse.csr_matrix((np.ones(len(links.read), bool), tuple(links)), shape=(node.size, incoming.shape[0]))
    return reads @ incoming


def _links(node: Node, wanted: list[bool]) -> Links | None:
    """The links to at least the `wanted` arguments, or None if they are too many."""
    if node.op is MATMUL and node.size * node.args[0].shape[-1] > MAX_ENTRIES:
        return None
    out, starts = positions(node.shape), np.cumsum([0] + [arg.size for arg in node.args])
    if node.op is GATHER:
        index = node.attr.array.ravel()
        return Links(out.ravel()[index >= 0], index[index >= 0])
    pairs = []
    for k in np.flatnonzero(wanted):
        readers, read = out, starts[k] + positions(node.args[k].shape)
        if node.op is SCATTER:
            readers = node.attr.array
        elif node.op is MATMUL and k == 0:
            readers, read = out[..., :, None, :], read[..., None]
        elif node.op is MATMUL:
            readers, read = out[..., :, None, :], read[..., None, :, :]
        elif node.op is not SUM and not isinstance(node.op, Elementwise):
            readers, read = out.reshape(-1, 1), read.ravel()
        pairs.append(np.broadcast_arrays(readers, read))
    if sum(pair[0].size for pair in pairs) > MAX_ENTRIES:
        return None
    return Links(*(np.concatenate([array.ravel() for array in side]) for side in zip(*pairs, strict=True)))


def colour_columns(pattern: csr_matrix) -> np.ndarray:
    """A colour from 0 up for each column, such that no row has two entries of one colour.

    One JVP then gives all the columns of a colour (Curtis, Powell and Reid, 1974). Each column takes the first colour
    that is free, in the columns' own order or the fullest first, whichever needs fewer.
    """
    by_column = pattern.tocsc()
    starts, rows = by_column.indptr.tolist(), by_column.indices.tolist()
    orders = np.arange(pattern.shape[1]), np.argsort(-np.diff(starts), kind="stable")
    colourings = []
    for order in orders:
        colours = np.zeros(len(order), dtype=np.int64)
        used_in_row = [0] * pattern.shape[0]  # a bit for each colour
        for column in order.tolist():
            own_rows = rows[starts[column] : starts[column + 1]]
            used = 0
            for row in own_rows:
                used |= used_in_row[row]
            lowest_free = ~used & (used + 1)
            for row in own_rows:
                used_in_row[row] |= lowest_free
            colours[column] = lowest_free.bit_length() - 1
        colourings.append(colours)
    return min(colourings, key=lambda colours: colours.max(initial=0))


def find_band(output: Node, state: Node) -> Band:
    pattern = jacobian_pattern(output, state)
    if pattern is None:
        return Band.full(state.size)
    return band_of(pattern)


def band_of(pattern: csr_matrix) -> Band:
    """The narrower of the band as written and the band after reverse Cuthill-McKee ordering."""
    from scipy import sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size = pattern.shape[0]
    pattern = pattern + sparse.identity(size, dtype=bool, format="csr")
    reordered = reverse_cuthill_mckee(pattern + pattern.T, symmetric_mode=True)
    bands = [_band(pattern, order) for order in (np.arange(size), reordered.astype(np.int64))]
    return min(bands, key=lambda band: band.lower + band.upper)


def _band(pattern: csr_matrix, order: np.ndarray) -> Band:
    rows, columns = pattern[order][:, order].nonzero()
    return Band(order, int((rows - columns).max()), int((columns - rows).max()))
