"""What every problem of the test bed offers."""

import warnings
from typing import Any, Protocol

import pandas as pd

from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import DataWarning
from offline_ggq.data.transitions import Transitions
from offline_ggq.reading.reader import read_visits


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
