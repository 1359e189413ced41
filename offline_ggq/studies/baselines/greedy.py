"""The policy of an offline baseline, which takes the feasible action with the highest score."""

from collections.abc import Callable
from typing import Any

import numpy as np

from offline_ggq.base.arrays import Floats, Ints, batches
from offline_ggq.data.schema import Schema, States, once_for_each
from offline_ggq.estimators.rule import FittedRule
from offline_ggq.simulation.policy import PolicyView

# A row for each state, and a column for each action. It must pickle, so it is never a closure.
Scores = Callable[[States], Floats]


class Greedy:
    """A `Policy`. It is its own `q_function`, since that is what `predict` asks to `act`."""

    def __init__(self, schema: Schema, scores: Scores) -> None:
        self.schema, self.scores, self.q_function = schema, scores, self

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

    predict: Any = FittedRule.predict
