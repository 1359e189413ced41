"""The methods of the benchmark of agents, and one run of one."""

import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any

import gymnasium

import offline_ggq as ggq
from offline_ggq.estimators.rule import FittedRule
from offline_ggq.studies import paper
from offline_ggq.studies.baselines.catalogue import BASELINES
from offline_ggq.studies.references import OPTIMUM, REFERENCE_RULES, USUAL_CARE, optimum_in
from offline_ggq.studies.runner import Cohort, called
from offline_ggq.studies.scenarios import SCENARIOS, USUAL_LOGS

DEFAULT, LOGGING = "GGQ", "logging policy"
# The scenarios in which the online agents run.
_ONLINE = [name for name in SCENARIOS if name != "sepsis"]


@dataclass(frozen=True)
class Method:
    """A way to get a policy.

    Attributes:
        learn: `learn(data, gamma, seed, **settings)` returns the policy.
        neural: Whether it needs torch.
        budget: An online method's interactions, in multiples of the cohort's transitions. Its
            `learn` first takes a function that makes a vector environment.
        fixed: Whether it learns nothing. Its `learn` then takes the `Cohort`.
        scenarios: The hand-made ones in which it can run, or None if it runs anywhere.
        mark: Changes when a user's agent does. A built-in method has none.
    """

    learn: Callable[..., Any]
    settings: dict[str, Any] = field(default_factory=dict)
    neural: bool = False
    budget: int = 0
    fixed: bool = False
    scenarios: Collection[str] | None = None
    mark: str = ""


def _baseline(name: str, data: ggq.Transitions, gamma: float, seed: int, **settings: Any) -> Any:
    return ggq.fit_baseline(name, data, gamma, seed=seed, **settings)


def _trained_online(*arguments: Any, **settings: Any) -> Any:
    # Imported here so that torch is loaded only by a run that needs it.
    from offline_ggq.studies.baselines.online import online

    return online(*arguments, **settings)


def _online(name: str, budget: int) -> Method:
    # The best of a search in the paper's two scenarios, which the manual lists.
    reuse = {"reuse": 8, "scale_rewards": True} if name == "DQN" else {"reuse": 10}
    learn, settings = partial(_trained_online, name, budget=budget), {"rate": 3e-3} | reuse
    return Method(learn, settings, neural=True, budget=budget, scenarios=_ONLINE)


def _in_simulator(data: ggq.Transitions, gamma: float, seed: int, **settings: Any) -> Any:
    make = ggq.Simulator().fit(data).env
    return _trained_online("MaskablePPO", make, data, gamma, seed, **settings)


def fixed(policy: Any, scenarios: Collection[str] | None = None) -> Method:
    """The method that gives this policy, whatever the log."""
    return Method(lambda _: policy, fixed=True, scenarios=scenarios)


def given(name: str, agent: Any) -> Method:
    """A user's policy, or a function from transitions (and perhaps gamma and seed) to one."""
    is_policy = hasattr(agent, "predict") or hasattr(agent, "probabilities")
    if isinstance(agent, ggq.Rule) or (is_policy and not isinstance(agent, type)):
        return fixed(agent)
    if not callable(agent):
        raise ggq.InputError(f"{name!r} must have predict, or be a function of the transitions")
    return Method(lambda data, gamma, seed: called(agent, data, gamma=gamma, seed=seed))


METHODS = {
    DEFAULT: Method(lambda data, gamma, _: ggq.GGQ(gamma).fit(data)),
    "GGQ, paper's features": Method(
        lambda data, gamma, _: ggq.GGQ(gamma, features=paper.PaperFeatures()).fit(data),
        scenarios=paper.SCENARIOS,
    ),
    "value iteration": Method(
        lambda data, gamma, _: ggq.classical_value_iteration(data, gamma), scenarios=paper.SCENARIOS
    ),
    **{k: Method(partial(_baseline, k), x.settings, x.neural) for k, x in BASELINES.items()},
    "MaskablePPO in a learned simulator": Method(
        _in_simulator, {"budget": 2, "rate": 3e-3, "reuse": 10}, neural=True, scenarios=_ONLINE
    ),
    **{
        f"online {name}, {budget}×": _online(name, budget)
        for name, budget in product(("DQN", "PPO", "MaskablePPO"), (1, 10))
    },
}
# These are scored beside usual care's logs of the hand-made scenarios, and the logging policy
# beside all others. The rules that augment or continue can act only in the paper's model.
REFERENCES = {name: fixed(rule, paper.SCENARIOS) for name, rule in REFERENCE_RULES.items()} | {
    USUAL_CARE: Method(Cohort.logging_policy, fixed=True),
    OPTIMUM: fixed(OPTIMUM),
}
LOGGING_POLICY = {LOGGING: REFERENCES[USUAL_CARE]}


def run(method: Method, cohort: Cohort, episodes: int | None) -> dict[str, Any]:
    """Learn a policy and score it. `seconds` is the processor time of the learning alone."""
    scenario, gamma, data = cohort.scenario, cohort.gamma, None
    log_seed, seed, rollout_seed = cohort.seeds()
    if cohort.n is not None:
        usual_log = USUAL_LOGS[scenario.name] if cohort.is_hand_made else None
        data = usual_log(cohort.n, log_seed) if usual_log else cohort.collected()
    interactions, started = 0 if data is None else len(data), time.thread_time()
    if data is None:
        policy = method.learn(cohort)
    elif method.budget:
        make = partial(gymnasium.make_vec, scenario.make().spec.id)
        policy = method.learn(make, data, gamma, seed, **method.settings)
        interactions = policy.num_timesteps
    else:
        try:
            policy = method.learn(data, gamma, seed, **method.settings)
        except ggq.InputError as error:
            if method.mark:
                raise
            return {"interactions": interactions, "error": str(error)}
        if policy is None:
            raise ggq.InputError("an agent returned None, and not a policy")
    seconds = time.thread_time() - started
    if isinstance(policy, str) and policy == OPTIMUM:
        env, policy = optimum_in(scenario.make(), gamma)
        scenario = replace(scenario, make=lambda: env)
    kind = policy.kind if isinstance(policy, FittedRule) else None
    scores = scenario.scores(policy, gamma, episodes, rollout_seed)
    return scores | {"interactions": interactions, "seconds": seconds, "kind": kind}
