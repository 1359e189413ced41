"""The errors of Q on a large grid, which need no matrix of entries × entries."""

import numpy as np

from offline_ggq.base.arrays import Floats
from offline_ggq.model.intervals import CellErrors
from offline_ggq.qlearning.grid import EstimatedProcess


def grid_errors(process: EstimatedProcess, q: Floats, method: str) -> CellErrors:
    """Residuals are clustered by patient within each entry.

    Across entries the Markov property leaves them uncorrelated.
    """
    data, entries, size = process.data, process.entries, len(q)
    residuals = data.rewards - q[entries]
    residuals[data.continuing] += (
        data.discounts(process.gamma) * process.values(q)[process.arrivals]
    )
    # A cluster is one patient's transitions in one entry.
    keys, clusters = np.unique(data.patients * size + entries, return_inverse=True)
    entry_of_cluster, own_weight = keys % size, np.bincount(clusters, data.weights)
    # The correction divides by the weight of the other patients, as leaving this one out would.
    divisor = process.counts[entry_of_cluster] - own_weight * (method == "corrected")
    pulls = np.bincount(clusters, residuals * data.weights) / np.where(divisor > 1e-9, divisor, 1)
    variances = np.asarray(np.bincount(entry_of_cluster, pulls**2, size), np.float64)
    variances[process.owners < 2] = np.nan
    seen = np.flatnonzero(process.seen)
    return CellErrors(
        method, data.totals.patients, variances, process.moves[:, seen], process.greedy(q)[seen]
    )
