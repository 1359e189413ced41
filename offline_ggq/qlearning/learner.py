"""What a learner of Q is given and what it returns, and the Bellman targets that all learners fit.

    target = r + γ V(s'),  where V(s') = max Q(s', a'), or 0 after a death

The *Bellman residual* is the target less Q(s, a). At the optimal Q its mean is 0, given s and a.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats, Seed, firsts_of
from offline_ggq.base.errors import ConvergenceWarning, FitWarning
from offline_ggq.base.parallel import Workers
from offline_ggq.base.settings import MOST_SAMPLED
from offline_ggq.data.trajectories import Cohort, Trajectories
from offline_ggq.features.bases import Features
from offline_ggq.model.expressions import feasible_pairs
from offline_ggq.model.fitted import Candidate
from offline_ggq.model.q_function import QFunction, usual_in
from offline_ggq.model.support import Propensity
from offline_ggq.nuisance.propensity import Stabiliser, propensities_vary, stabiliser_for
from offline_ggq.qlearning.deference import DEFERS, deferring
from offline_ggq.qlearning.grid import EstimatedProcess
from offline_ggq.qlearning.linear.objective import Objective, Solution

# The Bellman target and Q, at each transition.
Backup = tuple[Floats, Floats]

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
        is_stabilised: Whether the transitions also carry weights from recorded propensities.
    """

    data: Cohort
    sample: Trajectories
    gamma: float
    seed: Seed
    cautious: bool | None
    workers: Workers
    is_stabilised: bool = False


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
    def backup(self) -> Backup:
        """That of the sample."""
        return targets_and_values(self.model, self.sample)

    @property
    def residuals(self) -> Floats:
        """Bellman's, at each transition of the sample. Weights, errors and checks share them."""
        return np.asarray(np.subtract(*self.backup))

    def doubts(self) -> list[FitWarning]:
        """Its `warnings`, after one for a solver that did not converge."""
        solution, doubts = self.solution, [*map(FitWarning, self.warnings)]
        how_far = f"{solution.iterations:,} iterations"
        if self.features.kind != "trees" and not np.isnan(solution.objective):
            how_far = f"M = {solution.objective:.3g}"
        failure = ConvergenceWarning(f"The solver did not converge ({how_far}); {solution.advice}.")
        return doubts if solution.converged else [failure, *doubts]

    def stabiliser(self) -> Stabiliser | None:
        """Weights from the table's recorded propensities, if the residuals go with those."""
        if not (self.solution.converged and propensities_vary(self.sample)):
            return None
        propensity = self.model.support.propensity
        return stabiliser_for(self.sample, propensity, self.residuals) if propensity else None


Solve = Callable[[Task], Solved]


class QLearner(NamedTuple):
    """A way from a log to a Q.

    Attributes:
        is_automatic: Whether the form of Q is left to the package, which may then weight rows too.
        most_transitions: The size of the sample that it wants in memory.
    """

    solve: Solve
    is_automatic: bool = True
    most_transitions: int = MOST_SAMPLED

    def learn(self, task: Task) -> Solved:
        """An automatic Q may be solved again with weights, and its rule may defer to practice."""
        solved = self.solve(task)
        if not self.is_automatic:
            return solved
        if (weigher := solved.stabiliser()) is not None:
            data, sample = task.data.weighed_by(weigher), task.sample.weighed_by(weigher)
            again = self.solve(replace(task, data=data, sample=sample, is_stabilised=True))
            # Averages divide by the recorded propensities themselves.
            solved = replace(again, sample=solved.sample, notes=[*again.notes, _STABILISED])
        if solved.solution.converged and (model := deferring(solved.model, solved.sample)):
            return replace(solved, model=model, notes=[*solved.notes, DEFERS])
        return solved


def bellman_targets(data: Trajectories, gamma: float, values: Floats) -> Floats:
    """r + γ V(s'), from V at the next state of each continuing transition.

    A V that cannot be estimated is NaN, and counts as the mean reward for ever.
    """
    if (unknown := np.isnan(values)).any():
        values = np.where(unknown, data.typical_value(gamma), values)
    targets = data.rewards
    targets[data.continuing] += data.discounts(gamma) * values
    return targets


def targets_and_values(model: QFunction, data: Trajectories) -> Backup:
    """r + γ Q(s', the rule's action), and Q(s, a), which is NaN where it cannot be estimated."""
    (q, actions), ahead = model.valued(data.visited), data.next_places
    targets = bellman_targets(data, model.gamma, q[ahead, actions[ahead]])
    return targets, q[data.places, data.actions]


class NextStates:
    """The distinct next states of some data, each paired with the actions that compete there.

    Args:
        practice: If it is given, the actions that it rarely takes do not compete.
    """

    def __init__(self, data: Trajectories, practice: Propensity | None = None) -> None:
        examples, self._arrivals = data.following.distinct()
        states = data.following[examples]
        self.pairs, self._owners = feasible_pairs(states, usual_in(practice, states))

    def best(self, q: Floats) -> Floats:
        """From the pairs' Q, V for each continuing transition. It is NaN if every Q is."""
        return np.fmax.reduceat(q, firsts_of(self._owners))[self._arrivals]
