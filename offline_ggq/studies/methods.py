"""The benchmark's methods, the settings that are searched, and one run of one."""

import inspect
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import gymnasium
import numpy as np

import offline_ggq as ggq
from offline_ggq.estimators.rule import FittedRule
from offline_ggq.studies import paper
from offline_ggq.studies.baselines.averaged import averaged_fitted_q, behaviour_cloning
from offline_ggq.studies.scenarios import OPTIMUM, REFERENCE_RULES, SCENARIOS, USUAL_CARE

DEFAULT = "GGQ"
# The scenarios in which the online agents run.
_ONLINE = [name for name in SCENARIOS if name != "sepsis"]


class Setting(NamedTuple):
    """Where a method is run. `seeds` are the entropy of the cohort, which all methods share."""

    scenario: str
    gamma: float
    n: int | None
    seeds: tuple[int, ...]


@dataclass(frozen=True)
class Method:
    """A way to get a policy.

    Attributes:
        learn: `learn(data, gamma, seed, **settings)` returns the policy.
        candidates: The settings that are searched. Without a search, the first is used.
        neural: Whether it needs torch. It is then slow, and gets fewer cohorts.
        budget: An online method's interactions, in multiples of the cohort's transitions. Its
            `learn` first takes a function that makes a vector environment.
        fixed: Whether it learns nothing. Its `learn` then takes no arguments.
        scenarios: Those in which it can run.
    """

    learn: Callable[..., Any]
    candidates: tuple[dict[str, Any], ...] = ({},)
    neural: bool = False
    budget: int = 0
    fixed: bool = False
    scenarios: Collection[str] = tuple(SCENARIOS)


def _grid(**options: tuple[Any, ...]) -> tuple[dict[str, Any], ...]:
    return tuple(dict(zip(options, values, strict=True)) for values in product(*options.values()))


def _neural(function: str, *arguments: Any, **settings: Any) -> Any:
    """Calls one of the neural baselines, so that torch is loaded only by a run that needs it."""
    from offline_ggq.studies.baselines import neural

    return getattr(neural, function)(*arguments, **settings)


def _offline(**options: tuple[Any, ...]) -> Method:
    return Method(partial(_neural, "offline_dqn"), _grid(**_NETWORK, **options), neural=True)


def _online(name: str, budget: int) -> Method:
    # The best of a search in the paper's two scenarios, which the manual lists.
    reuse = {"reuse": 8, "scale_rewards": True} if name == "DQN" else {"reuse": 10}
    learn, settings = partial(_neural, "online", name, budget=budget), {"rate": 3e-3} | reuse
    return Method(learn, (settings,), neural=True, budget=budget, scenarios=_ONLINE)


def _in_simulator(data: ggq.Transitions, gamma: float, seed: int, **settings: Any) -> Any:
    make = ggq.Simulator().fit(data).env
    return _neural("online", "MaskablePPO", make, data, gamma, seed, **settings)


def _reference(name: str) -> Method:
    """The rules that augment or continue can act only in the paper's model."""
    scenarios = SCENARIOS if name in (USUAL_CARE, OPTIMUM) else paper.SCENARIOS
    return Method(lambda: name, fixed=True, scenarios=scenarios)


def given(name: str, agent: Any) -> Method:
    """A user's policy, or a function from transitions (and perhaps gamma and seed) to one."""
    if name in METHODS or name in REFERENCES:
        raise ggq.InputError(f"{name!r} is the name of a built-in method; choose another")
    if hasattr(agent, "predict") or hasattr(agent, "probabilities"):
        return Method(lambda: agent, fixed=True)
    if not callable(agent):
        raise ggq.InputError(f"{name!r} must have predict, or be a function of the transitions")

    def learn(data: ggq.Transitions, gamma: float, seed: int) -> Any:
        accepted, offered = inspect.signature(agent).parameters, {"gamma": gamma, "seed": seed}
        return agent(data, **{key: x for key, x in offered.items() if key in accepted})

    return Method(learn)


# What the offline networks share. A grid has a tuple of values for each setting.
_NETWORK = {"steps": (3000,), "scale_rewards": (True,)}
METHODS = {
    DEFAULT: Method(lambda data, gamma, _: ggq.GGQ(gamma).fit(data)),
    "GGQ, paper's features": Method(
        lambda data, gamma, _: ggq.GGQ(gamma, features=paper.PaperFeatures()).fit(data),
        scenarios=paper.SCENARIOS,
    ),
    "value iteration": Method(
        lambda data, gamma, _: ggq.classical_value_iteration(data, gamma), scenarios=paper.SCENARIOS
    ),
    "behaviour cloning": Method(
        behaviour_cloning, _grid(max_iter=(40,), learning_rate=(0.2,), max_leaf_nodes=(31, 5))
    ),
    "fitted Q iteration": Method(averaged_fitted_q, _grid(max_leaf_nodes=(16, 6, 3))),
    "offline DQN": _offline(rate=(3e-3, 5e-4)),
    "CQL": _offline(rate=(2e-3,), conservatism=(0.001, 0.01, 0.1)),
    "MaskablePPO in a learned simulator": Method(
        _in_simulator, _grid(budget=(2,), rate=(3e-3,), reuse=(10,)), neural=True, scenarios=_ONLINE
    ),
    **{
        f"online {name}, {budget}×": _online(name, budget)
        for name, budget in product(("DQN", "PPO", "MaskablePPO"), (1, 10))
    },
}
REFERENCES = {name: _reference(name) for name in (*REFERENCE_RULES, OPTIMUM)}


def run(
    method: Method, setting: Setting, settings: dict[str, Any], *, simulate: bool = True
) -> dict[str, Any]:
    """Learn a policy and score it. `seconds` is the processor time of the learning alone."""
    scenario, gamma = SCENARIOS[setting.scenario], setting.gamma
    seeds = np.random.SeedSequence(setting.seeds).generate_state(3)
    cohort_seed, seed, rollout_seed = seeds.tolist()
    data = None if setting.n is None else scenario.cohort(setting.n, cohort_seed)
    interactions, started = 0 if data is None else len(data), time.thread_time()
    if data is None:
        policy = method.learn()
    elif method.budget:
        make = partial(gymnasium.make_vec, scenario.env_id)
        policy = method.learn(make, data, gamma, seed, **settings)
        interactions = policy.num_timesteps
    else:
        policy = method.learn(data, gamma, seed, **settings)
    seconds = time.thread_time() - started
    scores = scenario.scores(policy, data, gamma, rollout_seed if simulate else None)
    kind = policy.kind if isinstance(policy, FittedRule) else None
    return scores | {"interactions": interactions, "seconds": seconds, "kind": kind}
