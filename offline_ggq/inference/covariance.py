"""The covariance of θ, clustered by patient. In data with clusters, each counts as one patient.

The sandwich is A⁻¹ Σ A⁻ᵀ, where Σ sums uuᵀ over patients and u = Σ δφ. Its corrected form (Mancl
and DeRouen, Biometrics 57:126, 2001) takes each patient's δ from the solution without that
patient. The bootstrap draws patients with replacement and solves again, maximum included.

Shrinkage buys a better rule with bias, which neither sees. So both are computed for a lightly
shrunk θ. The bias left in that, and its distance from the rule's own θ, are added as error.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats, Seed
from offline_ggq.base.parallel import Workers, one_blas_thread
from offline_ggq.base.progress import counted
from offline_ggq.features.basis import Shrinkage
from offline_ggq.inference.intervals import DenseErrors, Sampling
from offline_ggq.solvers.exact import factorised, solve_exactly
from offline_ggq.solvers.objective import Objective, Solution

METHODS = ("corrected", "plain", "bootstrap")
# Patients left out of a resample keep a trace of weight, so that no parameter loses all its data.
_TRACE = 1e-6
_RESAMPLES_IN_A_TASK = 10


class Resampling(NamedTuple):
    resamples: int
    seed: Seed
    workers: Workers


@one_blas_thread()
def errors_of(
    objective: Objective,
    solution: Solution,
    shrinkage: Shrinkage | None,
    method: str,
    resampling: Resampling,
) -> tuple[DenseErrors, int]:
    """The mean squared error of θ. It is all NaN without a unique solution or a second patient.

    Also returns how many of the bootstrap's solves did not converge.
    """
    theta, patients = solution.theta, objective.totals.clusters
    occurring = np.flatnonzero(objective.span.scale)
    places = np.searchsorted(occurring, objective.kept)

    def laid_out(matrix: Floats) -> Floats:
        whole = np.zeros((len(occurring), len(occurring)))
        whole[np.ix_(places, places)] = (matrix + matrix.T) / 2
        return whole

    if shrinkage is not None:
        objective = objective.with_penalty(shrinkage.light)
    solve = factorised(objective, objective.system(theta)) if solution.converged else None
    if solve is None or patients < 2:
        return DenseErrors(method, patients, occurring, np.full((len(occurring),) * 2, np.nan)), 0
    inverse = solve(np.eye(len(theta)))
    # The root for these greedy actions: θ itself, unless it is shrunk or the solver stopped short.
    root = solve(objective.b)
    if method == "bootstrap":
        spread, failures = _bootstrap(objective, root, resampling)
    else:
        scores = objective.score_spread(root, inverse if method == "corrected" else None)
        spread, failures = inverse @ scores @ inverse.T, 0
    total = spread + np.outer(theta - root, theta - root)
    if shrinkage is None:
        covariance = laid_out(total)
        # One patient's residuals sum to 0, which would pass for certainty.
        alone = places[objective.moments.clusters[objective.kept] < 2]
        covariance[alone, alone] = np.nan
        return DenseErrors(method, patients, occurring, covariance), failures
    total += inverse @ objective.restricted(shrinkage.bias.toarray()) @ inverse.T
    total += np.diag(shrinkage.allowance[objective.kept])
    sampling = Sampling(objective.widened(root)[occurring], laid_out(spread))
    return DenseErrors(method, patients, occurring, laid_out(total), sampling), failures


def _bootstrap(objective: Objective, theta: Floats, resampling: Resampling) -> tuple[Floats, int]:
    count, seed, workers = resampling
    rngs = np.random.default_rng(seed).spawn(count)
    tasks = [rngs[i : i + _RESAMPLES_IN_A_TASK] for i in range(0, count, _RESAMPLES_IN_A_TASK)]
    # For a large cohort it is the sums within each resample that are spread out.
    workers = workers if objective.passes.kept else Workers(1)
    done = workers.map(partial(_resample, objective, theta), tasks)
    solutions = [x for task in counted(done, "Bootstrap", len(tasks)) for x in task]
    draws = np.array([solution.theta for solution in solutions])
    patients = objective.totals.clusters
    spread = np.atleast_2d(np.cov(draws, rowvar=False)) * patients / (patients - 1)
    return spread, sum(not solution.converged for solution in solutions)


def _resample(
    objective: Objective, theta: Floats, rngs: list[np.random.Generator]
) -> list[Solution]:
    patients, draws = objective.totals.clusters, []
    for rng in rngs:
        counts = np.bincount(rng.integers(patients, size=patients), minlength=patients)
        weights = counts.astype(np.float64) + _TRACE
        draws.append(solve_exactly(objective.with_weights(weights, theta)))
    return draws
