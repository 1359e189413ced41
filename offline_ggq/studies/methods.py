"""The benchmark's methods, the settings that are searched for each, and one run of one."""

import inspect
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import gymnasium
import numpy as np

import diabetes_env
from offline_ggq.base.errors import FitWarning
from offline_ggq.data.transitions import Transitions
from offline_ggq.estimators.ggq import GGQ
from offline_ggq.simulation.rollouts import rollout_value
from offline_ggq.studies.baselines import trees
from offline_ggq.studies.paper import (
    SCENARIOS,
    PaperFeatures,
    classical_value_iteration,
    logged_cohort,
)
from offline_ggq.studies.scores import REFERENCE_RULES

DEFAULT, OPTIMUM = "GGQ", "exact optimum"
_EPISODES = 2_000


class Setting(NamedTuple):
    """`seeds` are the entropy of the cohort, which all methods share."""

    scenario: str
    gamma: float
    n: int | None
    seeds: tuple[int, ...]


@dataclass(frozen=True)
class Method:
    """`learn(data, gamma, seed, **settings)` returns a policy; so does `learn()` if `fixed`.

    An online method has a `budget`, in multiples of the logged cohort's transitions.
    """

    learn: Callable[..., Any]
    candidates: tuple[dict[str, Any], ...] = ({},)
    neural: bool = False
    budget: int = 0
    fixed: bool = False


def _grid(**options: tuple[Any, ...]) -> tuple[dict[str, Any], ...]:
    return tuple(dict(zip(options, values, strict=True)) for values in product(*options.values()))


def _offline_dqn(*arguments: Any, **settings: Any) -> Any:
    from offline_ggq.studies.baselines import neural

    return neural.offline_dqn(*arguments, **settings)


def _online(name: str, budget: int) -> Method:
    def learn(*arguments: Any, **settings: Any) -> Any:
        from offline_ggq.studies.baselines import neural

        return neural.online(name, *arguments, **settings)

    options: dict[str, Any] = (
        {"reuse": (8,), "scale_rewards": (True, False)} if name == "DQN" else {"reuse": (4, 10)}
    )
    return Method(learn, _grid(rate=(3e-3, 5e-4), **options), neural=True, budget=budget)


def given(agent: Any) -> Method:
    """A user's policy, or a function from transitions (and perhaps gamma and seed) to one."""
    if hasattr(agent, "predict") or hasattr(agent, "probabilities"):
        return Method(lambda: agent, fixed=True)

    def learn(data: Transitions, gamma: float, seed: int) -> Any:
        accepted, offered = inspect.signature(agent).parameters, {"gamma": gamma, "seed": seed}
        return agent(data, **{name: x for name, x in offered.items() if name in accepted})

    return Method(learn)


_TREES = {"max_iter": (40,), "learning_rate": (0.2,), "max_leaf_nodes": (31, 12, 5, 3)}
METHODS = {
    DEFAULT: Method(lambda data, gamma, _: GGQ(gamma).fit(data)),
    "GGQ, paper's features": Method(
        lambda data, gamma, _: GGQ(gamma, features=PaperFeatures()).fit(data)
    ),
    "value iteration": Method(lambda data, gamma, _: classical_value_iteration(data, gamma)),
    "behaviour cloning": Method(trees.behaviour_cloning, _grid(**_TREES)),
    "fitted Q iteration": Method(trees.fitted_q, _grid(**_TREES, min_samples_leaf=(20, 150, 400))),
    "offline DQN": Method(
        _offline_dqn,
        _grid(steps=(3000,), rate=(3e-3, 5e-4), scale_rewards=(True, False)),
        neural=True,
    ),
    **{
        f"online {name}, {budget}×": _online(name, budget)
        for name, budget in product(("DQN", "PPO", "MaskablePPO"), (1, 10))
    },
}
REFERENCES = {name: given(rule) for name, rule in REFERENCE_RULES.items()}
REFERENCES[OPTIMUM] = Method(diabetes_env.optimal_policy, fixed=True)


def run(
    method: Method, setting: Setting, settings: dict[str, Any], *, simulate: bool = True
) -> dict[str, float]:
    """Learn a policy and score it. `seconds` is the processor time of the learning alone."""
    env_id, gamma = SCENARIOS[setting.scenario], setting.gamma
    cohort_seed, seed, rollout_seed = (
        np.random.SeedSequence(setting.seeds).generate_state(3).tolist()
    )
    optimal = method.learn is diabetes_env.optimal_policy
    # The optimum knows which drugs took effect, so it is shown them.
    env, interactions, started = gymnasium.make(env_id, history=optimal), 0, time.thread_time()
    if setting.n is None:
        policy = method.learn(env, gamma) if optimal else method.learn()
    else:
        data = logged_cohort(env, setting.n, cohort_seed)
        interactions, started = len(data), time.thread_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            if method.budget:
                settings = settings | {"interactions": method.budget * len(data)}
                policy, interactions = method.learn(env_id, data, gamma, seed, **settings)
            else:
                policy = method.learn(data, gamma, seed, **settings)
    seconds = time.thread_time() - started
    value, regret = diabetes_env.solve(env, gamma).value_and_regret(policy)
    scores = {"regret": regret, "exact_value": value}
    if simulate:
        simulated = rollout_value(env, policy, gamma, episodes=_EPISODES, seed=rollout_seed)
        scores |= {"monte_carlo_value": simulated.estimate, "monte_carlo_se": simulated.se}
    return scores | {"interactions": interactions, "seconds": seconds}
