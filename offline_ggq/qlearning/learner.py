"""The interface that every learner of Q meets, and the steps that come before any of them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from offline_ggq.base.arrays import Floats, Seed
from offline_ggq.base.parallel import Workers, one_blas_thread
from offline_ggq.data.stretches import in_stretches
from offline_ggq.data.trajectories import Cohort, Trajectories
from offline_ggq.features.recipes import Features
from offline_ggq.model.fitted import Candidate
from offline_ggq.model.q_function import QFunction
from offline_ggq.nuisance.censoring import with_ipcw
from offline_ggq.nuisance.propensity import Stabiliser, propensities_vary, stabiliser_for
from offline_ggq.qlearning.fitted_q import targets_and_values
from offline_ggq.qlearning.grid import EstimatedProcess
from offline_ggq.qlearning.linear.objective import Objective, Solution

_CONFOUNDED = "The recorded chances go with the outcome in a way that the features do not explain"
_STABILISED = f"{_CONFOUNDED}, so the transitions were weighted by the inverse of those chances."
UNWEIGHTED = (
    f"{_CONFOUNDED}, so the contrasts may be confounded. Automatic features weight by those "
    "chances, and so does off_policy_value."
)


@dataclass(frozen=True, eq=False)
class Task:
    """What a learner is given. The transitions already carry their censoring weights.

    Attributes:
        data: Every patient, in memory or in files.
        sample: As many of them, in memory, as the learner asked for.
        cautious: Whether rarely logged actions are set aside. None leaves that to the features.
    """

    data: Cohort
    sample: Trajectories
    gamma: float
    seed: Seed
    cautious: bool | None
    workers: Workers


@dataclass(frozen=True, eq=False)
class Solved:
    """A rule, the patients from whom its form was chosen, and any limits that were reached.

    Attributes:
        problem: The equation that θ solves, from which its errors follow.
        covariance: For an ensemble, that of θ from the spread among its members.
        warnings: Whatever the learner could not do as asked.
    """

    model: QFunction
    features: Features
    solution: Solution
    sample: Trajectories
    notes: list[str] = field(default_factory=list)
    problem: Objective | EstimatedProcess | None = None
    covariance: Floats | None = None
    warnings: list[str] = field(default_factory=list)
    selection: list[Candidate] = field(default_factory=list)

    @cached_property
    def _backup(self) -> tuple[Floats, Floats]:
        return targets_and_values(self.model, self.sample)

    @property
    def targets(self) -> Floats:
        """Bellman's, at each transition of the sample."""
        return self._backup[0]

    @property
    def residuals(self) -> Floats:
        """Bellman's, at each transition of the sample. Weights, errors and checks share them."""
        return np.asarray(np.subtract(*self._backup))


class QLearner(Protocol):
    @property
    def most_transitions(self) -> int:
        """The size of the sample that it wants in memory."""

    @property
    def is_automatic(self) -> bool:
        """Whether the form of Q is left to the package, which may then weight the rows too."""

    def solve(self, task: Task) -> Solved: ...


@one_blas_thread()
def learn(
    learner: QLearner,
    data: Cohort,
    gamma: float,
    seed: Seed,
    cautious: bool | None,
    workers: Workers,
) -> Solved:
    """Weight for censoring, draw the sample, and solve."""
    # Sending patients who are in memory to a cluster would cost more than their sums.
    workers = Workers(workers.jobs) if isinstance(data, Trajectories) else workers
    data = with_ipcw(data, workers)
    data = in_stretches(data) if isinstance(data, Trajectories) else data
    sample = data.sample(learner.most_transitions, workers)
    task = Task(data, sample, gamma, seed, cautious, workers)
    found = learner.solve(task)
    if not learner.is_automatic or (weigher := stabiliser_of(found)) is None:
        return found
    weighted = replace(task, data=data.weighed_by(weigher), sample=sample.weighed_by(weigher))
    again = learner.solve(weighted)
    # Averages divide by the recorded chances themselves.
    return replace(again, sample=found.sample, notes=[*again.notes, _STABILISED])


def stabiliser_of(found: Solved) -> Stabiliser | None:
    """Weights from the table's recorded chances, if the residuals show that they matter."""
    if not (found.solution.converged and propensities_vary(found.sample)):
        return None
    return stabiliser_for(found.sample, found.model.support.propensity, found.residuals)
