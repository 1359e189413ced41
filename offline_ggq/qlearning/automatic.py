"""The default learner: smooth terms, unless held-out patients call for more."""

from dataclasses import dataclass, replace

from offline_ggq.base.arrays import Seed
from offline_ggq.data.trajectories import MOST_SAMPLED, Trajectories
from offline_ggq.features.auto.assembly import features_of
from offline_ggq.features.auto.regression import held_out_errors
from offline_ggq.features.boosting import lightgbm_problem
from offline_ggq.features.recipes import Features
from offline_ggq.nuisance.logit import lend_terms
from offline_ggq.qlearning.contest import Choice, contest
from offline_ggq.qlearning.features import smooth_terms
from offline_ggq.qlearning.learner import Solved, Task
from offline_ggq.qlearning.linear.stochastic import StochasticSolver
from offline_ggq.qlearning.linear_ggq import LinearLearner, TabularLearner
from offline_ggq.qlearning.proposal import limit_of, proposed
from offline_ggq.qlearning.trees import TreeLearner

_FOLDS = 5
# A cohort with over four times this many pairs of a visit and an action is first tried on a part
# of that size. If trees win there, the long search for smooth terms on the whole is spared.
_PILOT_PAIRS = 80_000
_BETTER = "that predicts held-out patients better than smooth terms do"
_UNSTABLE = "smooth terms gave no solution that the rewards allow"


@dataclass(frozen=True)
class SmoothLearner:
    """Linear GGQ on terms that are chosen from the data."""

    solver: StochasticSolver | None = None
    most_transitions = MOST_SAMPLED
    is_automatic = True

    def solve(self, task: Task) -> Solved:
        features = features_of(smooth_terms(task.sample, task.gamma).fits)
        return LinearLearner(features, self.solver).solve(task)


@dataclass(frozen=True)
class AutomaticLearner:
    """`cells` is the learner for a parameter in each cell, if that should win.

    `simulator` says whether a simulator proposes Q. None leaves that to held-out patients.
    Without `contests`, smooth terms stand unless they are unstable.
    """

    cells: TabularLearner
    simulator: bool | None = None
    contests: bool = True
    most_transitions = MOST_SAMPLED
    is_automatic = True

    def solve(self, task: Task) -> Solved:
        if trouble := lightgbm_problem():
            warning = f"Only smooth terms were tried, since {trouble}."
            return replace(SmoothLearner().solve(task), warnings=[warning])
        if task.sample.totals.patients < 2:
            return SmoothLearner().solve(task)
        pilot = _piloted(task) if self.contests else None
        choice = pilot or _chosen(task.sample, task.gamma, task.seed, self.contests)
        if self.simulator is not False and (aided := proposed(task, choice, bool(self.simulator))):
            found = LinearLearner(aided).solve(task)
            if found.solution.converged:
                return found
        winner = choice.winner
        smooth = features_of(choice.fits) if winner == "smooth" else None
        # The search's designs take far more memory than its result, and the solve needs the room.
        del pilot, choice
        found = self._unaided(task, winner, smooth)
        if self.simulator is None and task.gamma and (limit := limit_of(task)):
            found.notes.append(f"No simulator was tried, since {limit}.")
        return found

    def _unaided(self, task: Task, winner: str, smooth: Features | None) -> Solved:
        if smooth is not None:
            found = LinearLearner(smooth).solve(task)
            return found if found.solution.converged else TreeLearner(_UNSTABLE).solve(task)
        is_whole = isinstance(task.data, Trajectories) or len(task.sample) == len(task.data)
        if winner != "cells" or not is_whole:
            return TreeLearner(_UNSTABLE if winner == "unstable" else _BETTER).solve(task)
        found = self.cells.solve(task)
        text = f"automatic. Q has a parameter for each state and action, since {_BETTER}."
        return replace(found, features=replace(found.features, description=text))


def _piloted(task: Task) -> Choice | None:
    totals = task.sample.totals
    if totals.pairs <= 4 * _PILOT_PAIRS or totals.patients <= 2 * _FOLDS:
        return None
    part = task.sample.thinned(max(_PILOT_PAIRS / totals.pairs, 2 * _FOLDS / totals.patients))
    lend_terms(task.sample, part)
    choice = _chosen(part, task.gamma, task.seed)
    return None if choice.winner == "smooth" else choice


def _chosen(data: Trajectories, gamma: float, seed: Seed, contests: bool = True) -> Choice:
    fits, targets, given_up, unfinished = smooth_terms(data, gamma, gives_up=True)
    if given_up or not contests:
        return Choice("unstable" if given_up else "smooth", data, fits, targets)
    folds = data.folds(_FOLDS, seed)
    errors = held_out_errors(fits, targets, folds)
    winner = contest(data, targets, errors, folds, unfinished) or "smooth"
    return Choice(winner, data, fits, targets)
