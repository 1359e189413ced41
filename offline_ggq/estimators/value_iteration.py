"""The classical method: bin the states, estimate the transitions, and iterate."""

from collections.abc import Sequence

import numpy as np

from offline_ggq.data.transitions import Transitions, usable
from offline_ggq.errors import checked_count, checked_gamma
from offline_ggq.estimators import checks
from offline_ggq.estimators.process import EstimatedProcess
from offline_ggq.estimators.results import ValueIterationResult
from offline_ggq.estimators.rule import Model
from offline_ggq.estimators.support import DeferredSupport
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
        process = EstimatedProcess(data, features.basis, gamma)
        q, sweeps, converged = np.zeros(len(process.counts)), 0, False
        while sweeps < limit and not converged:
            previous, q = q, process.backup(q)
            sweeps += 1
            converged = bool(np.abs(q - previous).max() <= _TOLERANCE * np.abs(q).max())

        support = DeferredSupport(data, features)
        model = Model(data._schema, gamma, features.basis, q, process.span, support)
        problems = checks.estimability(model, data._totals, process.stranded)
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
