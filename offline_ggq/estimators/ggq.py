"""Greedy gradient Q-learning from logged visits."""

from typing import Any, NamedTuple

import numpy as np

from offline_ggq.arrays import Floats, Seed, checked_seed
from offline_ggq.data.cohort import Cohort, usable_cohort
from offline_ggq.data.transitions import Transitions
from offline_ggq.errors import FitWarning, InputError, checked_count, checked_gamma, unknown
from offline_ggq.estimators import checks
from offline_ggq.estimators.covariance import METHODS, Resampling, errors_of
from offline_ggq.estimators.exact import solve_exactly
from offline_ggq.estimators.intervals import Errors
from offline_ggq.estimators.objective import Objective, Solution
from offline_ggq.estimators.process import EstimatedProcess
from offline_ggq.estimators.results import GGQResult
from offline_ggq.estimators.rule import Model, Rule
from offline_ggq.estimators.stochastic import StochasticSolver
from offline_ggq.estimators.support import DeferredSupport
from offline_ggq.features.auto.selection import AUTOMATIC
from offline_ggq.features.basis import Features
from offline_ggq.features.choose import FeatureChoice, build_features
from offline_ggq.parallel import Workers, one_blas_thread

_SOLVERS = ("exact", "stochastic")
# Features are chosen from at most this many transitions: automatic ones, and any others.
MOST_FOR_SELECTION, _MOST_FOR_BUILDING = 300_000, 2_000_000
# A grid with more entries is solved through its cells, with no matrix of features × features.
_MOST_DENSE_ENTRIES = 1_000


class Solved(NamedTuple):
    """A rule without its errors, and the patients from whom its features were chosen."""

    model: Model
    features: Features
    problem: Objective | EstimatedProcess
    solution: Solution
    sample: Transitions


class GGQ:
    """Estimates the optimal Q function over an infinite horizon, as Q(s, a) = θᵀφ(s, a).

    Args:
        gamma: The discount for each step, in [0, 1).
        features: ``"auto"``, ``"tabular"`` or a :class:`Tabular`, a formula in the state and
            action columns, or a function ``(states, actions)`` that returns a row of features
            for each row of the DataFrame ``states`` and its label in ``actions``.
        solver: ``"exact"``, ``"stochastic"`` or a :class:`StochasticSolver`.
        covariance: ``"corrected"`` for the sandwich with a small-sample correction, ``"plain"``
            for the sandwich alone, or ``"bootstrap"`` to resample patients.
        resamples: How many times the bootstrap solves again.
        seed: Deals patients into folds for ``"auto"``, and draws the bootstrap.
    """

    def __init__(
        self,
        gamma: float,
        *,
        features: FeatureChoice = "auto",
        solver: str | StochasticSolver = "exact",
        covariance: str = "corrected",
        resamples: int = 200,
        seed: Seed = 0,
    ) -> None:
        self.gamma = gamma
        self.features = features
        self.solver = solver
        self.covariance = covariance
        self.resamples = resamples
        self.seed = seed

    def fit(self, data: Cohort, *, jobs: int = -1, client: Any = None) -> GGQResult:
        """Fit the rule. Whatever should not be trusted comes with a :class:`FitWarning`.

        Args:
            jobs: The threads for a large cohort or a bootstrap; by default one for each core.
            client: A Dask client, whose workers then do the bootstrap and read Parquet parts.
        """
        if self.covariance not in METHODS:
            raise unknown("covariance", self.covariance, METHODS)
        workers = Workers(jobs, client)
        resampling = Resampling(checked_count("resamples", self.resamples, 20), self.seed, workers)
        data = usable_cohort(data, checked_gamma(self.gamma))
        model, features, problem, solution, sample = self._solve(data, workers)
        problems = checks.estimability(model, data._totals, problem.stranded)
        if not solution.converged:
            problems.append(checks.not_converged(f"M = {solution.objective:.3g}", solution.advice))
        errors: Errors
        if isinstance(problem, EstimatedProcess):
            errors = problem.errors(solution.theta, self.covariance)
        else:
            errors = errors_of(problem, solution, features.shrinkage, self.covariance, resampling)
            if solution.converged and np.isnan(errors.covariance).all():
                problems.append(
                    FitWarning("No standard errors: they need two patients and a unique solution.")
                )
            problems += checks.soundness(problem, model.theta)
        description = features.description
        if len(sample) < len(data):
            description += f" (Features and support come from {sample._patient_count:,} patients.)"
        record = checks.record_fit(
            data,
            problems,
            features=description,
            solver=solution.method,
            iterations=solution.iterations,
            converged=solution.converged,
        )
        return GGQResult(model, record, objective=solution.objective, errors=errors, data=sample)

    @one_blas_thread()
    def _solve(self, data: Cohort, workers: Workers | None = None) -> Solved:
        gamma = checked_gamma(self.gamma)
        solver = StochasticSolver() if self.solver == "stochastic" else self.solver
        if not isinstance(solver, StochasticSolver) and solver not in _SOLVERS:
            raise unknown("solver", solver, _SOLVERS)
        # Sending patients who are in memory to a cluster would cost more than their sums.
        if workers is None or isinstance(data, Transitions):
            workers = Workers(workers.jobs if workers else -1)
        most = MOST_FOR_SELECTION if self.features == "auto" else _MOST_FOR_BUILDING
        sample = data._sample(most, workers)
        features = build_features(self.features, sample, gamma, checked_seed(self.seed))
        if features.grid is not None and isinstance(data, Transitions) and sample is not data:
            features, sample = build_features(self.features, data, gamma, self.seed), data
        problem: Objective | EstimatedProcess
        theta: Floats
        size = len(features.basis.names)
        if features.grid is not None and size > _MOST_DENSE_ENTRIES and self._suits_cells():
            if len(sample) < len(data):
                raise InputError(
                    f"{size:,} tabular features need the visits in one table, not in parts"
                )
            problem = EstimatedProcess(sample, features.basis, gamma)
            solution = problem.solve()
            theta = solution.theta
        else:
            problem = Objective(data, features, gamma, workers)
            solution = solve_exactly(problem) if isinstance(solver, str) else solver._solve(problem)
            theta = problem.widened(solution.theta)
        support = DeferredSupport(sample, features)
        model = Model(data._schema, gamma, features.basis, theta, problem.span, support)
        return Solved(model, features, problem, solution, sample)

    def _suits_cells(self) -> bool:
        return self.solver == "exact" and self.covariance != "bootstrap"


def method_of(fit: Rule, gamma: float, seed: Seed) -> GGQ:
    """The estimator that learns such a rule again. Automatic features are chosen afresh."""
    description, basis = fit._record.features, fit._model.basis
    same = Features(basis, description, grid=[] if description.startswith("tabular,") else None)
    return GGQ(gamma, features="auto" if description.startswith(AUTOMATIC) else same, seed=seed)
