"""Bellman targets."""

import numpy as np

from offline_ggq.base.arrays import Floats
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model.q_function import QFunction


def bellman_targets(data: Trajectories, gamma: float, values: Floats) -> Floats:
    """r + γ V(s'), from V at the next state of each continuing transition.

    A V that cannot be estimated is NaN, and counts as the mean reward for ever.
    """
    if (unknown := np.isnan(values)).any():
        values = np.where(unknown, data.typical_value(gamma), values)
    targets = data.rewards
    targets[data.continuing] += data.discounts(gamma) * values
    return targets


def targets_and_values(model: QFunction, data: Trajectories) -> tuple[Floats, Floats]:
    """r + γ Q(s', the rule's action), and Q(s, a), which is NaN where it cannot be estimated."""
    (q, actions), ahead = model.valued(data.visited), data.next_places
    targets = bellman_targets(data, model.gamma, q[ahead, actions[ahead]])
    return targets, q[data.places, data.actions]
