"""What each cohort contributes to the paper's figures. Every result is plain JSON."""

import warnings
from functools import cache
from itertools import product
from typing import Any

import gymnasium
import numpy as np
import pandas as pd
from scipy import special

import diabetes_env
from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import FitWarning
from offline_ggq.base.parallel import Workers
from offline_ggq.data.transitions import Transitions, usable
from offline_ggq.estimators.ggq import GGQ
from offline_ggq.estimators.results import GGQResult
from offline_ggq.features.recipes import Features
from offline_ggq.model.expressions import Pairs
from offline_ggq.qlearning.features import build_features
from offline_ggq.qlearning.linear.objective import Objective
from offline_ggq.qlearning.linear.stochastic import StochasticSolver, solve_stochastically
from offline_ggq.simulation.rollouts import returns_by_start
from offline_ggq.studies import paper

GAMMA, DISCOUNTS = 0.6, (0.1, 0.3, 0.6, 0.9)
# The paper's step sizes, with the M and K that it reports for each.
STEP_SETTINGS = {
    ("log", 0.05): (0.007, 14.03),
    ("log", 0.025): (0.011, 13.22),
    ("log", 0.01): (0.025, 12.86),
    ("three-quarters", 0.05): (0.007, 21.35),
    ("three-quarters", 0.025): (0.008, 20.66),
    ("three-quarters", 0.01): (0.017, 19.44),
    ("one-third", 0.05): (0.007, 21.77),
    ("one-third", 0.01): (0.018, 19.45),
}
# The paper does not give its stopping constant. This one makes K about 14 for its first setting.
_TOLERANCE, _MOST_PASSES = 0.012, 60
_CELLS = [(*stratum, category) for stratum in paper.STRATA for category in (2, 3, 4, 5)]
STATES = pd.DataFrame(_CELLS, columns=["nat", "discontinued", "a1c_category"])
_CENTRE_PATIENTS, _EPISODES_A_STATE = 10_000, 128
_CENTRES, _LARGE, _COHORT = range(3)


def _points(within: list[float], vitals: list[tuple[float, float]]) -> Floats:
    """Observations for each state: at some shares of its A1c category, and some bp and weight."""
    rows = []
    for (nat, stopped, category), share, (bp, weight) in product(STATES.to_numpy(), within, vitals):
        a1c = np.interp(category - 2 + share, range(6), paper.A1C_CUTS)
        rows.append((nat, stopped, a1c, 13 + bp, 160 + weight))
    return np.array(rows)


_MIDDLES = _points([0.5], [(0, 0)])
_SPREAD = _points([0.25, 0.75], [*product(special.ndtri((np.arange(4) + 0.5) / 4), repeat=2)])


def truth(seed: int, patients: int) -> dict[str, Any]:
    """The exact answers, and what the paper's methods make of one very large cohort."""
    env = gymnasium.make(paper.SCENARIOS["paper"])
    data = _cohort("paper", patients, seed, _LARGE)
    limit, solution = _ggq(data, GAMMA, seed), diabetes_env.solve(env, GAMMA)
    with _quietly():
        rng = np.random.default_rng([seed, _LARGE])
        large = paper.large_cohort_policy(env, GAMMA, patients=patients, seed=rng)
    side = gymnasium.make(paper.SCENARIOS["side effects"])
    return {
        "names": limit.params.index.tolist(),
        "theta": _estimates(limit),
        "limit": _contrasts(limit)[0],
        "contrast": np.diff(solution.q_values(_MIDDLES))[:, 0].tolist(),
        "exact optimum": _augmenting(solution.policy),
        "true policy": _augmenting(large),
        "by discount": [_augmenting(diabetes_env.optimal_policy(side, x)) for x in DISCOUNTS],
    }


def main(seed: int, patients: int, simulated: int, replicate: int) -> dict[str, Any]:
    """Both methods on one cohort. The first few cohorts are also `simulated`, for their values."""
    data = _cohort("paper", patients, seed, _COHORT, patients, replicate)
    with _quietly():
        classical = paper.classical_value_iteration(data, GAMMA)
    fit = _ggq(data, GAMMA, seed)
    result = {"GGQ": _augmenting(fit), "classical": _augmenting(classical)}
    result |= {"theta": _estimates(fit), "se": fit.std_errors.tolist()}
    result["contrast"], result["contrast_se"] = _contrasts(fit)
    if replicate < simulated:
        rng = np.random.default_rng([seed, patients, replicate])
        env, episodes = gymnasium.make(paper.SCENARIOS["paper"]), _EPISODES_A_STATE * len(STATES)
        gains = returns_by_start(env, fit, GAMMA, episodes, rng, _SPREAD, classical)
        result["gain"] = _by_state(gains.mean(axis=0))
    return result


def discounts(seed: int, patients: int, replicate: int) -> list[list[float]]:
    """Where GGQ adds a drug at each discount, on one cohort with side effects."""
    data = _cohort("side effects", patients, seed, _COHORT, patients, replicate)
    return [_augmenting(_ggq(data, gamma, seed)) for gamma in DISCOUNTS]


def step_sizes(seed: int, patients: int, replicate: int) -> list[dict[str, Any]]:
    """What the stochastic solver makes of one cohort, with each of the paper's step sizes."""
    data = usable(_cohort("paper", patients, seed, _COHORT, patients, replicate), GAMMA)
    features, results = _features(seed), []
    objective = Objective(data, features, GAMMA, Workers(1))
    at_zero, states = objective(0 * objective.b), data.schema.from_arrays(_SPREAD, None)
    both = [features.basis.design(Pairs(states, np.full(len(states), a))).matrix for a in (0, 1)]
    known = objective.span.covers(both[0]), objective.span.covers(both[1])
    for steps, nu in STEP_SETTINGS:
        solver = StochasticSolver(steps=steps, nu=nu, tolerance=_TOLERANCE, max_passes=_MOST_PASSES)
        solution = solve_stochastically(solver, objective)
        theta = objective.widened(solution.theta)
        augments = known[1] & (((both[1] - both[0]) @ theta > 0) | ~known[0])
        progress = {"M": solution.objective, "diverged": solution.objective > at_zero}
        estimates = np.where(objective.span.estimable, theta, np.nan).tolist()
        answers = {"theta": estimates, "augment": _by_state(augments)}
        results.append({**progress, "K": solution.iterations, **answers})
    return results


def _cohort(scenario: str, patients: int, *seeds: int) -> Transitions:
    env = gymnasium.make(paper.SCENARIOS[scenario])
    return paper.logged_cohort(env, patients, np.random.default_rng(seeds))


@cache
def _features(seed: int) -> Features:
    """Centres from one large cohort, so that θ means the same in every other."""
    data = _cohort("paper", _CENTRE_PATIENTS, seed, _CENTRES)
    return build_features(paper.PaperFeatures(), usable(data, GAMMA), GAMMA, None)


def _quietly() -> Any:
    """Empty blocks and cells are normal here, and the tables count them."""
    return warnings.catch_warnings(action="ignore", category=FitWarning)


def _ggq(data: Transitions, gamma: float, seed: int) -> GGQResult:
    with _quietly():
        return GGQ(gamma, features=_features(seed), covariance="plain").fit(data, jobs=1)


def _estimates(fit: GGQResult) -> list[float]:
    return fit.params.mask(fit.params.index.isin(fit.not_estimable)).tolist()


def _contrasts(fit: GGQResult) -> tuple[list[float], list[float]]:
    """As the paper gives them: with an interval wherever one can be computed, supported or not."""
    model, errors = fit._fitted.q_function, fit._fitted.errors
    states = model.schema.from_arrays(_MIDDLES, None)
    stay, add = (model.design(Pairs(states, np.full(len(states), a))) for a in (0, 1))
    change, known = add.matrix - stay.matrix, stay.defined & add.defined
    estimate, se = (np.where(known, x, np.nan) for x in (change @ model.theta, errors.of(change)))
    return estimate.tolist(), se.tolist()


def _augmenting(policy: Any) -> list[float]:
    return _by_state(policy.predict(_SPREAD, action_masks=np.ones((len(_SPREAD), 2)))[0])


def _by_state(values: Any) -> list[float]:
    shares: list[float] = np.reshape(values, (len(STATES), -1)).mean(axis=1).tolist()
    return shares
