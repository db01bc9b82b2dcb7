"""The rank of a small matrix of numbers, whatever the units of its rows and columns."""

import numpy as np


def _regular_block(matrix: np.ndarray, rounding: float) -> tuple[np.ndarray, np.ndarray]:
    """By QR with pivoting."""
    from scipy.linalg import qr

    for axis in 1, 0:
        largest = abs(matrix).max(axis, keepdims=True)
        matrix = matrix / np.where(largest > 0, largest, 1)
    triangle, columns = qr(matrix, mode="r", pivoting=True)
    rank = int((abs(triangle.diagonal()) > rounding * len(matrix)).sum())
    if not rank:
        return columns[:0], columns[:0]
    rows = qr(matrix[:, columns[:rank]].T, mode="r", pivoting=True)[1]
    return np.sort(rows[:rank]), np.sort(columns[:rank])


def regular_block(matrices: np.ndarray, rounding: float) -> tuple[np.ndarray, np.ndarray] | None:
    """The rows and the columns of a largest regular part of each of `matrices`; None if one does not serve them all.

    Once its rows and columns are scaled to one, a matrix loses rank at a pivot of `rounding` for each row.
    """
    rows, columns = _regular_block(matrices[0], rounding)
    for other in matrices[1:]:
        if len(_regular_block(other, rounding)[0]) != len(rows):
            return None
        if len(rows) and len(_regular_block(other[np.ix_(rows, columns)], rounding)[0]) != len(rows):
            return None
    return rows, columns
