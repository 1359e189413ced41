"""The baselines with boosted trees: behaviour cloning, and fitted Q iteration.

That iteration regresses r + γ max Q(s', a') on (s, a), again and again. Averaging its last rounds
steadies it, and is a heuristic of this package.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from offline_ggq.base.arrays import Bools, Floats, Ints, group
from offline_ggq.data.transitions import Transitions, usable
from offline_ggq.qlearning.fitted_q import fitted_q_iteration
from offline_ggq.qlearning.learner import NextStates

# The rounds of fitted Q iteration, and how many of the last are averaged.
_ROUNDS, _AVERAGED = 16, 10
# The trees of each round, unless the benchmark's search sets otherwise.
_TREES = {"max_iter": 60, "max_leaf_nodes": 16, "learning_rate": 0.15, "min_samples_leaf": 5}


class Greedy:
    """Takes the feasible action with the highest score."""

    def __init__(self, scores: Callable[[Floats, Bools], Floats]) -> None:
        self._scores = scores

    def predict(self, observations: Any, action_masks: Any) -> tuple[Any, None]:
        """The position of the action for each observation in a batch."""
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


def averaged_fitted_q(data: Transitions, gamma: float, seed: int, **settings: Any) -> Greedy:
    """Each treatment is a column. Equal rows are merged, and V is held to its possible range."""
    log = usable(data, gamma)
    treatments = np.column_stack([treatment.codes for treatment in log.schema.treatments])

    def inputs(states: Floats, masks: Bools, actions: Ints) -> Floats:
        restricted = masks[:, ~log.feasible.all(axis=0)]
        return np.column_stack([states, restricted, treatments[actions]])

    def q(models: list[Any], states: Floats, masks: Bools) -> Floats:
        (rows, actions), values = np.nonzero(masks), np.full(masks.shape, -np.inf)
        table = inputs(states[rows], masks[rows], actions)
        values[masks] = np.mean([model.predict(table) for model in models], axis=0)
        return values

    observed = log.schema.to_observations
    rows, codes = group([*inputs(observed(log.states), log.feasible, log.actions).T])
    counts, ahead = np.bincount(codes), NextStates(log)
    following = ahead.pairs.states
    options = inputs(observed(following.values), following.feasible, ahead.pairs.actions)
    models: list[Any] = []
    settings = {"early_stopping": False, "random_state": seed} | _TREES | settings

    def regress(targets: Floats) -> Floats:
        model = HistGradientBoostingRegressor(**settings)
        models.append(model.fit(rows, np.bincount(codes, targets) / counts, sample_weight=counts))
        return ahead.best(model.predict(options)) if len(options) else np.empty(0)

    rounds = _ROUNDS if gamma else 1
    fitted_q_iteration(log, gamma, regress, least=rounds, most=rounds, start=log.rewards)
    return Greedy(lambda states, masks: q(models[-_AVERAGED:], states, masks))
