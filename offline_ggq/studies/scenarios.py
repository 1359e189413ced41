"""The benchmark's problems: how each logs a cohort, and how it scores a rule exactly."""

from dataclasses import dataclass
from typing import Any

import gymnasium

import diabetes_env
from offline_ggq.data.transitions import Transitions
from offline_ggq.simulation.collect import collect
from offline_ggq.simulation.rollouts import rollout_value
from offline_ggq.studies import paper, sepsis
from offline_ggq.studies.problem import chances_in
from offline_ggq.studies.scores import informed, reference_rules

OPTIMUM = "exact optimum"
_EPISODES = 2_000


@dataclass(frozen=True)
class Diabetes:
    """Scenarios of one `family` share a search for the baselines' settings."""

    env_id: str
    family: str
    discounts: tuple[float, ...] = (0.6, 0.9)

    @property
    def references(self) -> list[str]:
        return [*reference_rules(gymnasium.make(self.env_id)), OPTIMUM]

    def cohort(self, patients: int, seed: int) -> Transitions:
        env = gymnasium.make(self.env_id)
        if self.env_id in paper.SCENARIOS.values():
            return paper.logged_cohort(env, patients, seed)
        return collect(env, diabetes_env.usual_care, patients=patients, seed=seed)

    def scores(
        self, policy: Any, data: Transitions | None, gamma: float, seed: int | None
    ) -> dict[str, float]:
        """`policy` may be the name of a reference rule. With a `seed`, it is also simulated."""
        env = gymnasium.make(self.env_id)
        if policy == OPTIMUM:
            env = informed(env)
            policy = diabetes_env.optimal_policy(env, gamma)
        elif isinstance(policy, str):
            policy = reference_rules(env)[policy]
        value, regret = diabetes_env.solve(env, gamma).value_and_regret(policy)
        scores = {"regret": regret, "exact_value": value}
        if seed is not None:
            simulated = rollout_value(env, policy, gamma, episodes=_EPISODES, seed=seed)
            scores |= {"monte_carlo_value": simulated.estimate, "monte_carlo_se": simulated.se}
        return scores


class Sepsis:
    """Care is random, and regret is the value lost from admission. Nothing is simulated."""

    family, discounts, references = "sepsis", (sepsis.Sepsis.gamma,), ("usual care", OPTIMUM)

    def cohort(self, patients: int, seed: int) -> Transitions:
        return sepsis.Sepsis(patients).cohort(seed)

    def scores(
        self, policy: Any, data: Transitions | None, gamma: float, seed: int | None
    ) -> dict[str, float]:
        problem = sepsis.Sepsis(gamma=gamma)
        best = value = float(problem.start() @ problem.optimal_q().max(axis=1))
        if not isinstance(policy, str):
            value = problem.value(chances_in(problem, policy, data))
        elif policy != OPTIMUM:
            value = problem.value(problem.practice())
        return {"regret": best - value, "exact_value": value}


SCENARIOS: dict[str, Diabetes | Sepsis] = {
    **{name: Diabetes(env_id, "paper") for name, env_id in paper.SCENARIOS.items()},
    "choice": Diabetes("DiabetesChoice-v0", "choice"),
    "sepsis": Sepsis(),
}
