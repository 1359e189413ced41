"""The classical method: bin the states, estimate the transitions, and iterate."""

import sys
from collections.abc import Sequence

from offline_ggq.base.arrays import Seed
from offline_ggq.base.errors import checked_count, checked_flag
from offline_ggq.base.parallel import Workers
from offline_ggq.data.cohort import Cohort
from offline_ggq.data.schema import Schema
from offline_ggq.data.transitions import Transitions, as_read
from offline_ggq.estimators import settings
from offline_ggq.estimators.estimator import QEstimator
from offline_ggq.estimators.recording import record_fit
from offline_ggq.estimators.rule import ValueIterationResult
from offline_ggq.features.tabular import Bins, Tabular
from offline_ggq.model.fitted import FittedModel, Training
from offline_ggq.qlearning.learner import QLearner
from offline_ggq.qlearning.tabular import TabularLearner


class ValueIteration(QEstimator):
    """Value iteration on binned states.

    An action never logged in a cell is not chosen there. A cell in which nothing was logged is
    worth the mean reward / (1 - gamma). It gets practice's action, or the reference action if the
    rule is not cautious.

    Args:
        gamma: The discount for each step, from 0 to 1. It may be 1 only if every path ends.
        bins: The cut points or the number of bins for each column, as for `Tabular`.
        columns: The state columns to use. By default all are used.
        max_iterations: Give up, with a warning, after this many sweeps.
        cautious: Whether a rarely logged action needs overwhelming evidence to be chosen.

    Examples:
        >>> import gymnasium as gym, diabetes_env, offline_ggq as ggq
        >>> env = gym.make("Diabetes-v0")
        >>> data = ggq.collect(env, diabetes_env.usual_care, patients=300, seed=0)
        >>> method = ggq.ValueIteration(0.6, bins={"a1c": [7, 8]}, columns=["a1c"])
        >>> method.fit(data).converged
        True
    """

    def __init__(
        self,
        gamma: float,
        *,
        bins: Bins = None,
        columns: Sequence[str] | None = None,
        max_iterations: int = 100_000,
        cautious: bool = True,
    ) -> None:
        self.gamma = gamma
        self.bins = bins
        self.columns = columns
        self.max_iterations = max_iterations
        self.cautious = cautious

    def fit(self, data: Transitions) -> ValueIterationResult:
        """Learn the rule.

        Args:
            data: The logged visits, from `read_visits` or `collect`.

        Returns:
            The rule. It has no intervals.

        Raises:
            InputError: If a setting is wrong, or if the data hold no transition.

        Warns:
            FitWarning: For whatever in the result should not be trusted.
        """
        result: ValueIterationResult = self._result(Transitions(as_read(data)), Workers(-1))
        return result

    def _learn(self, cohort: Cohort, workers: Workers) -> FittedModel:
        found = self._solve(cohort, workers)
        grid = settings.of_features(Tabular(self.bins, self.columns))
        assert isinstance(grid, dict)
        stored = grid | {
            "max_iterations": int(self.max_iterations),
            "cautious": bool(self.cautious),
        }
        record = record_fit(cohort, found, stored)
        return FittedModel(found.model, record, training=Training(value_iteration_like))

    def _learner(self, schema: Schema) -> QLearner:
        checked_flag("cautious", self.cautious)
        sweeps = checked_count("max_iterations", self.max_iterations)
        return TabularLearner(
            Tabular(self.bins, self.columns), sweeps=sweeps, most_transitions=sys.maxsize
        )


def value_iteration_like(fit: FittedModel, gamma: float, seed: Seed) -> ValueIteration:
    """The estimator with a fit's own settings. It draws nothing, so it needs no seed."""
    return ValueIteration(gamma, **fit.record.settings)
