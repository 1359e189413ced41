"""Transitions as d3rlpy's arrays, and in a stable-baselines3 replay buffer."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from offline_ggq.arrays import Bools, Floats, Ints, Seed, checked_seed
from offline_ggq.data.transitions import Transitions, usable
from offline_ggq.errors import DataWarning, InputError, needed
from offline_ggq.estimators.survival import balanced


class Steps(NamedTuple):
    """Some transitions of ``data``, by their ``numbers``, in which one may recur.

    A terminal transition's next state is its own again. ``ends`` closes each unbroken run.
    """

    data: Transitions
    numbers: Ints
    observations: Floats
    next_observations: Floats
    next_masks: Bools
    next_rows: Ints
    ends: Bools


def weighted(data: Transitions) -> Transitions:
    """The transitions that have a next state or are terminal, with their weights."""
    return balanced(usable(data, gamma=0.5))


def steps_of(data: Transitions, numbers: Ints) -> Steps:
    rows, terminal, schema = data._rows[numbers], data.terminal[numbers], data._schema
    ahead = data._visits.states[rows + ~terminal]
    now, following = (schema.to_observations(x) for x in (data.states[numbers], ahead.values))
    ends = terminal | (np.diff(rows, append=-1) != 1)
    return Steps(data, numbers, now, following, ahead.feasible, rows + ~terminal, ends)


def to_d3rlpy(data: Transitions, *, seed: Seed = 0) -> dict[str, NDArray[Any]]:
    """The keyword arguments of ``d3rlpy.dataset.MDPDataset``.

    d3rlpy makes no transition from the last row of an episode that timed out, so the final state
    is added as a row of its own. It has no place for feasible sets, nor for weights: where
    survivors' rows were lost, ``seed`` draws the deaths that are kept.
    """
    steps = _unweighted(data, seed)
    data, numbers = steps.data, steps.numbers
    cut = np.flatnonzero(steps.ends & ~data.terminal[numbers])

    def closed(column: NDArray[Any], closing: Any, dtype: type = np.float32) -> NDArray[Any]:
        return np.insert(column.astype(dtype), cut + 1, closing, axis=0)

    return {
        "observations": closed(steps.observations, steps.next_observations[cut]),
        "actions": closed(data.actions[numbers], steps.next_masks[cut].argmax(axis=1), np.int64),
        "rewards": closed(data.rewards[numbers], 0),
        "terminals": closed(data.terminal[numbers], 0),
        "timeouts": closed(np.zeros(len(numbers)), 1),
    }


def to_replay_buffer(data: Transitions, *, with_masks: bool = False, seed: Seed = 0) -> Any:
    """A full ``ReplayBuffer`` on the CPU, in which only terminal transitions are done.

    ``with_masks`` appends to each observation a 0 or 1 for each action. Where survivors' rows were
    lost, ``seed`` draws the deaths that are kept.
    """
    buffers = needed("stable_baselines3.common.buffers", "baselines")
    data, numbers, now, ahead, next_masks, *_ = _unweighted(data, seed)
    if with_masks:
        now, ahead = np.hstack([now, data.feasible[numbers]]), np.hstack([ahead, next_masks])
    shown = spaces.Box(-np.inf, np.inf, now.shape[1:], np.float32)
    buffer = buffers.ReplayBuffer(len(now), shown, spaces.Discrete(len(data.action_labels)), "cpu")
    buffer.observations[:, 0], buffer.next_observations[:, 0] = now, ahead
    buffer.actions[:, 0, 0], buffer.rewards[:, 0] = data.actions[numbers], data.rewards[numbers]
    buffer.dones[:, 0], buffer.full = data.terminal[numbers], True
    return buffer


def _unweighted(data: Transitions, seed: Seed) -> Steps:
    """Each transition as often as its weight says, on average."""
    data = weighted(data)
    if data._visits.elapsed is not None:
        raise InputError("this format has one discount for all steps; read with gaps='break'")
    copies = np.ones(len(data), np.intp)
    if len(uneven := np.flatnonzero(data._weights != 1)):
        # One draw for all, action by action, keeps each action's total within 1 of its weight.
        uneven = uneven[np.argsort(data.actions[uneven], kind="stable")]
        totals = data._weights[uneven].cumsum() + np.random.default_rng(checked_seed(seed)).random()
        copies[uneven] = np.diff(np.floor(totals), prepend=0)
        doubt = (
            f"Some rows gave no transition, and this format has no weights to make up for them. "
            f"To keep the true risk, it holds {copies[data.terminal].sum():,} terminal transitions "
            f"drawn from the {data._totals.deaths:,}."
        )
        warnings.warn(DataWarning(doubt), stacklevel=3)
    return steps_of(data, np.repeat(np.arange(len(data)), copies))
