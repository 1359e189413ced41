"""What the estimators share."""

from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any

from sklearn.base import BaseEstimator, clone

from offline_ggq.base.arrays import Seed, checked_seed
from offline_ggq.base.errors import checked_flag, checked_gamma
from offline_ggq.base.parallel import Workers
from offline_ggq.data.cohort import Cohort
from offline_ggq.data.schema import Schema
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.transitions import Transitions, VisitParts, usable_cohort
from offline_ggq.estimators.recording import brief_record
from offline_ggq.estimators.results import result_of
from offline_ggq.estimators.settings import of_seed
from offline_ggq.model.fitted import FittedModel, Training
from offline_ggq.qlearning.learner import QLearner, Solved, learn


class Estimator(BaseEstimator):  # type: ignore[misc]
    """A learner's whole duty is `_learn`. Its result's methods and cross-fitting follow from that.

    scikit-learn's base class gives it `get_params`, `set_params`, `clone` and a repr.
    """

    gamma: float

    @abstractmethod
    def _learn(self, cohort: Cohort, workers: Workers) -> FittedModel:
        """The model, from the transitions that count at its discount."""

    def _learn_rule(self, data: Trajectories) -> FittedModel:
        """For cross-fitting, which needs neither errors nor checks."""
        return self._learn(data.for_discount(checked_gamma(self.gamma)), Workers(-1))

    def _result(self, data: Transitions | VisitParts, workers: Workers) -> Any:
        """What `fit` returns."""
        model = self._learn(cohort := usable_cohort(data, checked_gamma(self.gamma)), workers)
        # A copy, so that a later change to an argument cannot change how it is learned again.
        again = model.training.estimator or partial(
            _with_arguments, type(self), clone(self.get_params(deep=False), safe=False)
        )
        training = replace(model.training, estimator=again, cohort=cohort)
        return result_of(replace(model, training=training))


class QEstimator(Estimator):
    """An estimator whose rule comes from a `QLearner`."""

    cautious: bool | None

    @abstractmethod
    def _learner(self, schema: Schema) -> QLearner:
        """The learner that the settings ask for."""

    def _solve(self, data: Cohort, workers: Workers | None = None) -> Solved:
        """The rule alone, without the errors and checks that a full fit adds."""
        # An estimator that draws nothing has no seed.
        gamma, seed = checked_gamma(self.gamma), checked_seed(getattr(self, "seed", 0))
        cautious = None if self.cautious is None else checked_flag("cautious", self.cautious)
        return learn(
            self._learner(data.schema), data, gamma, seed, cautious, workers or Workers(-1)
        )

    def _learn_rule(self, data: Trajectories) -> FittedModel:
        solved = self._solve(data := data.for_discount(checked_gamma(self.gamma)))
        training = Training(features=solved.features)
        return FittedModel(solved.model, brief_record(data, solved), training=training)


def _with_arguments(
    kind: type[Estimator], arguments: dict[str, Any], _: FittedModel, gamma: float, seed: Seed
) -> Estimator:
    """`seed` serves if the estimator's own was not a number."""
    reseeded = {"seed": seed} if of_seed(arguments.get("seed", 0)) is None else {}
    return kind(**arguments | reseeded | {"gamma": gamma})
