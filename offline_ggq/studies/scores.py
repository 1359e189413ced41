"""Scores policies in an environment, beside the exact answer where there is one."""

from collections.abc import Mapping
from typing import Any

import gymnasium
import pandas as pd

import diabetes_env
from offline_ggq.simulation.rollouts import rollout_value

Env = gymnasium.Env[Any, Any]

REFERENCE_RULES = {
    "usual care": diabetes_env.usual_care,
    "augment when free": diabetes_env.augment_when_free,
    "continue when free": diabetes_env.continue_when_free,
}


def score_policies(
    env: Env, policies: Mapping[str, Any], gamma: float, *, episodes: int, seed: int
) -> pd.DataFrame:
    """Monte Carlo values on common random numbers. Diabetes adds exact ones and reference rules."""
    runs = {name: (env, policy) for name, policy in policies.items()}
    exact = isinstance(env.unwrapped, diabetes_env.DiabetesEnv)
    if exact:
        runs |= {name: (env, rule) for name, rule in REFERENCE_RULES.items()}
        # The optimum knows which drugs took effect, so it is shown them.
        informed = gymnasium.make(env.spec or "Diabetes-v0", history=True)
        runs["optimum"] = informed, diabetes_env.optimal_policy(informed, gamma)
    rows = {}
    for name, (world, policy) in runs.items():
        value = rollout_value(world, policy, gamma, episodes=episodes, seed=seed)
        rows[name] = {"monte_carlo": value.estimate, "se": value.se}
        if exact:
            truth, regret = diabetes_env.solve(world, gamma).value_and_regret(policy)
            rows[name] |= {"exact": truth, "regret": regret}
    return pd.DataFrame.from_dict(rows, orient="index")


def scores_text(scores: pd.DataFrame) -> str:
    values = zip(scores["monte_carlo"], scores["se"], strict=True)
    table = pd.DataFrame(
        {"Monte Carlo ± SE": [f"{v:.4f} ± {se:.4f}" for v, se in values]}, scores.index
    )
    if "exact" in scores:
        table = table.assign(**{"exact value": scores["exact"], "regret": scores["regret"]})
    return table.to_string(float_format=lambda x: f"{x:z.4f}", col_space=12)
