"""Scores policies in an environment, beside the exact answer where there is one."""

from collections.abc import Mapping
from typing import Any

import gymnasium
import pandas as pd

import diabetes_env
from diabetes_env.env import PatientEnv
from offline_ggq.simulation.rollouts import rollout_value

Env = gymnasium.Env[Any, Any]

REFERENCE_RULES = {
    "usual care": diabetes_env.usual_care,
    "augment when free": diabetes_env.augment_when_free,
    "continue when free": diabetes_env.continue_when_free,
}


def reference_rules(env: Env) -> dict[str, Any]:
    """Those that can act in this environment. Only those of `diabetes_env` have any."""
    if isinstance(env.unwrapped, diabetes_env.DiabetesEnv):
        return REFERENCE_RULES
    return {"usual care": env.unwrapped.usual_care} if isinstance(env.unwrapped, PatientEnv) else {}


def optimum(env: Env, gamma: float) -> tuple[Env, Any]:
    """The best policy knows which drugs took effect, so it comes with a form that shows them."""
    if isinstance(env.unwrapped, diabetes_env.DiabetesEnv):
        env = gymnasium.make(env.spec or "Diabetes-v0", history=True)
    return env, diabetes_env.optimal_policy(env, gamma)


def score_policies(
    env: Env, policies: Mapping[str, Any], gamma: float, *, episodes: int, seed: int
) -> pd.DataFrame:
    """Monte Carlo values on common random numbers. Our environments add exact ones and rules."""
    runs = {name: (env, policy) for name, policy in policies.items()}
    if exact := reference_rules(env):
        runs |= {name: (env, rule) for name, rule in exact.items()}
        runs["optimum"] = optimum(env, gamma)
    rows = {}
    for name, (world, policy) in runs.items():
        value = rollout_value(world, policy, gamma, episodes=episodes, seed=seed)
        rows[name] = {"monte_carlo": value.estimate, "se": value.se}
        if exact:
            truth, regret = diabetes_env.solve(world, gamma).value_and_regret(policy)
            rows[name] |= {"exact": truth, "regret": regret}
    return pd.DataFrame.from_dict(rows, orient="index")


def scores_text(scores: pd.DataFrame) -> str:
    """What `score_policies` gave, as a table to print."""
    cells = [f"{x.monte_carlo:.4f} ± {x.se:.4f}" for x in scores.itertuples()]
    table = pd.DataFrame({"Monte Carlo ± SE": cells}, scores.index)
    if "exact" in scores:
        table = table.assign(**{"exact value": scores["exact"], "regret": scores["regret"]})
    return table.to_string(float_format=lambda x: f"{x:z.4f}", col_space=12)
