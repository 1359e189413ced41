"""Mean effects of one action in place of another, in groups of the logged visits.

An effect is Q(s, a) - Q(s, b), where Q is that of the policy that was cross-fitted. Its mean in a
group is the mean of the orthogonal score there, as for `ContrastScores`. The groups are known here,
so no sieve stands between.

Each part of the score comes from the fold that left its patient out.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from offline_ggq.base.arrays import Bools, Floats, Sparse
from offline_ggq.base.sparse_rows import scaled, summing
from offline_ggq.inference.cross_fit import CrossFit, effective_size
from offline_ggq.inference.small_samples import degrees_of_freedom, leave_out_factors, unseen_events
from offline_ggq.model.expressions import feasible_pairs
from offline_ggq.model.intervals import TOO_FEW, Estimate, estimate_of, t_quantile
from offline_ggq.model.support import LEAST_PATIENTS


class Later(NamedTuple):
    """The weights of later visits, as a product. `left` is 0 outside one fold."""

    left: Sparse
    right: Floats


def held_out_q(crossed: CrossFit) -> tuple[Floats, Floats]:
    """Each transition's residual, and the policy's Q for each action in its state."""
    log = crossed.log
    residuals, q = np.zeros(len(log)), np.zeros(log.feasible.shape)
    for fold in crossed.folds:
        fitted, table = fold.scorer.regression(fold.chances)
        rows = ~fold.training[log.patients]
        residuals[rows], q[rows] = (fitted.targets - fitted.q)[rows], table[log.places[rows]]
    return residuals, q


def later_weights(crossed: CrossFit, sampled: Sparse) -> list[Later]:
    """For each fold. A column of `sampled` has the signed inverse propensities of first steps."""
    found = []
    for fold in crossed.folds:
        left, right = fold.scorer.later(fold.chances, sampled)
        held_out = np.where(fold.training[crossed.log.patients], 0.0, 1.0)
        found.append(Later(scaled(left, held_out), right))
    return found


class GroupEffect(NamedTuple):
    """`errors` has each independent unit's part in the error. `unseen` is further variance."""

    mean: float
    errors: Floats
    unseen: float
    freedom: float

    @property
    def se(self) -> float:
        return float(np.sqrt(self.errors @ self.errors + self.unseen))

    def less(self, other: "GroupEffect") -> "GroupEffect":
        return GroupEffect(
            self.mean - other.mean,
            self.errors - other.errors,
            self.unseen + other.unseen,
            min(self.freedom, other.freedom),
        )


def with_interval(effect: GroupEffect | None, level: float) -> Estimate:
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
        for later in later_weights(crossed, scaled(shares, signed)):
            totals += by_unit(self._residuals) @ later.left @ later.right
        sizes, *by_arm = ((by_unit(x) @ shares).toarray().T for x in (np.ones(len(log)), *arms))
        # What one more event in an arm would add to its mean.
        events = sum((x**2 @ shares.power(2)) ** 2 for x in arms)
        found: list[GroupEffect | None] = []
        for k, own in enumerate(totals.T):
            patients = (np.bincount(log.patients, x * weights * groups[k]) for x in arms)
            if min(map(effective_size, patients)) < LEAST_PATIENTS:
                found.append(None)
                continue
            errors = (own - own.sum() * sizes[k]) * leave_out_factors(sizes[k])
            unseen = self._event * np.asarray(events)[k] + log.totals.rounding(crossed.gamma) ** 2
            freedom = min(degrees_of_freedom(x[k]) for x in by_arm)
            found.append(GroupEffect(float(own.sum()), errors, float(unseen), freedom))
        return found
