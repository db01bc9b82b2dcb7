"""The rank of a small matrix of numbers, whatever the units of its rows and columns."""

import numpy as np


def _scaled(matrix: np.ndarray, axis: int) -> np.ndarray:
    largest = abs(matrix).max(axis, keepdims=True)
    return matrix / np.where(largest > 0, largest, 1)


def _regular_block(
    matrix: np.ndarray, rounding: float, sizes: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """By QR with pivoting."""
    from scipy.linalg import qr

    scaled = _scaled(_scaled(matrix, 1), 0)
    triangle, columns = qr(scaled, mode="r", pivoting=True)
    rank = int((abs(triangle.diagonal()) > rounding * len(matrix)).sum())
    if not rank:
        return columns[:0], columns[:0]
    if sizes is not None:
        relative = np.where(sizes[:, None] > 0, matrix / np.where(sizes > 0, sizes, 1)[:, None], _scaled(matrix, 1))
        scaled = _scaled(relative, 0)
    rows = qr(scaled[:, columns[:rank]].T, mode="r", pivoting=True)[1]
    return np.sort(rows[:rank]), np.sort(columns[:rank])


def regular_block(
    matrices: np.ndarray, rounding: float, sizes: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray] | None:
    """The rows and the columns of a largest regular part of each of `matrices`; None if one does not serve them all.

    Once its rows and columns are scaled to one, a matrix loses rank at a pivot of `rounding` for each row. If the rows
    are the derivatives of values with those `sizes`, the ones that move most for their size are chosen.
    """
    rows, columns = _regular_block(matrices[0], rounding, sizes)
    for other in matrices[1:]:
        if len(_regular_block(other, rounding)[0]) != len(rows):
            return None
        if len(rows) and len(_regular_block(other[np.ix_(rows, columns)], rounding)[0]) != len(rows):
            return None
    return rows, columns
