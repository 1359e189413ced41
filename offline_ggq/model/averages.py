"""Average contrasts over any table of states, from sums that hold no patient's row.

The orthogonal score says, for each visit and action, how far the fitted Q is off. Those amounts are
regressed on a sieve h(s), for each action (Semenova and Chernozhukov, Econometrics Journal 24:264,
2021). The mean of h over a table, times the coefficients, then corrects the table's mean contrast.
For the logged visits, or any group of them that h spans, that is the mean of the score itself. Any
other table leaves a part of Q's own error, which is added to the variance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.data.schema import States
from offline_ggq.model.basis import Basis
from offline_ggq.model.expressions import Pairs


class Corrected(NamedTuple):
    """What the score adds to a mean contrast.

    Attributes:
        removed: The combination of θ whose error the shift takes away.
        share: One over the number of logged visits that the mean stands for.
    """

    shift: float
    variance: float
    dof: float
    removed: Floats
    share: float


@dataclass(frozen=True, eq=False)
class Projection:
    """The regressions on the sieve. Every array but `covariance` has an entry for each action.

    Attributes:
        covariance: That of all the coefficients, by patient or cluster.
        by_visit: The covariance if visits were independent.
        by_weight, by_count: The same if every residual were 1; and if every propensity were too.
        of_features: The coefficients of Q's own features, regressed in the same way.
        unseen: The sum of squares of the events that each arm is credited with.
    """

    sieve: Basis
    coefficients: Floats
    covariance: Floats
    by_visit: Floats
    by_weight: Floats
    by_count: Floats
    of_features: Floats
    unseen: float
    dof: float

    def corrected(self, signed: Floats) -> Corrected:
        """For the `signed_means` of the states and actions that are asked about."""
        by_visit, by_weight, by_count = (
            np.einsum("ai,aij,aj->a", signed, x, signed).clip(min=0)
            for x in (self.by_visit, self.by_weight, self.by_count)
        )
        # A group that lies within a few clusters would otherwise seem to have almost no error.
        variance = max(signed.ravel() @ self.covariance @ signed.ravel(), by_visit.sum())
        # Welch's, for two arms that each have 1 / by_weight visits.
        welch = by_weight.sum() ** 2 / max(np.sum(by_weight**3), 1e-300)
        return Corrected(
            shift=float(np.sum(signed * self.coefficients)),
            variance=float(variance + self.unseen * np.sum(by_weight**2)),
            dof=max(min(self.dof, welch), 1.0),
            removed=np.einsum("ai,aij->j", signed, self.of_features),
            share=float(by_count.max()),
        )


def signed_means(sieve: Basis, states: States, weights: Floats, actions: Ints) -> Floats:
    """For each action, the sieve's mean where it is taken, less that where it is replaced."""
    matrix = sieve.design(Pairs(states, np.zeros(len(states), np.intp))).matrix
    taken, replaced = np.eye(states.feasible.shape[1])[actions]
    return np.asarray((taken - replaced).T * (weights / weights.sum()) @ matrix)
