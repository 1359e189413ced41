"""What a problem of the test bed offers, and `Sepsis-v0` as one."""

from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
import pandas as pd

import offline_ggq as ggq
from diabetes_env.sepsis import model
from offline_ggq.base.arrays import Floats
from offline_ggq.simulation.policy import Predictor
from offline_ggq.studies.cohorts import SEPSIS_STATES, sepsis_cohort
from offline_ggq.tables.columns import positions_of


class Problem(Protocol):
    """The answer is known at some `states`. Arrays have a row for each, and a column an action."""

    @property
    def gamma(self) -> float: ...

    @property
    def states(self) -> pd.DataFrame: ...

    @property
    def labels(self) -> list[Any]: ...

    def cohort(self, seed: int) -> ggq.Transitions: ...

    def practice(self) -> Floats:
        """The logging policy's probabilities."""

    def optimal_q(self) -> Floats: ...

    def q(self, probabilities: Floats) -> Floats:
        """A policy's Q."""

    def start(self) -> Floats:
        """The probability of each state at the first visit."""

    def value(self, probabilities: Floats) -> float:
        """A policy's value from the first visit."""


def probabilities_in(problem: Problem, rule: Any, data: ggq.Transitions | None) -> Floats:
    """A rule as probabilities at the problem's states. Its actions are those of `data`, if any."""
    states, actions = problem.states, problem.labels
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


@dataclass(frozen=True)
class Sepsis:
    """`Sepsis-v0` as a `Problem`.

    Practice takes the best action with probability `skill`, and otherwise one at random.
    """

    patients: int = 1000
    skill: float = 0.0
    gamma: float = model.GAMMA
    states: ClassVar = SEPSIS_STATES
    labels: ClassVar[list[Any]] = list(model.ACTIONS)

    def start(self) -> Floats:
        return model.START

    def optimal_q(self) -> Floats:
        return model.mdp().q(model.mdp().optimal_values(self.gamma), self.gamma)

    def practice(self) -> Floats:
        return model.Sepsis(self.skill).usual_probabilities(model.STATES)

    def q(self, probabilities: Floats) -> Floats:
        return model.mdp().q(model.mdp().values(probabilities, self.gamma), self.gamma)

    def value(self, probabilities: Floats) -> float:
        return float(model.START @ model.mdp().values(probabilities, self.gamma))

    def cohort(self, seed: int) -> ggq.Transitions:
        return sepsis_cohort(self.patients, self.practice(), seed)
