"""A regression of a number on the state and the action, with automatic terms."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from offline_ggq.base.arrays import Floats, batches
from offline_ggq.base.sparse_rows import gram_of
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.auto.assembly import features_of
from offline_ggq.features.auto.growth import grown
from offline_ggq.model import expressions as ex
from offline_ggq.model.basis import Basis


@dataclass(frozen=True, eq=False)
class Smoother:
    """`mean` + θᵀφ. With no basis it is the mean."""

    mean: float
    basis: Basis | None = None
    theta: Floats | None = None

    def __call__(self, pairs: ex.Pairs) -> Floats:
        values = np.full(len(pairs), self.mean)
        if self.basis is not None:
            for rows in batches(len(pairs)):
                values[rows] += self.basis.design(pairs[rows]).matrix @ self.theta
        return values


def fit_smoother(data: Trajectories) -> Smoother:
    """Regress the rewards of `data`, which must have some, on its states and actions."""
    outcomes, pairs = data.rewards, ex.Pairs(data.current, data.actions)
    mean, weights = data.mean_reward, data.weights
    if not np.ptp(outcomes):
        return Smoother(mean)
    features = features_of(grown(data).fits)
    assert features.shrinkage is not None
    design = features.basis.design(pairs).matrix
    gram = gram_of(design, np.arange(len(data)), weights) + features.shrinkage.light.toarray()
    theta = linalg.cho_solve(linalg.cho_factor(gram), design.T @ (weights * (outcomes - mean)))
    return Smoother(mean, features.basis, theta)
