"""The policy of an offline baseline, which takes the feasible action with the highest score."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from offline_ggq.base.arrays import Floats, Ints, batches
from offline_ggq.data.schema import Schema, States, once_for_each
from offline_ggq.estimators.rule import predicted
from offline_ggq.simulation.policy import PolicyView

# A row for each state, and a column for each action. It must pickle, so it is never a closure.
Scores = Callable[[States], Floats]


class Greedy:
    """A `Policy` that takes the feasible action with the highest score."""

    def __init__(self, schema: Schema, scores: Scores) -> None:
        self.schema, self.scores = schema, scores

    @once_for_each
    def act(self, states: States) -> Ints:
        """The position of each action. Scores are worked out only where there is a choice."""
        actions, free = states.feasible.argmax(axis=1), np.flatnonzero(states.has_choice)
        for rows in batches(len(free)):
            some = states[free[rows]]
            actions[free[rows]] = np.where(some.feasible, self.scores(some), -np.inf).argmax(axis=1)
        return np.asarray(actions)

    def action_probabilities(self, states: States) -> Floats:
        """A column for each action, with 1 at the one that is taken."""
        return np.eye(len(self.schema.actions))[self.act(states)]


class BaselinePolicy(PolicyView):
    """What `fit_baseline` returns. It serves wherever a policy does, and can be pickled."""

    _fitted: Greedy

    def predict(
        self,
        observation: Any,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[NDArray[np.int64], None]:
        """Act on one observation or a batch. It takes and gives what a fit's `predict` does."""
        return predicted(self._fitted.schema, self._fitted.act, observation, action_masks), None
