"""What the estimators share."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

from sklearn.base import BaseEstimator

from offline_ggq.base.arrays import checked_seed
from offline_ggq.base.errors import checked_flag, checked_gamma
from offline_ggq.base.facade import Facade
from offline_ggq.base.parallel import Workers
from offline_ggq.data.cohort import Cohort
from offline_ggq.data.schema import Schema
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.policies.protocols import Learned
from offline_ggq.qlearning.learner import QLearner, Solved, learn


class QEstimator(BaseEstimator, Facade):  # type: ignore[misc]
    """scikit-learn's base class gives it `get_params`, `set_params`, `clone` and a repr."""

    gamma: float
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

    @property
    def _inner(self) -> Any:
        # A user's subclass may do anything in its fit, so that cannot be bypassed.
        return _Solving(self) if type(self).__module__.startswith("offline_ggq.") else self


@dataclass(frozen=True)
class _Solving:
    """An estimator as the learner that cross-fitting asks for."""

    estimator: QEstimator

    @property
    def gamma(self) -> float:
        return checked_gamma(self.estimator.gamma)

    def learn(self, data: Trajectories) -> Learned:
        solved = self.estimator._solve(data.for_discount(self.gamma))
        return Learned(solved.model, solved.features, solved.solution.converged)
