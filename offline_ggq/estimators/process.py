"""The Markov decision process that the data give on a grid of cells.

    Q(c, a) = mean reward + γ Σ P(c' | c, a) max Q(c', a')

The maximum is over the actions a' that were logged in cell c'. An *entry* is a cell with an action.
"""

import numpy as np
from scipy import linalg, sparse

from offline_ggq.arrays import Floats, Ints, Sparse, count_patients
from offline_ggq.data.schema import States
from offline_ggq.data.transitions import Transitions
from offline_ggq.errors import InputError
from offline_ggq.estimators.intervals import CellErrors
from offline_ggq.estimators.objective import MOST_FEATURES, Solution, unknown_future
from offline_ggq.estimators.span import Span
from offline_ggq.features.basis import Basis
from offline_ggq.features.expressions import Pairs, feasible_pairs

_MOST_ROUNDS = 200


class EstimatedProcess:
    """Mean rewards and transition shares.

    Attributes:
        stranded: The next states in whose cell nothing was logged.
    """

    def __init__(self, data: Transitions, basis: Basis, gamma: float) -> None:
        self._data, self._gamma, size = data, gamma, len(basis.names)
        self._entries = entries = _entries(basis, data._now, data.actions)
        self.counts = np.bincount(entries, minlength=size)
        self.span = Span(np.sqrt(self.counts), np.empty((size, 0)))
        # A cell is known by its first entry, since its rows all have the same feasible actions.
        firsts = _entries(basis, data._next, data._next.feasible.argmax(axis=1))
        _, examples, self._arrivals = np.unique(firsts, return_index=True, return_inverse=True)
        pairs, self._cells = feasible_pairs(data._next[examples])
        self._options = _entries(basis, pairs.states, pairs.actions)
        self._starts = np.searchsorted(self._cells, np.arange(len(examples)))
        share, going = 1 / self.counts[entries], data._continuing
        self._rewards = np.bincount(entries, share * data.rewards, size)
        self._moves: Sparse = sparse.csr_array(
            (data._discounts(gamma) * share[going], (entries[going], self._arrivals)),
            shape=(size, len(examples)),
        )
        self._unknown = unknown_future(data._totals.mean, gamma)
        self._seen = np.bincount(self._cells, self.counts[self._options], len(examples)) > 0
        self.stranded = int(np.count_nonzero(~self._seen[self._arrivals]))

    def backup(self, q: Floats) -> Floats:
        return np.asarray(self._rewards + self._moves @ self._values(q))

    def solve(self) -> Solution:
        """Policy iteration, on a system the size of the cells and not of the entries."""
        if len(self._seen) > MOST_FEATURES:
            raise InputError(
                f"there are {len(self._seen):,} cells, and GGQ's limit is {MOST_FEATURES:,}; use "
                "fewer columns, categories or bins, or ValueIteration, which gives no intervals"
            )
        q, rounds, converged = np.asarray(self._rewards, np.float64), 0, False
        while rounds < _MOST_ROUNDS and not converged:
            greedy = self._greedy(q)
            system = np.eye(len(greedy)) - self._moves[greedy].toarray() * self._seen[:, None]
            values = linalg.solve(
                system, np.where(self._seen, self._rewards[greedy], self._unknown)
            )
            q, rounds = self._rewards + self._moves @ values, rounds + 1
            converged = bool(np.abs(self.backup(q) - q).max() <= 1e-12 * np.abs(q).max())
        objective = float(self.counts @ (self.backup(q) - q) ** 2) / self._data.enrolled
        return Solution(q, objective, rounds, converged, "policy iteration", "lower gamma")

    def errors(self, q: Floats, method: str) -> CellErrors:
        """Residuals are clustered by patient within each entry; across entries, Markov's property
        leaves them uncorrelated."""
        data, entries, size = self._data, self._entries, len(q)
        residuals = data.rewards - q[entries]
        residuals[data._continuing] += (
            data._discounts(self._gamma) * self._values(q)[self._arrivals]
        )
        keys, codes, own = np.unique(
            data.patients * size + entries, return_inverse=True, return_counts=True
        )
        rest = self.counts[keys % size] - own * (method == "corrected")
        shares = np.bincount(codes, residuals) / rest.clip(min=1)
        totals = np.bincount(keys % size, shares**2, size)
        variances = np.asarray(totals, np.float64)
        variances[count_patients(entries, data.patients, size) < 2] = np.nan
        seen = np.flatnonzero(self._seen)
        return CellErrors(
            method, data._totals.patients, variances, self._moves[:, seen], self._greedy(q)[seen]
        )

    def _values(self, q: Floats) -> Floats:
        return np.where(self._seen, q[self._greedy(q)], self._unknown)

    def _greedy(self, q: Floats) -> Ints:
        """The best entry of each next cell."""
        if not len(self._starts):
            return self._starts
        values = np.where(self.counts[self._options] > 0, q[self._options], -np.inf)
        winners = np.flatnonzero(values == np.maximum.reduceat(values, self._starts)[self._cells])
        return self._options[winners[np.diff(self._cells[winners], prepend=-1) > 0]]


def _entries(basis: Basis, states: States, actions: Ints) -> Ints:
    return np.asarray(basis.design(Pairs(states, actions)).matrix.indices, dtype=np.intp)
