"""The rules that come with the environments of `diabetes_env`, and policies scored beside them."""

from collections.abc import Mapping
from typing import Any

import gymnasium
import pandas as pd

import diabetes_env
import offline_ggq as ggq
from diabetes_env.env import PatientEnv

Env = gymnasium.Env[Any, Any]
Scores = dict[str, float]

USUAL_CARE, OPTIMUM = "usual care", "exact optimum"
REFERENCE_RULES = {
    USUAL_CARE: diabetes_env.usual_care,
    "augment when free": diabetes_env.augment_when_free,
    "continue when free": diabetes_env.continue_when_free,
}


def reference_rules(env: Env) -> dict[str, Any]:
    """The fixed rules that can act in this environment. Only those of `diabetes_env` have any."""
    if isinstance(env.unwrapped, diabetes_env.DiabetesEnv):
        return REFERENCE_RULES
    return {USUAL_CARE: env.unwrapped.usual_care} if isinstance(env.unwrapped, PatientEnv) else {}


def optimum_in(env: Env, gamma: float) -> tuple[Env, Any]:
    """The best policy knows which drugs took effect, so it comes with a form that shows them."""
    if isinstance(env.unwrapped, diabetes_env.DiabetesEnv):
        env = gymnasium.make(env.spec or "Diabetes-v0", history=True)
    return env, diabetes_env.optimal_policy(env, gamma)


def score_policies(
    env: Env, policies: Mapping[str, Any], gamma: float, *, episodes: int, seed: int
) -> tuple[str, dict[str, Scores]]:
    """Monte Carlo values on common random numbers, as a table to print and as numbers.

    The environments of `diabetes_env` add their reference rules, exact values and regrets.
    """
    rules = reference_rules(env)
    runs = {name: (env, policy) for name, policy in {**policies, **rules}.items()}
    if rules:
        runs["optimum"] = optimum_in(env, gamma)
    scores, cells = {}, {}
    for name, (world, policy) in runs.items():
        value = ggq.rollout_value(world, policy, gamma, episodes=episodes, seed=seed)
        scores[name] = {"monte_carlo": value.estimate, "se": value.se}
        cells[name] = {"Monte Carlo ± SE": str(value)}
        if rules:
            exact, regret = diabetes_env.solve(world, gamma).value_and_regret(policy)
            scores[name] |= {"exact": exact, "regret": regret}
            cells[name] |= {"exact value": f"{exact:z.4f}", "regret": f"{regret:z.4f}"}
    return pd.DataFrame(cells).T.to_string(col_space=12), scores
