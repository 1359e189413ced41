"""Mean effects of one action in place of another, in groups of the logged visits.

An effect is Q(s, a) - Q(s, b), where Q is that of the policy that was cross-fitted. Its mean in a
group is the mean of the orthogonal score there, as for `ContrastScores`. The groups are known here,
so no sieve stands between.

Each part of the score comes from the fold that left its patient out.

To find which state columns change an effect, each column parts the visits in two, and the mean
effects of the parts are compared. The p-values allow for every comparison, by the largest |t| among
them all (Westfall and Young, Resampling-Based Multiple Testing, 1993).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from offline_ggq.base.arrays import CELLS_AT_ONCE, Bools, Floats, Seed, Sparse, batches
from offline_ggq.base.sparse_rows import scaled, summing
from offline_ggq.inference.cross_fit import CrossFit, effective_size
from offline_ggq.inference.small_samples import degrees_of_freedom, leave_out_factors, unseen_events
from offline_ggq.model.expressions import feasible_pairs
from offline_ggq.model.intervals import (
    DRAWS,
    TOO_FEW,
    Estimate,
    estimate_of,
    normal_draws,
    t_quantile,
)
from offline_ggq.model.support import LEAST_PATIENTS


def held_out_q(crossed: CrossFit) -> tuple[Floats, Floats]:
    """Each transition's residual, and the policy's Q for each action in its state."""
    log = crossed.log
    residuals, q = np.zeros(len(log)), np.zeros(log.feasible.shape)
    for fold in crossed.folds:
        fitted, table = fold.scorer.regression(fold.chances)
        rows = ~fold.training[log.patients]
        residuals[rows], q[rows] = (fitted.targets - fitted.q)[rows], table[log.places[rows]]
    return residuals, q


def later_weights(crossed: CrossFit, sampled: Sparse) -> list[tuple[Sparse, Floats]]:
    """For each fold, two matrices whose product is the weights of its own later visits.

    A column of `sampled` has the signed inverse propensities of first steps.
    """
    factors = []
    for fold in crossed.folds:
        left, right = fold.scorer.later(fold.chances, sampled)
        held_out = np.where(fold.training[crossed.log.patients], 0.0, 1.0)
        factors.append((scaled(left, held_out), right))
    return factors


class GroupEffect(NamedTuple):
    """`errors` has each independent unit's part in the error. `unseen` is further variance."""

    mean: float
    errors: Floats
    unseen: float
    freedom: float

    @property
    def se(self) -> float:
        return float(np.sqrt(self.errors @ self.errors + self.unseen))


def with_interval(effect: GroupEffect | None, level: float) -> Estimate:
    """The effect with its interval, or with the reason that too few patients stand behind it."""
    if effect is None:
        return estimate_of(np.nan, np.nan, 0, TOO_FEW)
    return estimate_of(effect.mean, effect.se, t_quantile(level, effect.freedom))


class Effects:
    """The orthogonal score of each transition, for any two actions.

    Attributes:
        supported: For each transition and action, whether that was on offer, and has support.
    """

    def __init__(self, crossed: CrossFit) -> None:
        self._crossed, log = crossed, crossed.log
        self._residuals, self._q = held_out_q(crossed)
        self._units = np.unique(log.clusters, return_inverse=True)[1]
        free = np.flatnonzero(log.current.has_choice)
        pairs, rows = feasible_pairs(log.current[free])
        self.supported = np.zeros(log.feasible.shape, bool)
        self.supported[free[rows], pairs.actions] = crossed.support.objections(pairs) == ""
        self.supported &= all(fold.converged for fold in crossed.folds)
        self._event = unseen_events(self._residuals[free])

    def comparable(self, action: int, versus: int) -> Bools:
        return np.asarray(self.supported[:, action] & self.supported[:, versus])

    def means(self, groups: list[Bools], action: int, versus: int) -> list[GroupEffect | None]:
        """Over each group's `comparable` transitions. None if too few patients took either."""
        crossed, log = self._crossed, self._crossed.log
        weights = crossed.weights * self.comparable(action, versus)
        shares = sparse.csr_array(np.array(groups).T * weights[:, None])
        shares = shares @ sparse.diags_array(1 / shares.sum(axis=0).clip(min=1e-300))
        arms = [(log.actions == x) / crossed.propensities.chances for x in (action, versus)]
        signed = arms[0] - arms[1]
        scores = self._q[:, action] - self._q[:, versus] + signed * self._residuals

        def by_unit(values: Floats) -> Sparse:
            return summing(self._units, values, int(self._units.max()) + 1)

        totals = (by_unit(scores) @ shares).toarray()
        for left, right in later_weights(crossed, scaled(shares, signed)):
            totals += by_unit(self._residuals) @ left @ right
        sizes, *by_arm = ((by_unit(x) @ shares).toarray().T for x in (np.ones(len(log)), *arms))
        # What one more event in an arm would add to its mean.
        events = sum((x**2 @ shares.power(2)) ** 2 for x in arms)
        unseen = self._event * np.asarray(events) + log.totals.rounding(crossed.gamma) ** 2

        def effect(k: int) -> GroupEffect | None:
            patients = (np.bincount(log.patients, x * weights * groups[k]) for x in arms)
            if min(map(effective_size, patients)) < LEAST_PATIENTS:
                return None
            mean = float(totals[:, k].sum())
            errors = (totals[:, k] - mean * sizes[k]) * leave_out_factors(sizes[k])
            freedom = min(degrees_of_freedom(x[k]) for x in by_arm)
            return GroupEffect(mean, errors, float(unseen[k]), freedom)

        return [effect(k) for k in range(len(groups))]


class Modification(NamedTuple):
    """The effect of an action inside and outside one of the splits, and its adjusted p-value."""

    split: int
    action: int
    inside: GroupEffect
    outside: GroupEffect
    p_value: float = np.nan

    @property
    def difference(self) -> GroupEffect:
        """The effect inside less that outside."""
        one, other = self.inside, self.outside
        unseen, freedom = one.unseen + other.unseen, min(one.freedom, other.freedom)
        return GroupEffect(one.mean - other.mean, one.errors - other.errors, unseen, freedom)

    @property
    def z(self) -> float:
        """The normal deviate that is as far out as its t, so that all are on one scale."""
        difference = self.difference
        tail = special.stdtr(difference.freedom, -abs(difference.mean) / difference.se)
        return float(-special.ndtri(max(tail, 1e-300)))


def modifications(
    effects: Effects, splits: list[Bools], actions: list[int], versus: int, seed: Seed
) -> list[Modification]:
    """Those with enough patients, strongest first. The first p-value is the joint test's."""
    tests = []
    for action in actions:
        for some in batches(len(splits), CELLS_AT_ONCE // len(splits[0]) if splits else 1):
            batch = splits[some]
            means = effects.means([*batch, *(~x for x in batch)], action, versus)
            for k, (inside, outside) in enumerate(zip(means, means[len(batch) :], strict=False)):
                if inside is not None and outside is not None:
                    tests.append(Modification(some.start + k, action, inside, outside))
    if not tests:
        return []
    tests.sort(key=lambda x: -x.z)
    largest = _largest_by_chance([x.difference for x in tests], seed)
    return [x._replace(p_value=(1 + np.sum(largest >= x.z)) / (1 + DRAWS)) for x in tests]


def _largest_by_chance(differences: list[GroupEffect], seed: Seed) -> Floats:
    """Draws of the largest |z|, if no column changes any effect."""
    errors = np.array([x.errors / x.se for x in differences])
    correlations = errors @ errors.T
    np.fill_diagonal(correlations, 1)
    draws = normal_draws(correlations, DRAWS, np.random.default_rng(seed))
    return np.asarray(np.abs(draws).max(axis=0))
