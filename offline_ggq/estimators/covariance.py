"""The covariance of θ, clustered by patient.

The sandwich is A⁻¹ Σ A⁻ᵀ, where Σ sums uuᵀ over patients and u = Σ δφ. Its corrected form (Mancl
and DeRouen, Biometrics 57:126, 2001) takes each patient's δ from the solution without that
patient. The bootstrap draws patients with replacement and solves again, maximum included.

Shrinkage buys a better rule with bias, which neither sees. So both are computed for a lightly
shrunk θ. The bias left in that, and its distance from the rule's own θ, are added as error.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from offline_ggq.arrays import Floats, Seed
from offline_ggq.estimators.exact import factorised, solve_exactly
from offline_ggq.estimators.kernels import left_out_residuals
from offline_ggq.estimators.objective import Objective
from offline_ggq.features.basis import Shrinkage
from offline_ggq.sparse_rows import cross, rows_of

METHODS = ("corrected", "plain", "bootstrap")
# Patients left out of a resample keep a trace of weight, so that no parameter loses all its data.
_TRACE = 1e-6


class Sampling(NamedTuple):
    """An estimate of θ with little bias, and its covariance over samples."""

    theta: Floats
    covariance: Floats


class Uncertainty(NamedTuple):
    """The mean squared error of the fit's θ, and, if that is shrunk, what tests should use."""

    covariance: Floats
    sampling: Sampling | None


def uncertainty(
    objective: Objective,
    theta: Floats,
    shrinkage: Shrinkage | None,
    method: str,
    *,
    resamples: int,
    seed: Seed,
) -> Uncertainty | None:
    """None if A is singular, or if there is only one patient."""
    chosen = objective.greedy(theta)
    if shrinkage is not None:
        objective = objective.with_penalty(shrinkage.light)
    solve = factorised(objective, objective.system(chosen))
    if solve is None or len(objective.patient_starts) < 3:
        return None
    inverse = np.ascontiguousarray(solve(np.eye(len(theta))))
    # The root for these greedy actions: θ itself, unless it is shrunk or the solver stopped short.
    root = solve(objective.b)
    if method == "bootstrap":
        spread = _bootstrap(objective, root, resamples, seed)
    else:
        starts, residuals = objective.patient_starts, objective.residuals(root, chosen)
        if method == "corrected":
            change = objective.phi - objective.gamma * objective.next_features(chosen)
            residuals = left_out_residuals(
                rows_of(objective.phi), rows_of(change), starts, inverse, residuals
            )
        scores = sparse.csr_array((residuals, np.arange(len(residuals)), starts)) @ objective.phi
        spread = _symmetric(inverse @ cross(scores, scores) @ inverse.T)
    total = spread + np.outer(theta - root, theta - root)
    if shrinkage is None:
        return Uncertainty(total, None)
    total += _symmetric(inverse @ (objective.restricted(shrinkage.bias) @ inverse.T))
    return Uncertainty(total, Sampling(root, spread))


def _bootstrap(objective: Objective, theta: Floats, resamples: int, seed: Seed) -> Floats:
    patients = len(objective.patient_starts) - 1
    draws = []
    for rng in np.random.default_rng(seed).spawn(resamples):
        counts = np.bincount(rng.integers(patients, size=patients), minlength=patients)
        draws.append(solve_exactly(objective.with_weights(counts + _TRACE), theta).theta)
    return _symmetric(np.atleast_2d(np.cov(draws, rowvar=False)) * patients / (patients - 1))


def _symmetric(matrix: Floats) -> Floats:
    return (matrix + matrix.T) / 2
