"""Greedy gradient Q-learning from logged visits."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from offline_ggq.arrays import Floats, Seed, checked_seed, count_patients
from offline_ggq.data.transitions import Transitions, usable
from offline_ggq.errors import FitWarning, checked_count, checked_gamma, unknown
from offline_ggq.estimators import checks
from offline_ggq.estimators.covariance import METHODS, Sampling, Uncertainty, uncertainty
from offline_ggq.estimators.exact import solve_exactly
from offline_ggq.estimators.intervals import Errors
from offline_ggq.estimators.objective import Objective, Solution
from offline_ggq.estimators.results import GGQResult
from offline_ggq.estimators.rule import Model, Rule
from offline_ggq.estimators.stochastic import StochasticSolver
from offline_ggq.estimators.support import Support, measure_support
from offline_ggq.features.auto.selection import AUTOMATIC
from offline_ggq.features.basis import Features
from offline_ggq.features.choose import FeatureChoice, build_features

_SOLVERS = ("exact", "stochastic")


class Solved(NamedTuple):
    """A rule without its support or its errors."""

    model: Model
    features: Features
    objective: Objective
    solution: Solution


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

    def fit(self, data: Transitions) -> GGQResult:
        """Fit the rule. Whatever should not be trusted comes with a :class:`FitWarning`."""
        if self.covariance not in METHODS:
            raise unknown("covariance", self.covariance, METHODS)
        resamples = checked_count("resamples", self.resamples, least=20)
        data = usable(data, checked_gamma(self.gamma))
        model, features, objective, solution = self._solve(data)
        model = replace(model, support=measure_support(data, features.basis))
        problems = checks.estimability(model, data, objective.stranded)
        spread = None
        if not solution.converged:
            problems.append(checks.not_converged(f"M = {solution.objective:.3g}", solution.advice))
        else:
            spread = uncertainty(
                objective,
                solution.theta,
                features.shrinkage,
                self.covariance,
                resamples=resamples,
                seed=self.seed,
            )
            if spread is None:
                problems.append(
                    FitWarning("No standard errors: they need two patients and a unique solution.")
                )
        problems += _impossible_values(objective, solution.theta, data)
        record = checks.record_fit(
            data,
            problems,
            features=features.description,
            solver=solution.method,
            iterations=solution.iterations,
            converged=solution.converged,
        )
        errors = _errors(spread, objective, data, self.covariance, record.patients)
        return GGQResult(model, record, objective=solution.objective, errors=errors, data=data)

    def _solve(self, data: Transitions) -> Solved:
        gamma = checked_gamma(self.gamma)
        solver = StochasticSolver() if self.solver == "stochastic" else self.solver
        if not isinstance(solver, StochasticSolver) and solver not in _SOLVERS:
            raise unknown("solver", solver, _SOLVERS)
        features = build_features(self.features, data, gamma, checked_seed(self.seed))
        objective = Objective(data, features, gamma)
        solution = solve_exactly(objective) if isinstance(solver, str) else solver._solve(objective)
        theta = np.zeros(len(features.basis.names))
        theta[objective.kept] = solution.theta
        model = Model(data._schema, gamma, features.basis, theta, objective.span, Support([]))
        return Solved(model, features, objective, solution)


def method_of(fit: Rule, gamma: float, seed: Seed) -> GGQ:
    """The estimator that learns such a rule again. Automatic features are chosen afresh."""
    automatic = fit._record.features.startswith(AUTOMATIC)
    same = Features(fit._model.basis, fit._record.features)
    return GGQ(gamma, features="auto" if automatic else same, seed=seed)


def _errors(
    spread: Uncertainty | None, objective: Objective, data: Transitions, method: str, patients: int
) -> Errors:
    """Lay the covariance out over all features that occur, and mark what is unknown."""
    occurring = np.flatnonzero(objective.span.scale)
    places = np.searchsorted(occurring, objective.kept)

    def laid_out(matrix: Floats | float) -> Floats:
        whole = np.zeros((len(occurring), len(occurring)))
        whole[np.ix_(places, places)] = matrix
        return whole

    if spread is None:
        return Errors(method, patients, occurring, laid_out(np.nan) + np.nan)
    covariance, sampling = laid_out(spread.covariance), spread.sampling
    if sampling is None:
        phi = objective.phi
        owners = np.repeat(data.patients, np.diff(phi.indptr))
        # One patient's residuals sum to 0, which would pass for certainty.
        alone = places[count_patients(phi.indices.astype(np.intp), owners, len(places)) < 2]
        covariance[alone, alone] = np.nan
    else:
        theta = np.zeros(len(occurring))
        theta[places] = sampling.theta
        sampling = Sampling(theta, laid_out(sampling.covariance))
    return Errors(method, patients, occurring, covariance, sampling)


def _impossible_values(objective: Objective, theta: Floats, data: Transitions) -> list[FitWarning]:
    """Off-policy fixed points can lie far from the truth while solving their equation exactly."""
    low, high = np.array([data.rewards.min(initial=0), data.rewards.max(initial=0)])
    reach = (high - low) / (1 - objective.gamma)
    distance = np.abs(objective.phi @ theta - (low + high) / 2 / (1 - objective.gamma))
    if (share := float(np.mean(distance > reach + 1e-9))) <= 0.01:
        return []
    return [
        FitWarning(
            f"In {share:.0%} of visits the fitted Q is far beyond what the rewards can add up to. "
            "These features are unstable here: use other features or a lower gamma."
        )
    ]
