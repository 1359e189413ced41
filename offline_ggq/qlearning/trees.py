"""The learner for a Q that smooth terms cannot follow: fitted Q iteration with boosted trees.

Each round fits a forest to the Bellman targets of half the patients, and the next round to those
of the other half. V comes from the latest two forests together, and the last ones are kept.
Averaging steadies the iteration (Anschel, Baram and Shimkin, ICML 2017). Each forest saw half the
patients, so the variance among them is at least that of their mean over new cohorts.

Small forests flatten Q a little in every round. So their mean f is only a feature: Q = a + b f,
where a and b solve GGQ's equation. That changes no choice of action.
"""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from offline_ggq.base.arrays import Bools, Floats, Seed
from offline_ggq.base.errors import InputError
from offline_ggq.base.settings import MOST_SAMPLED
from offline_ggq.data.totals import value_bounds
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features import boosting
from offline_ggq.features.recipes import Features
from offline_ggq.model import expressions as ex
from offline_ggq.model.basis import Block, BlockBasis, Indicator, Term
from offline_ggq.model.ensembles import Forests, side_by_side
from offline_ggq.model.q_function import NoiseScale, QFunction, Span
from offline_ggq.positivity.support import DeferredSupport
from offline_ggq.qlearning import fitted_q
from offline_ggq.qlearning.learner import Solved, Task

# Rounds before the first forest that is kept, and the forests that are kept. Tuned on the test bed.
_WARM_UP, _KEPT = 8, 2 * fitted_q.WINDOW
# A slower drift of the targets than this, about 2% of their spread a round, counts as settled. More
# rounds let errors build up where a state can lead back to itself. Tuned on sepsis.
_SLACK = 0.15
# Detailed forests take over if they cut the error on held-out patients to this share.
_LEAD = 0.9
# b is held between 1 and this. Its equation can be nearly singular at a high discount.
_STEEPEST = 3.0
_RANKED = (
    "The trees see a column with many labels only through each label's mean reward, so they may "
    "not remove all of its confounding."
)


@dataclass(frozen=True)
class TreeLearner:
    """Gives up after `most_rounds`."""

    most_rounds: int = fitted_q.MOST_ROUNDS
    most_transitions = MOST_SAMPLED
    is_automatic = True

    def solve(self, task: Task) -> Solved:
        """Iterates until the targets settle, and then scales the last forests."""
        if trouble := boosting.lightgbm_problem():
            raise InputError(f"trees cannot be fitted, since {trouble}")
        data, gamma, cautious = task.sample, task.gamma, task.cautious is not False
        support = DeferredSupport(data)
        ahead = fitted_q.NextStates(data, support.propensity if cautious else None)
        ensemble = _Ensemble(data, gamma, ahead, task.seed)
        least = _KEPT + _WARM_UP * (gamma > 0)
        iteration = fitted_q.fitted_q_iteration(
            data, gamma, ensemble.regress, least=least, most=max(self.most_rounds, 2), slack=_SLACK
        )
        forests = side_by_side([member.forest for member in ensemble.members])
        theta, objective, covariance, span = ensemble.scaled(forests)
        names = [f"forest {k + 1}" for k in range(forests.width)]
        logged = Indicator([ex.ACTION], np.flatnonzero(data.totals.taken)[:, None].tolist())
        basis = BlockBasis([Block([Term([forests], [*names]), Term([], ["Intercept"])], logged)])
        # The covariance is the whole of the leverage here, so the noise is its unit.
        noise_scale = NoiseScale(1.0, None, covariance) if cautious else None
        model = QFunction(data.schema, gamma, basis, theta, span, support, noise_scale)
        features = Features(basis, f"Q is the mean of {len(names)} boosted forests.", kind="trees")
        solution = fitted_q.solution_of(iteration, theta, objective, "averaged fitted Q iteration")
        notes = support.notes + [_RANKED] * boosting.has_many_labels(data.schema)
        return Solved(model, features, solution, data, notes, covariance=covariance)


class _Member(NamedTuple):
    """A forest, the transitions that `taught` it, and its Q at the next states' pairs."""

    forest: Forests
    taught: Bools
    q: Floats


class _Ensemble:
    """The latest forests. They fit the targets less the lasting value, whatever its size."""

    def __init__(
        self, data: Trajectories, gamma: float, ahead: fitted_q.NextStates, seed: Seed
    ) -> None:
        self._data, self._gamma, self._ahead = data, gamma, ahead
        self._rng, self._origin = np.random.default_rng(seed), fitted_q.lasting_value(data, gamma)
        self._weights = data.weights / data.weights.mean()
        self._booster = boosting.Booster(data, data.rewards)
        self._options = self._booster.inputs.values(ahead.pairs)
        self._size, self._rounds = boosting.FULL, 0
        self.members: deque[_Member] = deque(maxlen=_KEPT)

    def regress(self, targets: Floats) -> Floats:
        data, targets = self._data, targets - self._origin
        if self._rounds % 2:
            taught = ~self.members[-1].taught
        else:
            taught = data.folds(2, self._rng)[data.patients] == 0
        if self._rounds == _WARM_UP // 2 * (self._gamma > 0):
            self._size = self._chosen_size(targets, taught)
        seed, self._rounds = int(self._rng.integers(2**31)), self._rounds + 1
        forest = self._booster.fit(targets, self._weights * taught, self._size, seed)
        self.members.append(_Member(forest, taught, forest.at(self._options)[:, 0]))
        latest = [member.q for member in self.members][-2:]
        return self._origin + self._ahead.best(np.mean(latest, axis=0))

    def scaled(self, forests: Forests) -> tuple[Floats, float, Floats, Span]:
        """θ for the forests and an intercept; M there; θ's covariance; and the features' span."""
        data, weights, going = self._data, self._weights, self._data.continuing
        each, count = self._booster.predict(forests), forests.width
        # Without the forests that saw a row's patient, f is free of that row's noise.
        unseen = np.mean(each, axis=1, where=~np.array([x.taught for x in self.members]).T)
        f, discounts = each.mean(axis=1), data.discounts(self._gamma)
        ending, change = np.ones(len(data)), f.copy()
        ending[going] -= discounts
        change[going] -= discounts * self._ahead.best(np.mean([x.q for x in self.members], axis=0))
        # The forests leave out the lasting value, so the equation does too.
        rewards = data.rewards - self._origin * ending
        level, slope = self._calibrated(f, unseen, rewards, ending, change)

        basis = np.column_stack([np.ones(len(data)), unseen]) * np.sqrt(weights)[:, None]
        residuals = np.sqrt(weights) * (rewards - level * ending - slope * change)
        explained = basis @ np.linalg.lstsq(basis, residuals)[0]
        # Errors in the level add up along a path, and all that the scaling moved counts as doubt.
        spread, moved = slope**2 * each.var(axis=1, ddof=1).mean(), level + (slope - 1) * f.mean()
        covariance = linalg.block_diag(
            slope**2 * (np.eye(count) - 1 / count) / (count - 1),
            moved**2 + spread / np.mean(weights * ending),
        )
        objective = float(explained @ explained) / data.enrolled
        theta = np.append(np.full(count, slope / count), self._origin + level)
        sizes = np.append(np.linalg.norm(each, axis=0).clip(min=1e-100), np.sqrt(len(data)))
        return theta, objective, np.asarray(covariance), Span(sizes, np.empty((count + 1, 0)))

    def _chosen_size(self, targets: Floats, taught: Bools) -> boosting.Size:
        losses = []
        for size in (boosting.FULL, boosting.DETAILED):
            forest = self._booster.fit(targets, self._weights * taught, size)
            errors = targets - self._booster.predict(forest)[:, 0]
            losses.append((self._weights * ~taught) @ errors**2)
        return boosting.DETAILED if losses[1] < _LEAD * losses[0] else boosting.FULL

    def _calibrated(
        self, f: Floats, unseen: Floats, rewards: Floats, ending: Floats, change: Floats
    ) -> tuple[float, float]:
        """a and b, for the residuals `rewards` - a × `ending` - b × `change`."""
        weights, (lowest, highest) = self._weights, value_bounds(self._data.totals, self._gamma)
        # This instrument is blind to a, so that b can be found first.
        instrument = weights * (unseen - np.average(unseen, weights=weights * ending))
        strength = instrument @ change
        root = instrument @ rewards / strength if strength > 0 else 1.0
        slopes = np.linspace(1, np.clip(root, 1, _STEEPEST), 41)
        levels = (weights @ rewards - slopes * (weights @ change)) / (weights @ ending)
        # The steepest that keeps Q within what the rewards allow.
        low, high = self._origin + levels + slopes * np.quantile(f, [0.02, 0.98])[:, None]
        possible = (low >= lowest) & (high <= highest)
        chosen = np.flatnonzero(possible).max(initial=0)
        return float(levels[chosen]), float(slopes[chosen])
