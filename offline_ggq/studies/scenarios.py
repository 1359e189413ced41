"""Problems with exact answers: how their cohorts are logged, and how a policy is scored."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import gymnasium
import numpy as np
import pandas as pd

import diabetes_env
import offline_ggq as ggq
from diabetes_env.env import PatientEnv
from diabetes_env.parameters import EPISODE_STEPS
from diabetes_env.sepsis import model
from offline_ggq.base.arrays import Floats
from offline_ggq.simulation.policy import Predictor
from offline_ggq.studies import paper
from offline_ggq.tables.columns import positions_of

Env = gymnasium.Env[Any, Any]
Scores = dict[str, float]

USUAL_CARE, OPTIMUM = "usual care", "exact optimum"
REFERENCE_RULES = {
    USUAL_CARE: diabetes_env.usual_care,
    "augment when free": diabetes_env.augment_when_free,
    "continue when free": diabetes_env.continue_when_free,
}
# The episodes of the Monte Carlo value that the benchmark sets beside the exact one, as a check.
_EPISODES = 2_000
SEPSIS_STATES = pd.DataFrame(model.STATES, columns=list(model.COLUMNS))


def reference_rules(env: Env) -> dict[str, Any]:
    """The fixed rules that can act in this environment. Only those of `diabetes_env` have any."""
    if isinstance(env.unwrapped, diabetes_env.DiabetesEnv):
        return REFERENCE_RULES
    return {USUAL_CARE: env.unwrapped.usual_care} if isinstance(env.unwrapped, PatientEnv) else {}


def _optimum(env: Env, gamma: float) -> tuple[Env, Any]:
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
        runs["optimum"] = _optimum(env, gamma)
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


def transitions_of(table: pd.DataFrame, **roles: Any) -> ggq.Transitions:
    """A simulated table, whose patients, visits and rewards are in columns of those names."""
    with warnings.catch_warnings(action="ignore", category=ggq.DataWarning):
        data = ggq.read_visits(table, id="patient", time="visit", reward="reward", **roles)
    return cast(ggq.Transitions, data)


def probabilities_at(states: pd.DataFrame, actions: Sequence[Any], rule: Any, data: Any) -> Floats:
    """A rule's probability of each of the `actions`. It numbers them as its `data` do, if any."""
    labels = actions if data is None else data.action_labels
    if hasattr(rule, "aligned_to"):
        rule, labels = rule.aligned_to(list(states), actions), actions
    masks = np.ones((len(states), len(labels)), np.int8)
    certain, places = np.eye(len(actions)), np.array(positions_of(labels, actions))
    if hasattr(rule, "probabilities"):
        return np.asarray(rule.probabilities(states.to_numpy(), masks) @ certain[places])
    chosen = np.asarray(Predictor(rule).ask(states.to_numpy(), masks))
    if chosen.ndim > 1:
        return certain[[actions.index(tuple(row)) for row in chosen.tolist()]]
    return np.asarray(certain[places[chosen]])


def sepsis_cohort(size: int, practice: Floats, seed: int) -> ggq.Transitions:
    """Some patients of `Sepsis-v0`. `practice` has each state's probabilities of the actions.

    Not by `collect`, whose draws differ: a stored study must resume on the same cohorts.
    """
    rng, frames = np.random.default_rng(seed), []
    bounds = practice.cumsum(axis=1)[:, :-1]
    patients = np.arange(size)
    states = rng.choice(len(model.STATES), size, p=model.START)
    for visit in range(EPISODE_STEPS + 1):
        frame = SEPSIS_STATES.iloc[states].assign(patient=patients, visit=visit, ended=False)
        frames.append(frame)
        if visit == EPISODE_STEPS or not len(states):
            break
        actions = (rng.random((len(states), 1)) > bounds[states]).sum(axis=1)
        states = model.next_states(states, actions, rng.random(len(states)))
        frame[list(model.TREATMENTS)] = np.array(model.ACTIONS)[actions]
        frame["reward"], frame["ended"] = model.PAY[states], model.ENDS[states]
        patients, states = patients[~model.ENDS[states]], states[~model.ENDS[states]]
    table = pd.concat(frames, ignore_index=True)
    return transitions_of(table, action=model.TREATMENTS, state=model.COLUMNS, terminal="ended")


@dataclass(frozen=True)
class Scenario:
    """An environment of the benchmark, logged under usual care.

    Scenarios of one `family` share a search for the baselines' settings.
    """

    env_id: str
    family: str
    discounts: tuple[float, ...] = (0.6, 0.9)

    def cohort(self, patients: int, seed: int) -> ggq.Transitions:
        """The log that the methods learn from."""
        env = gymnasium.make(self.env_id)
        if self.family == "paper":
            return paper.logged_cohort(env, patients, seed)
        return ggq.collect(env, diabetes_env.usual_care, patients=patients, seed=seed)

    def scores(self, policy: Any, data: Any, gamma: float, seed: int | None) -> Scores:
        """`policy` may be the name of a reference rule. With a `seed`, it is also simulated."""
        env = gymnasium.make(self.env_id)
        if policy == OPTIMUM:
            env, policy = _optimum(env, gamma)
        elif isinstance(policy, str):
            policy = reference_rules(env)[policy]
        value, regret = diabetes_env.solve(env, gamma).value_and_regret(policy)
        scores = {"regret": regret, "exact_value": value}
        if seed is not None:
            simulated = ggq.rollout_value(env, policy, gamma, episodes=_EPISODES, seed=seed)
            scores |= {"monte_carlo_value": simulated.estimate, "monte_carlo_se": simulated.se}
        return scores


class _SepsisScenario(Scenario):
    """Care is random, and regret is the value lost from admission. Nothing is simulated."""

    def cohort(self, patients: int, seed: int) -> ggq.Transitions:
        return sepsis_cohort(patients, model.Sepsis().usual_probabilities(model.STATES), seed)

    def scores(self, policy: Any, data: Any, gamma: float, seed: int | None) -> Scores:
        mdp, probabilities = model.mdp(), model.Sepsis().usual_probabilities(model.STATES)
        best = value = float(mdp.start @ mdp.q(mdp.optimal_values(gamma), gamma).max(axis=1))
        if not isinstance(policy, str):
            probabilities = probabilities_at(SEPSIS_STATES, list(model.ACTIONS), policy, data)
        if policy != OPTIMUM:
            value = float(mdp.start @ mdp.values(probabilities, gamma))
        return {"regret": best - value, "exact_value": value}


SCENARIOS = {name: Scenario(env_id, "paper") for name, env_id in paper.SCENARIOS.items()}
SCENARIOS["choice"] = Scenario("DiabetesChoice-v0", "choice")
SCENARIOS["sepsis"] = _SepsisScenario("Sepsis-v0", "sepsis", (model.GAMMA,))
