"""The parts of the orthogonal score of a contrast, each from the fold that left its patient out."""

from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats, Sparse
from offline_ggq.base.sparse_rows import scaled
from offline_ggq.inference.cross_fit import CrossFit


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
