"""What a problem with an exact answer offers, and how a rule is read at its states."""

import warnings
from typing import Any, Protocol

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import DataWarning
from offline_ggq.data.transitions import Transitions
from offline_ggq.reading.reader import read_visits
from offline_ggq.simulation.agents import Predictor
from offline_ggq.tables.columns import positions_of


class Problem(Protocol):
    """The answer is known at some `states`. Arrays have a row for each, and a column an action."""

    @property
    def gamma(self) -> float: ...

    @property
    def states(self) -> pd.DataFrame: ...

    @property
    def labels(self) -> list[Any]: ...

    def cohort(self, seed: int) -> Transitions: ...

    def practice(self) -> Floats:
        """The logging policy's chances."""

    def optimal_q(self) -> Floats: ...

    def q(self, chances: Floats) -> Floats:
        """A policy's Q."""

    def start(self) -> Floats:
        """The chance of each state at the first visit."""

    def value(self, chances: Floats) -> float:
        """A policy's value from the first visit."""


def transitions_of(table: pd.DataFrame, **roles: Any) -> Transitions:
    """A simulated table, whose patients, visits and rewards are in columns of those names."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        data = read_visits(table, id="patient", time="visit", reward="reward", **roles)
    assert isinstance(data, Transitions)
    return data


def probabilities_in(problem: Problem, rule: Any, data: Transitions | None) -> Floats:
    """A rule as chances at the problem's states. Its actions are those of `data`, if any."""
    states, labels = problem.states, problem.labels if data is None else data.action_labels
    if hasattr(rule, "aligned_to"):
        rule, labels = rule.aligned_to(list(states), problem.labels), problem.labels
    masks = np.ones((len(states), len(labels)), np.int8)
    certain = np.eye(len(problem.labels))
    places = np.array(positions_of(labels, problem.labels))
    if hasattr(rule, "probabilities"):
        return np.asarray(rule.probabilities(states.to_numpy(), masks) @ certain[places])
    chosen = np.asarray(Predictor(rule).ask(states.to_numpy(), masks))
    if chosen.ndim > 1:
        return certain[[problem.labels.index(tuple(row)) for row in chosen.tolist()]]
    return np.asarray(certain[places[chosen]])
