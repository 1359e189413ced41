"""The covariance of θ, clustered by patient. In data with clusters, each counts as one patient.

The sandwich is A⁻¹ Σ A⁻ᵀ, where Σ sums uuᵀ over patients and u = Σ δφ. Its corrected form (Mancl
and DeRouen, Biometrics 57:126, 2001) takes each patient's δ from the solution without that
patient. The bootstrap draws patients with replacement and solves again, maximum included.

Shrinkage buys a better rule with a bias of -A⁻¹Λθ, which neither sees. Its variance, for a θ of the
size that Λ expects, is added. That gives Wahba's Bayesian intervals (JRSS-B 45:133, 1983), which
cover on average over states (Nychka, JASA 83:1134, 1988). Λ was itself chosen from the data, and
may have shrunk a real term away. So the distance to a less shrunk root is added too.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import TRACE, Floats, Seed
from offline_ggq.base.errors import ConvergenceWarning, EstimabilityWarning, FitWarning
from offline_ggq.base.parallel import Workers, counted, one_blas_thread
from offline_ggq.base.settings import CALIBRATION
from offline_ggq.base.sparse_rows import gram_of
from offline_ggq.inference.influence import degrees_of_freedom, unseen_events
from offline_ggq.model.expressions import Pairs
from offline_ggq.model.intervals import CellErrors, DenseErrors, Errors, Sampling
from offline_ggq.qlearning.grid import EstimatedProcess
from offline_ggq.qlearning.learner import Solved
from offline_ggq.qlearning.linear.objective import Objective, Solution, solve_exactly

METHODS = ("corrected", "plain", "bootstrap")
_RESAMPLES_IN_A_TASK = 10


def _grid_errors(process: EstimatedProcess, q: Floats, method: str) -> CellErrors:
    """Residuals are clustered by patient within each entry.

    Across entries the Markov property leaves them uncorrelated.
    """
    data, entries, size = process.data, process.entries, len(q)
    residuals = process.residuals(q)
    # A cluster is one patient's transitions in one entry.
    keys, clusters = np.unique(data.patients * size + entries, return_inverse=True)
    entry_of_cluster, own_weight = keys % size, np.bincount(clusters, data.weights)
    # The correction divides by the weight of the other patients, as leaving this one out would.
    divisor = process.counts[entry_of_cluster] - own_weight * (method == "corrected")
    pulls = np.bincount(clusters, residuals * data.weights) / np.where(divisor > 1e-9, divisor, 1)
    variances = np.asarray(np.bincount(entry_of_cluster, pulls**2, size), np.float64)
    variances[process.owners < 2] = np.nan
    seen = np.flatnonzero(process.seen)
    moves, greedy = process.moves[:, seen], process.greedy(q)[seen]
    return CellErrors(method, data.totals.patients, variances, moves, greedy)


class Resampling(NamedTuple):
    """How the bootstrap is run."""

    resamples: int
    seed: Seed
    workers: Workers


class Uncertainty(NamedTuple):
    """A fit's errors, and any warnings about them."""

    errors: Errors
    doubts: list[FitWarning]


def _sandwich(
    solved: Solved, objective: Objective, method: str, resampling: Resampling | None
) -> tuple[DenseErrors, list[FitWarning]]:
    """The mean squared error of θ. It is all NaN without a unique solution or a second patient."""
    solution, shrinkage = solved.solution, solved.features.shrinkage
    theta, patients = solution.theta, objective.totals.clusters
    occurring = np.flatnonzero(objective.span.scale)

    def laid_out(matrix: Floats) -> Floats:
        return objective.widened_square((matrix + matrix.T) / 2)[np.ix_(occurring, occurring)]

    # Residuals are taken under the light penalty, which leaves less bias in them.
    light = objective
    if shrinkage is not None:
        pin = 0 if shrinkage.pin is None else shrinkage.pin
        light = objective.with_penalty(shrinkage.light + pin)
    if not solution.converged or patients < 2 or (solve := light.inverse(theta)).singular:
        return DenseErrors(method, patients, occurring, np.full((len(occurring),) * 2, np.nan)), []
    # The root for these greedy actions: θ itself, unless it is shrunk or the solver stopped short.
    inverse, root = solve(np.eye(len(theta))), solve(light.b)
    if method == "bootstrap":
        assert resampling is not None
        spread, doubts = _bootstrap(light, root, resampling)
        system = light.system(theta)
        scores = system @ spread @ system.T
    else:
        scores = light.score_spread(root, inverse if method == "corrected" else None)
        spread, doubts = inverse @ scores @ inverse.T, []
    if shrinkage is None:
        covariance = spread + np.outer(theta - root, theta - root)
        # One patient's residuals sum to 0, which would pass for certainty.
        alone = objective.moments.clusters[objective.kept] < 2
        covariance[alone, alone] = np.nan
        return DenseErrors(method, patients, occurring, laid_out(covariance)), doubts
    more = shrinkage.bias.toarray() + _of_unseen_events(solved)
    tested = solve(light.b - shrinkage.pull[objective.kept])
    shrunk = objective.inverse(theta)
    total = CALIBRATION**2 * shrunk(shrunk(scores + objective.restricted(more)).T)
    sampling = Sampling(objective.widened(tested)[occurring], laid_out(spread))
    return DenseErrors(method, patients, occurring, laid_out(total), sampling), doubts


def _of_unseen_events(solved: Solved) -> Floats:
    """What a few more events, spread over each action's visits with a choice, add to Σ."""
    sample, residuals = solved.sample, solved.residuals
    free = sample.current.has_choice & ~np.isnan(residuals)
    actions, weights = sample.actions[free], sample.weights[free]
    design = solved.model.basis.design(Pairs(sample.current[free], actions)).matrix
    shares = weights**2 / np.bincount(actions)[actions]
    return unseen_events(residuals[free]) * gram_of(design, np.arange(len(actions)), shares)


def _bootstrap(
    objective: Objective, theta: Floats, resampling: Resampling
) -> tuple[Floats, list[FitWarning]]:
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
    failures = sum(not solution.converged for solution in solutions)
    text = (
        f"{failures} of the bootstrap's {count} solves did not converge, "
        "so its errors may be off; compare them with covariance='corrected'."
    )
    return spread, [ConvergenceWarning(text)] if failures else []


def _resample(
    objective: Objective, theta: Floats, rngs: list[np.random.Generator]
) -> list[Solution]:
    patients, draws = objective.totals.clusters, []
    for rng in rngs:
        counts = np.bincount(rng.integers(patients, size=patients), minlength=patients)
        weights = counts.astype(np.float64) + TRACE
        draws.append(solve_exactly(objective.with_weights(weights, theta)))
    return draws


@one_blas_thread()
def uncertainty_of(
    solved: Solved, method: str = "corrected", resampling: Resampling | None = None
) -> Uncertainty:
    """Features that the user chose, and cells, keep their classical standard errors."""
    problem, sample = solved.problem, solved.sample
    if isinstance(problem, EstimatedProcess):
        return Uncertainty(_grid_errors(problem, solved.solution.theta, method), [])
    if solved.covariance is None:
        assert problem is not None
        errors, doubts = _sandwich(solved, problem, method, resampling)
        if solved.solution.converged and np.isnan(errors.covariance).all():
            text = "No standard errors: they need two patients and a unique solution."
            doubts.insert(0, FitWarning(text))
        if count := problem.moments.undefined:
            text = f"{count:,} transitions were left out: the features are not defined for them."
            doubts.append(EstimabilityWarning(text))
    else:
        covariance, doubts = CALIBRATION**2 * solved.covariance, []
        every = np.arange(len(covariance))
        errors = DenseErrors("halves", sample.totals.clusters, every, covariance)
    if sample.visits.cluster is not None:
        freedom = degrees_of_freedom(np.bincount(sample.clusters, sample.weights))
        errors = replace(errors, cluster_dof=freedom)
    return Uncertainty(errors, doubts)
