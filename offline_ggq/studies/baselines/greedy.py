"""The policy of an offline baseline, which takes the feasible action with the highest score."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from offline_ggq.base.arrays import Floats, batches
from offline_ggq.data.schema import Schema, States, once_for_each
from offline_ggq.reading.states import states_of
from offline_ggq.simulation.observations import observed_states
from offline_ggq.simulation.policy import PolicyView

# A row for each state, and a column for each action. It must pickle, so it is never a closure.
Scores = Callable[[States], Floats]


class Greedy(NamedTuple):
    """A `Policy` that asks for scores only where there is a choice."""

    schema: Schema
    scores: Scores

    @once_for_each
    def action_probabilities(self, states: States) -> Floats:
        """A column for each action, with 1 at the one that is taken."""
        actions, free = states.feasible.argmax(axis=1), np.flatnonzero(states.has_choice)
        for rows in batches(len(free)):
            some = states[free[rows]]
            actions[free[rows]] = np.where(some.feasible, self.scores(some), -np.inf).argmax(axis=1)
        return np.asarray(np.eye(len(self.schema.actions))[actions])


class BaselinePolicy(PolicyView):
    """What `fit_baseline` returns. It serves wherever a policy does, and can be pickled."""

    def predict(
        self,
        observation: Any,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[NDArray[np.int64], None]:
        """Act on one observation or a batch. It takes and gives what a fit's `predict` does."""
        schema = self._fitted.schema
        if isinstance(observation, pd.DataFrame) and action_masks is None:
            states, single = states_of(observation, schema)[0], False
        else:
            states, single = observed_states(observation, action_masks, schema)
        actions = self._fitted.action_probabilities(states).argmax(axis=1)
        if schema.has_whole_number_actions:
            actions = np.array(schema.actions)[actions]
        return np.asarray(actions[0] if single else actions, np.int64), None
