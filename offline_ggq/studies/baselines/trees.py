"""Behaviour cloning and fitted Q iteration, with gradient-boosted trees."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from offline_ggq.base.arrays import Bools, Floats
from offline_ggq.data.transitions import Transitions

# Fitted Q iteration stops once rewards further ahead would count for less than this.
_UNSEEN_FUTURE = 0.05


class Greedy:
    """Takes the feasible action with the highest score."""

    def __init__(self, scores: Callable[[Floats, Bools], Floats]) -> None:
        self._scores = scores

    def predict(self, observations: Any, action_masks: Any) -> tuple[Any, None]:
        masks = np.asarray(action_masks, bool)
        actions, free = masks.argmax(axis=1), masks.sum(axis=1) > 1
        if free.any():
            scores = self._scores(np.asarray(observations, np.float64)[free], masks[free])
            actions[free] = np.where(masks[free], scores, -np.inf).argmax(axis=1)
        return actions, None


def behaviour_cloning(data: Transitions, gamma: float, seed: int, **settings: Any) -> Greedy:
    """The likeliest logged action, learned where there was a choice."""
    free = data.feasible.sum(axis=1) > 1
    model = HistGradientBoostingClassifier(early_stopping=False, random_state=seed, **settings)
    model.fit(data.states[free], data.actions[free])
    places = np.eye(len(data.action_labels))[model.classes_]
    return Greedy(lambda states, _: np.asarray(model.predict_proba(states) @ places))


def fitted_q(
    data: Transitions, gamma: float, seed: int, rounds: int | None = None, **settings: Any
) -> Greedy:
    """One model of the state, the feasible set and the action, refitted to masked targets."""
    model = HistGradientBoostingRegressor(early_stopping=False, random_state=seed, **settings)

    def q(states: Floats, masks: Bools) -> Floats:
        rows, actions = np.nonzero(masks)
        values = np.full(masks.shape, -np.inf)
        values[masks] = model.predict(np.column_stack([states[rows], masks[rows], actions]))
        return values

    inputs, targets = np.column_stack([data.states, data.feasible, data.actions]), data.rewards
    going = ~data.terminal
    next_states, next_masks = data.next_states[going], data.next_feasible[going]
    rounds = rounds or (math.ceil(math.log(_UNSEEN_FUTURE, gamma)) if gamma else 1)
    for _ in range(rounds - 1):
        model.fit(inputs, targets)
        targets = data.rewards
        targets[going] += gamma * q(next_states, next_masks).max(axis=1)
    model.fit(inputs, targets)
    return Greedy(q)
