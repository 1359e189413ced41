"""The classical method: bin the states, estimate the transitions, and iterate

    Q(c, a) = mean reward + γ Σ P(c' | c, a) max Q(c', a')

over the actions a' that were logged in cell c'.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from offline_ggq.arrays import Floats, Ints, Sparse
from offline_ggq.data.transitions import Transitions, usable
from offline_ggq.errors import checked_count, checked_gamma
from offline_ggq.estimators import checks
from offline_ggq.estimators.objective import unknown_future
from offline_ggq.estimators.results import ValueIterationResult
from offline_ggq.estimators.rule import Model
from offline_ggq.estimators.span import Span
from offline_ggq.estimators.support import measure_support
from offline_ggq.features.basis import Basis
from offline_ggq.features.expressions import Pairs, feasible_pairs
from offline_ggq.features.tabular import Bins, Tabular

_TOLERANCE = 1e-13


class ValueIteration:
    """Value iteration on binned states.

    An action never logged in a cell is not chosen there. A cell in which nothing was logged is
    worth the mean reward / (1 - gamma), and gets the reference action if that is feasible.

    Args:
        gamma: The discount for each step, in [0, 1).
        bins, columns: The grid, as for :class:`Tabular`.
        max_iterations: Give up, with a warning, after this many sweeps.
    """

    def __init__(
        self,
        gamma: float,
        *,
        bins: Bins = None,
        columns: Sequence[str] | None = None,
        max_iterations: int = 100_000,
    ) -> None:
        self.gamma = gamma
        self.bins = bins
        self.columns = columns
        self.max_iterations = max_iterations

    def fit(self, data: Transitions) -> ValueIterationResult:
        """Fit the rule. Whatever should not be trusted comes with a :class:`FitWarning`."""
        gamma = checked_gamma(self.gamma)
        limit = checked_count("max_iterations", self.max_iterations)
        data = usable(data, gamma)
        features = Tabular(self.bins, self.columns)._build(data)
        process = _EstimatedProcess(data, features.basis, gamma)
        q, sweeps, converged = np.zeros(len(process.counts)), 0, False
        while sweeps < limit and not converged:
            previous, q = q, process.backup(q)
            sweeps += 1
            converged = bool(np.abs(q - previous).max() <= _TOLERANCE * np.abs(q).max())

        span = Span(np.sqrt(process.counts), np.empty((len(q), 0)))
        support = measure_support(data, features.basis)
        model = Model(data._schema, gamma, features.basis, q, span, support)
        problems = checks.estimability(model, data, process.stranded)
        if not converged:
            problems.append(checks.not_converged(f"{sweeps:,} sweeps", "raise max_iterations"))
        record = checks.record_fit(
            data,
            problems,
            features=features.description,
            solver="value iteration",
            iterations=sweeps,
            converged=converged,
        )
        return ValueIterationResult(model, record)


class _EstimatedProcess:
    """Mean rewards and transition shares. An *entry* is a cell with an action."""

    def __init__(self, data: Transitions, basis: Basis, gamma: float) -> None:
        size = len(basis.names)
        entries = _entries(basis, Pairs(data._now, data.actions))
        self.counts = np.bincount(entries, minlength=size)
        pairs, origins = feasible_pairs(data._next)
        next_entries = _entries(basis, pairs)
        # A cell is known by its first entry, since its rows all have the same feasible actions.
        firsts = next_entries[np.searchsorted(origins, np.arange(len(data._next)))]
        self._cell_of = np.arange(size)
        self._cell_of[next_entries] = firsts[origins]
        share = 1 / self.counts[entries]
        self._rewards = np.bincount(entries, share * data.rewards, size)
        going = data._continuing
        self._moves: Sparse = sparse.csr_array(
            (gamma * share[going], (entries[going], firsts)), shape=(size, size)
        )
        self._unknown = unknown_future(data.rewards, gamma)
        self.stranded = int((np.bincount(self._cell_of, self.counts, size)[firsts] == 0).sum())

    def backup(self, q: Floats) -> Floats:
        values = np.full(len(q), -np.inf)
        np.maximum.at(values, self._cell_of, np.where(self.counts > 0, q, -np.inf))
        values[np.isinf(values)] = self._unknown
        return np.asarray(self._rewards + self._moves @ values)


def _entries(basis: Basis, pairs: Pairs) -> Ints:
    return np.asarray(basis.design(pairs).matrix.indices, dtype=np.intp)
