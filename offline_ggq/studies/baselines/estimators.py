"""The off-policy estimators that a user's own is compared with.

They take a log of whole episodes, a policy, a discount and any horizon, which may be infinite. The
weight of step t is the product of π(a | s) / the logged probability, over the steps up to t.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.base.settings import NEGLIGIBLE_SHARE, SIGNIFICANT
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.transitions import Transitions, as_read
from offline_ggq.evaluation.off_policy import off_policy_value
from offline_ggq.features.boosting import Booster, has_many_labels
from offline_ggq.model.expressions import Pairs, feasible_pairs
from offline_ggq.model.intervals import Estimate, estimate_of, t_quantile
from offline_ggq.policies.adapter import Adapter


def importance_sampling(data: Transitions, policy: Any, gamma: float, horizon: float) -> Estimate:
    """Each reward times its own step's weight (Precup, Sutton and Singh, ICML 2000)."""
    weights, rewards = _by_step(data, policy, gamma, horizon)
    return _mean_of(np.sum(weights * rewards, axis=1), weights)


def weighted_sampling(data: Transitions, policy: Any, gamma: float, horizon: float) -> Estimate:
    """The same, with each step's weights scaled to a mean of 1. The error is the delta method's."""
    weights, rewards = _by_step(data, policy, gamma, horizon)
    weights /= weights.mean(axis=0).clip(min=np.finfo(float).tiny)
    means = np.mean(weights * rewards, axis=0)
    return _mean_of(np.sum(means + weights * (rewards - means), axis=1), weights)


def _by_step(data: Transitions, policy: Any, gamma: float, horizon: float) -> tuple[Floats, Floats]:
    """Weights and discounted rewards, with a row for each episode. One that has ended earns 0."""
    if data.probabilities is None:
        raise InputError("importance sampling needs a logging policy that gives its probabilities")
    log, places = as_read(data), (data.patients, data.steps.astype(np.intp))
    wanted = Adapter(policy, log.schema, 0).action_probabilities(log.current)
    ratios = np.ones((data.enrolled, places[1].max() + 1))
    rewards = np.zeros(ratios.shape)
    ratios[places] = wanted[np.arange(len(data)), data.actions] / data.probabilities
    rewards[places] = gamma**data.steps * data.rewards
    counted = np.arange(ratios.shape[1]) < horizon
    return ratios.cumprod(axis=1)[:, counted], rewards[:, counted]


def _mean_of(values: Floats, weights: Floats) -> Estimate:
    """Steps that no episode reached under the policy count as 0, and leave no interval."""
    se = values.std(ddof=1) / math.sqrt(len(values))
    reason = "" if weights[:, -1].any() else "no episode followed the policy to its end"
    return estimate_of(values.mean(), se, t_quantile(1 - SIGNIFICANT, len(values) - 1), reason)


def fitted_q_evaluation(data: Transitions, policy: Any, gamma: float, horizon: float) -> float:
    """A regression for each step (Le, Voloshin and Yue, ICML 2019).

    The rounds end early if the discount falls to 1 in 2,500, which is far below their own error.
    With no discount and no horizon, they are as many as the longest episode has steps.
    """
    log = as_read(data)
    wanted = Adapter(policy, log.schema, 0).action_probabilities(log.visited)
    pairs, owners = feasible_pairs(log.visited, wanted > 0)
    is_tabular = {*log.state_names} == {*log.schema.levels}
    regress = _by_cells(log, pairs, owners) if is_tabular else _by_trees(log, pairs)
    enough = math.log(NEGLIGIBLE_SHARE**2, gamma) if 0 < gamma < 1 else horizon if gamma else 1
    enough = data.steps.max() + 1 if enough == math.inf else enough
    values: Any = np.zeros(len(log.visited))
    for _ in range(math.ceil(min(horizon, enough))):
        targets = log.rewards.copy()
        targets[log.continuing] += gamma * values[log.next_places]
        values = np.bincount(owners, wanted[wanted > 0] * regress(targets), len(values))
    return float(values[log.places[data.steps == 0]].mean())


def _by_cells(log: Trajectories, pairs: Pairs, owners: Ints) -> Callable[[Floats], Floats]:
    """From the targets to each pair's mean. One that was never logged gets the mean of all."""
    states = log.visited.distinct()[1] * len(log.action_labels)
    logged, asked = states[log.places] + log.actions, states[owners] + pairs.actions
    counts = np.bincount(logged, minlength=asked.max() + 1)[asked]

    def regress(targets: Floats) -> Floats:
        totals = np.bincount(logged, targets, asked.max() + 1)[asked]
        return np.asarray(np.where(counts > 0, totals / counts.clip(min=1), targets.mean()))

    return regress


def _by_trees(log: Trajectories, pairs: Pairs) -> Callable[[Floats], Floats]:
    """The same by boosted trees, which see a column of many labels in the targets' order."""
    fixed = None if has_many_labels(log.schema) else Booster(log)

    def regress(targets: Floats) -> Floats:
        booster = fixed or Booster(log, targets)
        return booster.fit(targets, log.weights).at(booster.values(pairs))[:, 0]

    return regress


def doubly_robust(data: Transitions, policy: Any, gamma: float) -> Estimate:
    """`off_policy_value`, which estimates only the endless value."""
    return off_policy_value(data, policy, gamma, start="first", jobs=1).policy


ESTIMATORS = {
    "importance sampling": importance_sampling,
    "weighted importance sampling": weighted_sampling,
    "fitted Q evaluation": fitted_q_evaluation,
    "doubly robust": doubly_robust,
}
