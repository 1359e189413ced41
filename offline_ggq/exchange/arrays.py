"""Transitions as d3rlpy's arrays, and in a stable-baselines3 replay buffer."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from offline_ggq.arrays import Bools, Floats, Ints
from offline_ggq.data.transitions import Transitions, usable
from offline_ggq.errors import InputError, needed


class Steps(NamedTuple):
    """A terminal transition's next state is its own again. ``ends`` closes each unbroken run."""

    data: Transitions
    observations: Floats
    next_observations: Floats
    next_masks: Bools
    next_rows: Ints
    ends: Bools


def steps_of(data: Transitions) -> Steps:
    data = usable(data, gamma=0.5)
    rows, schema = data._rows + ~data.terminal, data._schema
    ahead = data._visits.states[rows]
    ends = data.terminal | (np.diff(data._rows, append=-1) != 1)
    observations = (schema.to_observations(x) for x in (data.states, ahead.values))
    return Steps(data, next(observations), next(observations), ahead.feasible, rows, ends)


def to_d3rlpy(data: Transitions) -> dict[str, NDArray[Any]]:
    """The keyword arguments of ``d3rlpy.dataset.MDPDataset``.

    d3rlpy makes no transition from the last row of an episode that timed out, so the final state
    is added as a row of its own. It has no place for feasible sets.
    """
    steps = _evenly_spaced(data)
    data = steps.data
    cut = np.flatnonzero(steps.ends & ~data.terminal)

    def closed(column: NDArray[Any], closing: Any, dtype: type = np.float32) -> NDArray[Any]:
        return np.insert(column.astype(dtype), cut + 1, closing, axis=0)

    return {
        "observations": closed(steps.observations, steps.next_observations[cut]),
        "actions": closed(data.actions, steps.next_masks[cut].argmax(axis=1), np.int64),
        "rewards": closed(data.rewards, 0),
        "terminals": closed(data.terminal, 0),
        "timeouts": closed(np.zeros(len(data)), 1),
    }


def to_replay_buffer(data: Transitions, *, with_masks: bool = False) -> Any:
    """A full ``ReplayBuffer`` on the CPU, in which only terminal transitions are done.

    ``with_masks`` appends to each observation a 0 or 1 for each action.
    """
    buffers = needed("stable_baselines3.common.buffers", "baselines")
    data, now, ahead, next_masks, *_ = _evenly_spaced(data)
    if with_masks:
        now, ahead = np.hstack([now, data.feasible]), np.hstack([ahead, next_masks])
    shown = spaces.Box(-np.inf, np.inf, now.shape[1:], np.float32)
    buffer = buffers.ReplayBuffer(len(data), shown, spaces.Discrete(len(data.action_labels)), "cpu")
    buffer.observations[:, 0], buffer.next_observations[:, 0] = now, ahead
    buffer.actions[:, 0, 0], buffer.rewards[:, 0] = data.actions, data.rewards
    buffer.dones[:, 0], buffer.full = data.terminal, True
    return buffer


def _evenly_spaced(data: Transitions) -> Steps:
    steps = steps_of(data)
    if steps.data._visits.elapsed is not None:
        raise InputError("this format has one discount for all steps; read with gaps='break'")
    return steps
