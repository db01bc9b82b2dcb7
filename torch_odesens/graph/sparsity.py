"""The band structure of a Jacobian, read from the graph."""

from typing import Any, NamedTuple

import numpy as np

from .arrays import GATHER, MATMUL, SCATTER, SUM, positions
from .elementwise import Elementwise
from .node import Node, ancestors

# A pattern with more entries than this is treated as full.
MAX_ENTRIES = 20_000_000


class Band(NamedTuple):
    """With states taken in `order`, the Jacobian has `lower` diagonals below the main one and `upper` above."""

    order: np.ndarray
    lower: int
    upper: int

    @classmethod
    def full(cls, size: int) -> "Band":
        return cls(np.arange(size), size - 1, size - 1)


def find_band(output: Node, state: Node) -> Band:
    """The narrower of the band as written and the band after reverse Cuthill-McKee ordering."""
    from scipy import sparse

    patterns = {state: sparse.identity(state.size, dtype=bool, format="csr")}
    for node in ancestors([output]):
        if node.op.discrete or not any(arg in patterns for arg in node.args):
            continue
        links = _links(node)
        if links is None:
            return Band.full(state.size)
        blank = [sparse.csr_matrix((arg.size, state.size), dtype=bool) for arg in node.args]
        incoming = sparse.vstack([patterns.get(arg, zero) for arg, zero in zip(node.args, blank, strict=True)], "csr")
        if np.diff(incoming.indptr)[links[1]].sum() > MAX_ENTRIES:
            return Band.full(state.size)
        reads = sparse.csr_matrix((np.ones(len(links[0]), bool), links), shape=(node.size, incoming.shape[0]))
        patterns[node] = reads @ incoming
    pattern = patterns[state] + patterns.get(output, patterns[state])
    reordered = sparse.csgraph.reverse_cuthill_mckee(pattern + pattern.T, symmetric_mode=True)
    bands = [_band(pattern, order) for order in (np.arange(state.size), reordered.astype(np.int64))]
    return min(bands, key=lambda band: band.lower + band.upper)


def _band(pattern: Any, order: np.ndarray) -> Band:
    rows, columns = pattern[order][:, order].nonzero()
    return Band(order, int((rows - columns).max()), int((columns - rows).max()))


def _links(node: Node) -> tuple[np.ndarray, np.ndarray] | None:
    """Pairs of an entry of `node` and an entry that it reads from its arguments laid end to end."""
    out, starts = positions(node.shape), np.cumsum([0] + [arg.size for arg in node.args])
    reads = [start + positions(arg.shape) for start, arg in zip(starts, node.args, strict=False)]
    if node.op is GATHER:
        index = node.attr.array.ravel()
        return out.ravel()[index >= 0], index[index >= 0]
    if node.op is SCATTER:
        pairs = [(node.attr.array, reads[0])]
    elif node.op is SUM or isinstance(node.op, Elementwise):
        pairs = [(out, read) for read in reads]
    elif node.op is MATMUL and node.size * node.args[0].shape[-1] <= MAX_ENTRIES:
        pairs = [(out[..., :, None, :], reads[0][..., None]), (out[..., :, None, :], reads[1][..., None, :, :])]
    elif node.size * starts[-1] <= MAX_ENTRIES:
        pairs = [(out.reshape(-1, 1), np.arange(starts[-1]))]
    else:
        return None
    spread = [np.broadcast_arrays(*pair) for pair in pairs]
    return np.concatenate([pair[0].ravel() for pair in spread]), np.concatenate([pair[1].ravel() for pair in spread])
