"""The linear systems behind a policy's Q and its weights.

With x the features of a transition, x' those of its next state, w its weight and d its discount,
each is Σ w x (x - d x')ᵀ over the training patients. Q solves it, and the weights its transpose.
"""

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from offline_ggq.base.arrays import Bools, Floats, Ints, Sparse
from offline_ggq.base.sparse_rows import cross, scaled
from offline_ggq.qlearning.linear.objective import Inverse

# This keeps the systems solvable when features are redundant.
_RIDGE = 1e-8
# A tilted system is solved by iteration to this relative error, or else directly after so many
# steps. Its tilts are themselves settled far less closely.
_TOLERANCE, _MOST_STEPS = 1e-4, 25


class Mixed(NamedTuple):
    """The matrix `mixing @ table`. Where states recur, the table is far shorter than that."""

    mixing: Sparse
    table: Sparse

    def times(self, coefficients: Floats) -> Floats:
        return np.asarray(self.mixing @ (self.table @ coefficients))

    def total(self, weights: Floats) -> Floats:
        """The weighted sum of the rows."""
        return np.asarray(self.table.T @ (self.mixing.T @ weights))


class System:
    """Transition t has the features `following.table[places[t]]`. `step` takes it to its next
    state, which has a row in `following`. The sums are over the `training` transitions.

    Attributes:
        is_seen: For each feature, whether the training patients have it.
    """

    def __init__(
        self,
        places: Ints,
        weights: Floats,
        training: Ints,
        step: Sparse,
        following: Mixed,
        penalty: Floats,
    ) -> None:
        self._table, self._places, self._weights = following.table, places, weights
        self._following, self._penalty = following, penalty
        self._rows = rows = training[weights[training] != 0]
        used, self._owners = np.unique(places[rows], return_inverse=True)
        self._used, self._step = self._table[used], step[rows]
        squares = self._used.power(2).T @ np.bincount(self._owners, weights[rows] ** 2, len(used))
        self._squares = np.where(squares > 0, squares, 1)
        self._matrix = self._formed(np.ones(len(rows)))
        self.is_seen: Bools = np.asarray(self._matrix.any(axis=1))
        self._inverses: dict[float, Inverse] = {}
        self._tilts: Floats | None = None

    def tilted(self, tilts: Floats) -> "System":
        """With each transition's discount times its tilt. It borrows this one's factorisation."""
        other = copy(self)
        other._tilts = tilts[self._rows] if (tilts != 1).any() else None
        return other

    def at(self, coefficients: Floats) -> Floats:
        """xᵀθ for every transition."""
        return np.asarray((self._table @ coefficients)[self._places])

    def weighted(self, coefficients: Floats) -> Floats:
        """w xᵀθ for every transition."""
        return self._weights * self.at(coefficients)

    def weighted_features(self) -> Sparse:
        """w x for every transition."""
        return scaled(self._table[self._places], self._weights)

    def total(self, values: Floats) -> Floats:
        """Σ w x times each transition's value."""
        return self._total((self._weights * values)[self._rows])

    def solve(self, right: Floats, shrinkage: float, *, transposed: bool = False) -> Floats:
        """Under that share of the penalty."""
        if shrinkage not in self._inverses:
            self._inverses[shrinkage] = self._inverse(self._matrix, shrinkage)
        inverse, tilts = self._inverses[shrinkage], self._tilts
        guess = inverse(right, transposed=transposed)
        if tilts is None:
            return guess
        changes, scale = self._weights[self._rows] * (tilts - 1), np.sqrt(self._squares)

        def moved(coefficients: Floats) -> Floats:
            if transposed:
                own = changes * (self._used @ coefficients)[self._owners]
                return inverse(self._following.total(self._step.T @ own), transposed=True)
            ahead = self._step @ self._following.times(coefficients)
            return inverse(self._total(changes * ahead))

        # The unknown is what the tilts add to the guess, in units that make the features alike.
        operator = LinearOperator(
            self._matrix.shape, lambda x: x - scale * moved(x / scale), dtype=np.float64
        )
        added, failed = gmres(
            operator, scale * moved(guess), rtol=_TOLERANCE, restart=_MOST_STEPS, maxiter=1
        )
        if failed:
            return self._inverse(self._formed(tilts), shrinkage)(right, transposed=transposed)
        return np.asarray(guess + added / scale)

    def _total(self, values: Floats) -> Floats:
        return np.asarray(self._used.T @ np.bincount(self._owners, values, self._used.shape[0]))

    def _formed(self, tilts: Floats) -> Floats:
        weights, count = self._weights[self._rows], self._used.shape[0]
        places = self._owners, np.arange(len(weights))
        adding = sparse.csr_array((weights * tilts, places), shape=(count, len(weights)))
        ahead = adding @ self._step @ self._following.mixing @ self._following.table
        own = scaled(self._used, np.asarray(np.bincount(self._owners, weights, count), np.float64))
        return cross(self._used, own - ahead)

    def _inverse(self, matrix: Floats, shrinkage: float) -> Inverse:
        penalty = shrinkage * self._penalty
        scale = np.sqrt(self._squares + np.diag(penalty))
        return Inverse(matrix + penalty + np.diag(_RIDGE * self._squares), scale)
