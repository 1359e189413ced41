"""Mean effects of one action in place of another, in groups of the logged visits.

An effect is Q(s, a) - Q(s, b), where Q is that of the policy that was cross-fitted. Its mean in a
group is the mean of the orthogonal score there. The groups are known here, so no sieve stands
between, as it does for the averages of a fit.

Each part of the score comes from the fold that left its patient out.

To find which state columns change an effect, each column parts the visits in two, and the mean
effects of the parts are compared. The p-values allow for every comparison, by the largest |t| among
them all (Westfall and Young, Resampling-Based Multiple Testing, 1993).
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from offline_ggq.base.arrays import CELLS_AT_ONCE, Bools, Floats, Seed, Sparse, batches
from offline_ggq.base.settings import LEAST_PATIENTS
from offline_ggq.base.sparse_rows import scaled, summing
from offline_ggq.inference.cross_fit import CrossFit, Fold
from offline_ggq.inference.influence import (
    Influence,
    degrees_of_freedom,
    effective_size,
    unseen_events,
)
from offline_ggq.model.expressions import feasible_pairs
from offline_ggq.model.intervals import DRAWS, Estimate, estimate_of, normal_draws


class ContrastScore:
    """The score of each transition for Q(s, a), which averages and groups are both sums of.

    Attributes:
        residuals, q: Each transition's residual, and the policy's Q for each action in its state.
        inverse: For each transition and action, whether it was taken over its propensity.
    """

    def __init__(self, crossed: CrossFit) -> None:
        self.crossed, log, held_out = crossed, crossed.log, crossed.split.held_out
        fitted = crossed.each_fold(lambda fold: fold.scorer.regression(fold.chances))
        self.residuals: Floats = held_out([x.targets - x.q for x, _ in fitted])
        self.q: Floats = held_out([table[log.places] for _, table in fitted])
        taken = np.eye(len(log.action_labels))[log.actions]
        self.inverse = taken / crossed.propensities.chances[:, None]
        self.units = np.unique(log.clusters, return_inverse=True)[1]
        self.unseen = unseen_events(self.residuals[log.current.has_choice])

    def later(self, sampled: Sparse) -> list[tuple[Sparse, Floats]]:
        """For each fold, two matrices whose product is the weights of its own later visits.

        A column of `sampled` has the signed inverse propensities of first steps.
        """

        def factors(fold: Fold) -> tuple[Sparse, Floats]:
            left, right = fold.scorer.later(fold.chances, sampled)
            return scaled(left, np.where(fold.training[self.crossed.log.patients], 0.0, 1.0)), right

        return self.crossed.each_fold(factors)

    def by_unit(self, values: Floats) -> Sparse:
        """The matrix that adds up each independent unit's transitions, times these values."""
        return summing(self.units, values, int(self.units.max()) + 1)

    def totals(self, first: Sparse, later: list[tuple[Sparse, Floats]]) -> Iterator[Floats]:
        """Each unit's part in some means, in batches. `first` has the first steps' scores."""
        own = self.by_unit(np.ones(len(self.units))) @ first
        later = [(self.by_unit(self.residuals) @ left, right) for left, right in later]
        for rows in batches(own.shape[0]):
            yield own[rows].toarray() + sum(left[rows] @ right for left, right in later)


def with_interval(effect: Influence | None, level: float) -> Estimate:
    """The effect with its interval, or with the reason that too few patients stand behind it."""
    return estimate_of(np.nan, np.nan, 0) if effect is None else effect.interval(level)


class Effects(ContrastScore):
    """The means of that score in groups that are known.

    Attributes:
        supported: For each transition and action, whether that was on offer, and has support.
    """

    def __init__(self, crossed: CrossFit) -> None:
        super().__init__(crossed)
        free = np.flatnonzero(crossed.log.current.has_choice)
        pairs, rows = feasible_pairs(crossed.log.current[free])
        self.supported = np.zeros(self.q.shape, bool)
        self.supported[free[rows], pairs.actions] = crossed.support.objections(pairs) == ""
        self.supported &= all(fold.converged for fold in crossed.folds)

    def comparable(self, action: int, versus: int) -> Bools:
        return np.asarray(self.supported[:, action] & self.supported[:, versus])

    def means(self, groups: list[Bools], action: int, versus: int) -> list[Influence | None]:
        """Over each group's `comparable` transitions. None if too few patients took either."""
        crossed, log = self.crossed, self.crossed.log
        weights = crossed.weights * self.comparable(action, versus)
        shares = sparse.csr_array(np.array(groups).T * weights[:, None])
        shares = shares @ sparse.diags_array(1 / shares.sum(axis=0).clip(min=1e-300))
        arms = self.inverse[:, [action, versus]].T
        signed = arms[0] - arms[1]
        first = scaled(shares, self.q[:, action] - self.q[:, versus] + signed * self.residuals)
        totals = np.vstack([*self.totals(first, self.later(scaled(shares, signed)))])
        counted = np.ones(len(log)), *arms
        sizes, *by_arm = ((self.by_unit(x) @ shares).toarray().T for x in counted)
        # What one more event in an arm would add to its mean.
        events = np.sum((arms**2 @ shares.power(2)) ** 2, axis=0)
        unseen = self.unseen * events + log.totals.rounding(crossed.gamma) ** 2

        def effect(k: int) -> Influence | None:
            patients = (np.bincount(log.patients, x * weights * groups[k]) for x in arms)
            if min(map(effective_size, patients)) < LEAST_PATIENTS:
                return None
            dof = min(degrees_of_freedom(x[k]) for x in by_arm)
            return replace(Influence.of(totals[:, k], sizes[k]), unseen=unseen[k], dof=dof)

        return [effect(k) for k in range(len(groups))]


class Modification(NamedTuple):
    """The effect of an action inside and outside one of the splits, and its adjusted p-value."""

    split: int
    action: int
    inside: Influence
    outside: Influence
    p_value: float = np.nan

    @property
    def z(self) -> float:
        """The normal deviate that is as far out as its t, so that all are on one scale."""
        difference = self.inside - self.outside
        tail = special.stdtr(difference.dof, -abs(difference.estimates) / difference.se)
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
    largest = _largest_by_chance([x.inside - x.outside for x in tests], seed)
    return [x._replace(p_value=(1 + np.sum(largest >= x.z)) / (1 + DRAWS)) for x in tests]


def _largest_by_chance(differences: list[Influence], seed: Seed) -> Floats:
    """Draws of the largest |z|, if no column changes any effect."""
    errors = np.array([x.errors / x.se for x in differences])
    correlations = errors @ errors.T
    np.fill_diagonal(correlations, 1)
    draws = normal_draws(correlations, DRAWS, np.random.default_rng(seed))
    return np.asarray(np.abs(draws).max(axis=0))
