"""Tests that Bellman residuals average to 0 whatever else is known."""

import numpy as np
import pandas as pd
from scipy import sparse, special

from offline_ggq.base.arrays import Floats, Ints, Sparse
from offline_ggq.base.sparse_rows import summing
from offline_ggq.model.support import LEAST_PATIENTS


def indicators(codes: Ints) -> Sparse:
    return sparse.csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))


def mean_by_bin(
    residuals: Floats, weights: Floats, codes: Ints, patients: Ints
) -> tuple[pd.DataFrame, float]:
    """Each bin's mean residual with its standard error, and the p-value that all means are 0."""
    owners = np.unique(patients, return_inverse=True)[1]
    sums, counts = (
        (summing(owners, x, owners[-1] + 1) @ indicators(codes)).toarray()
        for x in (residuals * weights, weights)
    )
    means = sums.sum(axis=0) / counts.sum(axis=0)
    errors = np.linalg.norm(sums - counts * means, axis=0) / counts.sum(axis=0)
    enough = np.count_nonzero(counts, axis=0) >= LEAST_PATIENTS
    table = {"visits": np.bincount(codes), "mean": means, "se": errors}
    return pd.DataFrame(table)[enough], score_test(sums[:, enough])


def score_test(scores: Floats) -> float:
    """The p-value that each column, with a row for each patient, has mean 0."""
    sizes = np.linalg.norm(scores, axis=0)
    if not (used := sizes > 0).any():
        return 1.0
    _, singular, axes = np.linalg.svd(scores[:, used] / sizes[used], full_matrices=False)
    real = singular > 1e-6 * singular[0]
    along = axes[real] @ (scores.sum(axis=0)[used] / sizes[used]) / singular[real]
    return float(special.chdtrc(len(along), along @ along))
