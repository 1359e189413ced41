"""Greedy gradient Q-learning from logged visits."""

import numpy as np

from offline_ggq.arrays import Floats, count_patients
from offline_ggq.data.transitions import Transitions, usable
from offline_ggq.errors import FitWarning, checked_gamma, unknown
from offline_ggq.estimators import checks
from offline_ggq.estimators.covariance import METHODS, sandwich
from offline_ggq.estimators.exact import solve_exactly
from offline_ggq.estimators.objective import Objective
from offline_ggq.estimators.results import GGQResult
from offline_ggq.estimators.rule import Model
from offline_ggq.estimators.stochastic import StochasticSolver
from offline_ggq.estimators.support import measure_support
from offline_ggq.features.choose import FeatureChoice, build_features

_SOLVERS = ("exact", "stochastic")


class GGQ:
    """Estimates the optimal Q function over an infinite horizon, as Q(s, a) = θᵀφ(s, a).

    Args:
        gamma: The discount for each step, in [0, 1).
        features: ``"auto"``, ``"tabular"`` or a :class:`Tabular`, a formula in the state and
            action columns, or a function ``(states, actions)`` that returns a row of features
            for each row of the DataFrame ``states`` and its label in ``actions``.
        solver: ``"exact"``, ``"stochastic"`` or a :class:`StochasticSolver`.
        covariance: ``"corrected"`` for the sandwich with a small-sample correction, or ``"plain"``.
    """

    def __init__(
        self,
        gamma: float,
        *,
        features: FeatureChoice = "auto",
        solver: str | StochasticSolver = "exact",
        covariance: str = "corrected",
    ) -> None:
        self.gamma = gamma
        self.features = features
        self.solver = solver
        self.covariance = covariance

    def fit(self, data: Transitions) -> GGQResult:
        """Fit the rule. Whatever should not be trusted comes with a :class:`FitWarning`."""
        gamma = checked_gamma(self.gamma)
        solver = StochasticSolver() if self.solver == "stochastic" else self.solver
        if not isinstance(solver, StochasticSolver) and solver not in _SOLVERS:
            raise unknown("solver", solver, _SOLVERS)
        if self.covariance not in METHODS:
            raise unknown("covariance", self.covariance, METHODS)
        data = usable(data, gamma)
        features = build_features(self.features, data)
        objective = Objective(data, features, gamma)
        solution = solve_exactly(objective) if isinstance(solver, str) else solver._solve(objective)

        theta = np.zeros(len(features.basis.names))
        theta[objective.kept] = solution.theta
        support = measure_support(data, features.basis)
        model = Model(data._schema, gamma, features.basis, theta, objective.span, support)
        problems = checks.estimability(model, data, objective.stranded)
        covariance = None
        if not solution.converged:
            problems.append(checks.not_converged(f"M = {solution.objective:.3g}", solution.advice))
        elif (covariance := sandwich(objective, solution.theta, self.covariance)) is None:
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
        return GGQResult(
            model,
            record,
            objective=solution.objective,
            covariance=_over_occurring(covariance, objective, data),
            method=self.covariance,
        )


def _over_occurring(covariance: Floats | None, objective: Objective, data: Transitions) -> Floats:
    """Lay the covariance out over all features that occur, and mark what is unknown."""
    occurring = np.flatnonzero(objective.span.scale)
    whole = np.zeros((len(occurring), len(occurring)))
    if covariance is None:
        return whole + np.nan
    places = np.searchsorted(occurring, objective.kept)
    whole[np.ix_(places, places)] = covariance
    phi = objective.phi
    patients = np.repeat(data.patients, np.diff(phi.indptr))
    # One patient's residuals sum to 0, which would pass for certainty.
    alone = count_patients(phi.indices.astype(np.intp), patients, len(places)) < 2
    unknown = places[alone & (objective.penalty.diagonal() == 0)]
    whole[unknown, unknown] = np.nan
    return whole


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
