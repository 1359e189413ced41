"""The variance behind every interval: of a score's mean, and of a fit's θ.

In data with clusters, each counts as one patient.

**The mean of a score** is an `Influence`, whose variance is Σ e², over each patient's part e in its
error. That is too small when events are few, when a few units carry most of the weight, or when the
folds' rules differ. The allowances for all three are here.

**θ** has the sandwich A⁻¹ Σ A⁻ᵀ, where Σ sums uuᵀ over patients and u = Σ δφ. Its corrected form
(Mancl and DeRouen, Biometrics 57:126, 2001) takes each patient's δ from the solution without that
patient. The bootstrap draws patients with replacement and solves again, maximum included.

Shrinkage buys a better rule with a bias of -A⁻¹Λθ, which neither sees. Its variance, for a θ of the
size that Λ expects, is added. That gives Wahba's Bayesian intervals (JRSS-B 45:133, 1983), which
cover on average over states (Nychka, JASA 83:1134, 1988). Λ was itself chosen from the data, and
may have shrunk a real term away. So residuals are taken at a less shrunk root, the doubt about Λ
and the credit for unseen events are added, and the errors are multiplied by `CALIBRATION`.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import TRACE, Floats, Seed, batches
from offline_ggq.base.errors import ConvergenceWarning, EstimabilityWarning, FitWarning
from offline_ggq.base.parallel import Workers, counted, one_blas_thread
from offline_ggq.base.settings import ADDED_EVENTS, CALIBRATION
from offline_ggq.base.sparse_rows import gram_of
from offline_ggq.model import intervals
from offline_ggq.model.expressions import Pairs
from offline_ggq.model.intervals import CellErrors, DenseErrors, Errors, Estimate, Sampling
from offline_ggq.qlearning.grid import EstimatedProcess
from offline_ggq.qlearning.learner import Solved
from offline_ggq.qlearning.linear.objective import Objective, Solution, solve_exactly

METHODS = ("corrected", "plain", "bootstrap")


@dataclass(frozen=True, eq=False)
class Influence:
    """Any array of `estimates`.

    Attributes:
        errors: Along a first axis, independent errors, whose squares add up to the variance. They
            are those of the patients or clusters, and then of any resamples.
        unseen: Further variance that no other estimate shares, as of events that were not seen.
        dof: The degrees of freedom of its intervals.
    """

    estimates: Any
    errors: Floats
    unseen: Any
    dof: float

    @classmethod
    def of(cls, totals: np.ndarray, shares: np.ndarray) -> "Influence":
        """The mean of a score, from each unit's total of it and each unit's weight in the mean."""
        dof, shares = degrees_of_freedom(shares), shares.reshape(-1, *[1] * (totals.ndim - 1))
        total = max(shares.sum(), 1e-300)
        estimates = totals.sum(axis=0) / total
        errors = (totals - shares * estimates) * (leave_out_factors(shares) / total)
        return cls(estimates, errors, 0 * estimates, dof)

    @property
    def se(self) -> Any:
        """The standard errors."""
        return np.sqrt(np.sum(self.errors**2, axis=0) + self.unseen)

    def __getitem__(self, rows: Any) -> "Influence":
        errors = self.errors[:, *np.index_exp[rows]]
        return Influence(self.estimates[rows], errors, self.unseen[rows], self.dof)

    def __sub__(self, other: "Influence") -> "Influence":
        estimates, errors = self.estimates - other.estimates, self.errors - other.errors
        return Influence(estimates, errors, self.unseen + other.unseen, min(self.dof, other.dof))

    def widened(self, variance: Any) -> "Influence":
        """With that much more `unseen`."""
        return replace(self, unseen=self.unseen + variance)

    def logarithm(self) -> "Influence":
        """By the delta method. It is NaN where the estimate is 0."""
        sizes = np.where(self.estimates > 1e-9, self.estimates, np.nan)
        return Influence(np.log(sizes), self.errors / sizes, self.unseen / sizes**2, self.dof)

    def interval(self, level: float) -> Estimate:
        """For a single number."""
        return intervals.estimate_of(self.estimates, self.se, intervals.t_quantile(level, self.dof))


def effective_size(weights: np.ndarray) -> float:
    """How many equal weights would be as informative, by Kish's formula."""
    return float(weights.sum() ** 2 / max(weights @ weights, 1e-300))


def unseen_events(residuals: Floats) -> float:
    """The sum of squares of the events that each arm is credited with.

    The square of one event is the residuals' fourth cumulant over their second. That is exact for
    a rare jump, and 0 for normal noise, which needs no such credit.
    """
    if not len(residuals) or not (size := np.abs(residuals).max()):
        return 0.0
    second, fourth = (np.mean((residuals / size) ** k) for k in (2, 4))
    return float(ADDED_EVENTS * size**2 * max(fourth / max(second, 1e-300) - 3 * second, 0))


def fold_variance(by_rule: list[Influence]) -> Floats:
    """The fold-variance term, a heuristic, from the score of each fold's rule on all the patients.

    Where actions tie, each fold's noise also picks the rule of the others, so that folds err
    together. How far their rules disagree on a patient's score measures that covariance.
    """
    mean = np.mean([x.errors for x in by_rule], axis=0)
    return np.asarray(sum(np.sum((x.errors - mean) ** 2, axis=0) for x in by_rule) / 2)


def degrees_of_freedom(shares: np.ndarray) -> float:
    """Satterthwaite's, for a mean in which independent units have these weights.

    Imbens and Kolesár (Review of Economics and Statistics 98:701, 2016) estimate the correlation
    within units. This takes it to be 1, the worst case. Equal units give their number less 1.
    """
    squares = (shares / max(np.abs(shares).max(initial=0), 1e-300)) ** 2
    return max(float(squares.sum() ** 2 / max(squares @ squares, 1)) - 1, 1.0)


def leave_out_factors(shares: np.ndarray) -> Floats:
    """What makes each unit's residual that of the mean without it, as in the jackknife.

    Equal units get the usual √(n / (n - 1)). One that holds most of the weight has pulled the mean
    to itself, and gets far more (Bell and McCaffrey, Survey Methodology 28:169, 2002).
    """
    shares = np.abs(shares) / np.maximum(np.abs(shares).sum(axis=0), 1e-300)
    count = np.maximum(np.count_nonzero(shares, axis=0), 2)
    return np.asarray(np.sqrt((count - 1) / count) / (1 - shares).clip(min=1e-6))


@dataclass(frozen=True, eq=False)
class Working:
    """The working behind an average, for a reviewer to check. It describes single patients.

    Attributes:
        influence: By patient, their influence value. These have mean 0, and their standard
            deviation over the root of their number is the plain standard error.
        folds: By patient, the fold in which they were scored.
        propensities: By patient and time, the probability that the logged action had.
        weights: By patient and time, what the transition's residual was multiplied by.
        residuals: By patient and time, the reward plus the next state's value, less Q.
        nuisance_loss: On held-out patients, the log loss of the `propensity`, and the mean
            squared residual of the `regression`.
        min_propensity: The floor on propensities.
        truncated: How many transitions had their propensity raised to it.
        notes: Any limit that was reached.

    Examples:
        >>> import gymnasium as gym, diabetes_env, offline_ggq as ggq
        >>> env = gym.make("Diabetes-v0")
        >>> data = ggq.collect(env, diabetes_env.usual_care, patients=300, burn_in=4, seed=0)
        >>> working = ggq.off_policy_value(data, "augment", gamma=0.6).working
        >>> list(working.nuisance_loss.index), working.truncated
        (['propensity', 'regression'], 0)
    """

    influence: pd.Series
    folds: pd.Series
    propensities: pd.Series
    weights: pd.Series
    residuals: pd.Series
    nuisance_loss: pd.Series
    min_propensity: float
    truncated: int
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        losses, propensities = self.nuisance_loss, self.propensities
        lines = [
            f"{len(propensities):,} transitions from {len(self.influence):,} patients",
            f"  propensities   {propensities.min():.3g} to {propensities.max():.3g}; "
            f"{self.truncated:,} were raised to {self.min_propensity:g}",
            f"  weights        {self.weights.min():.3g} to {self.weights.max():.3g}",
            f"  held-out loss  propensity {losses['propensity']:.4g}, "
            f"regression {losses['regression']:.4g}",
        ]
        return "\n".join([*lines, *self.notes])


class ErrorOptions(NamedTuple):
    """One of the `METHODS` for the errors of θ; and how the bootstrap is run, if it is that."""

    method: str = "corrected"
    resamples: int = 0
    seed: Seed = 0
    workers: Workers = Workers(1)


@one_blas_thread()
def uncertainty_of(solved: Solved, options: ErrorOptions) -> tuple[Errors, list[FitWarning]]:
    """The errors of θ, with any warnings. The user's features and cells get classical ones."""
    problem, sample = solved.problem, solved.sample
    if isinstance(problem, EstimatedProcess):
        return _grid_errors(problem, solved.solution.theta, options.method), []
    if solved.covariance is None:
        assert problem is not None
        errors, doubts = _sandwich(solved, problem, options)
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
        dof = degrees_of_freedom(np.bincount(sample.clusters, sample.weights))
        errors = replace(errors, cluster_dof=dof)
    return errors, doubts


def _sandwich(
    solved: Solved, objective: Objective, options: ErrorOptions
) -> tuple[DenseErrors, list[FitWarning]]:
    """The mean squared error of θ. It is all NaN without a unique solution or a second patient."""
    solution, shrinkage = solved.solution, solved.features.shrinkage
    theta, patients, method = solution.theta, objective.totals.clusters, options.method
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
        spread, doubts = _bootstrap(light, root, options)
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
    objective: Objective, theta: Floats, options: ErrorOptions
) -> tuple[Floats, list[FitWarning]]:
    (_, count, seed, workers), patients = options, objective.totals.clusters

    def solve(rng: np.random.Generator) -> Solution:
        counts = np.bincount(rng.integers(patients, size=patients), minlength=patients)
        return solve_exactly(objective.with_weights(counts.astype(np.float64) + TRACE, theta))

    # A task takes several resamples, since each task ships the objective to a worker.
    rngs = np.random.default_rng(seed).spawn(count)
    tasks = [rngs[some] for some in batches(count, math.isqrt(count))]
    # For a large cohort it is the sums within each resample that are spread out.
    workers = workers if objective.passes.kept else Workers(1)
    done = workers.map(lambda task: [*map(solve, task)], tasks)
    solutions = [x for task in counted(done, "Bootstrap", len(tasks)) for x in task]
    spread = np.atleast_2d(np.cov([x.theta for x in solutions], rowvar=False))
    failures = sum(not solution.converged for solution in solutions)
    text = (
        f"{failures} of the bootstrap's {count} solves did not converge, "
        "so its errors may be off; compare them with covariance='corrected'."
    )
    return spread * patients / (patients - 1), [ConvergenceWarning(text)] if failures else []


def _grid_errors(process: EstimatedProcess, q: Floats, method: str) -> CellErrors:
    """Residuals are clustered by patient within each entry.

    Across entries the Markov property leaves them uncorrelated.
    """
    data, entries, size = process.data, process.entries, len(q)
    residuals = process.residuals(q)
    # A cluster is one patient's transitions in one entry.
    keys, clusters = np.unique(data.patients * size + entries, return_inverse=True)
    entry_of_cluster, cluster_weight = keys % size, np.bincount(clusters, data.weights)
    # The correction divides by the weight of the other patients, as leaving this one out would.
    divisor = process.counts[entry_of_cluster] - cluster_weight * (method == "corrected")
    pulls = np.bincount(clusters, residuals * data.weights) / np.where(divisor > 1e-9, divisor, 1)
    variances = np.asarray(np.bincount(entry_of_cluster, pulls**2, size), np.float64)
    variances[process.owners < 2] = np.nan
    seen = np.flatnonzero(process.seen)
    moves, greedy = process.moves[:, seen], process.greedy(q)[seen]
    return CellErrors(method, data.totals.patients, variances, moves, greedy)
