"""Compiled arithmetic on the rows of sparse matrices."""

import numpy as np
from numba import njit
from scipy import sparse

from offline_ggq.arrays import Floats, Ints, Sparse

# A CSR matrix as (row starts, columns, values).
Rows = tuple[Ints, Ints, Floats]


def rows_of(matrix: Sparse) -> Rows:
    return (
        matrix.indptr.astype(np.intp, copy=False),
        matrix.indices.astype(np.intp, copy=False),
        matrix.data,
    )


def cross(left: Sparse, right: Sparse) -> Floats:
    """leftᵀ right, as a dense matrix."""
    total = np.zeros((left.shape[1], right.shape[1]))
    _add_cross(rows_of(left), rows_of(right), total)
    return total


def summing(owners: Ints, weights: Floats, size: int) -> Sparse:
    """The matrix that adds up weighted rows by owner. ``owners`` must be sorted."""
    starts = np.searchsorted(owners, np.arange(size + 1))
    return sparse.csr_array((weights, np.arange(len(owners)), starts), shape=(size, len(owners)))


def scaled(matrix: Sparse, weights: Floats) -> Sparse:
    """Each row times its weight."""
    values = matrix.data * np.repeat(weights, np.diff(matrix.indptr))
    return sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


@njit(cache=True, nogil=True)
def _add_cross(left: Rows, right: Rows, total: Floats) -> None:
    for row in range(len(left[0]) - 1):
        for i in range(left[0][row], left[0][row + 1]):
            add_row(right, row, left[2][i], total[left[1][i]])


@njit(cache=True, nogil=True, inline="always")
def dot(matrix: Rows, row: int, vector: Floats) -> float:
    total = 0.0
    for i in range(matrix[0][row], matrix[0][row + 1]):
        total += matrix[2][i] * vector[matrix[1][i]]
    return total


@njit(cache=True, nogil=True, inline="always")
def add_row(matrix: Rows, row: int, weight: float, vector: Floats) -> None:
    for i in range(matrix[0][row], matrix[0][row + 1]):
        vector[matrix[1][i]] += weight * matrix[2][i]
