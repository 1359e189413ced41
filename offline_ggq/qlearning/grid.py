"""The Markov decision process that the data give on a grid of cells.

    Q(c, a) = mean reward + γ Σ P(c' | c, a) max Q(c', a')

The maximum is over the actions a' that were logged in cell c', and are on the shortlist if there
is one. An *entry* is a cell with an action. This is Bellman's equation, which policy iteration or
value iteration solves.
"""

import numpy as np
from scipy import linalg, sparse

from offline_ggq.base.arrays import Floats, Ints, Sparse, count_patients
from offline_ggq.base.errors import InputError
from offline_ggq.base.sparse_rows import rows_of
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model.basis import Basis, Design
from offline_ggq.model.expressions import Pairs, feasible_pairs
from offline_ggq.model.q_function import Span
from offline_ggq.qlearning.linear.objective import MOST_FEATURES, MOST_ROUNDS, Solution
from offline_ggq.qlearning.linear.passes import Shortlist, best_options

# Value iteration ends once a sweep moves Q by under this share, which is near rounding error.
_TOLERANCE = 1e-13


class EstimatedProcess:
    """Mean rewards and transition shares.

    Attributes:
        counts, owners: For each entry, the total weight of its transitions, and their patients.
        entries, arrivals: The entry of each transition, and the next cell of each continuing one.
        moves: For each entry, the discounted probability of each next cell.
        seen: For each next cell, whether anything was logged in it.
        stranded: The next states in whose cell nothing was logged.
    """

    def __init__(self, data: Trajectories, basis: Basis, gamma: float) -> None:
        self.data, self.totals, self.gamma, size = data, data.totals, gamma, len(basis.names)
        self.entries = entries = _entries(basis, Pairs(data.current, data.actions))
        self.counts = np.bincount(entries, data.weights, size)
        self.span = Span(np.sqrt(self.counts), np.empty((size, 0)))
        counted = data.weights > 0
        self.owners = count_patients(entries[counted], data.patients[counted], size)
        # A cell is known by its first entry, since its rows all have the same feasible actions.
        firsts = _entries(basis, Pairs(data.following, data.following.feasible.argmax(axis=1)))
        _, examples, self.arrivals = np.unique(firsts, return_index=True, return_inverse=True)
        self._examples = data.following[examples]
        pairs, cells = feasible_pairs(self._examples)
        self._design = basis.design(pairs).matrix
        self._options: Ints = self._design.indices.astype(np.intp)
        self._competing = self.counts[self._options] > 0
        self._starts = np.searchsorted(cells, np.arange(len(examples) + 1))
        shares = data.weights / np.where(self.counts, self.counts, 1)[entries]
        self._rewards = np.bincount(entries, shares * data.rewards, size)
        self._latest, going = np.asarray(self._rewards, np.float64), data.continuing
        moves = data.discounts(gamma) * shares[going], (entries[going], self.arrivals)
        self.moves: Sparse = sparse.csr_array(moves, shape=(size, len(examples)))
        self.unknown = data.typical_value(gamma)
        self.seen = np.bincount(cells, self._competing, len(examples)) > 0
        self.stranded = int(np.count_nonzero(~self.seen[self.arrivals]))

    def restrict(self, shortlist: Shortlist) -> None:
        """From now on take the maximum over this shortlist."""
        self._competing = shortlist(self._examples, Design(self._design, self._competing))

    def residuals(self, q: Floats) -> Floats:
        """Bellman's, at each transition."""
        targets, ahead = self.data.rewards, self.values(q)[self.arrivals]
        targets[self.data.continuing] += self.data.discounts(self.gamma) * ahead
        return targets - q[self.entries]

    def backup(self, q: Floats) -> Floats:
        """The right side of the equation."""
        return np.asarray(self._rewards + self.moves @ self.values(q))

    def solve(self) -> Solution:
        """Policy iteration, on a system the size of the cells and not of the entries."""
        if len(self.seen) > MOST_FEATURES:
            raise InputError(
                f"there are {len(self.seen):,} cells, and GGQ's limit is {MOST_FEATURES:,}; use "
                "fewer columns, categories or bins, or ValueIteration, which gives no intervals"
            )
        q, rounds, converged = self._latest, 0, False
        while rounds < MOST_ROUNDS and not converged:
            greedy = self.greedy(q)
            system = np.eye(len(greedy)) - self.moves[greedy].toarray() * self.seen[:, None]
            if self.gamma == 1 and len(system) and _is_singular(system):
                advice = "some rule never ends, so use a gamma below 1"
                return Solution(q, np.inf, rounds, False, "policy iteration", advice)
            values = linalg.solve(system, np.where(self.seen, self._rewards[greedy], self.unknown))
            q, rounds = self._rewards + self.moves @ values, rounds + 1
            converged = bool(np.abs(self.backup(q) - q).max() <= 1e-12 * np.abs(q).max())
        self._latest = q
        objective = float(self.counts @ (self.backup(q) - q) ** 2) / self.data.enrolled
        return Solution(q, objective, rounds, converged, "policy iteration", "lower gamma")

    def iterate(self, most_sweeps: int) -> Solution:
        """Value iteration, which needs no matrix of cells × cells."""
        q = np.zeros(len(self.counts))
        for sweeps in range(1, most_sweeps + 1):
            previous, q = q, self.backup(q)
            if np.abs(q - previous).max() <= _TOLERANCE * np.abs(q).max():
                return Solution(q, np.nan, sweeps, True, "value iteration")
        return Solution(q, np.nan, most_sweeps, False, "value iteration", "raise max_iterations")

    def widened(self, q: Floats) -> Floats:
        """Q over all entries, which it is already. `Objective` has the same method."""
        return q

    def values(self, q: Floats) -> Floats:
        """V in each next cell."""
        return np.where(self.seen, q[self.greedy(q)], self.unknown)

    def greedy(self, q: Floats) -> Ints:
        """The best entry of each next cell."""
        starts, stops = self._starts[:-1], self._starts[1:]
        best = best_options(rows_of(self._design), (starts, stops, self._competing), q)
        # A cell in which nothing competes gets its first entry.
        return self._options[np.where(best < 0, starts, best)]


def _is_singular(system: Floats) -> bool:
    return bool(np.abs(np.diag(linalg.lapack.dgetrf(system)[0])).min() < 1e-12)


def _entries(basis: Basis, pairs: Pairs) -> Ints:
    return np.asarray(basis.design(pairs).matrix.indices, dtype=np.intp)
