"""The estimators that iterate the Bellman equation: on binned states, or with a regression."""

import sys
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, cast

from offline_ggq.base.arrays import Seed, stored_seed
from offline_ggq.base.errors import checked_count, checked_flag
from offline_ggq.base.parallel import Workers
from offline_ggq.data.trajectories import Cohort
from offline_ggq.data.transitions import Transitions, VisitParts, as_read
from offline_ggq.estimators.estimator import QEstimator, checked_record
from offline_ggq.estimators.ggq import frozen_model, ggq_like, stored_grid
from offline_ggq.estimators.results import GGQResult
from offline_ggq.estimators.rule import FittedQResult, ValueIterationResult
from offline_ggq.features.tabular import Bins, Tabular
from offline_ggq.inference.contrasts import scoring_of
from offline_ggq.inference.variance import ErrorOptions, uncertainty_of
from offline_ggq.model.fitted import FittedModel, Training
from offline_ggq.nuisance.models import NuisanceOptions, checked_model
from offline_ggq.qlearning.fitted_q import solve_with_regressor, solve_with_trees
from offline_ggq.qlearning.learner import QLearner
from offline_ggq.qlearning.linear.objective import MOST_ROUNDS
from offline_ggq.qlearning.linear_ggq import solve_by_cells


@dataclass(eq=False, repr=False)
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
        cautious: Whether a rarely logged action needs stronger evidence to be chosen.

    Examples:
        >>> import gymnasium as gym, diabetes_env, offline_ggq as ggq
        >>> env = gym.make("Diabetes-v0")
        >>> data = ggq.collect(env, diabetes_env.usual_care, patients=300, seed=0)
        >>> method = ggq.ValueIteration(0.6, bins={"a1c": [7, 8]}, columns=["a1c"])
        >>> method.fit(data).converged
        True
    """

    gamma: float
    _: KW_ONLY
    bins: Bins = None
    columns: Sequence[str] | None = None
    max_iterations: int = 100_000
    cautious: bool = True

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
        return cast(ValueIterationResult, self._result(Transitions(as_read(data)), Workers(-1)))

    def _learn(self, cohort: Cohort, workers: Workers) -> FittedModel:
        solved = self._solve(cohort, workers)
        stored = stored_grid(Tabular(self.bins, self.columns))
        stored |= {"max_iterations": int(self.max_iterations), "cautious": bool(self.cautious)}
        record = checked_record(cohort, solved, stored)
        return FittedModel(solved.model, record, training=Training(estimator_like))

    def _learner(self, data: Cohort) -> QLearner:
        checked_flag("cautious", self.cautious)
        sweeps = checked_count("max_iterations", self.max_iterations)
        solve = partial(solve_by_cells, grid=Tabular(self.bins, self.columns), sweeps=sweeps)
        return QLearner(solve, is_automatic=False, most_transitions=sys.maxsize)


def estimator_like(fit: FittedModel, gamma: float, seed: Seed) -> QEstimator:
    """The estimator with the settings of a model that a file can hold."""
    stored = fit.record.settings
    return ggq_like(fit, gamma, seed) if "features" in stored else ValueIteration(gamma, **stored)


@dataclass(eq=False, repr=False)
class FittedQIteration(QEstimator):
    """Fitted Q iteration: regresses the Bellman targets on the state, over and over.

    It stops once the targets have settled, and warns if they do not. Of a cohort with over 300,000
    transitions it uses a sample of that size.

    Args:
        gamma: The discount for each step, from 0 to 1. It may be 1 only if every path ends.
        regressor: Any scikit-learn regressor. A copy is fitted for each action that has at least
            10 transitions, to a DataFrame of the state columns with a flag for each label. With
            `"auto"` the fit is that of `GGQ(gamma, features="trees")`.
        max_iterations: Give up, with a warning, after this many rounds.
        cautious: Whether rarely logged actions are set aside, in the rule and in the Bellman
            maximum.
        seed: Seeds any part of the regressor that has no seed of its own.

    Examples:
        >>> import gymnasium as gym, diabetes_env, offline_ggq as ggq
        >>> from sklearn.linear_model import LinearRegression
        >>> env = gym.make("Diabetes-v0")
        >>> data = ggq.collect(env, diabetes_env.usual_care, patients=300, seed=0)
        >>> fit = ggq.FittedQIteration(0.6, regressor=LinearRegression()).fit(data)
        >>> fit.kind, fit.converged
        ('regressor', True)
    """

    gamma: float
    _: KW_ONLY
    regressor: Any = "auto"
    max_iterations: int = MOST_ROUNDS
    cautious: bool = True
    seed: Seed = 0

    def fit(self, data: Transitions | VisitParts) -> FittedQResult | GGQResult:
        """Learn the rule.

        Args:
            data: The logged visits, from `read_visits` or `collect`.

        Returns:
            The rule. With the package's trees it is a `GGQResult`, which has intervals.

        Raises:
            InputError: If a setting is wrong, if the data hold no transition, or if the regressor
                cannot be fitted to them.

        Warns:
            FitWarning: For whatever in the result should not be trusted.
        """
        return cast(FittedQResult | GGQResult, self._result(data, Workers(-1)))

    def _learn(self, cohort: Cohort, workers: Workers) -> FittedModel:
        solved = self._solve(cohort, workers)
        stored = {"cautious": self.cautious is not False, "seed": stored_seed(self.seed)}
        if solved.features.kind == "regressor":
            return FittedModel(solved.model, checked_record(cohort, solved, stored))
        errors, doubts = uncertainty_of(solved, ErrorOptions())
        as_ggq = stored | {"features": "trees", "solver": "exact"}
        record = checked_record(cohort, solved, as_ggq, doubts)
        scoring = scoring_of(solved, NuisanceOptions(), self.seed)
        return frozen_model(solved, record, errors, scoring, NuisanceOptions())

    def _learner(self, data: Cohort) -> QLearner:
        rounds = checked_count("max_iterations", self.max_iterations)
        regressor = checked_model("regressor", self.regressor, "regressor")
        if regressor is None:
            return QLearner(partial(solve_with_trees, most_rounds=rounds))
        return QLearner(partial(solve_with_regressor, regressor=regressor, most_rounds=rounds))
