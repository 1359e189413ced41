"""The sequential doubly robust estimator, which weighs each patient's whole path.

In the orthogonal score it takes ω = γᵗ ρ₀ … ρₜ, where ρ is the policy's chance of the logged action
over practice's (Murphy, van der Laan and Robins, JASA 96:1410, 2001; Jiang and Li, ICML 2016). Any
Q then cancels, so the state need not be Markov. With a Q of 0 it is inverse probability weighting.
A Q that knows only the state can be far off along a path, which costs precision. So it is shifted
at each step to fit those who still follow the policy, as in Bang and Robins' backward recursion
(Biometrics 61:962, 2005).

Where follow-up ends before the path does, the rest is handed to the fitted weights, which do need
a Markov state.
"""

from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.base.settings import LEAST_PATIENTS, MOST_UNSUPPORTED, NEGLIGIBLE_SHARE
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.inference.cross_fit import CrossFit
from offline_ggq.inference.influence import effective_size
from offline_ggq.inference.score import Contributions
from offline_ggq.inference.starts import steps_along_paths

PATHS = "paths"
FIXED_STARTS = (
    "method='paths' follows logged patients from their own visits, so it cannot start from fixed "
    "states; use start='all', or the default"
)
# Later steps are not looked at once they hold less than this share of the value.
_NEGLIGIBLE = 1e-3


class Reach(NamedTuple):
    """How far the weighted paths go. Shares are of the discounted weight of the starts.

    Attributes:
        steps: How many steps enough patients followed the policy for.
        thin: The share that goes on beyond those steps.
        unseen: The share that meets the end of follow-up, or a lost row, within them.
    """

    steps: int
    thin: float
    unseen: float

    @property
    def needs_markov(self) -> bool:
        return self.thin + self.unseen > NEGLIGIBLE_SHARE

    @property
    def reason(self) -> str:
        """Why the value has no support, or an empty text."""
        if self.thin <= MOST_UNSUPPORTED:
            return ""
        return (
            f"the weights leave too little data: the equal of fewer than {LEAST_PATIENTS} patients "
            f"followed the policy for {self.steps + 1} step{'s' * (self.steps > 0)}, and "
            f"{self.thin:.0%} of the value lies there or beyond"
        )

    def notes(self) -> list[str]:
        if self.reason or not self.needs_markov:
            return []
        return [
            f"{min(self.thin + self.unseen, 1):.0%} of the value lies beyond follow-up, or where "
            "too few patients still followed the policy. That part needs a Markov state."
        ]


def path_scores(crossed: CrossFit) -> list[Contributions]:
    """Each fold's score of the policy, in the form that `crossed.values` and `gains` take."""
    if crossed.starts.owners is None:
        raise InputError(FIXED_STARTS)
    log, scores = crossed.log, []
    steps = steps_along_paths(log, crossed.starts)[log.origins]
    for fold in crossed.folds:
        score, before, after = fold.scorer.policy_along_paths(fold.chances, crossed.path_weights)
        learning = after * fold.training[log.patients]
        shifts = _shifts(log, crossed.gamma, steps, learning, score.residuals)[steps]
        added = np.bincount(log.patients, shifts * (before - after), log.enrolled)
        scores.append(score._replace(value=score.value + added))
    return crossed.beside_practice(scores)


def _shifts(
    log: Trajectories, gamma: float, steps: Ints, weights: Floats, residuals: Floats
) -> Floats:
    """For each step, by how much Q errs among those who have followed the policy so far."""
    ahead = np.zeros(len(log))
    ahead[log.continuing] = log.discounts(gamma)
    ahead *= np.append(np.diff(log.origins) == 1, False)
    totals, squares = (np.bincount(steps, x) for x in (weights, weights**2))
    # A mean of very few would add more noise than it removes.
    is_known = totals**2 > LEAST_PATIENTS * squares
    means, discounts = (
        np.bincount(steps, weights * x) / np.where(is_known, totals, np.inf)
        for x in (residuals, ahead)
    )
    for step in reversed(range(len(means) - 1)):
        means[step] += discounts[step] * means[step + 1]
    return np.asarray(means)


def reach_of(crossed: CrossFit) -> Reach:
    log, starts = crossed.log, crossed.starts
    chances = crossed.split.held_out([x.chances[log.places, log.actions] for x in crossed.folds])
    places, patients, discounts = log.places, log.patients, log.discounts(crossed.gamma)
    mass, unseen, steps = starts.shares / starts.shares.sum(), 0.0, 0
    while (total := float(mass.sum())) > _NEGLIGIBLE:
        kept = mass[places] * crossed.path_weights
        weights = kept * chances / crossed.propensities.chances
        unseen += max(total - float(kept.sum()), 0)
        if effective_size(np.bincount(patients, weights)) < LEAST_PATIENTS:
            return Reach(steps, min(float(kept.sum()), 1.0), unseen)
        # The weights have mean 1, so rescaling them only takes out their noise.
        weights *= kept.sum() / weights.sum()
        mass, steps = np.zeros(len(mass)), steps + 1
        mass[log.next_places] = weights[log.continuing] * discounts
    return Reach(steps, 0.0, unseen)
