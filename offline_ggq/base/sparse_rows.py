"""Compiled arithmetic on the rows of sparse matrices."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from offline_ggq.base.arrays import Floats, Ints, Sparse, batches, group
from offline_ggq.base.compiling import compiled

# A CSR matrix as (row starts, columns, values).
Rows = tuple[Ints, Ints, Floats]
# With this share of its entries filled, a matrix is faster to multiply as a dense one.
_DENSE, _ROWS_AT_ONCE = 0.25, 2_000


def rows_of(matrix: Sparse) -> Rows:
    """A CSR matrix in the form that compiled loops take."""
    starts, columns = (x.astype(np.intp, copy=False) for x in (matrix.indptr, matrix.indices))
    return starts, columns, matrix.data


def cross(left: Sparse, right: Sparse) -> Floats:
    """leftᵀ right, as a dense matrix."""
    total, every = np.zeros((left.shape[1], right.shape[1])), np.arange(left.shape[0])
    if left is right:
        return gram_of(left, every, np.ones(len(every)))
    if _filled(left) * _filled(right) > _DENSE**2 / 2:
        for some in batches(len(every), _ROWS_AT_ONCE):
            total += left[some].toarray().T @ right[some].toarray()
        return total
    add_cross(rows_of(left), every, rows_of(right), every, np.ones(len(every)), total)
    return total


def gram_of(matrix: Sparse, rows: Ints, weights: Floats) -> Floats:
    """Σ weight × xxᵀ over some rows x, as a dense matrix."""
    half = np.zeros((matrix.shape[1], matrix.shape[1]))
    if _filled(matrix) > _DENSE and weights.min(initial=0) >= 0:
        for some in batches(len(rows), _ROWS_AT_ONCE):
            dense = matrix[rows[some]].toarray() * np.sqrt(weights[some, None])
            half += dense.T @ dense
        return half
    _add_half_gram(rows_of(matrix), rows, weights, half)
    return half + half.T


def _filled(matrix: Sparse) -> float:
    return float(matrix.nnz / max(matrix.shape[0] * matrix.shape[1], 1))


def quadratic_forms(matrix: Sparse, square: Floats) -> Floats:
    """xᵀ square x, for each row x."""
    forms = np.zeros(matrix.shape[0])
    _quadratic_forms(rows_of(matrix), np.ascontiguousarray(square), forms)
    return forms


def summing(owners: Ints, weights: Floats, size: int) -> Sparse:
    """The matrix that adds up weighted rows by owner. `owners` must be sorted."""
    starts = np.searchsorted(owners, np.arange(size + 1))
    return sparse.csr_array((weights, np.arange(len(owners)), starts), shape=(size, len(owners)))


def scaled(matrix: Sparse, weights: Floats) -> Sparse:
    """Each row times its weight."""
    values = matrix.data * np.repeat(weights, np.diff(matrix.indptr))
    return sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def accumulated(moves: Sparse, increments: Floats, *, backward: bool = False) -> Floats:
    """The x with x = increments + moves x, where entries draw on earlier ones unless `backward`."""
    chain = sparse.eye_array(len(increments), format="csr") - moves.tocsr()
    # SciPy before 1.17 refuses 64-bit positions here.
    chain.indices, chain.indptr = (x.astype(np.intc) for x in (chain.indices, chain.indptr))
    return np.asarray(spsolve_triangular(chain, increments, lower=not backward))


def distinct_rows(matrix: Sparse) -> tuple[Ints, Ints]:
    """One example of each distinct row, and for every row the number of its example."""
    matrix = matrix.sorted_indices()
    lengths = np.diff(matrix.indptr)
    # Side by side, each row's columns and values, padded with zeros to the longest row.
    filled = np.arange(max(lengths.max(initial=0), 1)) < lengths[:, None]
    columns, values = np.zeros(filled.shape), np.zeros(filled.shape)
    columns[filled], values[filled] = matrix.indices, matrix.data
    codes = group([*columns.T, *values.T])[1] if len(lengths) > 1 else np.arange(len(lengths))
    return np.unique(codes, return_index=True)[1], codes


# Unsigned positions spare the loops below a test for negative ones, which doubles their speed.


@compiled()
def add_cross(
    left: Rows, left_rows: Ints, right: Rows, right_rows: Ints, weights: Floats, total: Floats
) -> None:
    """Add weight × xyᵀ for each pair of rows x and y. A right row of -1 counts as 0."""
    for n in range(len(weights)):
        if right_rows[n] >= 0:
            first, stop = np.uintp(right[0][right_rows[n]]), np.uintp(right[0][right_rows[n] + 1])
            for i in range(left[0][left_rows[n]], left[0][left_rows[n] + 1]):
                weight, column = weights[n] * left[2][i], np.uintp(left[1][i])
                for j in range(first, stop):
                    total[column, np.uintp(right[1][j])] += weight * right[2][j]


@compiled()
def _add_half_gram(matrix: Rows, rows: Ints, weights: Floats, half: Floats) -> None:
    starts, columns, values = matrix
    for n in range(len(rows)):
        stop = starts[rows[n] + 1]
        for i in range(starts[rows[n]], stop):
            weight, column = weights[n] * values[i], np.uintp(columns[i])
            half[column, column] += weight * values[i] / 2
            for j in range(np.uintp(i + 1), np.uintp(stop)):
                half[column, np.uintp(columns[j])] += weight * values[j]


@compiled()
def _quadratic_forms(matrix: Rows, square: Floats, forms: Floats) -> None:
    for row in range(len(forms)):
        for i in range(matrix[0][row], matrix[0][row + 1]):
            forms[row] += matrix[2][i] * dot(matrix, row, square[matrix[1][i]])


@compiled(inline="always")
def dot(matrix: Rows, row: int, vector: Floats) -> float:
    """The inner product of one row with `vector`."""
    total = 0.0
    for i in range(np.uintp(matrix[0][row]), np.uintp(matrix[0][row + 1])):
        total += matrix[2][i] * vector[np.uintp(matrix[1][i])]
    return total


@compiled(inline="always")
def add_row(matrix: Rows, row: int, weight: float, vector: Floats) -> None:
    """Add `weight` times one row to `vector`, in place."""
    for i in range(np.uintp(matrix[0][row]), np.uintp(matrix[0][row + 1])):
        vector[np.uintp(matrix[1][i])] += weight * matrix[2][i]
